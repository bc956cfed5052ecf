//! Call records and their traces.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use sqlx::postgres::PgArguments;
use sqlx::query::QueryScalar;
use sqlx::{AssertSqlSafe, Connection};

use super::sync::CONSISTENT_READ;
use super::{DEADLINE, Found, SCAN_ROWS, Store, StoreError};
use crate::record::{CallRecord, StoredTrace, Trace};

/// A record on its way into the database. The spool holds one on each line.
#[derive(Serialize, Deserialize)]
struct Line<R, T> {
    id: String,
    started_at: String,
    outcome: String,
    emergency: bool,
    names: String,
    true_as_of: Timestamp,
    record: R,
    trace: T,
}

#[derive(Clone, Default)]
pub struct RecordFilter {
    pub search: String,
    /// Of the calls' starts; `to` is not included.
    pub from: Option<Timestamp>,
    pub to: Option<Timestamp>,
    /// `failed` is every outcome but `answered` and `cancelled`.
    pub outcome: Option<String>,
    pub emergency: Option<bool>,
}

/// A place in the order of the records.
pub struct RecordKey(Timestamp, String);

impl RecordKey {
    pub fn of(record: &CallRecord) -> String {
        format!("{} {}", record.started_at, record.id)
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (time, id) = text.split_once(' ')?;
        Some(Self(time.parse().ok()?, id.into()))
    }
}

pub fn write_record_line(record: &CallRecord, trace: &StoredTrace, out: &mut Vec<u8>) {
    let line = Line {
        id: record.id.clone(),
        started_at: record.started_at.to_string(),
        outcome: record.outcome.clone(),
        emergency: record.emergency,
        names: record.names().join(" ").to_lowercase(),
        true_as_of: record.true_as_of(),
        record,
        trace,
    };
    serde_json::to_writer(&mut *out, &line).expect("a record is plain data, and a Vec takes any amount");
    out.push(b'\n');
}

/// Within the years that PostgreSQL reads in this form.
fn for_sql(time: Timestamp) -> String {
    const YEAR_9000: i64 = 221_845_392_000;
    time.clamp(Timestamp::UNIX_EPOCH, Timestamp::constant(YEAR_9000, 0)).to_string()
}

fn read_record(json: &str) -> Result<CallRecord, StoreError> {
    serde_json::from_str(json).map_err(|error| StoreError::Corrupt("a call record".into(), error.to_string()))
}

impl Store {
    /// Takes lines of [`write_record_line`]. A call never gets a second row, so they may be sent again after any
    /// failure.
    pub(super) async fn insert_records(&self, texts: &[&[u8]]) -> Result<(), StoreError> {
        let lines = texts.iter().map(|line| serde_json::from_slice(line)).collect::<Result<_, _>>();
        let mut lines: Vec<Line<&RawValue, &RawValue>> =
            lines.map_err(|_| StoreError::Invalid("the line is damaged".into()))?;
        lines.sort_by(|a, b| (&a.id, b.true_as_of).cmp(&(&b.id, a.true_as_of)));
        lines.dedup_by(|a, b| a.id == b.id);
        let insert = "WITH line AS (SELECT * FROM unnest($1::text[]::timestamptz[], $2::text[], $3::text[], $4::boolean[], \
                $5::text[], $6::text[], $7::text[], $8::text[]::timestamptz[]) \
                line (started_at, id, outcome, emergency, names, record, trace, true_as_of)), \
            stored AS (INSERT INTO call_records SELECT started_at, id, outcome, emergency, names, record::json, true_as_of FROM line \
                ON CONFLICT (id) DO UPDATE SET (emergency, names, record, true_as_of) \
                    = (excluded.emergency, excluded.names, excluded.record, excluded.true_as_of) \
                WHERE excluded.true_as_of > call_records.true_as_of RETURNING id) \
            INSERT INTO call_traces SELECT started_at, id, trace FROM line WHERE id IN (SELECT id FROM stored) \
                ON CONFLICT (started_at, id) DO UPDATE SET trace = excluded.trace";
        let query = sqlx::query(insert)
            .bind(lines.iter().map(|line| line.started_at.as_str()).collect::<Vec<_>>())
            .bind(lines.iter().map(|line| line.id.as_str()).collect::<Vec<_>>())
            .bind(lines.iter().map(|line| line.outcome.as_str()).collect::<Vec<_>>())
            .bind(lines.iter().map(|line| line.emergency).collect::<Vec<_>>())
            .bind(lines.iter().map(|line| line.names.as_str()).collect::<Vec<_>>())
            .bind(lines.iter().map(|line| line.record.get()).collect::<Vec<_>>())
            .bind(lines.iter().map(|line| line.trace.get()).collect::<Vec<_>>())
            .bind(lines.iter().map(|line| for_sql(line.true_as_of)).collect::<Vec<_>>());
        self.measured("records", DEADLINE, async { Ok(query.execute(&mut *self.lease().await?).await.map(drop)?) })
            .await
    }

    /// The newest first, from before `before`.
    pub async fn records(
        &self,
        filter: &RecordFilter,
        before: Option<RecordKey>,
        limit: usize,
    ) -> Result<Found<CallRecord>, StoreError> {
        let RecordKey(time, id) = before.unwrap_or(RecordKey(filter.to.unwrap_or(Timestamp::MAX), String::new()));
        let in_order = |columns: &str| {
            format!(
                "SELECT {columns} FROM call_records WHERE (started_at, id) < ($1::text::timestamptz, $2) \
                 AND started_at >= $3::text::timestamptz ORDER BY started_at DESC, id DESC"
            )
        };
        let bounded = |sql: String| -> QueryScalar<'_, _, String, PgArguments> {
            let from = filter.from.unwrap_or(Timestamp::MIN);
            sqlx::query_scalar(AssertSqlSafe(sql)).bind(for_sql(time)).bind(id.clone()).bind(for_sql(from))
        };
        let matches = bounded(format!(
            "SELECT record::text FROM ({} LIMIT {SCAN_ROWS}) searched WHERE strpos(names, $4) > 0 \
             AND ($5::text IS NULL OR outcome = $5 OR ($5 = 'failed' AND outcome NOT IN ('answered', 'cancelled'))) \
             AND ($6::boolean IS NULL OR emergency = $6) ORDER BY started_at DESC, id DESC LIMIT $7",
            in_order("*")
        ));
        let matches =
            matches.bind(filter.search.to_lowercase()).bind(&filter.outcome).bind(filter.emergency).bind(limit as i64);
        let last_searched = bounded(format!(
            "SELECT (to_json(started_at) #>> '{{}}') || ' ' || id FROM ({} OFFSET {} LIMIT 1) last",
            in_order("started_at, id"),
            SCAN_ROWS - 1
        ));
        self.measured("read", DEADLINE, async {
            let mut connection = self.lease().await?;
            let mut transaction = connection.begin_with(CONSISTENT_READ).await?;
            let rows = matches.fetch_all(&mut *transaction).await?;
            let searched_to =
                if rows.len() < limit { last_searched.fetch_optional(&mut *transaction).await? } else { None };
            Ok(Found { items: rows.iter().map(|json| read_record(json)).collect::<Result<_, _>>()?, searched_to })
        })
        .await
    }

    pub async fn record(&self, id: &str) -> Result<Option<CallRecord>, StoreError> {
        let json = self.text("SELECT record::text FROM call_records WHERE id = $1", id).await?;
        json.as_deref().map(read_record).transpose()
    }

    pub async fn trace(&self, id: &str) -> Result<Option<Trace>, StoreError> {
        let json = self
            .text("SELECT trace FROM call_records JOIN call_traces USING (started_at, id) WHERE id = $1", id)
            .await?;
        let trace = json.map(|json| serde_json::from_str::<StoredTrace>(&json)?.unpack());
        trace.transpose().map_err(|error| StoreError::Corrupt("a trace".into(), error.to_string()))
    }
}
