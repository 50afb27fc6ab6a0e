//! One client's socket: read what has come, run it as batches, write the replies in order.
//!
//! Invariant: a batch is answered before the next starts, so a connection has at most one in
//! flight to any partition, and its commands take effect in the order sent.

use std::io;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use roost_redis::Reply;
use roost_redis::request::RequestParser;
use roost_redis::table::Command;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::session::Session;
use crate::stages::{Item, Stage};

const READ_BYTES: usize = 16 << 10;
const MAX_BATCH_COMMANDS: usize = 1024;

/// An idle connection gives back buffers larger than this.
const KEPT_BUFFER_BYTES: usize = 64 << 10;

/// Many clients send a whole pipeline before they read, so replies must be able to pile up. Past
/// this, the client's commands wait until it reads.
const MAX_UNSENT_BYTES: usize = 64 << 20;

/// A client that takes none of its replies for this long, while they hold it up, is dropped.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);

/// How long a closing connection waits for the client to hang up.
const LINGER: Duration = Duration::from_secs(1);

/// Why no more commands go into a batch.
enum Boundary {
    NeedsInput,
    Full,
    /// It may change the session, so it runs after all before it and before all after it.
    Session(Command),
    Close,
}

pub struct Connection<S> {
    socket: TcpStream,
    session: Session,
    stages: S,
    parser: RequestParser,
    input: BytesMut,
    output: BytesMut,
}

impl<S: Stage> Connection<S> {
    pub fn new(socket: TcpStream, session: Session, stages: S) -> Self {
        let _ = socket.set_nodelay(true);
        // Otherwise a client whose machine vanished would keep its seat for ever.
        let _ = socket2::SockRef::from(&socket)
            .set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(Duration::from_secs(300)));
        let (input, output) = Default::default();
        Self { socket, session, stages, parser: RequestParser::default(), input, output }
    }

    /// An I/O error means that the client is gone, and there is nobody to tell.
    pub async fn serve(mut self, seat: Option<OwnedSemaphorePermit>, stopping: CancellationToken) {
        if seat.is_none() {
            self.output.extend_from_slice(b"-ERR max number of clients reached\r\n");
        } else if self.converse(&stopping).await.is_err() {
            return;
        }
        if self.send_down_to(0).await.is_ok() && self.socket.shutdown().await.is_ok() {
            // Closing with input unread would reset the connection and lose the last replies.
            let _ =
                timeout(LINGER, tokio::io::copy(&mut self.socket, &mut tokio::io::sink())).await;
        }
    }

    async fn converse(&mut self, stopping: &CancellationToken) -> io::Result<()> {
        let mut stopped = std::pin::pin!(stopping.cancelled());
        loop {
            let (items, boundary) = self.gather();
            self.run(items).await?;
            match boundary {
                Boundary::Full => self.send_what_fits()?,
                Boundary::Close => return Ok(()),
                Boundary::Session(command) => {
                    let reply = self.session.execute(&command).await;
                    self.output.extend_from_slice(&reply.to_bytes(self.session.protocol));
                    if self.session.has_quit {
                        return Ok(());
                    }
                    self.send_down_to(MAX_UNSENT_BYTES).await?;
                }
                Boundary::NeedsInput => tokio::select! {
                    biased;
                    () = &mut stopped => return Ok(()),
                    received = self.receive() => if received? == 0 {
                        return Ok(());
                    },
                },
            }
        }
    }

    fn gather(&mut self) -> (Vec<Item>, Boundary) {
        let mut items = Vec::new();
        let protocol = self.session.protocol;
        let boundary = loop {
            if items.len() == MAX_BATCH_COMMANDS {
                break Boundary::Full;
            }
            let args = match self.parser.next(&mut self.input, self.session.is_logged_in()) {
                Ok(Some(args)) => args,
                Ok(None) => break Boundary::NeedsInput,
                Err(error) => {
                    items.push(Item::Answered(Reply::error(error.to_string()).to_bytes(protocol)));
                    break Boundary::Close;
                }
            };
            // A web page can make a browser post to a loopback port, with commands in the body.
            if [&b"post"[..], b"host:"].iter().any(|word| args[0].eq_ignore_ascii_case(word)) {
                break Boundary::Close;
            }
            items.push(match Command::resolve_public(args) {
                Ok(command) if Session::handles(&command) => break Boundary::Session(command),
                Ok(command) => Item::New(command),
                Err(error) => Item::Answered(error.to_bytes(protocol)),
            });
        };
        (items, boundary)
    }

    async fn run(&mut self, items: Vec<Item>) -> io::Result<()> {
        let mut batch = self.session.batch(items);
        while !batch.items.is_empty() {
            batch = self.stages.run(batch).await;
            let answered = batch.items.iter().take_while(|item| item.is_answered()).count();
            for reply in batch.items.drain(..answered).filter_map(Item::into_reply) {
                self.output.extend_from_slice(&reply);
            }
            self.send_down_to(MAX_UNSENT_BYTES).await?;
        }
        Ok(())
    }

    /// Waits for input, sending replies meanwhile. Returns 0 once the client has hung up.
    async fn receive(&mut self) -> io::Result<usize> {
        self.send_what_fits()?;
        for buffer in [&mut self.input, &mut self.output] {
            if buffer.is_empty() && buffer.try_reclaim(KEPT_BUFFER_BYTES) {
                *buffer = BytesMut::new();
            }
        }
        self.input.reserve(READ_BYTES);
        let (mut reader, mut writer) = self.socket.split();
        loop {
            tokio::select! {
                biased;
                sent = writer.write_buf(&mut self.output), if !self.output.is_empty() => drop(sent?),
                received = reader.read_buf(&mut self.input) => return received,
            }
        }
    }

    fn send_what_fits(&mut self) -> io::Result<()> {
        if !self.output.is_empty() {
            match self.socket.try_write(&self.output) {
                Ok(sent) => self.output.advance(sent),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    async fn send_down_to(&mut self, unsent_bytes: usize) -> io::Result<()> {
        while self.output.len() > unsent_bytes {
            timeout(STALL_TIMEOUT, self.socket.write_buf(&mut self.output)).await??;
        }
        Ok(())
    }
}
