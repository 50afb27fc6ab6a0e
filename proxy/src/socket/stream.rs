//! The bytes to and from a client, in plain text or under TLS.

use std::io::{self, ErrorKind, Write};
use std::mem::MaybeUninit;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::BytesMut;
use roost_net::TcpStream;
use socket2::SockRef;
use tokio::io::{AsyncBufRead, AsyncRead, AsyncReadExt, AsyncWriteExt, Interest, ReadBuf};
use tokio_rustls::rustls::ServerConnection;
use tokio_rustls::server::TlsStream;

use super::Output;

pub const READ_BYTES: usize = 16 << 10;

/// Encrypting runs on the async runtime, so one attempt to send takes no more than this.
const MAX_ENCRYPTED_BYTES: usize = 256 << 10;

pub enum Stream {
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

impl Stream {
    pub fn tcp(&self) -> &TcpStream {
        match self {
            Self::Plain(tcp) => tcp,
            Self::Tls(tls) => tls.get_ref().0,
        }
    }

    /// Adds to `input`, and allocates only if there is something to read. 0 is the stream's end.
    pub fn poll_receive(
        &mut self,
        context: &mut Context,
        input: &mut BytesMut,
    ) -> Poll<io::Result<usize>> {
        match self {
            // Most requests are small, and keep their buffer until they are answered.
            Self::Plain(tcp) if input.is_empty() => {
                let mut room = [MaybeUninit::uninit(); READ_BYTES];
                let mut received = ReadBuf::uninit(&mut room);
                ready!(Pin::new(tcp).poll_read(context, &mut received))?;
                input.extend_from_slice(received.filled());
                Poll::Ready(Ok(input.len()))
            }
            Self::Plain(tcp) => {
                ready!(tcp.poll_read_ready(context))?;
                input.reserve(READ_BYTES);
                pin!(tcp.read_buf(input)).poll(context)
            }
            Self::Tls(tls) => poll_records(tls, context, input),
        }
    }

    /// Takes from `output` what can go without waiting. `WouldBlock` may follow some progress.
    pub fn try_send(&mut self, output: &mut Output) -> io::Result<()> {
        match self {
            Self::Plain(tcp) => loop {
                let length = output.front().len();
                let sent = tcp.try_write(output.front())?;
                output.advance(sent);
                if sent < length || output.is_empty() {
                    return Ok(());
                }
            },
            Self::Tls(tls) => {
                let (tcp, session) = tls.get_mut();
                let left_bytes = output.len().saturating_sub(MAX_ENCRYPTED_BYTES);
                loop {
                    while session.wants_write() {
                        let send = || session.write_tls(&mut &*SockRef::from(&*tcp));
                        tcp.try_io(Interest::WRITABLE, send)?;
                    }
                    if output.len() <= left_bytes {
                        return Ok(());
                    }
                    let taken = session.writer().write(output.front())?;
                    output.advance(taken);
                }
            }
        }
    }

    /// Whether it holds records that it has encrypted but not sent.
    pub fn is_behind(&self) -> bool {
        matches!(self, Self::Tls(tls) if tls.get_ref().1.wants_write())
    }

    /// Asks the kernel, since the runtime may not have noticed yet. Loses no input.
    pub fn has_hung_up(&mut self) -> bool {
        let has_ended = match self {
            Self::Plain(tcp) => {
                SockRef::from(&*tcp).peek(&mut [MaybeUninit::uninit()]).map(|length| length == 0)
            }
            Self::Tls(tls) => {
                let (tcp, session) = tls.get_mut();
                has_said_goodbye(tcp, session)
            }
        };
        has_ended.unwrap_or_else(|error| error.kind() != ErrorKind::WouldBlock)
    }

    /// Tells the client that nothing more will come, and discards its input until it hangs up.
    /// Closing with input unread would reset the connection and lose the last replies.
    pub async fn close(self) -> io::Result<()> {
        let mut tcp = match self {
            Self::Plain(mut tcp) => tcp.shutdown().await.map(|()| tcp)?,
            Self::Tls(mut tls) => tls.shutdown().await.map(|()| tls.into_inner().0)?,
        };
        tokio::io::copy(&mut tcp, &mut tokio::io::sink()).await.map(drop)
    }
}

/// Reads on past the first record, or a client that sends one per command would get no batches.
fn poll_records(
    tls: &mut TlsStream<TcpStream>,
    context: &mut Context,
    input: &mut BytesMut,
) -> Poll<io::Result<usize>> {
    let mut received = 0;
    while received < READ_BYTES {
        match Pin::new(&mut *tls).poll_fill_buf(context) {
            Poll::Ready(Ok(record)) if !record.is_empty() => {
                let length = record.len();
                input.extend_from_slice(record);
                Pin::new(&mut *tls).consume(length);
                received += length;
            }
            Poll::Ready(Err(error)) if error.kind() == ErrorKind::InvalidData => {
                return Poll::Ready(Err(error));
            }
            // The next read meets the end again.
            _ if received > 0 => break,
            nothing => return nothing.map_ok(|_| 0),
        }
    }
    Poll::Ready(Ok(received))
}

/// A goodbye is itself a record, so it takes decrypting to tell it from a command.
fn has_said_goodbye(tcp: &TcpStream, session: &mut ServerConnection) -> io::Result<bool> {
    loop {
        let state = session.process_new_packets().map_err(io::Error::other)?;
        if !session.wants_read() {
            return Ok(state.peer_has_closed());
        }
        if session.read_tls(&mut &*SockRef::from(tcp))? == 0 {
            return Ok(true);
        }
    }
}
