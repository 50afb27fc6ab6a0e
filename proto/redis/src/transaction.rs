//! A whole MULTI as one internal command, so that it runs once and is one log entry.
//!
//! ```text
//! ROOST EXEC watches (table key token)... (table count argument...)...
//! ```

use bytes::Bytes;

use crate::integer;
use crate::table::Command;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Watch {
    pub table: u8,
    pub key: Bytes,
    /// What the partition's leader answered to `ROOST WATCH`.
    pub token: i64,
}

#[derive(Clone, Debug, Default)]
pub struct Transaction {
    pub watches: Vec<Watch>,
    /// Each with the table that was selected for it.
    pub commands: Vec<(u8, Command)>,
}

impl Transaction {
    pub fn into_command(self) -> Command {
        let number = |number: i64| Bytes::from(number.to_string());
        let mut args = vec![number(self.watches.len() as i64)];
        for watch in self.watches {
            args.extend([number(watch.table.into()), watch.key, number(watch.token)]);
        }
        for (table, command) in self.commands {
            args.extend([number(table.into()), number(command.args.len() as i64)]);
            args.extend(command.args);
        }
        Command::internal("exec", args)
    }

    /// Takes the arguments after `ROOST EXEC`.
    pub fn parse(mut args: &[Bytes]) -> Option<Self> {
        fn number<T: TryFrom<i64>>(args: &mut &[Bytes]) -> Option<T> {
            integer::parse(args.split_off_first()?)?.try_into().ok()
        }
        let table =
            |args: &mut &[Bytes]| number(args).filter(|&table| table < crate::limits::TABLES);
        let mut transaction = Self::default();
        for _ in 0..number::<usize>(&mut args)? {
            let table = table(&mut args)?;
            let key = args.split_off_first()?.clone();
            transaction.watches.push(Watch { table, key, token: number(&mut args)? });
        }
        while !args.is_empty() {
            let table = table(&mut args)?;
            let count = number::<usize>(&mut args)?;
            let command = Command::resolve(args.split_off(..count)?.to_vec()).ok()?;
            transaction.commands.push((table, command));
        }
        Some(transaction)
    }
}
