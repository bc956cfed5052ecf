//! `/api/v1/call-records`, and their export.

use axum::Json;
use axum::body::Body;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use jiff::Timestamp;
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::page::{Page, PageQuery, Window, plain_text};
use super::problem::Problem;
use super::{Admin, calls, import};
use crate::record::{CallRecord, Trace, pcap};
use crate::sheet;
use crate::store::{Found, RecordFilter, RecordKey, Store, StoreError};

const EXPORT_BATCH: usize = 1000;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct RecordQuery {
    /// Text to look for in identities, numbers, Call-IDs and the call's ID.
    #[param(pattern = r"^[^\x00]*$")]
    q: Option<String>,
    /// Calls that started at this time or later.
    #[param(value_type = Option<String>, format = DateTime)]
    from: Option<String>,
    /// Calls that started before this time.
    #[param(value_type = Option<String>, format = DateTime)]
    to: Option<String>,
    /// `answered`, `cancelled`, a cause, or `failed` for all causes.
    #[param(pattern = r"^[^\x00]*$")]
    outcome: Option<String>,
    emergency: Option<bool>,
    /// The `next` of the page before. An export takes none.
    #[param(pattern = "^([2-7][0-9A-Fa-f])*$")]
    cursor: Option<String>,
    /// Of a page. An export has no limit.
    #[param(minimum = 1, maximum = 1000, default = 100)]
    limit: Option<usize>,
}

impl RecordQuery {
    fn read(self) -> Result<(RecordFilter, Window), Problem> {
        let Self { q, from, to, outcome, emergency, cursor, limit } = self;
        let time = |name: &str, text: Option<String>| {
            // An unescaped + arrives as a space.
            let time = text.map(|text| text.parse().or_else(|_| text.replace(' ', "+").parse::<Timestamp>()));
            time.transpose()
                .map_err(|_| Problem::bad_request(format!("{name}: write a time like 2026-03-01T06:00:00Z")))
        };
        let window = Window::try_from(PageQuery { q, cursor, limit })?;
        let outcome = outcome.map(|outcome| plain_text("outcome", outcome)).transpose()?;
        let (search, from, to) = (window.search.clone(), time("from", from)?, time("to", to)?);
        Ok((RecordFilter { search, from, to, outcome, emergency }, window))
    }
}

/// List or search the records of calls that have ended
#[utoipa::path(get, path = "/api/v1/call-records", tag = "records", params(RecordQuery), responses(
    (status = 200, description = "A page, the newest first. It may be short, or empty, and yet have a `next`", body = Page<CallRecord>),
))]
async fn list_records(
    State(admin): State<Admin>,
    query: Result<Query<RecordQuery>, QueryRejection>,
) -> Result<Json<Page<CallRecord>>, Problem> {
    let (filter, window) = query?.0.read()?;
    let found = admin.store.records(&filter, RecordKey::parse(&window.after), window.to_fetch()).await?;
    Ok(Json(window.partial_page(found, RecordKey::of)))
}

fn not_found(what: &str) -> Problem {
    Problem::new(
        StatusCode::NOT_FOUND,
        format!("there is no {what} with that ID; it may be live, or past its retention"),
    )
}

/// Read one record
#[utoipa::path(get, path = "/api/v1/call-records/{id}", tag = "records", params(("id" = String, Path)), responses(
    (status = 200, description = "The record", body = CallRecord),
    (status = 404, description = "There is no such record"),
))]
async fn get_record(
    State(admin): State<Admin>,
    id: Result<Path<String>, PathRejection>,
) -> Result<Json<CallRecord>, Problem> {
    let id = calls::read_id(id)?.ok_or_else(|| not_found("record"))?;
    admin.store.record(&id.to_string()).await?.map(Json).ok_or_else(|| not_found("record"))
}

/// Read the trace of a call that has ended
#[utoipa::path(get, path = "/api/v1/call-records/{id}/trace", tag = "records", params(("id" = String, Path)), responses(
    (status = 200, description = "Its messages and the gateway's decisions", body = Trace),
    (status = 404, description = "There is no such trace"),
))]
async fn get_record_trace(
    State(admin): State<Admin>,
    id: Result<Path<String>, PathRejection>,
) -> Result<Json<Trace>, Problem> {
    let id = calls::read_id(id)?.ok_or_else(|| not_found("trace"))?;
    admin.store.trace(&id.to_string()).await?.map(Json).ok_or_else(|| not_found("trace"))
}

/// Download the SIP messages of a call that has ended, masked, for Wireshark
#[utoipa::path(get, path = "/api/v1/call-records/{id}/pcap", tag = "records", params(("id" = String, Path)), responses(
    (status = 200, description = "A capture file", body = String, content_type = "application/vnd.tcpdump.pcap"),
    (status = 404, description = "There is no such trace, or it has no messages"),
))]
async fn get_record_pcap(
    State(admin): State<Admin>,
    id: Result<Path<String>, PathRejection>,
) -> Result<Response, Problem> {
    let id = calls::read_id(id)?.ok_or_else(|| not_found("capture"))?;
    let trace =
        admin.store.trace(&id.to_string()).await?.filter(|trace| trace.steps.iter().any(|step| step.message.is_some()));
    let (file, disposition) =
        (pcap::write(&trace.ok_or_else(|| not_found("capture"))?), format!("attachment; filename=\"{id}.pcap\""));
    let headers = [(header::CONTENT_TYPE, "application/vnd.tcpdump.pcap"), (header::CONTENT_DISPOSITION, &disposition)];
    Ok((headers, file).into_response())
}

/// Some rows, and where the next begin.
async fn export_batch(
    store: &Store,
    filter: &RecordFilter,
    before: Option<String>,
) -> Result<(Vec<u8>, Option<String>), StoreError> {
    let key = before.as_deref().and_then(RecordKey::parse);
    let Found { items, searched_to } = store.records(filter, key, EXPORT_BATCH).await?;
    let next = items.get(EXPORT_BATCH - 1).map(RecordKey::of).or(searched_to);
    Ok((sheet::write_records(&items, before.is_none()), next))
}

/// Export records as CSV
#[utoipa::path(get, path = "/api/v1/export/call-records", tag = "records", params(RecordQuery), responses(
    (status = 200, description = "Every record that matches, the newest first", body = String, content_type = "text/csv"),
))]
async fn export_records(
    State(Admin { store, .. }): State<Admin>,
    query: Result<Query<RecordQuery>, QueryRejection>,
) -> Result<Response, Problem> {
    let (filter, _) = query?.0.read()?;
    // A failure in the first batch can still be a 503. A later one breaks the download off.
    let (first, next) = export_batch(&store, &filter, None).await?;
    let rest = stream::try_unfold((store, filter, next), async |(store, filter, before)| {
        let Some(before) = before else { return Ok::<_, StoreError>(None) };
        let (rows, next) = export_batch(&store, &filter, Some(before)).await?;
        Ok(Some((rows, (store, filter, next))))
    });
    Ok(import::download("call-records", Body::from_stream(stream::iter([Ok(first)]).chain(rest))))
}

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new()
        .routes(routes!(list_records))
        .routes(routes!(get_record))
        .routes(routes!(get_record_trace))
        .routes(routes!(get_record_pcap))
        .routes(routes!(export_records))
}
