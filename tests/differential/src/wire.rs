//! A RESP client that keeps every reply's type. It shares no code with the server that it tests.

use std::fmt;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use bytes::Bytes;

const TIMEOUT: Duration = Duration::from_secs(60);

/// A reply, with the byte that starts it on the wire.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Frame {
    /// A status, error, integer, double, boolean or null; `$-1` and `*-1` are lines too.
    Line(u8, Bytes),
    /// A bulk or verbatim string.
    Blob(u8, Bytes),
    /// An array, a set, or a map with its keys and values in turn.
    List(u8, Vec<Frame>),
}

impl Frame {
    pub fn is_error(&self) -> bool {
        matches!(self, Self::Line(b'-', _))
    }

    pub fn integer(&self) -> Option<i64> {
        let Self::Line(b':', digits) = self else { return None };
        roost_redis::integer::parse(digits)
    }

    /// The bytes of anything but a list.
    pub fn text(&self) -> Option<&Bytes> {
        match self {
            Self::Line(_, text) | Self::Blob(_, text) => Some(text),
            Self::List(..) => None,
        }
    }

    /// Empty for anything but a list.
    pub fn items(&self) -> &[Self] {
        if let Self::List(_, items) = self { items } else { &[] }
    }

    /// The lines and blobs at any depth, in order.
    pub fn leaves(&self) -> Vec<&Self> {
        match self {
            Self::List(_, items) => items.iter().flat_map(Self::leaves).collect(),
            leaf => vec![leaf],
        }
    }

    pub(crate) fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut line = Vec::new();
        if input.read_until(b'\n', &mut line)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let malformed = || io::Error::other(format!("malformed reply: {}", line.escape_ascii()));
        let [kind, text @ .., b'\r', b'\n'] = &line[..] else { return Err(malformed()) };
        let length = str::from_utf8(text).ok().and_then(|text| text.parse::<usize>().ok());
        match (kind, length) {
            (b'$' | b'=', Some(length)) => {
                let mut blob = Vec::new();
                input.take(length as u64 + 2).read_to_end(&mut blob)?;
                if blob.get(length..) != Some(b"\r\n") {
                    return Err(malformed());
                }
                Ok(Self::Blob(*kind, Bytes::from(blob).slice(..length)))
            }
            (b'*' | b'~' | b'%', Some(length)) => {
                let count = if *kind == b'%' { length * 2 } else { length };
                let items = (0..count).map(|_| Self::read(input));
                Ok(Self::List(*kind, items.collect::<io::Result<_>>()?))
            }
            _ => Ok(Self::Line(*kind, Bytes::copy_from_slice(text))),
        }
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Line(kind, text) => write!(out, "{}{}", char::from(*kind), text.escape_ascii()),
            Self::Blob(b'$', text) => write!(out, "\"{}\"", text.escape_ascii()),
            Self::Blob(kind, text) => {
                write!(out, "{}\"{}\"", char::from(*kind), text.escape_ascii())
            }
            Self::List(kind, items) => {
                let items: Vec<_> = items.iter().map(Self::to_string).collect();
                write!(out, "{}[{}]", char::from(*kind), items.join(" "))
            }
        }
    }
}

pub(crate) fn command(words: &[&[u8]]) -> Vec<Bytes> {
    words.iter().map(|word| Bytes::copy_from_slice(word)).collect()
}

pub(crate) struct Connection {
    address: SocketAddr,
    stream: BufReader<TcpStream>,
}

impl Connection {
    pub fn open(address: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect(address).map_err(|error| at(address, &error))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        Ok(Self { address, stream: BufReader::new(stream) })
    }

    pub fn call(&mut self, args: &[Bytes]) -> io::Result<Frame> {
        Ok(self.pipeline([args])?.remove(0))
    }

    pub fn receive(&mut self) -> io::Result<Frame> {
        Frame::read(&mut self.stream).map_err(|error| at(self.address, &error))
    }

    pub fn pipeline<'a>(
        &mut self,
        commands: impl IntoIterator<Item = &'a [Bytes]>,
    ) -> io::Result<Vec<Frame>> {
        let mut request = Vec::new();
        let mut count = 0;
        for args in commands {
            count += 1;
            write!(request, "*{}\r\n", args.len())?;
            for arg in args {
                write!(request, "${}\r\n", arg.len())?;
                request.extend_from_slice(arg);
                request.extend_from_slice(b"\r\n");
            }
        }
        let mut writer = self.stream.get_ref().try_clone()?;
        // A server may stop reading until its replies are taken, so both must go on at once.
        std::thread::scope(|scope| {
            let sending = scope.spawn(move || writer.write_all(&request));
            let replies = (0..count).map(|_| Frame::read(&mut self.stream)).collect();
            sending.join().expect("writing does not panic").and(replies)
        })
        .map_err(|error| at(self.address, &error))
    }
}

fn at(address: SocketAddr, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{address}: {error}"))
}
