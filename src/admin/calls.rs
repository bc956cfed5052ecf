//! `/api/v1/calls` and `/api/v1/resolve`, and the channel to the thread that knows the answers.

use std::ops::Bound;
use std::time::Duration;

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Deserialize;
use tokio::sync::{mpsc, oneshot, watch};
use utoipa::IntoParams;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Admin;
use super::page::{Page, PageQuery, Window};
use super::problem::Problem;
use crate::affiliation::AffiliationView;
use crate::record::{CallId, LiveCall, Trace};
use crate::store::Author;
use crate::switch::{Resolution, ResolveQuery, Switch, masked};
use crate::telemetry;

const DEADLINE: Duration = Duration::from_secs(2);

const MEASURING_TIME: Duration = Duration::from_millis(20);
/// So that their reports do not crowd floor messages out of the queue.
const MAX_MEASURED: usize = 8;

pub type Job = Box<dyn FnOnce(&mut Switch) + Send>;

/// It leads nowhere while the node stands by.
#[derive(Clone, Default)]
pub struct Calls(watch::Sender<Option<mpsc::Sender<Job>>>);

impl Calls {
    pub fn connect(&self, jobs: Option<mpsc::Sender<Job>>) {
        self.0.send_replace(jobs);
    }

    pub fn is_connected(&self) -> bool {
        self.0.borrow().is_some()
    }

    fn jobs(&self) -> Option<mpsc::Sender<Job>> {
        self.0.borrow().clone()
    }

    /// For the node's own jobs, which must not be dropped. Waits until it has been done.
    pub async fn tell(&self, job: impl FnOnce(&mut Switch) + Send + 'static) {
        let (Some(jobs), (done, finished)) = (self.jobs(), oneshot::channel::<()>()) else { return };
        let job = |switch: &mut Switch| {
            job(switch);
            drop(done);
        };
        let _ = jobs.send(Box::new(job)).await;
        let _ = finished.await;
    }

    /// The calls that `find` gives, once the media threads have had a moment to report on their speech.
    async fn measured(
        &self,
        find: impl Fn(&Switch) -> Vec<LiveCall> + Send + 'static,
    ) -> Result<Vec<LiveCall>, Problem> {
        let asking = self.ask(move |switch| {
            let found = find(switch);
            found.iter().take(MAX_MEASURED).filter_map(|call| call.id().parse().ok()).for_each(|id| switch.measure(id));
            (found, find)
        });
        let (found, find) = asking.await?;
        if found.is_empty() {
            return Ok(found);
        }
        tokio::time::sleep(MEASURING_TIME).await;
        self.ask(move |switch| find(switch)).await
    }

    /// Runs `question` on the signalling thread, between two messages.
    pub async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&mut Switch) -> T + Send + 'static,
    ) -> Result<T, Problem> {
        let (reply, answer) = oneshot::channel();
        let standby = || Problem::new(StatusCode::SERVICE_UNAVAILABLE, "this node stands by; ask the active one");
        if self.jobs().ok_or_else(standby)?.try_send(Box::new(|switch| drop(reply.send(question(switch))))).is_err() {
            metrics::counter!(telemetry::QUEUE_OVERFLOWS, "queue" => "admin").increment(1);
        }
        let answer = tokio::time::timeout(DEADLINE, answer).await.ok().and_then(Result::ok);
        answer.ok_or_else(|| {
            Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the call core is too busy to answer, or has stopped")
        })
    }
}

/// List or search the live calls
#[utoipa::path(get, path = "/api/v1/calls", tag = "calls", params(PageQuery), responses(
    (status = 200, description = "A page, in the order of the IDs", body = Page<LiveCall>),
))]
async fn list_calls(
    State(admin): State<Admin>,
    query: Result<Query<PageQuery>, QueryRejection>,
) -> Result<Json<Page<LiveCall>>, Problem> {
    let window = Window::try_from(query?.0)?;
    let from = window.after.parse().map_or(Bound::Unbounded, Bound::Excluded);
    let (search, count) = (window.search.to_lowercase(), window.to_fetch());
    let page = move |switch: &Switch| switch.calls(from).filter(|call| call.mentions(&search)).take(count).collect();
    let calls = admin.calls.measured(page).await?;
    Ok(Json(window.page(calls, |call: &LiveCall| call.id())))
}

/// Read one live call
#[utoipa::path(get, path = "/api/v1/calls/{id}", tag = "calls", params(("id" = String, Path)), responses(
    (status = 200, description = "The call", body = LiveCall),
    (status = 404, description = "No such call is live"),
))]
async fn get_call(
    State(admin): State<Admin>,
    id: Result<Path<String>, PathRejection>,
) -> Result<Json<LiveCall>, Problem> {
    let id = read_id(id)?.ok_or_else(gone)?;
    let call = admin.calls.measured(move |switch| switch.calls(Bound::Included(id)).take(1).collect()).await?.pop();
    call.filter(|call| call.id() == id.to_string()).map(Json).ok_or_else(gone)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct ReleaseQuery {
    /// Whether a group call is ended in GSM-R too, rather than left.
    #[serde(default)]
    kill: bool,
}

/// Release a live call
#[utoipa::path(delete, path = "/api/v1/calls/{id}", tag = "calls", params(("id" = String, Path), ReleaseQuery), responses(
    (status = 204, description = "Its legs are being released"),
    (status = 404, description = "No such call is live"),
))]
async fn release_call(
    State(admin): State<Admin>,
    Extension(author): Extension<Author>,
    id: Result<Path<String>, PathRejection>,
    query: Result<Query<ReleaseQuery>, QueryRejection>,
) -> Result<StatusCode, Problem> {
    let ReleaseQuery { kill } = query?.0;
    let id = read_id(id)?.ok_or_else(gone)?;
    admin.calls.ask(move |switch| switch.release(id, kill)).await?.then_some(()).ok_or_else(gone)?;
    tracing::info!(by = author.name, call_id = %id, kill, "call released over REST");
    // The call is released whether the database is up or not, and the log has the line above.
    let _ = admin.store.audit_act(&author, "calls", if kill { "killed" } else { "released" }, &id.to_string()).await;
    Ok(StatusCode::NO_CONTENT)
}

/// Read the trace of a live call
#[utoipa::path(get, path = "/api/v1/calls/{id}/trace", tag = "calls", params(("id" = String, Path)), responses(
    (status = 200, description = "Its messages and the gateway's decisions so far", body = Trace),
    (status = 404, description = "No such call is live"),
))]
async fn get_call_trace(
    State(admin): State<Admin>,
    id: Result<Path<String>, PathRejection>,
) -> Result<Json<Trace>, Problem> {
    let id = read_id(id)?.ok_or_else(gone)?;
    admin
        .calls
        .ask(move |switch| switch.trace(id))
        .await?
        .map(|trace| Json(trace.with_messages(masked)))
        .ok_or_else(gone)
}

/// `None` if no call could have that ID.
pub fn read_id(id: Result<Path<String>, PathRejection>) -> Result<Option<CallId>, Problem> {
    Ok(id?.parse().ok())
}

fn gone() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "no live call has that ID")
}

/// Explain how a call would be routed, without placing it
#[utoipa::path(get, path = "/api/v1/resolve", tag = "calls", params(ResolveQuery), responses(
    (status = 200, description = "The route, or why the call would be refused", body = Resolution),
))]
async fn resolve(
    State(admin): State<Admin>,
    query: Result<Query<ResolveQuery>, QueryRejection>,
) -> Result<Json<Resolution>, Problem> {
    let Query(query) = query?;
    admin.calls.ask(move |switch| switch.resolve(&query)).await?.map(Json).map_err(Problem::bad_request)
}

/// List or search our affiliations to the groups that are homed in MCPTT
#[utoipa::path(get, path = "/api/v1/affiliations", tag = "calls", params(PageQuery), responses(
    (status = 200, description = "A page, in the order of the groups. `q` also takes a state", body = Page<AffiliationView>),
))]
async fn list_affiliations(
    State(admin): State<Admin>,
    query: Result<Query<PageQuery>, QueryRejection>,
) -> Result<Json<Page<AffiliationView>>, Problem> {
    let (window, mut all) = (Window::try_from(query?.0)?, admin.calls.ask(|switch| switch.affiliations()).await?);
    let search = window.search.to_lowercase();
    all.retain(|it| {
        *it.group.as_str() > *window.after && (it.state == search || it.group.as_str().to_lowercase().contains(&search))
    });
    all.sort_by(|one, other| one.group.as_str().cmp(other.group.as_str()));
    all.truncate(window.to_fetch());
    Ok(Json(window.page(all, |it: &AffiliationView| it.group.as_str())))
}

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new()
        .routes(routes!(list_affiliations))
        .routes(routes!(list_calls))
        .routes(routes!(get_call, release_call))
        .routes(routes!(get_call_trace))
        .routes(routes!(resolve))
}
