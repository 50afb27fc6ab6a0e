//! One client: read what has come, run it as batches, write the replies in order.
//!
//! Invariant: a batch is answered before the next starts, so a connection has at most one in
//! flight to any partition, and its commands take effect in the order sent.

use std::io;

use bytes::Bytes;
use futures_util::future::OptionFuture;
use roost_redis::Reply;
use roost_redis::request::RequestParser;
use roost_redis::table::Command;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use crate::blocking::{Block, Waiter};
use crate::session::Session;
use crate::socket::Socket;
use crate::stages::{Item, Stage};

const MAX_BATCH_COMMANDS: usize = 1024;

/// A blocked client is read from so that its leaving is noticed. It may send this much meanwhile.
const MAX_BLOCKED_INPUT_BYTES: usize = 64 << 20;

/// Messages stay in the mailbox, which has its own limit, while this much output is unsent.
const MAIL_ROOM_BYTES: usize = 256 << 10;

/// Why no more commands go into a batch.
enum Boundary {
    NeedsInput,
    /// It is large enough, or its last command may block all that follow.
    Full,
    /// It may change the session, so it runs after all before it and before all after it.
    Session(Command),
    /// It is no command, which the session must hear of.
    Invalid(Reply),
    Close,
}

pub struct Connection<S> {
    socket: Socket,
    session: Session,
    stages: S,
    parser: RequestParser,
    /// The proxy is stopping, or the client has been evicted.
    ending: CancellationToken,
}

impl<S: Stage> Connection<S> {
    pub fn new(socket: Socket, session: Session, stages: S) -> Self {
        let ending = session.client.evicted.clone();
        Self { socket, session, stages, parser: RequestParser::default(), ending }
    }

    pub async fn serve(mut self) {
        // An error means that the client is gone, or has at least stopped sending.
        let _ = self.converse().await;
        drop(self.session);
        self.socket.close().await;
    }

    async fn converse(&mut self) -> io::Result<()> {
        let (client, ending) = (self.session.client.clone(), self.ending.clone());
        let mut ended = std::pin::pin!(ending.cancelled());
        loop {
            let (items, boundary) = self.gather();
            self.run(items).await?;
            match boundary {
                Boundary::Full => self.socket.send_what_fits()?,
                Boundary::Close => return Ok(()),
                Boundary::Invalid(error) => {
                    self.session.spoil_transaction();
                    self.socket.output.extend_from_slice(&error.to_bytes(self.session.protocol));
                }
                Boundary::Session(command) => {
                    let reply = Box::pin(self.session.execute(command, &mut self.stages)).await;
                    self.socket.output.extend_from_slice(&reply);
                    if self.session.has_quit {
                        return Ok(());
                    }
                }
                Boundary::NeedsInput => {
                    let takes_mail =
                        self.session.gets_mail() && self.socket.output.len() < MAIL_ROOM_BYTES;
                    if takes_mail {
                        client.collect_mail(&mut self.socket.output);
                    }
                    tokio::select! {
                        biased;
                        () = &mut ended => return Ok(()),
                        exchanged = self.socket.exchange() => exchanged?,
                        () = client.news.notified(), if takes_mail => {}
                    }
                }
            }
            self.socket.make_room().await?;
        }
    }

    fn gather(&mut self) -> (Vec<Item>, Boundary) {
        let mut items = Vec::new();
        let boundary = loop {
            let args = match self.parser.next(&mut self.socket.input, self.session.is_logged_in()) {
                Ok(Some(args)) => args,
                Ok(None) => break Boundary::NeedsInput,
                Err(error) => {
                    items.push(Item::error(&Reply::error(error.to_string())));
                    break Boundary::Close;
                }
            };
            // A web page can make a browser post to a loopback port, with commands in the body.
            if [&b"post"[..], b"host:"].iter().any(|word| args[0].eq_ignore_ascii_case(word)) {
                break Boundary::Close;
            }
            let command = match Command::resolve_public(args) {
                Ok(command) if self.session.handles(&command) => break Boundary::Session(command),
                Ok(command) => command,
                Err(error) => break Boundary::Invalid(error),
            };
            let may_block = command.spec.is_blocking;
            items.push(Item::New(command));
            if may_block || items.len() == MAX_BATCH_COMMANDS {
                break Boundary::Full;
            }
        };
        (items, boundary)
    }

    async fn run(&mut self, items: Vec<Item>) -> io::Result<()> {
        let mut batch = self.session.batch(items);
        while !batch.items.is_empty() {
            let started = Instant::now();
            batch = self.stages.run(batch).await;
            let answered = batch.items.iter().take_while(|item| item.is_answered()).count();
            for item in batch.items.drain(..answered) {
                let reply = match item {
                    Item::Blocked(block) => Box::pin(self.wait(*block, started)).await?,
                    item => item.into_reply().unwrap_or_default(),
                };
                self.socket.output.extend_from_slice(&reply);
            }
            self.socket.make_room().await?;
        }
        Ok(())
    }

    async fn wait(&mut self, block: Block, started: Instant) -> io::Result<Bytes> {
        let client = self.session.client.clone();
        let Some(waiter) = self.session.waiter(&block, started) else {
            return Ok(block.timeout_reply);
        };
        client.profile.lock().is_blocked = true;
        let reply = self.wait_as(waiter, block).await;
        let mut profile = client.profile.lock();
        (profile.is_blocked, profile.unblock_with_error) = (false, None);
        reply
    }

    async fn wait_as(&mut self, mut waiter: Waiter, block: Block) -> io::Result<Bytes> {
        let client = self.session.client.clone();
        let mut timed_out = std::pin::pin!(OptionFuture::from(waiter.deadline.map(sleep_until)));
        loop {
            {
                let mut woken = std::pin::pin!(waiter.woken());
                loop {
                    tokio::select! {
                        biased;
                        () = self.ending.cancelled() => return Err(io::ErrorKind::ConnectionAborted.into()),
                        exchanged = self.socket.exchange() => exchanged?,
                        () = &mut woken => break,
                        Some(()) = &mut timed_out => return Ok(block.timeout_reply),
                        () = client.news.notified() => {}
                    }
                    if self.socket.input.len() > MAX_BLOCKED_INPUT_BYTES {
                        return Err(io::ErrorKind::OutOfMemory.into());
                    }
                    if self.socket.output.len() < MAIL_ROOM_BYTES {
                        client.collect_mail(&mut self.socket.output);
                    }
                    match client.profile.lock().unblock_with_error {
                        Some(true) => {
                            return Ok("-UNBLOCKED client unblocked via CLIENT UNBLOCK\r\n".into());
                        }
                        Some(false) => return Ok(block.timeout_reply),
                        None => {}
                    }
                }
            }
            // Nothing has been taken yet, so a client that has left loses nothing.
            if self.socket.has_hung_up() {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            let mut batch =
                self.session.batch(vec![Item::Routed(waiter.command.clone(), block.partition)]);
            batch.purpose = Some(waiter.resume());
            match self.stages.run(batch).await.items.swap_remove(0) {
                Item::Blocked(_) => {}
                item => return Ok(item.into_reply().unwrap_or_default()),
            }
        }
    }
}
