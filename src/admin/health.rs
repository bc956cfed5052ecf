//! The routes that need no token.

use axum::Json;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Admin;
use crate::alarms::{self, Alarm};
use crate::{certificates, telemetry};

#[derive(Serialize, ToSchema)]
pub struct Health {
    /// `ok`; `degraded` when calls go on without the database, its directory or the disk; `stopping`; `standby`; or `failed`.
    status: &'static str,
    /// `up` or `down`.
    database: &'static str,
}

pub async fn of(admin: &Admin) -> Health {
    let status = match admin.calls.ask(|switch| switch.is_stopping()).await {
        Err(_) if !admin.calls.is_connected() => "standby",
        Err(_) => "failed",
        Ok(true) => "stopping",
        Ok(false) if admin.store.is_up() && !Alarm::DirectoryKept.stands() && !Alarm::StateDir.stands() => "ok",
        Ok(false) => "degraded",
    };
    Health { status, database: if admin.store.is_up() { "up" } else { "down" } }
}

/// `tolerated` are the statuses that still give a 200.
async fn report(admin: &Admin, tolerated: &[&str]) -> (StatusCode, Json<Health>) {
    let health = of(admin).await;
    (if tolerated.contains(&health.status) { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, Json(health))
}

/// Whether the process is alive
#[utoipa::path(get, path = "/healthz", tag = "health", security(()), responses(
    (status = 200, description = "The call core answers", body = Health),
    (status = 503, description = "It does not; restart the process", body = Health),
))]
async fn healthz(State(admin): State<Admin>) -> impl IntoResponse {
    report(&admin, &["ok", "degraded", "stopping", "standby"]).await
}

/// Whether new calls are taken
#[utoipa::path(get, path = "/readyz", tag = "health", security(()), responses(
    (status = 200, description = "They are", body = Health),
    (status = 503, description = "They are not", body = Health),
))]
async fn readyz(State(admin): State<Admin>) -> impl IntoResponse {
    report(&admin, &["ok", "degraded"]).await
}

/// Metrics for Prometheus
#[utoipa::path(get, path = "/metrics", tag = "health", security(()), responses(
    (status = 200, description = "The text exposition format", body = String, content_type = "text/plain"),
))]
async fn metrics(State(admin): State<Admin>) -> impl IntoResponse {
    let of_calls = match admin.calls.ask(|switch| telemetry::render_once(|| switch.publish_gauges())).await {
        // If the call core is too busy to give its gauges, their last values are still worth having.
        Err(_) if admin.calls.is_connected() => admin.last_gauges.lock().clone(),
        answer => answer.unwrap_or_default(),
    };
    admin.last_gauges.lock().clone_from(&of_calls);
    let age = admin.store.current_at().map(|at| at.elapsed());
    age.into_iter().for_each(|age| metrics::gauge!(telemetry::DIRECTORY_AGE).set(age));
    alarms::publish_gauges();
    let text = admin.metrics.render() + &of_calls + &telemetry::render_once(certificates::publish_gauges);
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new().routes(routes!(healthz)).routes(routes!(readyz)).routes(routes!(metrics))
}
