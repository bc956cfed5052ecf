//! Deletes what has been kept for long enough, a little at a time.

use std::time::Duration;

use sqlx::AssertSqlSafe;

use super::{DEADLINE, Store, StoreError};

const INTERVAL: Duration = Duration::from_secs(600);
const BATCH: u64 = 5000;

/// In days; `None` keeps for ever.
#[derive(Clone, Copy)]
pub struct Retention {
    pub records: Option<u32>,
    pub traces: Option<u32>,
    pub audit: Option<u32>,
}

impl Store {
    /// Runs until it is dropped.
    pub async fn enforce(self, Retention { records, traces, audit }: Retention) {
        // Each table with its time, and an indexed column in whose order that time rises.
        let tables = [
            ("call_records", "started_at", "started_at", records),
            ("call_traces", "started_at", "started_at", [records, traces].into_iter().flatten().min()),
            ("text_records", "received_at", "place", records),
            ("confirmations", "received_at", "id", records),
            ("audit", "at", "id", audit),
        ];
        while !self.is_connected() {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        loop {
            for (table, time, order, days) in tables {
                let Some(days) = days else { continue };
                // A failure has been logged and counted, and the next round tries again.
                while self.delete_oldest(table, time, order, days).await.is_ok_and(|deleted| deleted == BATCH) {}
            }
            tokio::time::sleep(INTERVAL).await;
        }
    }

    async fn delete_oldest(&self, table: &str, time: &str, order: &str, days: u32) -> Result<u64, StoreError> {
        let delete = format!(
            "DELETE FROM {table} WHERE ctid = ANY(ARRAY(SELECT ctid FROM {table} ORDER BY {order} LIMIT {BATCH})) \
             AND {time} < now() - make_interval(days => $1)"
        );
        let query = sqlx::query(AssertSqlSafe(delete)).bind(days.cast_signed());
        self.measured("retention", DEADLINE, async {
            Ok(query.execute(&mut *self.lease().await?).await?.rows_affected())
        })
        .await
    }
}
