//! `/api/v1/confirmations`.

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Admin;
use super::page::{Page, PageQuery, Window};
use super::problem::Problem;
use crate::store::Recorded;

/// List or search the confirmations of high-priority calls
#[utoipa::path(get, path = "/api/v1/confirmations", tag = "calls", params(PageQuery), responses(
    (status = 200, description = "A page, the newest first", body = Page<Recorded>),
))]
async fn list_confirmations(
    State(admin): State<Admin>,
    query: Result<Query<PageQuery>, QueryRejection>,
) -> Result<Json<Page<Recorded>>, Problem> {
    let window = Window::try_from(query?.0)?;
    let found = admin.store.confirmations(&window.search, window.after.parse().ok(), window.to_fetch()).await?;
    Ok(Json(window.page(found, |recorded: &Recorded| &recorded.id)))
}

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new().routes(routes!(list_confirmations))
}
