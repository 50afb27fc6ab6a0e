//! One client: read what has come, run it as batches, write the replies in order.
//!
//! Invariant: a batch is answered before the next starts, so a connection has at most one in
//! flight to any partition, and its commands take effect in the order sent.

mod backpressure;
mod blocking;

use std::io;

use bytes::Bytes;
use roost_redis::Reply;
use roost_redis::request::RequestParser;
use roost_redis::table::Command;
use roost_runtime::task::yield_now;
use roost_runtime::{failpoint, fatal};
use tokio::sync::OwnedMutexGuard;

use self::backpressure::Overdraft;
use crate::activity::STEP_BYTES;
use crate::routing::CoarseTimer;
use crate::session::Session;
use crate::socket::Socket;
use crate::stages::{Item, Stage};

const MAX_BATCH_COMMANDS: usize = 1024;

/// Push messages stay in their queue, which has its own limit, while this much output is unsent.
const PUSH_ROOM_BYTES: usize = 256 << 10;

/// Such a reply is sent before anything more runs, since the next may need the memory that it holds.
const HUGE_REPLY_BYTES: usize = 1 << 20;

/// After a panic nothing is known of the session, so the connection ends with this.
const PANICKED: &[u8] =
    b"-ERR internal error; this command and those behind it may or may not have \
    been executed. Connect again, and tell your operator: the proxy's log has the cause\r\n";

/// Why no more commands go into a batch.
enum Boundary {
    NeedsInput,
    /// It is large enough, or its last command may block all that follow.
    Full,
    /// It may change the session, so it runs after all before it and before all after it.
    Session(Command),
    /// It is not a valid command, which aborts an open transaction.
    Invalid(Reply),
    Close,
}

pub struct Connection<S> {
    socket: Socket,
    session: Session,
    stages: S,
    parser: RequestParser,
    /// Of the commands that have been parsed but not answered.
    running_bytes: usize,
    /// Of the command that it is blocked in.
    blocked_bytes: usize,
    /// Its right to go on reading while the tenant is over its limit of buffered bytes.
    read_permit: Option<OwnedMutexGuard<()>>,
    overdraft: Option<Overdraft>,
    timer: CoarseTimer,
}

impl<S: Stage> Connection<S> {
    pub fn new(socket: Socket, session: Session, stages: S) -> Self {
        Self {
            socket,
            session,
            stages,
            parser: RequestParser::default(),
            running_bytes: 0,
            blocked_bytes: 0,
            read_permit: None,
            overdraft: None,
            timer: CoarseTimer::default(),
        }
    }

    pub async fn serve(mut self) {
        // An I/O error means that the client is gone, or has at least stopped sending.
        if let Err(panic) = fatal::contain_async(self.run_commands()).await {
            let address = self.session.client.address;
            tracing::error!("closing {address} after an internal error: {panic}");
            self.session.activity().inspect(|activity| activity.note_panic());
            self.socket.output.push(Bytes::from_static(PANICKED));
        }
        self.session.release_state();
        self.socket.discard_input();
        self.parser = RequestParser::default();
        self.running_bytes = 0;
        self.release_permits();
        self.account();
        let flushed = self.socket.flush().await;
        drop(self.session);
        if flushed.is_ok() {
            Box::pin(self.socket.close()).await;
        }
    }

    async fn run_commands(&mut self) -> io::Result<()> {
        let client = self.session.client.clone();
        let mut ended = std::pin::pin!(client.close.requested.cancelled());
        loop {
            let is_large = self.input_bytes() >= STEP_BYTES;
            let (items, boundary) = self.gather();
            if !items.is_empty() {
                if is_large {
                    let commands = items.iter().filter_map(Item::command);
                    self.running_bytes = commands.map(Command::size_bytes).sum();
                    self.account();
                }
                self.note_reader_idle(None);
                self.run(items).await?;
                self.running_bytes = 0;
                self.read_permit = None;
            }
            match boundary {
                Boundary::Full => self.socket.send_what_fits()?,
                Boundary::Close => return Ok(()),
                Boundary::Invalid(error) => {
                    self.session.abort_transaction();
                    self.socket.output.push(error.to_bytes(self.session.protocol));
                    self.session.pace(0);
                }
                Boundary::Session(command) => {
                    command.args.last().inspect(|it| failpoint::panic_point("panic-in-proxy", it));
                    self.note_reader_idle(None);
                    let reply = Box::pin(self.session.execute(command, &self.stages)).await;
                    self.socket.output.push(reply);
                    if self.session.has_quit {
                        return Ok(());
                    }
                }
                Boundary::NeedsInput => {
                    if !self.socket.output.is_empty() {
                        // Replies then leave together, so a client with many connections wakes once for them.
                        yield_now().await;
                    }
                    self.pause_if_due().await?;
                    self.make_room_for_input().await?;
                    let takes_pushes =
                        self.session.gets_pushes() && self.socket.output.len() < PUSH_ROOM_BYTES;
                    if takes_pushes {
                        self.socket.output.extend(self.session.take_pushes());
                    }
                    self.socket.send_what_fits()?;
                    self.account();
                    tokio::select! {
                        biased;
                        () = &mut ended => return Ok(()),
                        exchanged = self.socket.exchange() => exchanged?,
                        () = client.wakeup.notified(), if takes_pushes => {}
                    }
                    self.yield_point().await;
                    self.session.note_arrival();
                }
            }
            self.make_room().await?;
            self.pause_if_due().await?;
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
        batch.timer = std::mem::take(&mut self.timer);
        while !batch.items.is_empty() {
            batch.is_short_of_memory = self.is_short_of_memory();
            self.overdraft.as_ref().inspect(|it| it.lease.pause());
            self.stages.run(&mut batch).await;
            self.overdraft.as_ref().inspect(|it| it.lease.renew());
            let answered = batch.items.iter().take_while(|item| item.is_answered()).count();
            if batch.is_short_of_memory && batch.is_resumed && answered == 0 {
                Box::pin(self.wait_for_memory()).await?;
            }
            for item in batch.items.drain(..answered) {
                let reply = match item {
                    Item::Blocked(block) => Box::pin(self.wait(*block, batch.started)).await?,
                    item => item.into_reply().unwrap_or_default(),
                };
                let size_bytes = reply.len();
                self.socket.output.push(reply);
                if size_bytes >= HUGE_REPLY_BYTES {
                    Box::pin(self.send_down_to(STEP_BYTES)).await?;
                } else if size_bytes >= STEP_BYTES {
                    self.make_room().await?;
                }
            }
            // The rest may have to wait, so these replies go now.
            if !batch.items.is_empty() {
                self.socket.send_what_fits()?;
            }
            self.make_room().await?;
            // So that a long pipeline does not keep the overdraft from others.
            if answered > 0 {
                self.overdraft = None;
            }
        }
        self.timer = batch.timer;
        Ok(())
    }
}
