//! How a command reaches the admin API, and prints its answer.

use anyhow::Result;
use clap::Args;
use roost_admin::Client;
use serde::Serialize;

use super::print;
use crate::cli::address;

#[derive(Args)]
pub struct Connection {
    /// The admin address of any meta member
    #[arg(long, global = true, default_value = "127.0.0.1:7379", value_name = "HOST:PORT")]
    #[arg(value_parser = address, help_heading = "General")]
    pub admin: String,
    /// Print JSON instead of tables
    #[arg(long, global = true, help_heading = "General")]
    pub json: bool,
}

impl Connection {
    pub fn client(&self) -> Client {
        Client::new(&self.admin)
    }

    pub fn show<T: Serialize>(
        &self,
        answer: &T,
        for_people: impl FnOnce(&T) -> String,
    ) -> Result<()> {
        print(if self.json { serde_json::to_string_pretty(answer)? } else { for_people(answer) });
        Ok(())
    }
}
