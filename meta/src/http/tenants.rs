//! The routes for tenants, with their credentials and tables.

use axum::Json;
use axum::extract::Path;
use axum::response::Response;
use axum::routing::{get, patch, post};
use roost_api::{
    CheckReport, CredentialChange, CredentialOutcome, HotKeys, NewTenant, Recovery, RecoveryReport,
    Series, TableChange, TenantChange, TenantHistory, TenantStatus,
};
use roost_runtime::thread::in_background;
use roost_runtime::time::Instant;

use super::api::Api;
use super::audit::Action;
use super::json::{Answer, Body, Done, Name};
use super::storage_limit::{self, StorageRules};
use super::{Routes, check, passwords};
use crate::edit::{Editor, credentials, find_tenant, tenants};
use crate::observed::Health;
use crate::operations::{self, recover};
use crate::scaling::supply::RESOURCES;
use crate::{history, view};

pub fn routes() -> Routes {
    Routes::new()
        .route("/v1/tenants", get(list).post(create))
        .route("/v1/tenants/{name}", get(show).patch(change).delete(delete))
        .route("/v1/tenants/{name}/tables/{table}", patch(change_table))
        .route("/v1/tenants/{name}/credentials/{credential}", patch(set_credential).delete(revoke))
        .route("/v1/tenants/{name}/history", get(usage_history))
        .route("/v1/tenants/{name}/hot", get(hot_keys))
        .route("/v1/tenants/{name}/check", post(check_replicas))
        .route("/v1/tenants/{name}/recover", post(recover_partitions))
}

async fn list(api: Api) -> Response {
    api.show_large(|view| view.tenants()).await
}

async fn show(api: Api, Path(name): Name) -> Answer<TenantStatus> {
    Ok(Json(api.tenant(&api.meta.stored(), &name)?))
}

async fn create(api: Api, Body(new): Body<NewTenant>) -> Answer<TenantStatus> {
    let name = &new.name;
    let action = Action::on_tenant(name, format!("create tenant {name}")).dry_run(new.dry_run);
    // A bad password fails inside the edit, so that the refusal is recorded.
    let hashes = passwords::for_new_tenant(&new).await;
    let (stored, ()) = api.enforce(action, |it| tenants::create(it, &new, Some(hashes?))).await?;
    let tenant = find_tenant(&stored.map, name)?;
    let is_ready = |health: Health| {
        tenant.partitions.iter().all(|partition| {
            let Some((_, leader)) = health.leader(partition) else { return false };
            let mut live = partition.replicas.iter().filter(|&&node| health.may_be_live(node));
            live.all(|node| leader.caught_up.contains(node))
        })
    };
    if !new.dry_run {
        api.wait_until("its partitions have not all elected a leader", is_ready).await?;
    }
    Ok(Json(api.tenant(&stored, name)?))
}

async fn change(api: Api, Path(name): Name, Body(new): Body<TenantChange>) -> Answer<TenantStatus> {
    let asked = Instant::now();
    let split = new.partitions.map(|count| format!(", to have {count} partitions"));
    let what = format!("change tenant {name}{}", split.unwrap_or_default());
    let action = Action::on_tenant(&name, what).dry_run(new.dry_run);
    let password = passwords::for_tenant(&api.meta.map(), &name, new.password.as_deref()).await;
    if !new.confirmed {
        storage_limit::wait_for_size(&api.meta, &name, &new.settings, asked).await;
    }
    let edit = |editor: &mut Editor| {
        let before = StorageRules::of(editor.find_tenant(&name)?);
        operations::change_tenant(editor, &name, &new, password?)?;
        if new.confirmed {
            return Ok(());
        }
        storage_limit::check(before, editor.find_tenant(&name)?, editor.health, asked)
    };
    let (stored, ()) = api.enforce(action, edit).await?;
    Ok(Json(api.tenant(&stored, &name)?))
}

async fn delete(api: Api, Path(name): Name) -> Answer<Done> {
    let action = Action::on_tenant(&name, format!("delete tenant {name}"));
    api.enforce(action, |editor| tenants::delete(editor, &name)).await?;
    Ok(Json(Done::Deleted(name)))
}

async fn change_table(
    api: Api,
    Path((name, table)): Path<(String, String)>,
    Body(change): Body<TableChange>,
) -> Answer<TenantStatus> {
    let action = Action::on_tenant(&name, format!("change table {table} of {name}"));
    let edit = |editor: &mut Editor| tenants::change_table(editor, &name, &table, &change);
    let (stored, ()) = api.enforce(action, edit).await?;
    Ok(Json(api.tenant(&stored, &name)?))
}

async fn set_credential(
    api: Api,
    Path((name, credential)): Path<(String, String)>,
    Body(change): Body<CredentialChange>,
) -> Answer<CredentialOutcome> {
    let action = Action::on_tenant(&name, format!("set credential {credential} of {name}"));
    let password = passwords::for_tenant(&api.meta.map(), &name, change.password.as_deref()).await;
    let edit = |it: &mut Editor| credentials::set(it, &name, &credential, &change, password?);
    let (_, outcome) = api.enforce(action.dry_run(change.dry_run), edit).await?;
    Ok(Json(outcome))
}

async fn revoke(api: Api, Path((name, credential)): Path<(String, String)>) -> Answer<Done> {
    let action = Action::on_tenant(&name, format!("revoke credential {credential} of {name}"));
    api.enforce(action, |editor| credentials::revoke(editor, &name, &credential)).await?;
    Ok(Json(Done::Revoked(credential)))
}

async fn usage_history(api: Api, Path(name): Name) -> Answer<TenantHistory> {
    let stored = api.meta.stored();
    let id = find_tenant(&stored.map, &name)?.id;
    let describe = move |resource| {
        let past = history::series(&stored.usage, id, resource);
        let forecast = roost_forecast::forecast(&past);
        Series {
            first_hour: past.first_hour,
            usage: past.usage,
            quota: past.quota,
            findings: forecast.as_ref().map(|forecast| forecast.explanation()),
            forecast: forecast.map(|forecast| forecast.usage).unwrap_or_default(),
        }
    };
    let [ru, storage] = in_background(move || RESOURCES.map(describe)).await;
    Ok(Json(TenantHistory { tenant: name, hour_ms: api.meta.tuning.hour_ms(), ru, storage }))
}

async fn hot_keys(api: Api, Path(name): Name) -> Answer<HotKeys> {
    let stored = api.meta.stored();
    let tenant = find_tenant(&stored.map, &name)?;
    Ok(Json(view::read(&api.meta, &stored, |view| view.hot_keys(tenant))))
}

async fn check_replicas(api: Api, Path(name): Name) -> Answer<CheckReport> {
    let map = api.meta.map();
    Ok(Json(check::tenant(api.meta.nodes(), &map, find_tenant(&map, &name)?).await))
}

async fn recover_partitions(
    api: Api,
    Path(name): Name,
    Body(request): Body<Recovery>,
) -> Answer<RecoveryReport> {
    let action = Action::on_tenant(&name, format!("recover tenant {name}"));
    let action = action.dry_run(request.confirmed.is_none());
    let recovery = api.enforce(action, |editor| {
        let tenant = editor.find_tenant(&name)?.clone();
        recover::start(editor, &tenant, &request)
    });
    let (_, (partitions, operation)) = recovery.await?;
    Ok(Json(RecoveryReport { tenant: name, partitions, operation }))
}
