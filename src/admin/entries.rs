//! The collections of the directory: users, aliases, groups, regroups and rules.

use axum::body::Bytes;
use axum::extract::rejection::{BytesRejection, PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Admin;
use super::page::{Page, PageQuery, Window};
use super::precondition::{self, etag};
use super::problem::Problem;
use crate::directory::{Alias, Group, Regroup, Rule, RuleName, User};
use crate::iwf::McpttId;
use crate::routing::readiness::Finding;
use crate::store::{Author, Collection, Versioned};

type Id = Result<Path<String>, PathRejection>;

/// An entry with its ID. It can be sent back with `PUT` as it is.
#[derive(Serialize, ToSchema)]
struct Item<T> {
    id: String,
    #[serde(flatten)]
    entry: T,
    /// In the answer to a `PUT`: why the group's calls might not work. It is stored all the same.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    warnings: Vec<Finding>,
}

fn item<T: Collection>(stored: Versioned<T>) -> Item<T> {
    Item { id: stored.id.to_string(), entry: stored.entry, warnings: Vec::new() }
}

fn parse_id<T: Collection>(id: Id) -> Result<T::Id, Problem> {
    id?.parse().map_err(Problem::bad_request)
}

fn not_found<T: Collection>(id: &T::Id) -> Problem {
    Problem::new(StatusCode::NOT_FOUND, format!("there is no {} {id}", T::NOUN))
}

/// A misspelt field is an error: ignoring `share_locaton` would quietly do something else.
fn parse_body<T: Collection>(id: &T::Id, body: &[u8]) -> Result<T, Problem> {
    let body = body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(body);
    let value: Value =
        serde_json::from_slice(body).map_err(|error| Problem::bad_request(format!("the body is not JSON: {error}")))?;
    let Value::Object(mut fields) = value else { return Err(Problem::invalid("the body must be a JSON object")) };
    let is_this_id = |given: Value| {
        given
            .as_str()
            .and_then(|text| text.parse::<T::Id>().ok())
            .is_some_and(|given| given.to_string() == id.to_string())
    };
    if !fields.remove("id").is_none_or(is_this_id) {
        return Err(Problem::invalid("id: leave it out, or give the one in the path"));
    }
    fields.remove("warnings");
    let entry: T = serde_path_to_error::deserialize(&fields).map_err(|error| Problem::invalid(error.to_string()))?;
    let mut known = serde_json::to_value(&entry).ok().and_then(|value| value.as_object().cloned()).unwrap_or_default();
    known.extend(T::OPTIONAL.iter().map(|name| ((*name).to_owned(), Value::Null)));
    match fields.keys().find(|name| !known.contains_key(*name)) {
        Some(name) => Err(Problem::invalid(format!(
            "{name}: unknown field; use {}",
            known.keys().cloned().collect::<Vec<_>>().join(", ")
        ))),
        None => Ok(entry),
    }
}

/// A misspelt name would leave a position shared with the very system that was meant.
pub fn check_system_names<T: Collection>(entry: &T, systems: &[String]) -> Result<(), String> {
    let unknown =
        entry.share_location_with().into_iter().flat_map(|names| names.keys()).find(|name| !systems.contains(name));
    unknown.map_or(Ok(()), |name| {
        Err(format!("share_location_with: there is no system {name:?}; use {}", systems.join(", ")))
    })
}

async fn list<T: Collection>(admin: Admin, query: PageQuery) -> Result<Response, Problem> {
    let window = Window::try_from(query)?;
    let found = admin.store.list::<T>(&window.search, &window.after, window.to_fetch()).await?;
    Ok(Json(window.page(found.into_iter().map(item).collect(), |item| &item.id)).into_response())
}

async fn get<T: Collection>(admin: Admin, id: T::Id) -> Result<Response, Problem> {
    let stored = admin.store.get::<T>(&id).await?.ok_or_else(|| not_found::<T>(&id))?;
    Ok((etag(stored.version), Json(item(stored))).into_response())
}

async fn put<T: Collection>(
    admin: Admin,
    author: Author,
    id: T::Id,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Response, Problem> {
    let entry: T = parse_body(&id, &body)?;
    check_system_names(&entry, &admin.access.borrow().systems).map_err(Problem::invalid)?;
    let (version, is_new) = admin.store.put(&author, &id, &entry, precondition::read(&headers)).await?;
    tracing::info!(by = author.name, %id, version, "{} {}", T::NOUN, if is_new { "created" } else { "replaced" });
    let status = if is_new { StatusCode::CREATED } else { StatusCode::OK };
    let id_text = id.to_string();
    let warnings =
        admin.warnings(Vec::from_iter(entry.is_for_groups().then(|| T::change(id, Some(entry.clone()))))).await;
    Ok((status, etag(version), Json(Item { id: id_text, entry, warnings })).into_response())
}

async fn delete<T: Collection>(
    admin: Admin,
    author: Author,
    id: T::Id,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    if !admin.store.delete::<T>(&author, &id, precondition::read(&headers)).await? {
        return Err(not_found::<T>(&id));
    }
    tracing::info!(by = author.name, %id, "{} deleted", T::NOUN);
    Ok(StatusCode::NO_CONTENT.into_response())
}

/// The OpenAPI generator needs a function of its own for each operation.
macro_rules! collection {
    ($module:ident: $entry:ident, $list:literal, $item:literal, $id:literal: $id_type:ident, [$list_op:ident, $get_op:ident, $put_op:ident, $delete_op:ident]) => {
        mod $module {
            use super::*;

            /// List or search
            #[utoipa::path(get, path = $list, tag = stringify!($module), params(PageQuery), responses(
                (status = 200, description = "A page, in the order of the IDs", body = Page<Item<$entry>>),
            ))]
            async fn $list_op(State(admin): State<Admin>, query: Result<Query<PageQuery>, QueryRejection>) -> Result<Response, Problem> {
                list::<$entry>(admin, query?.0).await
            }

            /// Read one
            #[utoipa::path(get, path = $item, tag = stringify!($module), params(($id = inline($id_type), Path)), responses(
                (status = 200, description = "The entry", body = Item<$entry>, headers(("ETag" = String))),
                (status = 404, description = "There is no such entry"),
            ))]
            async fn $get_op(State(admin): State<Admin>, id: Id) -> Result<Response, Problem> {
                get::<$entry>(admin, parse_id::<$entry>(id)?).await
            }

            /// Create or replace
            #[utoipa::path(put, path = $item, tag = stringify!($module), request_body = $entry, params(
                ($id = inline($id_type), Path),
                ("If-Match" = Option<String>, Header, nullable = false, description = "Replace only this version"),
                ("If-None-Match" = Option<String>, Header, nullable = false, description = "`*`: create only"),
            ), responses(
                (status = 200, description = "Replaced, and in force", body = Item<$entry>, headers(("ETag" = String))),
                (status = 201, description = "Created, and in force", body = Item<$entry>, headers(("ETag" = String))),
                (status = 409, description = "Another entry claims the same number or identity"),
                (status = 412, description = "The entry is not at the expected version"),
                (status = 413, description = "The body is larger than 128 KiB"),
                (status = 422, description = "A field is missing, unknown or wrong"),
            ))]
            async fn $put_op(
                State(admin): State<Admin>,
                Extension(author): Extension<Author>,
                id: Id,
                headers: HeaderMap,
                body: Result<Bytes, BytesRejection>,
            ) -> Result<Response, Problem> {
                put::<$entry>(admin, author, parse_id::<$entry>(id)?, headers, body?).await
            }

            /// Delete
            #[utoipa::path(delete, path = $item, tag = stringify!($module), params(
                ($id = inline($id_type), Path),
                ("If-Match" = Option<String>, Header, nullable = false, description = "Delete only this version"),
            ), responses(
                (status = 204, description = "Deleted"),
                (status = 404, description = "There is no such entry"),
                (status = 412, description = "The entry is not at the expected version"),
            ))]
            async fn $delete_op(State(admin): State<Admin>, Extension(author): Extension<Author>, id: Id, headers: HeaderMap) -> Result<Response, Problem> {
                delete::<$entry>(admin, author, parse_id::<$entry>(id)?, headers).await
            }

            pub fn router() -> OpenApiRouter<Admin> {
                OpenApiRouter::new().routes(routes!($list_op)).routes(routes!($get_op, $put_op, $delete_op))
            }
        }
    };
}

collection!(users: User, "/api/v1/users", "/api/v1/users/{mcptt_id}", "mcptt_id": McpttId, [list_users, get_user, put_user, delete_user]);
collection!(aliases: Alias, "/api/v1/aliases", "/api/v1/aliases/{alias}", "alias": McpttId, [list_aliases, get_alias, put_alias, delete_alias]);
collection!(groups: Group, "/api/v1/groups", "/api/v1/groups/{group_id}", "group_id": McpttId, [list_groups, get_group, put_group, delete_group]);
collection!(regroups: Regroup, "/api/v1/regroups", "/api/v1/regroups/{group_id}", "group_id": McpttId, [list_regroups, get_regroup, put_regroup, delete_regroup]);
collection!(rules: Rule, "/api/v1/rules", "/api/v1/rules/{name}", "name": RuleName, [list_rules, get_rule, put_rule, delete_rule]);

pub fn routes() -> OpenApiRouter<Admin> {
    users::router().merge(aliases::router()).merge(groups::router()).merge(regroups::router()).merge(rules::router())
}
