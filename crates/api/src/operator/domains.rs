//! Domains.

use axum::Json;
use axum::extract::State;
use keymesh_protocol::operator::{CreateDomain, Domain, DomainSettings, List};

use crate::auth::AsOperator;
use crate::body::Body;
use crate::error::ApiResult;
use crate::params::{self, Paging, Path, Query};
use crate::reply::Created;
use crate::services::App;

pub(crate) async fn create(
    State(app): App,
    AsOperator(actor): AsOperator,
    Body(body): Body<CreateDomain>,
) -> ApiResult<Created<Domain>> {
    let domain = app.registry.create_domain(&actor, body.name, body.mesh_cidr, body.settings.into()).await?;
    Ok(Created(domain.into()))
}

pub(crate) async fn list(
    State(app): App,
    _: AsOperator,
    Query(paging): Query<Paging>,
) -> ApiResult<Json<List<Domain>>> {
    let page = app.registry.directory().domains(paging.request()?).await?;
    Ok(params::list(page, |domain| domain.id, Domain::from))
}

pub(crate) async fn show(State(app): App, _: AsOperator, Path(domain): Path<String>) -> ApiResult<Json<Domain>> {
    Ok(Json(app.registry.find_domain(&domain).await?.into()))
}

pub(crate) async fn update(
    State(app): App,
    AsOperator(actor): AsOperator,
    Path(domain): Path<String>,
    Body(settings): Body<DomainSettings>,
) -> ApiResult<Json<Domain>> {
    let domain = app.registry.find_domain(&domain).await?;
    Ok(Json(app.registry.update_domain(&actor, domain.id, settings.into()).await?.into()))
}
