//! A client's bytes, through the parser and the command table, as a proxy takes them.
//!
//! The first byte of an input says whether the client has logged in, and how long its packets are.

#![no_main]

use bytes::{Bytes, BytesMut};
use libfuzzer_sys::fuzz_target;
use roost_redis::limits::{MAX_UNAUTHENTICATED_ARGUMENTS, MAX_UNAUTHENTICATED_BYTES};
use roost_redis::request::{ProtocolError, RequestParser};
use roost_redis::slot::Slot;
use roost_redis::table::Command;
use roost_redis::{Protocol, Reply};

/// The shortest argument takes 6 bytes to send, and 32 to hold.
const MAX_HELD_PER_BYTE: usize = 6;

fuzz_target!(|input: &[u8]| {
    let Some((&first, stream)) = input.split_first() else { return };
    let logged_in = first % 2 == 1;
    let packet_bytes = usize::from(first / 2) + 1;
    let whole = parse(stream, usize::MAX, logged_in);
    assert_eq!(parse(stream, packet_bytes, logged_in), whole, "packets made a difference");

    let (commands, error) = whole;
    if let Some(error) = error {
        expect_one_line(&Reply::error(error.to_string()));
    }
    for args in commands {
        let encoded = Reply::bulks(args.clone()).to_bytes(Protocol::Resp2);
        assert_eq!(parse(&encoded, usize::MAX, true), (vec![args.clone()], None));
        match Command::resolve_public(args) {
            Ok(command) => command.keys().for_each(|key| _ = Slot::of(key)),
            Err(error) => expect_one_line(&error),
        }
    }
});

fn parse(
    stream: &[u8],
    packet_bytes: usize,
    logged_in: bool,
) -> (Vec<Vec<Bytes>>, Option<ProtocolError>) {
    let mut parser = RequestParser::default();
    let mut input = BytesMut::new();
    let mut commands = Vec::new();
    let mut received_bytes = 0;
    for packet in stream.chunks(packet_bytes) {
        input.extend_from_slice(packet);
        received_bytes += packet.len();
        loop {
            match parser.next(&mut input, logged_in) {
                Ok(Some(args)) => commands.push(args),
                Ok(None) => break,
                Err(error) => return (commands, Some(error)),
            }
        }
        let held_bytes = input.len() + parser.held_bytes();
        assert!(held_bytes <= MAX_HELD_PER_BYTE * received_bytes);
        assert!(
            logged_in
                || held_bytes <= (MAX_UNAUTHENTICATED_ARGUMENTS + 1) * MAX_UNAUTHENTICATED_BYTES
        );
    }
    assert!(commands.iter().all(|args| !args.is_empty()));
    (commands, None)
}

/// Otherwise what a client sent could pass for a reply of its own.
fn expect_one_line(error: &Reply) {
    let encoded = error.to_bytes(Protocol::Resp2);
    let line = encoded.strip_suffix(b"\r\n").expect("a reply ends its line");
    assert!(!line.iter().any(|byte| b"\r\n".contains(byte)), "{encoded:?}");
}
