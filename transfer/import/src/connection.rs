//! A blocking connection that speaks as much RESP as an import needs.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use roost_redis::reply::{blob, header};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, StreamOwned};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_LINE_BYTES: u64 = 64 << 10;
const MAX_TEXT_BYTES: usize = 1 << 20;

pub trait Transport: Read + Write + Send {}

impl<T: Read + Write + Send> Transport for T {}

pub struct Connection {
    pub input: BufReader<Box<dyn Transport>>,
    socket: TcpStream,
}

impl Connection {
    /// `address` is `HOST:PORT`. A read or a write fails once it has waited for `timeout`.
    pub fn connect(
        address: &str,
        tls: Option<&Arc<ClientConfig>>,
        timeout: Duration,
    ) -> io::Result<Self> {
        let mut socket = Err(io::ErrorKind::AddrNotAvailable.into());
        for candidate in address.to_socket_addrs()? {
            socket = socket.or_else(|_| TcpStream::connect_timeout(&candidate, CONNECT_TIMEOUT));
        }
        let socket = socket?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(timeout))?;
        socket.set_write_timeout(Some(timeout))?;
        let transport: Box<dyn Transport> = match tls {
            None => Box::new(socket.try_clone()?),
            Some(config) => {
                let host = address.rsplit_once(':').map_or(address, |(host, _port)| host);
                let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned());
                let tls = ClientConnection::new(config.clone(), name.map_err(io::Error::other)?);
                Box::new(StreamOwned::new(tls.map_err(io::Error::other)?, socket.try_clone()?))
            }
        };
        Ok(Self { input: BufReader::with_capacity(64 << 10, transport), socket })
    }

    pub fn set_read_timeout(&self, timeout: Duration) -> io::Result<()> {
        self.socket.set_read_timeout(Some(timeout))
    }

    pub fn write(&mut self, encoded: &[u8]) -> io::Result<()> {
        self.input.get_mut().write_all(encoded)?;
        self.input.get_mut().flush()
    }

    pub fn send(&mut self, args: &[&str]) -> io::Result<()> {
        self.write(&command(args))
    }

    /// Returns the first line of the reply.
    pub fn call(&mut self, args: &[&str]) -> io::Result<String> {
        self.send(args)?;
        self.line()
    }

    /// The bulk string that follows the line `header`.
    pub fn text(&mut self, header: &str) -> io::Result<String> {
        let length = header.strip_prefix('$').and_then(|length| length.parse().ok());
        let length = length.filter(|&length: &usize| length <= MAX_TEXT_BYTES);
        let length = length.ok_or_else(|| io::Error::other("the reply is not a short text"))?;
        let mut text = vec![0; length + "\r\n".len()];
        self.input.read_exact(&mut text)?;
        Ok(String::from_utf8_lossy(&text[..length]).into_owned())
    }

    /// Without its end.
    pub fn line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        self.input.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)?;
        if line.last() != Some(&b'\n') {
            return Err(closed());
        }
        Ok(String::from_utf8_lossy(line.trim_ascii_end()).into_owned())
    }
}

pub fn closed() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed")
}

pub fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut)
}

/// For people: a timeout is otherwise "resource temporarily unavailable".
pub fn describe(error: &io::Error) -> String {
    if is_timeout(error) { "it does not answer".into() } else { error.to_string() }
}

pub fn command(args: &[&str]) -> Vec<u8> {
    let mut out = Vec::new();
    header(&mut out, b'*', args.len());
    args.iter().for_each(|arg| blob(&mut out, b'$', arg.as_bytes()));
    out
}
