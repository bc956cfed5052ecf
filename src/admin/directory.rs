//! `/api/v1/directory`: what to do about entries that the database has lost.

use axum::extract::State;
use axum::{Extension, Json};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Admin;
use super::problem::Problem;
use crate::store::Author;

#[derive(Serialize, ToSchema)]
struct Settled {
    /// How many were written back, or given up.
    entries: usize,
}

/// Write back the entries that this node has and the database has lost
#[utoipa::path(post, path = "/api/v1/directory/restore", tag = "import", responses(
    (status = 200, description = "Done, or there was nothing to do", body = Settled),
    (status = 409, description = "Another entry has one of their numbers or identities by now; nothing was written"),
    (status = 422, description = "The database refuses one of them; nothing was written"),
))]
async fn restore(State(admin): State<Admin>, Extension(author): Extension<Author>) -> Result<Json<Settled>, Problem> {
    let entries = admin.store.restore_directory(&author).await?;
    tracing::warn!(by = author.name, entries, "the directory is restored");
    Ok(Json(Settled { entries }))
}

/// Give up those entries, and follow the database as it is
#[utoipa::path(post, path = "/api/v1/directory/accept", tag = "import", responses(
    (status = 200, description = "Done, or there was nothing to do", body = Settled),
))]
async fn accept(State(admin): State<Admin>, Extension(author): Extension<Author>) -> Result<Json<Settled>, Problem> {
    let entries = admin.store.accept_loss(&author).await?;
    tracing::warn!(by = author.name, entries, "the loss of entries is accepted");
    Ok(Json(Settled { entries }))
}

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new().routes(routes!(restore)).routes(routes!(accept))
}
