//! `/api/v1/import` and `/api/v1/export`.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, OwnedMutexGuard, watch};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Admin;
use super::difference::{Difference, Plan};
use super::problem::Problem;
use crate::directory::{Alias, Group, Regroup, Rule, User};
use crate::sheet::{self, Mistakes, Reading, Table, Tabular};
use crate::store::{Author, Collection};

const MAX_FILE_OCTETS: usize = 128 << 20;
const EXPORT_PATIENCE: Duration = Duration::from_secs(30);
const UPLOAD_DEADLINE: Duration = Duration::from_secs(120);

/// One import runs at a time, and one export, as each holds a whole table in memory.
#[derive(Clone, Default)]
pub struct Imports {
    turn: Arc<Mutex<()>>,
    export_turn: Arc<Mutex<()>>,
    progress: watch::Sender<Progress>,
}

#[derive(Clone, Default, Serialize, ToSchema)]
pub struct Progress {
    /// `reading` or `writing`; `null` if no import is running.
    stage: Option<&'static str>,
    /// In rows.
    done: usize,
    total: Option<usize>,
}

macro_rules! for_table {
    ($table:expr, $function:ident($($argument:expr),*)) => {
        match $table {
            Table::Users => $function::<User>($($argument),*).await,
            Table::Aliases => $function::<Alias>($($argument),*).await,
            Table::Groups => $function::<Group>($($argument),*).await,
            Table::Regroups => $function::<Regroup>($($argument),*).await,
            Table::Rules => $function::<Rule>($($argument),*).await,
        }
    };
}

#[derive(Clone, Copy, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Options {
    /// Only show what would change.
    #[serde(default)]
    dry_run: bool,
    /// Also delete the entries that the file lacks.
    #[serde(default)]
    prune: bool,
}

async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Problem> {
    tokio::task::spawn_blocking(work).await.map_err(|_| Problem::invalid("the file could not be processed"))
}

async fn import<T: Collection + Tabular + PartialEq>(
    admin: Admin,
    author: Author,
    options: Options,
    file: Bytes,
) -> Result<Difference, Problem> {
    let progress = admin.imports.progress.clone();
    progress.send_replace(Progress { stage: Some("reading"), done: 0, total: None });
    let (version, existing) = admin.store.all::<T>().await?;
    let (directory, systems, reading) =
        (admin.store.directory().borrow().clone(), admin.access.borrow().systems.clone(), progress.clone());
    let Plan { batch, rows, difference, groups, .. } = off_thread(move || {
        let mut plan = Plan::<T>::new(version, existing);
        let (mut mistakes, ignored, Reading { sheet, is_windows_1252 }) =
            sheet::read::<T>(&file, &directory.plan, |row, mistakes| {
                reading.send_modify(|progress| progress.done += 1);
                plan.take(row, &directory, &systems, mistakes);
            });
        (plan.difference.ignored_columns, plan.difference.sheet) = (ignored, sheet);
        plan.difference.encoding = is_windows_1252.then_some("Windows-1252");
        if options.prune && mistakes.count == 0 {
            plan.prune(&mut mistakes);
        }
        mistakes.or(plan)
    })
    .await??;

    if !batch.written.is_empty() || !batch.removed.is_empty() {
        let writing = |done| {
            progress
                .send_modify(|progress| *progress = Progress { stage: Some("writing"), done, total: Some(rows.len()) })
        };
        let mut mistakes = Mistakes::default();
        for (place, problem) in admin.store.apply(&author, Arc::new(batch), options.dry_run, writing).await? {
            let is_claimed = |name: &str| problem.contains(&format!("claims the {} ", name.trim_end_matches('s')));
            let column = T::COLUMNS.iter().find(|column| is_claimed(column.name));
            mistakes.add(Some(rows[place]), Some(column.unwrap_or(&T::COLUMNS[0]).name), problem);
        }
        mistakes.or(())?;
    }
    if !options.dry_run {
        tracing::info!(
            by = author.name,
            difference.added,
            difference.changed,
            difference.removed,
            "{} imported",
            T::NAME
        );
    }
    Ok(Difference { dry_run: options.dry_run, warnings: admin.warnings(groups).await, ..difference })
}

/// Import a table from CSV or xlsx, all or nothing
#[utoipa::path(post, path = "/api/v1/import/{table}", tag = "import", params(("table" = inline(Table), Path), Options),
    request_body(content = String, content_type = "text/csv", description = "A CSV or xlsx file; the media type is not looked at"),
    responses(
        (status = 200, description = "What has changed, or would", body = Difference),
        (status = 409, description = "Another import is running, or one of its entries has changed meanwhile"),
        (status = 413, description = "The file is larger than 128 MiB"),
        (status = 422, description = "Nothing was imported; `errors` names each row and column"),
))]
async fn import_table(
    State(admin): State<Admin>,
    Extension(author): Extension<Author>,
    table: Result<Path<Table>, PathRejection>,
    options: Result<Query<Options>, QueryRejection>,
    file: Body,
) -> Result<Json<Difference>, Problem> {
    let (table, options) = (table?.0, options?.0);
    let turn = admin.imports.turn.clone().try_lock_owned();
    let turn = turn.map_err(|_| Problem::new(StatusCode::CONFLICT, "another import is running"))?;
    // Only with the turn, so that there is one file in memory at most.
    let file = super::server::read_body(file, MAX_FILE_OCTETS, UPLOAD_DEADLINE).await?;
    // It runs to its end even if the client goes away, so that the turn is not given up early.
    let task = tokio::spawn(async move {
        let (_turn, progress) = (turn, admin.imports.progress.clone());
        let outcome = for_table!(table, import(admin, Author { via: "import", ..author }, options, file));
        progress.send_replace(Progress::default());
        outcome
    });
    task.await.map_err(|_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the import was interrupted"))?.map(Json)
}

/// How far the running import has come
#[utoipa::path(get, path = "/api/v1/import", tag = "import", responses((status = 200, description = "Its progress", body = Progress)))]
async fn import_progress(State(admin): State<Admin>) -> Json<Progress> {
    Json(admin.imports.progress.borrow().clone())
}

async fn export<T: Collection + Tabular>(admin: Admin) -> Result<Response, Problem> {
    let turn = tokio::time::timeout(EXPORT_PATIENCE, admin.imports.export_turn.lock_owned()).await;
    let _turn = turn.map_err(|_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "another export is running"))?;
    let (_, entries) = admin.store.all::<T>().await?;
    let csv = off_thread(|| sheet::write(entries)).await?;
    Ok(download(T::NAME, Bytes::from_owner(Export { csv, _turn }).into()))
}

/// It keeps the turn until it has been sent.
struct Export {
    csv: Vec<u8>,
    _turn: OwnedMutexGuard<()>,
}

impl AsRef<[u8]> for Export {
    fn as_ref(&self) -> &[u8] {
        &self.csv
    }
}

pub fn download(name: &str, csv: Body) -> Response {
    let disposition = format!("attachment; filename=\"{name}.csv\"");
    let headers = [(header::CONTENT_TYPE, "text/csv; charset=utf-8"), (header::CONTENT_DISPOSITION, &disposition)];
    (headers, csv).into_response()
}

/// Export a table as CSV
#[utoipa::path(get, path = "/api/v1/export/{table}", tag = "import", params(("table" = inline(Table), Path)), responses(
    (status = 200, description = "Every entry, in the order of the IDs", body = String, content_type = "text/csv"),
))]
async fn export_table(
    State(admin): State<Admin>,
    table: Result<Path<Table>, PathRejection>,
) -> Result<Response, Problem> {
    for_table!(table?.0, export(admin))
}

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new().routes(routes!(import_table)).routes(routes!(import_progress)).routes(routes!(export_table))
}
