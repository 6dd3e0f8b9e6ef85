//! Keeping a node up to date.

use std::convert::Infallible;

use axum::body::Body;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use futures::StreamExt;
use futures::future::OptionFuture;
use keymesh_protocol::node;
use serde::Deserialize;

use crate::auth::AsNode;
use crate::error::{ApiError, ApiResult};
use crate::params::Query;
use crate::services::App;

#[derive(Deserialize)]
pub(crate) struct Since {
    since: Option<String>,
}

#[derive(Deserialize)]
pub(crate) struct Extras {
    #[serde(default)]
    calls: bool,
}

pub(crate) async fn state(
    State(app): App,
    AsNode(caller): AsNode,
    Query(query): Query<Since>,
) -> ApiResult<impl IntoResponse> {
    // A cursor that cannot be read is one that cannot be served, and gets the whole state.
    let since = query.since.and_then(|cursor| cursor.parse().ok());
    let mut snapshot = app.provider.snapshot_for_domain(caller.domain_id, caller.node_id, since).await?;
    let peers = app.memory.peer_texts.take_peers(&mut snapshot).map_err(ApiError::internal)?;

    let (directory, domain_changed) = (app.registry.directory(), snapshot.domain_changed);
    let (signing_keys, secret_refs, revocations) = tokio::join!(
        app.registry.signing_keys(caller.domain_id),
        directory.secret_refs(caller.node_id),
        OptionFuture::from(domain_changed.then(|| directory.revocations(caller.domain_id))),
    );
    let mut state = node::State::of(snapshot, signing_keys?);
    state.secret_refs = secret_refs?;
    state.revocations = revocations.transpose()?.unwrap_or_default();
    state.stun_port = app.site.stun_port;
    Ok(([(CONTENT_TYPE, "application/json")], peers.within(&state).map_err(ApiError::internal)?))
}

pub(crate) async fn events(
    State(app): App,
    AsNode(caller): AsNode,
    Query(extras): Query<Extras>,
    headers: HeaderMap,
) -> ApiResult<impl IntoResponse> {
    let last_event_id = headers.get("last-event-id").filter(|id| !id.is_empty());
    let last_event_id = last_event_id.map(|id| String::from_utf8_lossy(id.as_bytes()));
    let subscription = app.bus.subscribe(caller.domain_id, caller.node_id, last_event_id.as_deref()).await?;
    let subscription = if extras.calls { subscription.with_calls() } else { subscription };
    // A removal between authentication and subscription would lie before the stream, and never end it.
    app.registry.authenticate(caller.secret_key, |_| true).await?;

    let headers = [
        ("content-type", "text/event-stream"),
        ("cache-control", "no-cache, no-store, no-transform"),
        ("x-accel-buffering", "no"),
    ];
    Ok((headers, Body::from_stream(subscription.into_stream().map(Ok::<_, Infallible>))))
}
