//! The web console: its files, which are in `meta/console`, and the data for each of its pages.
//!
//! That data follows the pages, so unlike the rest of the admin API it may change with any version.

mod activity;
mod cause;
mod cluster;
mod figures;
pub mod files;
mod tenants;

use axum::Json;
use axum::extract::Path;
use axum::routing::get;
use serde_json::{Value, json};

use super::Routes;
use super::api::Api;
use super::json::{Answer, Name, Query};
use crate::edit::{find_tenant, name_of};
use crate::view;

pub fn routes() -> Routes {
    Routes::new()
        .route("/v1/console/cluster", get(cluster_page))
        .route("/v1/console/tenants", get(tenants_page))
        .route("/v1/console/tenants/{name}", get(tenant_page))
        .route("/v1/console/activity", get(activity_page))
}

async fn cluster_page(api: Api) -> Answer<Value> {
    with_leader(&api, view::read_copy(&api.meta, cluster::page).await)
}

async fn tenants_page(api: Api, query: Query<tenants::Selection>) -> Answer<Value> {
    let selection = query?.0;
    with_leader(&api, view::read_copy(&api.meta, move |it| tenants::list(it, &selection)).await)
}

async fn tenant_page(api: Api, Path(name): Name) -> Answer<Value> {
    let stored = api.meta.stored();
    let tenant = find_tenant(&stored.map, &name)?;
    with_leader(&api, view::read(&api.meta, &stored, |view| tenants::page(view, tenant)))
}

async fn activity_page(api: Api, query: Query<activity::Selection>) -> Answer<Value> {
    let selection = query?.0;
    let events = api.meta.machine.events();
    let page = view::read_copy(&api.meta, move |view| activity::page(view, events, &selection));
    with_leader(&api, page.await)
}

fn with_leader(api: &Api, mut page: Value) -> Answer<Value> {
    page["meta_leader"] = json!(api.leader.map(|leader| name_of(&api.meta.map(), leader)));
    Ok(Json(page))
}
