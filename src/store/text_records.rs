//! The records of text messages.

use std::collections::HashMap;

use super::{DEADLINE, Found, SCAN_ROWS, Store, StoreError};
use crate::record::TextRecord;

impl TextRecord {
    /// Its place in the order of the records.
    pub fn place(&self) -> String {
        format!("{:016} {}", self.received_at.as_millisecond(), self.id)
    }
}

impl Store {
    /// Takes one record in JSON on each line. The latest version of each stays, so they may be sent again.
    pub(super) async fn insert_text_records(&self, lines: &[&[u8]]) -> Result<(), StoreError> {
        let read = |line: &&[u8]| {
            Some((serde_json::from_slice::<TextRecord>(line).ok()?, String::from_utf8(line.to_vec()).ok()?))
        };
        let mut all: Vec<_> =
            lines.iter().map(read).collect::<Option<_>>().ok_or(StoreError::Invalid("the line is damaged".into()))?;
        all.sort_by_key(|(record, _)| record.changed_at);
        let latest: HashMap<&str, _> = all.iter().map(|(record, json)| (record.id.as_str(), (record, json))).collect();
        let column =
            |field: fn(&TextRecord) -> String| Vec::from_iter(latest.values().map(|(record, _)| field(record)));
        let insert = "INSERT INTO text_records SELECT * FROM unnest($1::text[], $2::text[], $3::text[]::timestamptz[], \
            $4::text[]::timestamptz[], $5::text[], $6::text[], $7::text[]::json[]) \
            ON CONFLICT (id) DO UPDATE SET (changed_at, outcome, names, record) \
            = (excluded.changed_at, excluded.outcome, excluded.names, excluded.record) \
            WHERE excluded.changed_at > text_records.changed_at";
        let query = sqlx::query(insert)
            .bind(column(|it| it.id.clone()))
            .bind(column(TextRecord::place))
            .bind(column(|it| it.received_at.to_string()))
            .bind(column(|it| it.changed_at.to_string()))
            .bind(column(|it| it.outcome.label().into()))
            .bind(column(TextRecord::names))
            .bind(Vec::from_iter(latest.values().map(|(_, json)| json.trim_end())));
        self.measured("records", DEADLINE, async { Ok(query.execute(&mut *self.lease().await?).await.map(drop)?) })
            .await
    }

    /// The newest first, from before that place unless it is empty.
    pub async fn text_records(
        &self,
        search: &str,
        before: &str,
        limit: usize,
    ) -> Result<Found<TextRecord>, StoreError> {
        // The last row that is searched comes too, without its record.
        let select = "SELECT place, CASE WHEN is_match THEN record::text END FROM (SELECT place, record, \
            strpos(names, $1) > 0 AS is_match, row_number() OVER (ORDER BY place DESC) AS nth FROM text_records \
            WHERE place < $2 ORDER BY place DESC LIMIT $3) searched WHERE is_match OR nth = $3 ORDER BY place DESC LIMIT $4";
        let query =
            sqlx::query_as(select).bind(search.to_lowercase()).bind(if before.is_empty() { "~" } else { before });
        let query = query.bind(SCAN_ROWS).bind(limit as i64);
        let rows: Vec<(String, Option<String>)> =
            self.measured("read", DEADLINE, async { Ok(query.fetch_all(&mut *self.lease().await?).await?) }).await?;
        let read = |json: &String| {
            serde_json::from_str(json).map_err(|it| StoreError::Corrupt("a text's record".into(), it.to_string()))
        };
        let items = rows.iter().filter_map(|(_, json)| json.as_ref()).map(read).collect::<Result<_, _>>()?;
        Ok(Found {
            items,
            searched_to: rows.into_iter().next_back().filter(|(_, json)| json.is_none()).map(|(place, _)| place),
        })
    }
}
