//! An active node's checkpoints in PostgreSQL, where the other node of its pair finds them.
//!
//! Each spell of being active is a term, with rows of its own. So two nodes that both believe they
//! are active never overwrite each other, and whichever stays takes over what the other has left.

use std::time::Duration;

use sqlx::{Connection, PgExecutor};

use super::checkpoints::{Checkpoints, Orphan};
use super::load::History;
use super::{DEADLINE, Store, StoreError};
use crate::clock::Instant;

const HEARTBEAT: Duration = Duration::from_millis(500);

pub struct Term {
    store: Store,
    pair: String,
    id: i64,
    checkpoints: Checkpoints,
    /// The generation of connections and the history that have had every change. After a crash, a failover or a
    /// restore, the last may be gone.
    in_step_with: Option<(u64, Option<History>)>,
}

/// The terms of the pair that are over, and their calls that have not ended.
#[derive(Default)]
pub struct EndedTerms {
    pub terms: Vec<i64>,
    pub orphans: Vec<Orphan>,
    /// Whether another term is still going on.
    pub has_rival: bool,
}

impl Term {
    pub fn new(store: Store, pair: String, checkpoints: Checkpoints) -> Self {
        Self { store, pair, id: rand::random(), checkpoints, in_step_with: None }
    }

    /// Completes when there is something to write, or it is time to show that we are alive.
    pub async fn due(&self) {
        let _ = tokio::time::timeout(HEARTBEAT, self.checkpoints.news.notified()).await;
    }

    /// Also deletes the `taken_over` terms, whose calls are among ours by now.
    pub async fn write(&mut self, taken_over: &[i64]) -> Result<(), StoreError> {
        let in_step_with = self.in_step_with.take();
        let work = async {
            let mut connection = self.store.lease().await?;
            let database = (connection.generation(), self.store.history());
            if in_step_with != Some(database) || !self.apply(&mut *connection, false, taken_over).await? {
                let mut transaction = connection.begin().await?;
                sqlx::query("DELETE FROM terms WHERE id = $1").bind(self.id).execute(&mut *transaction).await?;
                let begin = sqlx::query("INSERT INTO terms VALUES ($1, $2, now())").bind(self.id).bind(&self.pair);
                begin.execute(&mut *transaction).await?;
                self.apply(&mut *transaction, true, taken_over).await?;
                transaction.commit().await?;
            }
            Ok(database)
        };
        self.in_step_with = Some(self.store.measured("checkpoints", DEADLINE, work).await?);
        Ok(())
    }

    /// One statement, as it runs many times a second. False if the term is not there.
    async fn apply(&self, database: impl PgExecutor<'_>, all: bool, taken_over: &[i64]) -> sqlx::Result<bool> {
        let apply = "WITH change AS (SELECT * FROM unnest($2::text[], $3::bytea[]) change (id, state)), \
            beat AS (UPDATE terms SET seen_at = clock_timestamp(), clock = $5 WHERE id = $1 RETURNING id), \
            past AS (DELETE FROM terms WHERE id = ANY($4) AND EXISTS (SELECT FROM beat)), \
            over AS (DELETE FROM checkpoints WHERE term = $1 AND id = ANY(ARRAY(SELECT id FROM change WHERE state IS NULL))), \
            live AS (INSERT INTO checkpoints SELECT beat.id, change.id, state FROM beat, change WHERE state IS NOT NULL \
                ON CONFLICT (term, id) DO UPDATE SET state = excluded.state) \
            SELECT set_config('synchronous_commit', 'off', true) FROM beat";
        let changes = self.checkpoints.take_changes(all);
        let (ids, states): (Vec<String>, Vec<Option<&[u8]>>) =
            changes.iter().map(|(id, state)| (id.to_string(), state.as_deref())).unzip();
        let query =
            sqlx::query(apply).bind(self.id).bind(ids).bind(states).bind(taken_over).bind(Instant::now().reading());
        Ok(query.fetch_optional(database).await?.is_some())
    }

    /// Stores the log that a node was left with as a term that is over.
    pub async fn hand_over_log(store: &Store, pair: &str, orphans: &[Orphan]) -> Result<(), StoreError> {
        let Some(first) = orphans.first() else { return Ok(()) };
        let insert = "WITH term AS (INSERT INTO terms (id, pair, seen_at, clock) \
                VALUES ($1, $2, now() - make_interval(secs => $3), $6)) \
            INSERT INTO checkpoints SELECT $1, * FROM unnest($4::text[], $5::bytea[])";
        let (ids, states): (Vec<&str>, Vec<&[u8]>) = orphans.iter().map(|it| (&*it.id, &*it.state)).unzip();
        let work = async {
            let mut connection = store.lease().await?;
            let query = sqlx::query(insert).bind(rand::random::<i64>()).bind(pair).bind(first.outage().as_secs_f64());
            let query = query.bind(ids).bind(states).bind(first.shift.their_reading(first.last_alive));
            Ok(query.execute(&mut *connection).await.map(drop)?)
        };
        store.measured("checkpoints", DEADLINE, work).await
    }

    /// Of the terms that have been silent for `silence`. The freshest checkpoints come first.
    pub async fn ended_terms(&self, silence: Duration) -> Result<EndedTerms, StoreError> {
        let mut others = self.store.look_at_terms(&self.pair).await?;
        others.remove(&self.id);
        let has_rival = others.values().any(|term| term.has_beaten && term.last_alive.elapsed() < silence);
        others.retain(|_, term| term.last_alive.elapsed() >= silence);
        let terms: Vec<i64> = others.keys().copied().collect();
        if terms.is_empty() {
            return Ok(EndedTerms { terms, orphans: Vec::new(), has_rival });
        }
        let select = "SELECT term, checkpoints.id, state FROM terms JOIN checkpoints ON term = terms.id WHERE term = ANY($1) \
            AND NOT EXISTS (SELECT FROM call_records WHERE id = checkpoints.id AND true_as_of >= seen_at) \
            AND NOT EXISTS (SELECT FROM text_records WHERE id = checkpoints.id AND outcome <> 'waiting' \
            AND changed_at > seen_at + interval '2 s')";
        let work = async { Ok(sqlx::query_as(select).bind(&terms).fetch_all(&mut *self.store.lease().await?).await?) };
        let rows: Vec<(i64, String, Vec<u8>)> = self.store.measured("checkpoints", DEADLINE, work).await?;
        let orphan = |(term, id, state)| {
            others.get(&term).map(|term| Orphan { id, state, last_alive: term.last_alive, shift: term.shift() })
        };
        let mut orphans: Vec<Orphan> = rows.into_iter().filter_map(orphan).collect();
        orphans.sort_by_key(|orphan| std::cmp::Reverse(orphan.last_alive));
        Ok(EndedTerms { terms, orphans, has_rival })
    }
}
