//! The admin port: REST for the directory and the calls, the console, health, and metrics.

mod audit;
mod auth;
mod calls;
mod confirmations;
mod console;
mod difference;
mod directory;
mod entries;
mod failures;
mod health;
mod import;
mod page;
mod precondition;
mod problem;
mod readiness;
mod records;
mod search;
mod security;
mod server;
mod status;
mod texts;

use std::sync::Arc;

use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router, middleware};
use metrics_exporter_prometheus::PrometheusHandle;
use tokio::sync::watch;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{Components, InfoBuilder, OpenApiBuilder, SecurityRequirement};
use utoipa_axum::router::OpenApiRouter;

pub use calls::{Calls, Job};
pub use import::Imports;
use problem::Problem;
pub use server::serve;

use crate::config::{Config, Token};
use crate::leg::protection::Security;
use crate::net::tls::Credentials;
use crate::routing::Systems;
use crate::routing::readiness::Finding;
use crate::store::{GroupKeyStore, Spool, Store};

const SCHEME: &str = "token";

#[derive(Clone)]
pub struct Admin {
    pub store: Store,
    pub spool: Spool,
    pub calls: Calls,
    pub security: Arc<Security>,
    pub group_keys: GroupKeyStore,
    pub imports: Imports,
    pub metrics: PrometheusHandle,
    pub last_gauges: Arc<parking_lot::Mutex<String>>,
    pub access: watch::Receiver<Access>,
    pub directory_scans: Arc<tokio::sync::Mutex<()>>,
}

impl Admin {
    /// For work that goes through the whole directory. One runs at a time, and on a thread of its own.
    async fn in_turn<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T, Problem> {
        let turn = self.directory_scans.clone().lock_owned().await;
        let outcome = tokio::task::spawn_blocking(move || (work(), turn).0).await;
        outcome.map_err(|_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the directory could not be gone through"))
    }
}

/// What a reload may change.
#[derive(Clone)]
pub struct Access {
    tokens: Arc<[Token]>,
    tls: Option<Credentials>,
    /// The names of the MCPTT systems and GSM-R networks.
    systems: Arc<[String]>,
    settings: Systems,
    pair: Option<String>,
    /// What readiness finds in the configuration alone.
    findings: Arc<[Finding]>,
}

impl Access {
    pub fn of(config: &Config) -> Self {
        Self {
            tokens: config.admin.tokens.clone().into(),
            tls: config.admin.tls.as_ref().and_then(|tls| tls.credentials.clone()),
            systems: config.systems().policies.into_iter().flatten().map(|policy| policy.name).collect(),
            settings: config.systems(),
            pair: config.pair.as_ref().map(|pair| pair.name.clone()),
            findings: readiness::of_settings(config).into(),
        }
    }
}

pub fn router(admin: Admin) -> Router {
    let mut components = Components::new();
    components.add_security_scheme(SCHEME, SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    let info = InfoBuilder::new()
        .title("Railbridge")
        .version(env!("CARGO_PKG_VERSION"))
        .description(Some(env!("CARGO_PKG_DESCRIPTION")));
    let security = [SecurityRequirement::new(SCHEME, Vec::<String>::new())];
    let document = OpenApiBuilder::new().info(info).components(Some(components)).security(Some(security)).build();

    let guarded = entries::routes()
        .merge(calls::routes())
        .merge(confirmations::routes())
        .merge(records::routes())
        .merge(audit::routes())
        .merge(failures::routes())
        .merge(readiness::routes())
        .merge(search::routes())
        .merge(security::routes())
        .merge(status::routes())
        .merge(texts::routes())
        .merge(directory::routes())
        .route_layer(middleware::from_fn(server::read_small_body))
        .merge(import::routes())
        .route_layer(middleware::from_fn_with_state(admin.clone(), auth::authorise));
    let (router, mut document) =
        OpenApiRouter::with_openapi(document).merge(guarded).merge(health::routes()).split_for_parts();
    problem::document_common(&mut document);
    router
        .route("/api/v1/openapi.json", get(Json(document)))
        .merge(console::routes())
        .fallback(async || {
            Problem::new(
                StatusCode::NOT_FOUND,
                "no such route; /api/v1/openapi.json lists them, and IDs are percent-encoded",
            )
        })
        .method_not_allowed_fallback(async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "this route does not take that method")
        })
        .with_state(admin)
}
