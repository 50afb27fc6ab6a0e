//! The notation that commands are generated from.
//!
//! | notation | gives |
//! |---|---|
//! | `GET a` | words; parts with no space between them join, as in `m<0..9>` |
//! | `""`, `\xff`, `\(` | the empty word, a byte, a character that is otherwise notation |
//! | `(a b\|c)` | one alternative; `(9#a\|b)` picks `a` nine times as often |
//! | `[a b]` | its content half of the time; any bracket may hold alternatives |
//! | `{a b}`, `{a}9`, `{a}0..2` | its content afresh 1 to 4 times, 9 times, 0 to 2 times |
//! | `<-5..5>` | an integer, both ends included |
//! | `<text:60..70>` | that many random letters |
//! | `<i>` | the innermost repetition's round, from 0 |
//! | `<name>` | a [`Term`] of the family, or else one of [`TERMS`](crate::families::TERMS) |
//! | `<=name>` | what `<name>` last gave in this rule |
//! | `;` | the end of a command: `DEL <list>; {RPUSH <=list> <i>;}200` |
//! | `...`, as a command | those of a rule of another family, if they can be in a transaction |

use std::collections::HashMap;
use std::ops::RangeInclusive;

use bytes::Bytes;

/// What a `<name>` stands for.
#[derive(Clone, Copy)]
pub enum Term {
    Pattern(&'static str),
    /// One word, or a part of one.
    Code(fn(&mut Dice) -> Vec<u8>),
}

/// All the state of one sequence's generation.
pub struct Dice {
    pub rng: fastrand::Rng,
    /// Starts at 0, for terms that must grow along a sequence.
    pub serial: u64,
}

pub(crate) enum Pattern {
    Text(Vec<u8>),
    EndOfWord,
    EndOfCommand,
    Sequence(Vec<Pattern>),
    Choice(Vec<(u32, Pattern)>),
    Repeat(Box<Pattern>, RangeInclusive<i64>),
    Integer(RangeInclusive<i64>),
    Letters(RangeInclusive<i64>),
    Round,
    Code(fn(&mut Dice) -> Vec<u8>),
    Named(&'static str, Box<Pattern>),
    Again(&'static str),
}

impl Pattern {
    /// Panics on bad notation, which is a bug in a family's file.
    pub fn parse(source: &'static str, terms: &[(&str, Term)]) -> Self {
        let mut parser = Parser { source, rest: source, terms };
        let pattern = parser.alternatives();
        assert!(parser.rest.is_empty(), "an unopened bracket in {source:?}");
        pattern
    }

    pub fn commands(&self, dice: &mut Dice) -> Vec<Vec<Bytes>> {
        let mut expansion = Expansion { dice, pieces: Vec::new(), named: HashMap::new(), round: 0 };
        expansion.expand(self);
        let word = |parts: &[Piece]| {
            let parts: Vec<_> = parts.iter().filter_map(Piece::text).collect();
            (!parts.is_empty()).then(|| Bytes::from(parts.concat()))
        };
        let commands = expansion.pieces.split(|piece| *piece == Piece::EndOfCommand);
        commands
            .map(|pieces| pieces.split(|piece| *piece == Piece::EndOfWord).filter_map(word))
            .map(Vec::from_iter)
            .filter(|words| !words.is_empty())
            .collect()
    }
}

pub(crate) fn pick_weighted<'a, T>(rng: &mut fastrand::Rng, choices: &'a [(u32, T)]) -> &'a T {
    let mut ticket = rng.u32(..choices.iter().map(|choice| choice.0).sum::<u32>());
    for (weight, choice) in choices {
        match ticket.checked_sub(*weight) {
            Some(rest) => ticket = rest,
            None => return choice,
        }
    }
    unreachable!("the ticket is below the sum of the weights")
}

struct Parser<'a> {
    source: &'static str,
    rest: &'static str,
    terms: &'a [(&'a str, Term)],
}

impl Parser<'_> {
    fn alternatives(&mut self) -> Pattern {
        let mut choices = Vec::new();
        loop {
            let weighted = self.rest.split_once('#');
            let weighted = weighted.and_then(|(weight, rest)| Some((weight.parse().ok()?, rest)));
            let (weight, rest) = weighted.unwrap_or((1, self.rest));
            self.rest = rest;
            choices.push((weight, Pattern::Sequence(std::iter::from_fn(|| self.part()).collect())));
            if !self.eat("|") {
                return Pattern::Choice(choices);
            }
        }
    }

    fn part(&mut self) -> Option<Pattern> {
        if self.eat("\"\"") {
            return Some(Pattern::Text(Vec::new()));
        }
        if self.eat("\\x") {
            let byte = u8::from_str_radix(self.take(2), 16).expect("two hex digits after \\x");
            return Some(Pattern::Text(vec![byte]));
        }
        if self.rest.is_empty() || self.rest.starts_with(['|', ')', ']', '}']) {
            return None;
        }
        Some(match self.take(1) {
            " " | "\n" => Pattern::EndOfWord,
            ";" => Pattern::EndOfCommand,
            "\\" => Pattern::Text(self.take(1).into()),
            "(" => self.bracketed(")"),
            "[" => Pattern::Choice(vec![(1, self.bracketed("]")), (1, Pattern::Sequence(vec![]))]),
            "{" => {
                let content = Box::new(self.bracketed("}"));
                let after = self.rest.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
                let times = self.take(self.rest.len() - after.len());
                Pattern::Repeat(content, range(times).unwrap_or(1..=4))
            }
            "<" => self.term(),
            character => Pattern::Text(character.into()),
        })
    }

    fn bracketed(&mut self, closing: &str) -> Pattern {
        let content = self.alternatives();
        assert!(self.eat(closing), "no {closing} in {:?}", self.source);
        content
    }

    fn term(&mut self) -> Pattern {
        let source = self.source;
        let (name, rest) = self.rest.split_once('>').unwrap_or_else(|| panic!("no > in {source}"));
        self.rest = rest;
        if let Some(integers) = range(name) {
            return Pattern::Integer(integers);
        }
        if let Some(lengths) = name.strip_prefix("text:").and_then(range) {
            return Pattern::Letters(lengths);
        }
        if let Some(name) = name.strip_prefix('=') {
            return Pattern::Again(name);
        }
        let pattern = match self.terms.iter().find(|term| term.0 == name) {
            Some((_, Term::Pattern(source))) => Pattern::parse(source, self.terms),
            Some((_, Term::Code(code))) => Pattern::Code(*code),
            None if name == "i" => Pattern::Round,
            None => panic!("no term <{name}> for {source:?}"),
        };
        Pattern::Named(name, Box::new(pattern))
    }

    fn eat(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).inspect(|rest| self.rest = rest).is_some()
    }

    fn take(&mut self, length: usize) -> &'static str {
        let taken;
        (taken, self.rest) = self.rest.split_at(length);
        taken
    }
}

fn range(text: &str) -> Option<RangeInclusive<i64>> {
    let (low, high) = text.split_once("..").unwrap_or((text, text));
    Some(low.parse().ok()?..=high.parse().ok()?)
}

#[derive(Clone, PartialEq)]
enum Piece {
    Text(Vec<u8>),
    EndOfWord,
    EndOfCommand,
}

impl Piece {
    fn text(&self) -> Option<&[u8]> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }
}

struct Expansion<'a> {
    dice: &'a mut Dice,
    pieces: Vec<Piece>,
    /// Where in `pieces` each term last went.
    named: HashMap<&'static str, std::ops::Range<usize>>,
    round: i64,
}

impl Expansion<'_> {
    fn expand(&mut self, pattern: &Pattern) {
        let rng = &mut self.dice.rng;
        match pattern {
            Pattern::Text(text) => self.pieces.push(Piece::Text(text.clone())),
            Pattern::EndOfWord => self.pieces.push(Piece::EndOfWord),
            Pattern::EndOfCommand => self.pieces.push(Piece::EndOfCommand),
            Pattern::Sequence(parts) => parts.iter().for_each(|part| self.expand(part)),
            Pattern::Choice(choices) => {
                let choice = pick_weighted(rng, choices);
                self.expand(choice);
            }
            Pattern::Repeat(content, times) => {
                let outer_round = self.round;
                for round in 0..rng.i64(times.clone()) {
                    self.round = round;
                    self.expand(content);
                    self.pieces.push(Piece::EndOfWord);
                }
                self.round = outer_round;
            }
            Pattern::Integer(integers) => {
                self.pieces.push(Piece::Text(rng.i64(integers.clone()).to_string().into()));
            }
            Pattern::Letters(lengths) => {
                let letters = (0..rng.i64(lengths.clone())).map(|_| rng.u8(b'a'..=b'z'));
                self.pieces.push(Piece::Text(letters.collect()));
            }
            Pattern::Round => self.pieces.push(Piece::Text(self.round.to_string().into())),
            Pattern::Code(code) => self.pieces.push(Piece::Text(code(self.dice))),
            Pattern::Named(name, content) => {
                let start = self.pieces.len();
                self.expand(content);
                self.named.insert(name, start..self.pieces.len());
            }
            Pattern::Again(name) => {
                let earlier = self.named.get(name).unwrap_or_else(|| panic!("<={name}> is first"));
                self.pieces.extend_from_within(earlier.clone());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn outcomes(source: &'static str) -> Vec<String> {
        let pattern = Pattern::parse(source, &[("key", Term::Pattern("a|b"))]);
        let mut dice = Dice { rng: fastrand::Rng::with_seed(1), serial: 0 };
        let line = |words: &Vec<Bytes>| words.join(&b',').escape_ascii().to_string();
        let outcome = |_| Vec::from_iter(pattern.commands(&mut dice).iter().map(line)).join(";");
        Vec::from_iter(BTreeSet::from_iter((0..200).map(outcome)))
    }

    #[test]
    fn choices_options_and_ranges_reach_every_outcome() {
        assert_eq!(outcomes("A [x y] (3#p|q)"), ["A,p", "A,q", "A,x,y,p", "A,x,y,q"]);
        assert_eq!(outcomes("m<-1..1>"), ["m-1", "m0", "m1"]);
    }

    #[test]
    fn a_rule_can_repeat_commands_on_one_key() {
        assert_eq!(outcomes("D <key>; {P <=key> <i>;}2"), ["D,a;P,a,0;P,a,1", "D,b;P,b,0;P,b,1"]);
    }

    #[test]
    fn any_word_can_be_written() {
        assert_eq!(outcomes(r#"A "" \(\xff"#), [r"A,,(\xff"]);
    }
}
