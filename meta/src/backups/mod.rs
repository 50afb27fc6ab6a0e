//! Dumps of tenants' data, and scheduled backups.

use std::sync::Arc;

use axum::Router;
use serde::{Deserialize, Serialize};

use crate::Meta;
use crate::admin::execute::Answer;

#[derive(Clone, Serialize, Deserialize)]
pub enum Request {}

pub fn routes() -> Router<Arc<Meta>> {
    Router::new()
}

impl Meta {
    pub(crate) async fn execute_for_backups(&self, request: &Request) -> Answer {
        match *request {}
    }
}
