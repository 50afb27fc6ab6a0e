//! The view of operations, and of events a page at a time.

use std::cmp::Reverse;

use roost_api::OperationState;
use roost_proto::meta::Event;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::view::ClusterView;
use crate::view::operations::event;

const PAGE_SIZE: usize = 50;
const ENDED_OPERATIONS: usize = 5;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Selection {
    tenant: Option<String>,
    /// A part of an event's text, in any case.
    search: String,
    /// The serial of an event.
    before: Option<u64>,
}

/// `events` are oldest first.
pub fn page(view: &ClusterView, events: Vec<Event>, selection: &Selection) -> Value {
    let concerns = |it: &Option<String>| selection.tenant.is_none() || *it == selection.tenant;
    let search = selection.search.trim().to_lowercase();
    let is_selected = |it: &Event| {
        let mut texts = [&it.kind, &it.what, &it.reason].into_iter().chain(&it.tenant);
        selection.before.is_none_or(|before| it.serial < before)
            && concerns(&it.tenant)
            && texts.any(|text| text.to_lowercase().contains(&search))
    };
    let mut events = events.into_iter().rev().filter(is_selected);
    let page: Vec<_> = events.by_ref().take(PAGE_SIZE).map(event).collect();

    let operations = view.all_operations().into_iter().filter(|it| concerns(&it.tenant));
    let (mut shown, ended): (Vec<_>, Vec<_>) = operations
        .partition(|it| matches!(it.state, OperationState::Running | OperationState::Stalled));
    // An operation's parts follow it.
    shown.sort_by_key(|it| (Reverse(it.parent.unwrap_or(it.id)), it.id));
    shown.extend(ended.into_iter().rev().take(ENDED_OPERATIONS));
    json!({ "operations": shown, "events": page, "has_older": events.next().is_some() })
}
