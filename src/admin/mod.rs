//! The commands that operators run against a cluster.

mod flags;
mod tables;

use std::fmt::Display;
use std::io::{IsTerminal, Write};

use anyhow::{Result, ensure};
pub use flags::AdminCommand;
use flags::{Connection, TableCommand, TenantCommand};
use roost_admin::{Client, NewTenant, TableChange, TenantChange, percent_encode};
use serde::Serialize;

pub fn run(command: AdminCommand) -> Result<()> {
    match command {
        AdminCommand::Status(connection) => {
            connection.show(&connection.client().status()?, tables::status)
        }
        AdminCommand::Tenant { command, connection } => tenant(command, &connection),
        AdminCommand::Table { command, connection } => table(command, &connection),
        AdminCommand::Check { tenant, connection } => {
            // A check reads all of the tenant's data, however long that takes.
            let report = connection.client().with_timeout(None).check(&tenant)?;
            connection.show(&report, tables::check)?;
            ensure!(report.consistent, "the replicas of {tenant} were not all found equal");
            Ok(())
        }
    }
}

fn tenant(command: TenantCommand, connection: &Connection) -> Result<()> {
    let client = connection.client();
    match command {
        TenantCommand::List => {
            connection.show(&client.tenants()?, |tenants| tables::tenants(tenants))
        }
        TenantCommand::Show { name } => connection.show(&client.tenant(&name)?, tables::tenant),
        TenantCommand::Hot { name } => connection.show(&client.hot_keys(&name)?, tables::hot_keys),
        TenantCommand::Create { name, password, pool, partitions, settings } => {
            let login = format!("{name}:{}", percent_encode(&password));
            let new = NewTenant { name, password, pool, partitions, settings: settings.into() };
            connection.show(&client.create_tenant(&new)?, |tenant| {
                let endpoint = tenant.endpoints.first().map_or("PROXY:PORT", String::as_str);
                format!("Created {}. Connect with redis://{login}@{endpoint}/0", tenant.name)
            })
        }
        TenantCommand::Set { name, password, partitions, sharded, settings } => {
            let change = TenantChange {
                password,
                partitions,
                sharded: sharded.then_some(true),
                settings: settings.into(),
            };
            connection.show(&client.change_tenant(&name, &change)?, tables::tenant)
        }
        TenantCommand::Delete { name, yes } => {
            if !yes && std::io::stdin().is_terminal() {
                eprint!(
                    "This deletes {name} and its {} keys. Type its name to go on: ",
                    client.tenant(&name)?.keys
                );
                let answer = std::io::stdin().lines().next().transpose()?;
                ensure!(answer.is_some_and(|answer| answer.trim() == name), "nothing was deleted");
            }
            connection.show(&client.delete_tenant(&name)?, |_| format!("Deleted {name}."))
        }
    }
}

fn table(command: TableCommand, connection: &Connection) -> Result<()> {
    let tenant = match command {
        TableCommand::List { tenant } => connection.client().tenant(&tenant)?,
        TableCommand::Set { tenant, table, name, default_ttl } => {
            let change = TableChange {
                name: name.map(|name| name.0),
                default_ttl_ms: default_ttl.map(|ttl| ttl.0),
            };
            connection.client().change_table(&tenant, &table, &change)?
        }
    };
    connection.show(&tenant.tables, |tables| tables::tables(tables))
}

impl Connection {
    fn client(&self) -> Client {
        Client::new(&self.admin)
    }

    fn show<T: Serialize>(&self, answer: &T, for_people: impl FnOnce(&T) -> String) -> Result<()> {
        print(if self.json { serde_json::to_string_pretty(answer)? } else { for_people(answer) });
        Ok(())
    }
}

/// Unlike `println!`, does not panic when the reader has gone, as `head` does.
pub fn print(text: impl Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}
