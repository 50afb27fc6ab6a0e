//! Runs the differential test against two servers that are already up.

use std::error::Error;
use std::process::ExitCode;

use roost_differential::{Plan, Servers};

const USAGE: &str = "\
usage: roost-differential SUBJECT ORACLE FIRST_SEED..END_SEED COMMANDS_PER_SEED [FAMILY...]
SUBJECT and ORACLE are loopback addresses such as 127.0.0.1:6379. BOTH ARE ERASED.";

fn main() -> ExitCode {
    let args: Vec<_> = std::env::args().skip(1).collect();
    let (servers, plan) = match parse(&args) {
        Ok(parsed) => parsed,
        Err(error) => {
            eprintln!("{error}\n{USAGE}");
            return ExitCode::from(2);
        }
    };
    match roost_differential::run(servers, &plan) {
        Ok(report) => {
            println!("{report}");
            let unexercised = report.unexercised();
            if plan.families.is_empty() && !unexercised.is_empty() {
                println!("never succeeded: {}", unexercised.join(" "));
            }
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}

fn parse(args: &[String]) -> Result<(Servers, Plan), Box<dyn Error>> {
    let [subject, oracle, seeds, commands, families @ ..] = args else {
        return Err("too few arguments".into());
    };
    let (first, end) = seeds.split_once("..").ok_or("seeds are a range, such as 0..100")?;
    let plan = Plan {
        seeds: first.parse()?..end.parse()?,
        commands_per_seed: commands.parse()?,
        families: families.to_vec(),
    };
    Ok((Servers { subject: subject.parse()?, oracle: oracle.parse()? }, plan))
}
