//! The calls that have failed of late, by their cause.

use serde::{Deserialize, Serialize};
use sqlx::types::Json;
use utoipa::ToSchema;

use super::{DEADLINE, Store, StoreError};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Failure {
    outcome: String,
    calls: u64,
    /// Of these calls.
    emergencies: u64,
    /// The ID of the newest, when it started, and its cause in words.
    last_id: String,
    #[schema(value_type = String, format = DateTime)]
    last_at: jiff::Timestamp,
    last_explanation: String,
}

impl Store {
    pub async fn failures(&self) -> Result<Vec<Failure>, StoreError> {
        let select = "WITH recent AS (SELECT started_at, id, outcome, emergency FROM call_records \
                WHERE started_at > now() - interval '24 hours' ORDER BY started_at DESC LIMIT 10000), \
            counted AS (SELECT outcome, count(*) AS calls, count(*) FILTER (WHERE emergency) AS emergencies, \
                (array_agg(id ORDER BY started_at DESC))[1] AS last_id, max(started_at) AS last_at \
                FROM recent WHERE outcome NOT IN ('answered', 'cancelled') GROUP BY outcome) \
            SELECT to_jsonb(counted) || jsonb_build_object('last_explanation', record ->> 'explanation') \
            FROM counted JOIN call_records ON id = last_id ORDER BY calls DESC, last_at DESC";
        let work = async { Ok(sqlx::query_scalar(select).fetch_all(&mut *self.lease().await?).await?) };
        let rows: Vec<Json<Failure>> = self.measured("read", DEADLINE, work).await?;
        Ok(rows.into_iter().map(|Json(failure)| failure).collect())
    }
}
