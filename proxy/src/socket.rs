//! A client's socket, with its buffers.

use std::io;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

const READ_BYTES: usize = 16 << 10;

/// An idle connection gives back buffers larger than this.
const KEPT_BUFFER_BYTES: usize = 64 << 10;

/// Many clients send a whole pipeline before they read, so replies must be able to pile up. Past
/// this, the client's commands wait until it reads.
const MAX_UNSENT_BYTES: usize = 64 << 20;

/// A client that takes none of its replies for this long, while they hold it up, is dropped.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);

/// How long a closing connection waits for the client to hang up.
const LINGER: Duration = Duration::from_secs(1);

/// Otherwise a client whose machine vanished would keep its seat for ever.
const KEEPALIVE: Duration = Duration::from_secs(300);

pub struct Socket {
    stream: TcpStream,
    pub input: BytesMut,
    pub output: BytesMut,
    /// Ends any wait for the client to read.
    dropped: CancellationToken,
}

impl Socket {
    pub fn new(stream: TcpStream, dropped: CancellationToken) -> Self {
        let _ = stream.set_nodelay(true);
        let _ = socket2::SockRef::from(&stream)
            .set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(KEEPALIVE));
        Self { stream, input: BytesMut::new(), output: BytesMut::new(), dropped }
    }

    /// A large reply becomes the output, without a copy, if there is no other.
    pub fn queue(&mut self, reply: Bytes) {
        if self.output.is_empty() && reply.len() > KEPT_BUFFER_BYTES {
            self.output = reply.into();
        } else {
            self.output.extend_from_slice(&reply);
        }
    }

    /// Returns when more input has come, or when output that had piled up is all sent. Fails once
    /// the client has hung up. Safe to cancel.
    pub async fn exchange(&mut self) -> io::Result<()> {
        self.send_what_fits()?;
        for buffer in [&mut self.input, &mut self.output] {
            if buffer.is_empty() && buffer.try_reclaim(KEPT_BUFFER_BYTES) {
                *buffer = BytesMut::new();
            }
        }
        self.input.reserve(READ_BYTES);
        let (mut reader, mut writer) = self.stream.split();
        tokio::select! {
            biased;
            sent = writer.write_all_buf(&mut self.output), if !self.output.is_empty() => sent,
            received = reader.read_buf(&mut self.input) => match received? {
                0 => Err(io::ErrorKind::UnexpectedEof.into()),
                _ => Ok(()),
            },
        }
    }

    /// Asks the kernel, since the runtime may not have noticed yet.
    pub fn has_hung_up(&self) -> bool {
        match socket2::SockRef::from(&self.stream).peek(&mut [std::mem::MaybeUninit::uninit()]) {
            Ok(length) => length == 0,
            Err(error) => error.kind() != io::ErrorKind::WouldBlock,
        }
    }

    pub fn send_what_fits(&mut self) -> io::Result<()> {
        if !self.output.is_empty() {
            match self.stream.try_write(&self.output) {
                Ok(sent) => self.output.advance(sent),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Waits until there is room for more replies.
    pub async fn make_room(&mut self) -> io::Result<()> {
        self.send_down_to(MAX_UNSENT_BYTES).await
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        self.send_what_fits()?;
        self.send_down_to(0).await
    }

    async fn send_down_to(&mut self, unsent_bytes: usize) -> io::Result<()> {
        while self.output.len() > unsent_bytes {
            timeout(STALL_TIMEOUT, self.send_some()).await??;
        }
        Ok(())
    }

    /// Safe to cancel.
    pub async fn send_some(&mut self) -> io::Result<()> {
        let sent = self.dropped.run_until_cancelled(self.stream.write_buf(&mut self.output)).await;
        sent.unwrap_or(Err(io::ErrorKind::ConnectionAborted.into())).map(drop)
    }

    /// For a socket that has been flushed.
    pub async fn close(self) {
        let Self { mut stream, dropped, .. } = { self };
        if stream.shutdown().await.is_ok() {
            // Closing with input unread would reset the connection and lose the last replies.
            let mut sink = tokio::io::sink();
            let drain = timeout(LINGER, tokio::io::copy(&mut stream, &mut sink));
            dropped.run_until_cancelled(drain).await;
        }
    }
}
