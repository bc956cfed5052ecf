//! The confirmations of high-priority calls, which are evidence after an incident.

use serde::{Deserialize, Serialize};
use sqlx::types::Json;
use utoipa::ToSchema;

use super::columns::Columns;
use super::{DEADLINE, Store, StoreError};
use crate::iwf::Confirmation;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Recorded {
    pub id: String,
    #[schema(format = DateTime)]
    pub received_at: String,
    #[serde(flatten)]
    pub confirmation: Confirmation,
}

impl Store {
    pub async fn record_confirmation(&self, confirmation: &Confirmation) -> Result<(), StoreError> {
        let columns = Columns::of(confirmation).list();
        let insert = format!(
            "INSERT INTO confirmations ({columns}) SELECT {columns} FROM jsonb_populate_record(NULL::confirmations, $1)"
        );
        let query = sqlx::query(sqlx::AssertSqlSafe(insert)).bind(Json(confirmation));
        self.measured("write", DEADLINE, async { Ok(query.execute(&mut *self.lease().await?).await.map(drop)?) }).await
    }

    /// The newest first, from before the ID `before`.
    pub async fn confirmations(
        &self,
        search: &str,
        before: Option<i64>,
        limit: usize,
    ) -> Result<Vec<Recorded>, StoreError> {
        let select = "SELECT to_jsonb(entry) || jsonb_build_object('id', id::text) FROM confirmations entry \
            WHERE id < $1 AND strpos(concat_ws(' ', calling_line, functional_number, group_call_reference), $2) > 0 \
            ORDER BY id DESC LIMIT $3";
        let query = sqlx::query_scalar(select).bind(before.unwrap_or(i64::MAX)).bind(search).bind(limit as i64);
        let rows: Vec<Json<Recorded>> =
            self.measured("read", DEADLINE, async { Ok(query.fetch_all(&mut *self.lease().await?).await?) }).await?;
        Ok(rows.into_iter().map(|Json(recorded)| recorded).collect())
    }
}
