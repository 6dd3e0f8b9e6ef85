//! The routes for a load balancer.

use axum::Json;
use axum::extract::State;
use keymesh_registration::PageRequest;
use schemars::JsonSchema;
use serde::Serialize;

use crate::error::ApiResult;
use crate::services::App;

#[derive(Serialize, JsonSchema)]
pub(crate) struct Health {
    /// Always `ok`.
    status: &'static str,
}

pub(crate) async fn liveness() -> Json<Health> {
    Json(Health { status: "ok" })
}

pub(crate) async fn readiness(State(app): App) -> ApiResult<Json<Health>> {
    app.registry.directory().domains(PageRequest::new(None, 1)).await?;
    Ok(liveness().await)
}
