//! The routes for dumps, backup schedules and restores.

use std::convert::Infallible;
use std::time::Duration;

use axum::Json;
use axum::extract::Path;
use axum::routing::{get, post};
use futures_util::{StreamExt, stream};
use roost_api::{
    BackupStatus, DumpQuery, NewRestore, NewSchedule, RestoreStatus, ScheduleStatus,
    TenantDefinition,
};
use roost_runtime::task::blocking;
use tokio::runtime::Handle;

use super::Routes;
use super::api::Api;
use super::audit::Action;
use super::json::{Answer, ApiError, Body, Done, Name, Query};
use crate::backups::{definition, relay, restores, schedules};
use crate::edit::find_tenant;

pub fn routes() -> Routes {
    Routes::new()
        .route("/v1/backups", get(status))
        .route("/v1/tenants/{name}/definition", get(show_definition))
        .route("/v1/tenants/{name}/schedule", post(schedule).delete(unschedule))
        .route("/v1/tenants/{name}/restore", post(begin_restore).delete(end_restore))
}

pub async fn dump(api: Api, query: Query<DumpQuery>) -> Result<axum::body::Body, ApiError> {
    let mut pieces = relay::start(api.meta, &Handle::current(), query?.0);
    let pieces = stream::poll_fn(move |context| pieces.poll_recv(context));
    Ok(axum::body::Body::from_stream(pieces.map(|piece| Ok::<_, Infallible>(piece.encode()))))
}

async fn status(api: Api) -> Json<BackupStatus> {
    let stored = api.meta.stored();
    let schedules = schedules::describe_all(&stored);
    Json(BackupStatus { schedules, restores: restores::describe_all(&stored) })
}

async fn show_definition(api: Api, Path(name): Name) -> Answer<TenantDefinition> {
    let stored = api.meta.stored();
    Ok(Json(definition::of(&stored, find_tenant(&stored.map, &name)?)?))
}

async fn schedule(
    api: Api,
    Path(name): Name,
    Body(new): Body<NewSchedule>,
) -> Answer<ScheduleStatus> {
    find_tenant(&api.meta.map(), &name)?;
    // Before anything is recorded, since a URL that is refused may hold a secret.
    let new = blocking(move || schedules::check(&new).map(|()| new)).await?;
    let every = humantime::format_duration(Duration::from_millis(new.every_ms));
    let what = format!("back up {name} to {} every {every}, and keep {}", new.to, new.keep);
    let action = Action::on_tenant(&name, what);
    Ok(Json(api.commit(action, |editor| schedules::set(editor, &name, &new)).await?.1))
}

async fn unschedule(api: Api, Path(name): Name) -> Answer<Done> {
    let action = Action::on_tenant(&name, format!("stop backing up {name}"));
    api.commit(action, |editor| schedules::remove(editor, &name)).await?;
    Ok(Json(Done::Unscheduled(name)))
}

async fn begin_restore(
    api: Api,
    Path(name): Name,
    Body(new): Body<NewRestore>,
) -> Answer<RestoreStatus> {
    let target = if new.tenant.is_some() { "the new tenant " } else { "" };
    let action = Action::on_tenant(&name, format!("restore {} into {target}{name}", new.backup));
    Ok(Json(api.commit(action, |editor| restores::begin(editor, &name, &new)).await?.1))
}

async fn end_restore(api: Api, Path(name): Name) -> Answer<Done> {
    let action = Action::on_tenant(&name, format!("end the restore into {name}"));
    api.commit(action, |editor| restores::end(editor, &name)).await?;
    Ok(Json(Done::Ended(name)))
}
