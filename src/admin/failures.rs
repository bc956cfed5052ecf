//! `/api/v1/failures`: why calls have failed of late.

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Admin;
use super::problem::Problem;
use crate::store::Failure;

#[derive(Serialize, ToSchema)]
struct Failures {
    /// The commonest first.
    items: Vec<Failure>,
}

/// Count the failed calls of the last 24 hours by their cause
#[utoipa::path(get, path = "/api/v1/failures", tag = "records", responses(
    (status = 200, description = "Among the 10,000 newest records", body = Failures),
))]
async fn failures(State(admin): State<Admin>) -> Result<Json<Failures>, Problem> {
    Ok(Json(Failures { items: admin.store.failures().await? }))
}

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new().routes(routes!(failures))
}
