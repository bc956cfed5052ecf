//! `/api/v1/search`: one answer for any number, identity or name. It reads the directory that calls use, so it works
//! without the database.

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Admin;
use super::problem::Problem;
use crate::directory::{Directory, Entry, Kind, Name, Note, RuleName};
use crate::gsmr::eirene;
use crate::iwf::{McpttId, Number, Side};
use crate::sheet::is_invisible;

const MAX_FOUND: usize = 50;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct SearchQuery {
    /// A number in any of its forms, an identity, or part of one of these, of a name or of a note.
    #[param(example = "21234501")]
    q: String,
}

#[derive(Serialize, ToSchema)]
struct SearchResult {
    /// Whoever has exactly this number or identity comes first.
    items: Vec<Owner>,
    /// Whether more than these 50 entries mention it.
    has_more: bool,
}

#[derive(Serialize, ToSchema)]
struct Owner {
    is_exact: bool,
    kind: Kind,
    id: McpttId,
    home: Side,
    /// In international form.
    number: Number,
    /// What that number is in the EIRENE numbering plan.
    meaning: Option<String>,
    name: Option<Name>,
    note: Option<Note>,
    /// The rule that stands for it, unless it is listed.
    rule: Option<RuleName>,
    holders: Vec<McpttId>,
}

fn owner(directory: &Directory, entry: &Entry, is_exact: bool) -> Owner {
    Owner {
        is_exact,
        kind: entry.kind,
        id: entry.id.clone(),
        home: entry.home,
        number: entry.number.clone(),
        meaning: directory.plan.locate(&entry.number).and_then(|(_, national)| eirene::describe(national).ok()),
        name: entry.name().cloned(),
        note: entry.note().cloned(),
        rule: entry.rule.clone(),
        holders: entry.holders().into(),
    }
}

/// Find who has a number, an identity or a name, by entry or by rule
#[utoipa::path(get, path = "/api/v1/search", tag = "calls", params(SearchQuery), responses(
    (status = 200, description = "The users, aliases and groups that were found", body = SearchResult),
))]
async fn search(
    State(admin): State<Admin>,
    query: Result<Query<SearchQuery>, QueryRejection>,
) -> Result<Json<SearchResult>, Problem> {
    let text: String = query?.0.q.chars().filter(|letter| !is_invisible(*letter)).collect();
    let directory = admin.store.directory().borrow().clone();
    let found = admin.in_turn(move || {
        // An unescaped + arrives as a space.
        let as_e164 = text.strip_prefix(' ').map(|digits| directory.owners_of(&format!("+{digits}")));
        let exact = as_e164.filter(|found| !found.is_empty()).unwrap_or_else(|| directory.owners_of(&text));
        let mut others = directory.mentioning(text.trim(), MAX_FOUND + exact.len() + 1);
        others.retain(|other| exact.iter().all(|known| known.id != other.id));
        let all = exact.iter().map(|it| (it, true)).chain(others.iter().take(MAX_FOUND).map(|it| (it, false)));
        let items = all.map(|(entry, is_exact)| owner(&directory, entry, is_exact)).collect();
        SearchResult { items, has_more: others.len() > MAX_FOUND }
    });
    found.await.map(Json)
}

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new().routes(routes!(search))
}
