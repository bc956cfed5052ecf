//! `/api/v1/audit`.

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Admin;
use super::page::{Page, PageQuery, Window};
use super::problem::Problem;
use crate::store::AuditEntry;

/// List or search the changes that have been made
#[utoipa::path(get, path = "/api/v1/audit", tag = "records", params(PageQuery), responses(
    (status = 200, description = "A page, the newest first. It may be short, or empty, and yet have a `next`", body = Page<AuditEntry>),
))]
async fn list_audit(
    State(admin): State<Admin>,
    query: Result<Query<PageQuery>, QueryRejection>,
) -> Result<Json<Page<AuditEntry>>, Problem> {
    let window = Window::try_from(query?.0)?;
    let found = admin.store.audit(&window.search, window.after.parse().ok(), window.to_fetch()).await?;
    Ok(Json(window.partial_page(found, |entry| entry.id.clone())))
}

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new().routes(routes!(list_audit))
}
