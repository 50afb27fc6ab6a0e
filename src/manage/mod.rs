//! The commands that operators run against a cluster.

mod cluster;
mod cluster_tables;
mod connection;
mod credentials;
mod flags;
mod history;
mod nodes;
pub mod secret;
pub mod settings;
mod tables;
pub mod waiting;

use anyhow::{Result, ensure};
pub use connection::{Connected, Connection};
pub use flags::ManageCommand;
use flags::{TableCommand, TenantCommand};
pub use nodes::{NodeCommand, run as run_for_nodes};
use roost_api::{AdminError, NewTenant, OperationState, Recovery, TableChange, TenantChange};
use secret::Password;
pub use waiting::WaitFlags;

use crate::terminal;

pub fn run(command: ManageCommand) -> Result<()> {
    match command {
        ManageCommand::Status(connection) => {
            connection.show(&connection.client().status()?, tables::status)
        }
        ManageCommand::Tenant(it) => tenant(it.command, &it.connection),
        ManageCommand::Credential(it) => credentials::run(it.command, &it.connection),
        ManageCommand::Table(it) => table(it.command, &it.connection),
        ManageCommand::Partition(it) => cluster::partition(it.command, &it.connection),
        ManageCommand::Member(it) => cluster::member(it.command, &it.connection),
        ManageCommand::Format(it) => cluster::format(it.command, &it.connection),
        ManageCommand::Pool(it) => cluster::pool(it.command, &it.connection),
        ManageCommand::Operation(it) => cluster::operation(it.command, &it.connection),
        ManageCommand::Events { tenant, kind, count, connection } => {
            cluster::events(tenant.as_deref(), &kind, count, &connection)
        }
        ManageCommand::Check { tenant, connection } => {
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
        TenantCommand::History(usage) => history::past(&usage, connection),
        TenantCommand::Forecast(usage) => history::future(&usage, connection),
        TenantCommand::Create { name, password, pool, partitions, settings } => {
            let password = password.require()?;

            let new = NewTenant {
                name,
                password: password.text(),
                pool,
                partitions,
                settings: *settings.0,
                ..Default::default()
            };
            let tenant = client.create_tenant(&new)?;
            password.announce(&format!("Created {}.", tenant.name), &tenant, &tenant, connection)
        }
        TenantCommand::Set {
            name,
            password,
            overlap,
            partitions,
            sharded,
            pool,
            yes,
            wait,
            settings,
        } => {
            let password = password.read()?;
            let change = TenantChange {
                password: password.as_ref().map(Password::text),
                overlap_ms: overlap,
                partitions,
                pool,
                sharded: sharded.then_some(true),
                settings: *settings.0,
                confirmed: yes,
                dry_run: false,
            };
            let mut tenant = match client.change_tenant(&name, &change) {
                Err(AdminError { consequence: Some(consequence), .. }) => {
                    terminal::confirm(&name, &consequence)?;
                    client
                        .change_tenant(&name, &TenantChange { confirmed: true, ..change.clone() })?
                }
                outcome => outcome?,
            };
            // At once, since the wait may fail.
            let generated = password.filter(|it| matches!(it, Password::Generated(_)));
            if let Some(password) = &generated {
                password.announce(&format!("Changed {name}."), &tenant, &tenant, connection)?;
            }
            if !wait.no_wait {
                for id in change.started(&tenant.operations) {
                    waiting::finish(&client, id)?;
                    tenant = client.tenant(&name)?;
                }
            }
            if generated.is_some() { Ok(()) } else { connection.show(&tenant, tables::tenant) }
        }
        TenantCommand::Delete { name, yes } => {
            if !yes {
                let keys = client.tenant(&name)?.keys;
                terminal::confirm(&name, &format!("delete {name} and its {keys} keys"))?;
            }
            connection.show(&client.delete_tenant(&name)?, |_| format!("Deleted {name}."))
        }
        TenantCommand::Recover { name, allow_empty, yes } => {
            recover(&name, allow_empty, yes, connection)
        }
    }
}

fn recover(name: &str, allow_empty: bool, yes: bool, connection: &Connection) -> Result<()> {
    let client = connection.client();
    let plan = client.recover_tenant(name, &Recovery::default())?;
    if !(yes && connection.json) {
        connection.show(&plan, cluster_tables::recovery)?;
    }
    if !yes {
        terminal::confirm(name, "give the silent replicas up for lost")?;
    }
    let report =
        client.recover_tenant(name, &Recovery { confirmed: Some(plan.partitions), allow_empty })?;
    let id = report.operation.unwrap_or_default();
    let operation = waiting::follow(&client, id, |operation| operation.step == "found")?;
    let serves = matches!(operation.state, OperationState::Running | OperationState::Done);
    ensure!(serves, "{}", waiting::outcome(&operation));
    connection.show(&report, |_| {
        format!("\n{name} serves again. Operation {id} adds replicas as soon as there are nodes for them.")
    })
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
