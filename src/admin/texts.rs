//! `/api/v1/text-records`.

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Admin;
use super::page::{Page, PageQuery, Window};
use super::problem::Problem;
use crate::record::TextRecord;

/// List or search the records of text messages
#[utoipa::path(get, path = "/api/v1/text-records", tag = "records", params(PageQuery), responses(
    (status = 200, description = "A page, the newest first. `q` also takes an outcome", body = Page<TextRecord>),
))]
async fn list_text_records(
    State(admin): State<Admin>,
    query: Result<Query<PageQuery>, QueryRejection>,
) -> Result<Json<Page<TextRecord>>, Problem> {
    let window = Window::try_from(query?.0)?;
    let found = admin.store.text_records(&window.search, &window.after, window.to_fetch()).await?;
    Ok(Json(window.partial_page(found, TextRecord::place)))
}

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new().routes(routes!(list_text_records))
}
