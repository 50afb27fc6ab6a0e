//! The routes for members, pools, partitions and operations.

use axum::Json;
use axum::extract::Path;
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, patch, post};
use roost_api::{
    FormatChange, FormatStatus, LeaderChange, NewPool, NodeChange, OperationStatus, PoolChange,
    RebalanceReport, Rebalancing, ReplicaMove,
};
use roost_proto::GroupId;
use roost_proto::cluster::{Member, Role};
use roost_runtime::task::blocking;

use super::Routes;
use super::api::Api;
use super::audit::Action;
use super::facts::Subject;
use super::json::{Answer, Body, Done, Id, Name};
use crate::edit::{Editor, Reason, Result, formats, leaders, members, pools};
use crate::operations::drain::{self, AfterDrain};
use crate::operations::{self, dismiss, moves, resize};
use crate::scaling::rescheduling::{self, PoolToPlan};
use crate::{scaling, view};

pub fn routes() -> Routes {
    Routes::new()
        .route("/v1/events", get(events))
        .route("/v1/format", patch(hold_format))
        .route("/v1/nodes", get(async |api: Api| api.show_large(|view| view.nodes()).await))
        .route("/v1/nodes/{name}", patch(move_node).delete(remove_node))
        .route("/v1/nodes/{name}/drain", post(drain_node).delete(undrain_node))
        .route("/v1/members/{name}", delete(remove_member))
        .route("/v1/pools", get(list_pools).post(create_pool))
        .route("/v1/pools/{name}", patch(change_pool).delete(delete_pool))
        .route("/v1/rebalance", post(rebalance))
        .route("/v1/operations", get(list_operations))
        .route("/v1/operations/{id}", get(show_operation).delete(cancel_operation))
        .route("/v1/partitions/{id}/move", post(move_replica))
        .route("/v1/partitions/{id}/lead", post(change_leader))
}

pub async fn status(api: Api) -> Response {
    let leader = api.leader;
    api.show_large(move |view| view.status(leader)).await
}

async fn events(api: Api) -> Response {
    let events = move || api.meta.machine.events().into_iter().map(view::operations::event);
    blocking(move || Json(Vec::from_iter(events())).into_response()).await
}

async fn hold_format(api: Api, Body(change): Body<FormatChange>) -> Answer<FormatStatus> {
    let what = if change.held { "hold the format" } else { "let the format rise" };
    let hold = api.enforce(Action::new(what.into()), |editor| {
        formats::hold(editor, change.held);
        Ok(view::format(editor.map()))
    });
    Ok(Json(hold.await?.1))
}

fn find_node(editor: &Editor, name: &str) -> Result<Member> {
    members::find(editor.map(), &[Role::Node], name)
}

async fn drain_node(api: Api, Path(name): Name) -> Answer<OperationStatus> {
    start_drain(&api, &name, format!("drain node {name}"), AfterDrain::Stay).await
}

async fn move_node(
    api: Api,
    Path(name): Name,
    Body(to): Body<NodeChange>,
) -> Answer<OperationStatus> {
    let what = format!("move node {name} to pool {}", to.pool);
    start_drain(&api, &name, what, AfterDrain::Join(to.pool)).await
}

async fn remove_node(api: Api, Path(name): Name) -> Answer<OperationStatus> {
    start_drain(&api, &name, format!("remove node {name}"), AfterDrain::Remove).await
}

async fn start_drain(
    api: &Api,
    name: &str,
    what: String,
    after: AfterDrain,
) -> Answer<OperationStatus> {
    let start = api.enforce(Action::on(Subject::Node(name.into()), what), |editor| {
        let node = find_node(editor, name)?;
        let removes = matches!(after, AfterDrain::Remove);
        let operation = drain::start(editor, &node, after, Reason::asked())?;
        if removes {
            members::expect_own_process(editor, &node)?;
        }
        Ok(operation)
    });
    let (stored, id) = start.await?;
    Ok(Json(api.operation(&stored, id)?))
}

async fn undrain_node(api: Api, Path(name): Name) -> Answer<Done> {
    let action = Action::on(Subject::Node(name.clone()), format!("undrain node {name}"));
    api.enforce(action, |editor| operations::undrain(editor, &find_node(editor, &name)?)).await?;
    Ok(Json(Done::Undrained(name)))
}

/// A proxy goes at once, with no operation.
async fn remove_member(api: Api, Path(name): Name) -> Answer<Option<OperationStatus>> {
    let removal = api.enforce(Action::new(format!("remove member {name}")), |editor| {
        let member = members::find(editor.map(), &[Role::Meta, Role::Proxy], &name)?;
        if member.role() == Role::Proxy {
            return members::remove_proxy(editor, &member).map(|()| None);
        }
        let operation = dismiss::start(editor, &member, Reason::asked())?;
        members::expect_own_process(editor, &member).map(|()| Some(operation))
    });
    let (stored, id) = removal.await?;
    Ok(Json(id.map(|id| api.operation(&stored, id)).transpose()?))
}

async fn list_pools(api: Api) -> Response {
    api.show_large(|view| view.pools()).await
}

async fn create_pool(api: Api, Body(NewPool { name, replicas }): Body<NewPool>) -> Answer<Done> {
    let action = Action::on(Subject::Pool(name.clone()), format!("create pool {name}"));
    api.enforce(action, |editor| pools::create(editor, &name, replicas)).await?;
    Ok(Json(Done::Created(name)))
}

async fn change_pool(
    api: Api,
    Path(name): Name,
    Body(change): Body<PoolChange>,
) -> Answer<Option<OperationStatus>> {
    let action = Action::on(Subject::Pool(name.clone()), format!("change pool {name}"));
    let edit = api.enforce(action, |editor| {
        pools::find(editor.map(), &name)?;
        if let Some(is_on) = change.rebalance {
            pools::set_rebalancing(editor, &name, is_on);
        }
        change.replicas.map(|it| resize::start(editor, &name, it, Reason::asked())).transpose()
    });
    let (stored, id) = edit.await?;
    Ok(Json(id.map(|id| api.operation(&stored, id)).transpose()?))
}

async fn delete_pool(api: Api, Path(name): Name) -> Answer<Done> {
    let action = Action::on(Subject::Pool(name.clone()), format!("delete pool {name}"));
    api.enforce(action, |editor| pools::delete(editor, &name)).await?;
    Ok(Json(Done::Deleted(name)))
}

async fn rebalance(api: Api, Body(request): Body<Rebalancing>) -> Answer<RebalanceReport> {
    let (pools, what) = match &request.pool {
        Some(name) => (vec![pools::find(&api.meta.map(), name)?], format!("rebalance pool {name}")),
        None => (api.meta.map().pools.clone(), "rebalance every pool".into()),
    };
    let pools = pools.into_iter().map(|it| PoolToPlan { name: it.name, resume: request.resume });
    let plans = scaling::plan_rebalancing(&api.meta, pools.collect(), request.clone()).await?;
    let why = Reason::asked().text;
    let start = |it: &mut Editor| Ok(rescheduling::carry_out(it, &plans, request.dry_run, &why));
    Ok(Json(api.commit(Action::new(what), start).await?.1))
}

async fn list_operations(api: Api) -> Json<Vec<OperationStatus>> {
    Json(view::read(&api.meta, &api.meta.stored(), |view| view.all_operations()))
}

async fn show_operation(api: Api, id: Id) -> Answer<OperationStatus> {
    Ok(Json(api.operation(&api.meta.stored(), id?.0)?))
}

async fn cancel_operation(api: Api, id: Id) -> Answer<OperationStatus> {
    let Path(id) = id?;
    let action = Action::new(format!("cancel operation {id}"));
    let (stored, ()) =
        api.enforce(action, |it| operations::cancel(it, id, Reason::asked())).await?;
    Ok(Json(api.operation(&stored, id)?))
}

async fn move_replica(api: Api, id: Id, Body(new): Body<ReplicaMove>) -> Answer<OperationStatus> {
    let id = GroupId(id?.0);
    let target = new.to.as_deref().unwrap_or("any node");
    let action = Action::new(format!("move partition {} from {} to {target}", id.0, new.from));
    let start = api.enforce(action, |editor| {
        let at = editor.find_partition(id)?;
        let from = find_node(editor, &new.from)?.id;
        let to = new.to.as_ref().map(|to| find_node(editor, to)).transpose()?;
        editor.note_placement(id);
        moves::queue(editor, &at, from, to.map(|to| to.id), Reason::asked())
    });
    let (stored, operation) = start.await?;
    Ok(Json(api.operation(&stored, operation)?))
}

async fn change_leader(api: Api, id: Id, Body(new): Body<LeaderChange>) -> Answer<Done> {
    let Path(id) = id?;
    let action =
        Action::on(Subject::Partition(id), format!("let {} lead partition {id}", new.node));
    let change = api.enforce(action, |editor| {
        let at = editor.find_partition(GroupId(id))?;
        let node = find_node(editor, &new.node)?.id;
        editor.note_placement(at.partition.id);
        leaders::prefer(editor, &at, node, Reason::asked()).map(|()| (at.partition, node))
    });
    let (_, (partition, node)) = change.await?;
    api.wait_until("the node does not lead", |it| it.leader_id(&partition) == Some(node)).await?;
    Ok(Json(Done::Leader(new.node)))
}
