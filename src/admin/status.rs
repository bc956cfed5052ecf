//! `/api/v1/status`: the node at a glance.

use std::collections::BTreeMap;

use axum::extract::State;
use axum::{Extension, Json};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Admin;
use super::health::{self, Health};
use super::problem::Problem;
use crate::alarms::{self, AlarmView};
use crate::config::Role;
use crate::record::PeerView;
use crate::store::Author;

#[derive(Serialize, ToSchema)]
struct Status {
    version: &'static str,
    #[serde(flatten)]
    health: Health,
    /// What is wrong with the node, the gravest first.
    alarms: Vec<AlarmView>,
    /// The name of the token that has asked, and whether it may change anything.
    token: String,
    may_write: bool,
    calls_active: usize,
    peers: Vec<PeerView>,
    /// The entries in force, by kind.
    directory: BTreeMap<&'static str, usize>,
    /// Of call records that PostgreSQL does not have yet.
    spooled_bytes: u64,
}

/// The node's health, peers and load
#[utoipa::path(get, path = "/api/v1/status", tag = "health", responses((status = 200, description = "As it is now", body = Status)))]
async fn status(
    State(admin): State<Admin>,
    Extension(author): Extension<Author>,
    Extension(role): Extension<Role>,
) -> Result<Json<Status>, Problem> {
    let (calls_active, peers) = match admin.calls.is_connected() {
        true => admin.calls.ask(|switch| (switch.active_calls(), switch.peer_views())).await?,
        false => Default::default(),
    };
    let directory = admin.store.directory().borrow().sizes().into();
    Ok(Json(Status {
        version: env!("CARGO_PKG_VERSION"),
        health: health::of(&admin).await,
        alarms: alarms::standing(),
        token: author.name,
        may_write: role == Role::Admin,
        calls_active,
        peers,
        directory,
        spooled_bytes: admin.spool.octets(),
    }))
}

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new().routes(routes!(status))
}
