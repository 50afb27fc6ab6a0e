//! A client's socket, with its buffers.
//!
//! Invariant: while it waits for input, a buffer is at most a few times as large as what it holds.
//! So an idle connection has none.

mod output;
mod stream;

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::BytesMut;
pub use output::Output;
use roost_net::TcpStream;
use roost_net::tls::Acceptor;
use roost_runtime::time::timeout;
use stream::{READ_BYTES, Stream};
use tokio_util::sync::CancellationToken;

/// A client that takes none of its replies for this long, while they hold it up, is dropped.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(60);

/// How long a closing connection waits for the client to hang up.
const LINGER: Duration = Duration::from_secs(1);

/// Otherwise a client whose machine vanished would keep its connection for ever.
const KEEPALIVE: Duration = Duration::from_secs(300);

const NEEDS_TLS: &[u8] = b"-ERR this port needs TLS; connect with rediss:// or redis-cli --tls\r\n";

pub struct Socket {
    stream: Stream,
    pub input: BytesMut,
    pub output: Output,
    input_peak: Peak,
    /// Read from a client that takes no replies until it has sent all. It comes after `input`.
    read_ahead: VecDeque<BytesMut>,
    read_ahead_bytes: usize,
    /// Ends any wait for the client to read.
    dropped: CancellationToken,
}

/// The largest that a buffer has been. Taking bytes from its front frees none of them.
#[derive(Default)]
struct Peak(usize);

impl Peak {
    fn note(&mut self, buffer: &BytesMut) {
        self.0 = self.0.max(buffer.capacity());
    }

    fn trim(&mut self, buffer: &mut BytesMut) {
        if buffer.len() < self.0.div_ceil(4) {
            *buffer = BytesMut::from(&buffer[..]);
            self.0 = 0;
        }
    }
}

impl Socket {
    /// With `tls`, it waits for the client's handshake.
    pub async fn open(
        tcp: TcpStream,
        tls: Option<&Acceptor>,
        dropped: CancellationToken,
    ) -> io::Result<Self> {
        let _ = socket2::SockRef::from(&tcp)
            .set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(KEEPALIVE));
        let stream = match tls {
            None => Stream::Plain(tcp),
            Some(tls) => Stream::Tls(tls.accept(tcp, NEEDS_TLS).await?.into()),
        };
        let input = BytesMut::new();
        let output = Output::default();
        let input_peak = Peak::default();
        let read_ahead = VecDeque::new();
        Ok(Self { stream, input, output, input_peak, read_ahead, read_ahead_bytes: 0, dropped })
    }

    pub fn read_ahead_bytes(&self) -> usize {
        self.read_ahead_bytes
    }

    pub fn discard_input(&mut self) {
        self.input = BytesMut::new();
        self.read_ahead = VecDeque::new();
        self.read_ahead_bytes = 0;
    }

    /// Returns when more input has come, or when output that had piled up is all sent. Fails once
    /// the client has hung up. Safe to cancel.
    pub fn exchange(&mut self) -> impl Future<Output = io::Result<()>> {
        poll_fn(|context| {
            while self.has_unsent() && self.poll_send(context)?.is_ready() {
                if !self.has_unsent() {
                    return Poll::Ready(Ok(()));
                }
            }
            let received = match self.read_ahead.pop_front() {
                Some(piece) => {
                    self.read_ahead_bytes -= piece.len();
                    self.input.extend_from_slice(&piece);
                    Poll::Ready(Ok(piece.len()))
                }
                None => self.stream.poll_receive(context, &mut self.input),
            };
            self.input_peak.note(&self.input);
            if received.is_pending() {
                self.input_peak.trim(&mut self.input);
                self.output.trim();
            }
            Poll::Ready(match ready!(received)? {
                0 => Err(ErrorKind::UnexpectedEof.into()),
                _ => Ok(()),
            })
        })
    }

    pub fn has_hung_up(&mut self) -> bool {
        self.stream.has_hung_up()
    }

    pub fn send_what_fits(&mut self) -> io::Result<()> {
        if !self.has_unsent() {
            return Ok(());
        }
        match self.stream.try_send(&mut self.output) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(()),
            sent => sent,
        }
    }

    /// Ready once more input has been set aside, and never at the input's end.
    fn poll_read_ahead(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        let mut piece = BytesMut::new();
        if ready!(self.stream.poll_receive(context, &mut piece))? == 0 {
            return Poll::Pending;
        }
        self.read_ahead_bytes += piece.len();
        match self.read_ahead.back_mut().filter(|last| last.len() < READ_BYTES) {
            Some(last) => last.extend_from_slice(&piece),
            None => self.read_ahead.push_back(piece),
        }
        Poll::Ready(Ok(()))
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        self.send_what_fits()?;
        while self.has_unsent() {
            timeout(STALL_TIMEOUT, self.send_some(false)).await??;
        }
        Ok(())
    }

    /// Returns whether it has sent. Otherwise it has read ahead, if it may. Safe to cancel.
    pub async fn send_some(&mut self, may_read_ahead: bool) -> io::Result<bool> {
        let dropped = self.dropped.clone();
        let progress = poll_fn(|context| match self.poll_send(context) {
            Poll::Pending if may_read_ahead => self.poll_read_ahead(context).map_ok(|()| false),
            sent => sent.map_ok(|()| true),
        });
        let progress = dropped.run_until_cancelled(progress).await;
        progress.unwrap_or(Err(ErrorKind::ConnectionAborted.into()))
    }

    /// For a socket that has been flushed.
    pub async fn close(self) {
        let Self { stream, dropped, .. } = { self };
        let closing = timeout(LINGER, stream.close());
        tokio::select! {
            // Even a client that is dropped is told goodbye, if that takes no waiting.
            biased;
            _ = closing => {}
            () = dropped.cancelled() => {}
        }
    }

    fn has_unsent(&self) -> bool {
        !self.output.is_empty() || self.stream.is_behind()
    }

    /// Ready whenever the kernel had room, even if that turned out to be none.
    fn poll_send(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.stream.tcp().poll_write_ready(context))?;
        Poll::Ready(self.send_what_fits())
    }
}
