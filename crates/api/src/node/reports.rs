//! What a node says about itself.

use axum::Json;
use axum::extract::State;
use axum::response::NoContent;
use keymesh_peers_domain::{EndpointReport, PeerError};
use keymesh_protocol::Unchecked;
use keymesh_protocol::node::{DriftReport, EndpointReply, EndpointRequest, Heartbeat, HeartbeatReply, PathReport};
use keymesh_tenancy::InvalidValue;

use crate::auth::AsNode;
use crate::body::Body;
use crate::error::ApiResult;
use crate::services::App;

pub(crate) async fn heartbeat(
    State(app): App,
    AsNode(caller): AsNode,
    Body(heartbeat): Body<Heartbeat>,
) -> ApiResult<Json<HeartbeatReply>> {
    let outcome = app.registry.heartbeat(&caller, heartbeat.into()).await?;
    if outcome.conflict {
        tracing::warn!(node_id = %caller.node_id, "two agents share this node's identity");
    }
    Ok(Json(outcome.into()))
}

pub(crate) async fn endpoint(
    State(app): App,
    AsNode(caller): AsNode,
    Body(request): Body<EndpointRequest>,
) -> ApiResult<Json<EndpointReply>> {
    let given = [request.endpoint, request.public_endpoint].into_iter().flatten().map(Unchecked::check);
    let endpoint = given.reduce(Result::or).unwrap_or(Err(InvalidValue::new("endpoint", "it is missing")));
    let endpoint = endpoint.map_err(PeerError::EndpointUnparseable)?;
    let mut report = EndpointReport::new(endpoint, request.reported_at);
    let candidates: Result<_, _> = request.candidates.into_iter().map(Unchecked::check).collect();
    report.candidates = candidates.map_err(PeerError::EndpointUnparseable)?;
    Ok(Json(app.registry.manager().update_endpoint(caller.node_id, report).await?.into()))
}

pub(crate) async fn drift(
    State(app): App,
    AsNode(caller): AsNode,
    Body(report): Body<DriftReport>,
) -> ApiResult<NoContent> {
    app.registry.report_drift(&caller, report).await?;
    Ok(NoContent)
}

pub(crate) async fn paths(
    State(app): App,
    AsNode(caller): AsNode,
    Body(report): Body<PathReport>,
) -> ApiResult<NoContent> {
    app.memory.limits.path_reports.admit(caller.node_id)?;
    app.registry.report_paths(&caller, report).await?;
    Ok(NoContent)
}
