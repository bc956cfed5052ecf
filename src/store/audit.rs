//! Who changed what, from what, and when. A change and its entry here are one transaction.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::PgConnection;
use sqlx::types::Json;
use utoipa::ToSchema;

use super::{DEADLINE, Found, SCAN_ROWS, Store, StoreError};

#[derive(Clone)]
pub struct Author {
    /// A token's name, a user of Follow Me, or the gateway.
    pub name: String,
    pub via: &'static str,
    pub address: Option<IpAddr>,
}

/// One entry as it was and as it is, in JSON.
pub(super) struct Edit<'a> {
    pub id: &'a str,
    pub before: Option<String>,
    pub after: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct AuditEntry {
    pub id: String,
    #[schema(value_type = String, format = DateTime)]
    pub at: jiff::Timestamp,
    /// The name of the token, the user of Follow Me, or `gateway`.
    pub actor: String,
    /// `rest`, `import`, `follow_me` or `expiry`.
    pub via: String,
    /// Where the request came from.
    pub address: Option<String>,
    /// `created`, `replaced` or `deleted`; for a call, `released` or `killed`.
    pub action: String,
    pub collection: String,
    /// The ID of what was changed.
    pub entry: String,
    #[schema(value_type = Option<Object>)]
    pub before: Option<Value>,
    #[schema(value_type = Option<Object>)]
    pub after: Option<Value>,
}

impl Author {
    /// Without an `action`, each edit is named by whether it has a before and an after.
    pub(super) async fn sign(
        &self,
        connection: &mut PgConnection,
        collection: &str,
        action: Option<&str>,
        edits: &[Edit<'_>],
    ) -> Result<(), sqlx::Error> {
        let insert = "INSERT INTO audit (actor, via, address, collection, action, entry, before, after) \
            SELECT $1, $2, $3, $4, \
              coalesce($5, CASE WHEN before IS NULL THEN 'created' WHEN after IS NULL THEN 'deleted' ELSE 'replaced' END), \
              entry, before::json, after::json \
            FROM unnest($6::text[], $7::text[], $8::text[]) edit (entry, before, after)";
        sqlx::query(insert)
            .bind(&self.name)
            .bind(self.via)
            .bind(self.address.map(|address| address.to_string()))
            .bind(collection)
            .bind(action)
            .bind(edits.iter().map(|edit| edit.id).collect::<Vec<_>>())
            .bind(edits.iter().map(|edit| edit.before.as_deref()).collect::<Vec<_>>())
            .bind(edits.iter().map(|edit| edit.after.as_deref()).collect::<Vec<_>>())
            .execute(connection)
            .await
            .map(drop)
    }
}

impl Store {
    /// For an act that changes nothing in the database.
    pub async fn audit_call(&self, author: &Author, action: &str, id: &str) -> Result<(), StoreError> {
        self.measured("write", DEADLINE, async {
            let edit = Edit { id, before: None, after: None };
            Ok(author.sign(&mut *self.0.pool.acquire().await?, "calls", Some(action), &[edit]).await?)
        })
        .await
    }

    /// The newest first, from before the ID `before`.
    pub async fn audit(
        &self,
        search: &str,
        before: Option<i64>,
        limit: usize,
    ) -> Result<Found<AuditEntry>, StoreError> {
        let range = "SELECT least($1, max(id) + 1), min(id) FROM audit";
        let select = "SELECT to_jsonb(line) || jsonb_build_object('id', id::text) FROM audit line \
            WHERE id < $1 AND id >= $2 AND strpos(lower(concat_ws(' ', actor, via, collection, entry, before, after)), $3) > 0 \
            ORDER BY id DESC LIMIT $4";
        self.measured("read", DEADLINE, async {
            let (end, oldest): (Option<i64>, Option<i64>) =
                sqlx::query_as(range).bind(before).fetch_one(&self.0.pool).await?;
            let (end, oldest) = (end.unwrap_or(0), oldest.unwrap_or(i64::MAX));
            let start = end.saturating_sub(SCAN_ROWS);
            let query = sqlx::query_scalar(select).bind(end).bind(start).bind(search.to_lowercase()).bind(limit as i64);
            let rows: Vec<Json<AuditEntry>> = query.fetch_all(&self.0.pool).await?;
            let items = rows.into_iter().map(|Json(entry)| entry).collect();
            Ok(Found { items, searched_to: (start > oldest).then(|| start.to_string()) })
        })
        .await
    }
}
