//! Printing for people, and asking for their consent.

use std::fmt::Display;
use std::io::{IsTerminal, Write};

use anyhow::{Result, ensure};
use comfy_table::{Table, presets};

/// Unlike `println!`, does not panic when the reader has gone, as `head` does.
pub fn print(text: impl Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

/// Asks for the name of what is at stake on a terminal, and fails anywhere else.
pub fn confirm(name: &str, consequence: &str) -> Result<()> {
    ensure!(std::io::stdin().is_terminal(), "nothing was changed; add --yes to {consequence}");
    eprint!("This will {consequence}. Type {name} to go on: ");
    let answer = std::io::stdin().lines().next().transpose()?;
    ensure!(answer.is_some_and(|answer| answer.trim() == name), "nothing was changed");
    Ok(())
}

pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header).add_rows(rows);
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt()
}

/// An enum's variant, as the JSON spells it.
pub fn word(value: impl std::fmt::Debug) -> String {
    format!("{value:?}").to_lowercase()
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

pub fn yes_or_no(is_so: bool) -> String {
    if is_so { "yes" } else { "no" }.into()
}
