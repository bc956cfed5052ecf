//! Who changed what, from what, and when. A change and its entry here are one transaction.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::PgConnection;
use sqlx::types::Json;
use utoipa::ToSchema;

use super::copy::Rows;
use super::{DEADLINE, Found, SCAN_ROWS, Store, StoreError};

const BATCH_OCTETS: usize = 1 << 20;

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
    /// `created`, `replaced` or `deleted`; for a call, `released` or `killed`; for a loss of entries, `accepted`; for
    /// a GMK, `imported` or `revoked`.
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
        edits: impl IntoIterator<Item = Edit<'_>, IntoIter: Send>,
    ) -> Result<(), sqlx::Error> {
        let (address, mut edits) = (self.address.map(|address| address.to_string()), edits.into_iter().peekable());
        while edits.peek().is_some() {
            let mut rows = Rows::default();
            while let Some(Edit { id, before, after }) = edits.next_if(|_| rows.octets() < BATCH_OCTETS) {
                let action = action.or(match (&before, &after) {
                    (None, _) => Some("created"),
                    (_, None) => Some("deleted"),
                    _ => Some("replaced"),
                });
                let (name, via, address) = (Some(self.name.as_str()), Some(self.via), address.as_deref());
                rows.push([
                    name,
                    via,
                    address,
                    action,
                    Some(collection),
                    Some(id),
                    before.as_deref(),
                    after.as_deref(),
                ]);
            }
            rows.copy_into("audit (actor, via, address, action, collection, entry, before, after)", connection).await?;
        }
        Ok(())
    }
}

impl Store {
    /// For an act that changes nothing in the database.
    pub async fn audit_act(&self, author: &Author, collection: &str, action: &str, id: &str) -> Result<(), StoreError> {
        self.measured("write", DEADLINE, async {
            let edit = Edit { id, before: None, after: None };
            Ok(author.sign(&mut *self.lease().await?, collection, Some(action), [edit]).await?)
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
            WHERE id < $1 AND id >= $2 AND strpos(lower(concat_ws(' ', actor, via, address, action, collection, entry, before, after)), $3) > 0 \
            ORDER BY id DESC LIMIT $4";
        self.measured("read", DEADLINE, async {
            let (end, oldest): (Option<i64>, Option<i64>) =
                sqlx::query_as(range).bind(before).fetch_one(&mut *self.lease().await?).await?;
            let (end, oldest) = (end.unwrap_or(0), oldest.unwrap_or(i64::MAX));
            let start = end.saturating_sub(SCAN_ROWS);
            let query = sqlx::query_scalar(select).bind(end).bind(start).bind(search.to_lowercase()).bind(limit as i64);
            let rows: Vec<Json<AuditEntry>> = query.fetch_all(&mut *self.lease().await?).await?;
            let items = rows.into_iter().map(|Json(entry)| entry).collect();
            Ok(Found { items, searched_to: (start > oldest).then(|| start.to_string()) })
        })
        .await
    }
}
