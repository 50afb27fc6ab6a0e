//! Commands that are written as text, with blanks that are filled in for each request.
//!
//! | blank | becomes |
//! |---|---|
//! | `<n>` | the request's number |
//! | `<n/10>` | that number divided by 10 |
//! | `<r100>` | a random number below 100 |
//! | `<v100>` | 100 random bytes |

use std::sync::Arc;

use fastrand::Rng;

use super::Requests;
use super::requests::{noise, put_header, put_string};

enum Part {
    Text(String),
    Number { divisor: u64 },
    Random { below: u64 },
    Value { bytes: usize },
}

type Word = Vec<Part>;

/// The commands take turns. Their arguments are separated by spaces.
pub fn from_templates(lines: &[impl AsRef<str>]) -> Requests {
    let parse_line = |line: &str| Vec::from_iter(line.split(' ').map(parse_word));
    let commands = Vec::from_iter(lines.iter().map(|line| parse_line(line.as_ref())));
    Arc::new(move |rng, number, out| {
        let count = commands.len() as u64;
        let words = &commands[(number % count) as usize];
        put_header(b'*', words.len(), out);
        let mut text = Vec::new();
        for word in words {
            match &word[..] {
                [Part::Value { bytes }] => put_string(&[noise(rng, *bytes)], out),
                parts => {
                    text.clear();
                    parts.iter().for_each(|part| fill(part, rng, number / count, &mut text));
                    put_string(&[&text], out);
                }
            }
        }
    })
}

fn parse_word(word: &str) -> Word {
    let parse_blank = |blank: &str| {
        let number = |digits: &str| digits.parse::<u64>().expect("a number in a blank");
        match blank.split_at(1) {
            ("n", "") => Part::Number { divisor: 1 },
            ("n", divisor) => Part::Number { divisor: number(&divisor[1..]) },
            ("r", below) => Part::Random { below: number(below) },
            ("v", bytes) => Part::Value { bytes: number(bytes) as usize },
            _ => panic!("<{blank}> is no blank"),
        }
    };
    if !word.contains('<') {
        return vec![Part::Text(word.into())];
    }
    let pieces = word.split(['<', '>']).enumerate().filter(|(_, piece)| !piece.is_empty());
    let is_blank = |position: usize| position % 2 == 1;
    pieces
        .map(|(at, piece)| if is_blank(at) { parse_blank(piece) } else { Part::Text(piece.into()) })
        .collect()
}

fn fill(part: &Part, rng: &mut Rng, number: u64, out: &mut Vec<u8>) {
    let mut digits = itoa::Buffer::new();
    let bytes = match *part {
        Part::Text(ref text) => text.as_bytes(),
        Part::Number { divisor } => digits.format(number / divisor).as_bytes(),
        Part::Random { below } => digits.format(rng.u64(..below)).as_bytes(),
        Part::Value { bytes } => noise(rng, bytes),
    };
    out.extend_from_slice(bytes);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_take_turns_and_share_a_number() {
        let requests = from_templates(&["GET a:<n>:<n/2>", "DEL <r1>"]);
        let mut out = Vec::new();
        (6..8).for_each(|number| requests(&mut Rng::new(), number, &mut out));
        assert_eq!(out, b"*2\r\n$3\r\nGET\r\n$5\r\na:3:1\r\n*2\r\n$3\r\nDEL\r\n$1\r\n0\r\n");
    }
}
