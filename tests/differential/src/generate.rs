//! Turns a seed into a sequence of commands.

use std::fmt;

use bytes::Bytes;
use fastrand::Rng;
use roost_redis::table::Command;

use crate::Error;
use crate::check::Check;
use crate::families::{self, Family, Rule};
use crate::pattern::{Dice, Pattern, pick_weighted};

const COMMANDS_PER_DAMAGED_ONE: u32 = 25;

/// None is an integer: it could be a deadline that depends on timing, or the size of a huge reply.
const JUNK: [&str; 5] = ["", "junk", "1x", " 1x", "99999999999999999999x"];

const OTHER_RULE: &str = "...";

#[derive(Clone, Debug)]
pub(crate) struct Step {
    pub args: Vec<Bytes>,
    /// Its row's name in the command table, unless it is unknown or its arity is wrong.
    pub name: Option<&'static str>,
    pub check: Check,
    /// Nothing more is sent until any short deadline that it set is past.
    pub waits: bool,
}

impl Step {
    pub fn new(args: Vec<Bytes>) -> Self {
        let name = Command::resolve(args.clone()).ok().map(|command| command.spec.name);
        Self { args, name, check: name.map_or(Check::Exact, families::check_of), waits: false }
    }

    /// Whether it can be compared without acting on its reply at once.
    pub fn can_be_queued(&self) -> bool {
        !self.waits && !matches!(self.check, Check::Scan | Check::Random | Check::Events)
    }
}

/// As redis-cli reads it.
impl fmt::Display for Step {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'\\".contains(byte);
        let words = self.args.iter().map(|arg| {
            let quote = if !arg.is_empty() && arg.iter().all(is_plain) { "" } else { "\"" };
            format!("{quote}{}{quote}", arg.escape_ascii())
        });
        out.write_str(&Vec::from_iter(words).join(" "))
    }
}

type Rules = Vec<(u32, (Pattern, &'static Rule))>;

pub(crate) struct Generator {
    basics: Rules,
    families: Vec<Rules>,
}

impl Generator {
    pub fn new(names: &[String]) -> Result<Self, Error> {
        let is_known = |name: &String| families::ALL.iter().any(|family| family.name == name);
        if let Some(unknown) = names.iter().find(|name| !is_known(name)) {
            return Err(Error::UnknownFamily(unknown.clone()));
        }
        let is_wanted = |family: &&Family| names.is_empty() || names.contains(&family.name.into());
        let families = families::ALL.iter().filter(is_wanted).map(compile);
        Ok(Self {
            basics: compile(&families::BASICS),
            families: families.filter(|rules| !rules.is_empty()).collect(),
        })
    }

    pub fn sequence(&self, seed: u64, commands: usize) -> Vec<Step> {
        let mut dice = Dice { rng: Rng::with_seed(seed), serial: 0 };
        // One family leads, so that it builds deep states; a few others get in its way.
        let mut mix = vec![(1, &self.basics)];
        for weight in [24, 8, 4, 2].into_iter().take(dice.rng.usize(1..=4)) {
            mix.extend(dice.rng.choice(&self.families).map(|rules| (weight, rules)));
        }
        let mut steps = Vec::new();
        while steps.len() < commands {
            steps.extend(draw(&mut dice, &mix));
        }
        steps
    }
}

/// The steps of one rule.
fn draw(dice: &mut Dice, mix: &[(u32, &Rules)]) -> Vec<Step> {
    let rules = pick_weighted(&mut dice.rng, mix);
    let (pattern, rule) = pick_weighted(&mut dice.rng, rules);
    let mut commands = pattern.commands(dice);
    let Some(mut last) = commands.pop() else { return Vec::new() };
    if rule.may_be_damaged && dice.rng.u32(..COMMANDS_PER_DAMAGED_ONE) == 0 {
        damage(&mut last, &mut dice.rng);
    }
    let mut steps = Vec::new();
    for args in commands {
        if args == [OTHER_RULE] {
            steps.extend(draw_to_wrap(dice, mix, rule.excluded));
        } else {
            steps.push(Step::new(args));
        }
    }
    let last = Step::new(last);
    steps.push(Step { check: rule.check.unwrap_or(last.check), waits: rule.waits, ..last });
    steps
}

/// The steps of a rule from a family that wraps no others, or none if any of them is unfit.
fn draw_to_wrap(dice: &mut Dice, mix: &[(u32, &Rules)], excluded: &[&str]) -> Vec<Step> {
    let wraps =
        |rules: &Rules| rules.iter().any(|(_, (_, rule))| rule.pattern.contains(OTHER_RULE));
    let others: Vec<_> = mix.iter().copied().filter(|(_, rules)| !wraps(rules)).collect();
    let steps = draw(dice, &others);
    let fits = |step: &Step| step.can_be_queued() && !excluded.contains(&step.name.unwrap_or(""));
    if steps.iter().all(fits) { steps } else { Vec::new() }
}

fn compile(family: &Family) -> Rules {
    let terms = [family.terms, families::TERMS].concat();
    let rules = family.rules.iter();
    rules.map(|rule| (rule.weight, (Pattern::parse(rule.pattern, &terms), rule))).collect()
}

/// Never shifts an argument, which could put a number where it is not safe.
fn damage(args: &mut Vec<Bytes>, rng: &mut Rng) {
    let junk = Bytes::from(JUNK[rng.usize(..JUNK.len())]);
    let position = rng.usize(..args.len());
    match rng.u8(..4) {
        0 => args.truncate(position.max(1)),
        1 => args.push(junk),
        // Junk after BY means "do not sort", which shows a set's order; Redis leaves that open.
        2 if position > 0 && !args[position - 1].eq_ignore_ascii_case(b"by") => {
            args[position] = junk
        }
        _ => args.iter_mut().for_each(|arg| *arg = arg.to_ascii_lowercase().into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::command;

    #[test]
    fn a_seed_always_gives_the_same_commands() {
        let generator = Generator::new(&[]).unwrap();
        let lines =
            |seed| Vec::from_iter(generator.sequence(seed, 500).iter().map(Step::to_string));
        for seed in 0..20 {
            assert_eq!(lines(seed), lines(seed));
            assert_ne!(lines(seed), lines(seed + 1));
        }
    }

    #[test]
    fn steps_print_as_redis_cli_reads_them() {
        let step = Step::new(command(&[b"SET", b"", b"a \"b\"\xff\n"]));
        assert_eq!(step.to_string(), r#"SET "" "a \"b\"\xff\n""#);
    }
}
