//! Writes name the columns that this release knows. Those of a later one keep their values, or get their defaults.

use serde::Serialize;
use sqlx::{AssertSqlSafe, PgConnection};

use super::collection::Collection;
use super::error::StoreError;

/// The fields of one of our own types, so they are safe in a statement.
pub struct Columns(Vec<String>);

#[derive(Serialize)]
struct Stamped<'a, T> {
    id: &'a str,
    version: i64,
    #[serde(flatten)]
    entry: &'a T,
}

impl Columns {
    pub fn of(row: &impl Serialize) -> Self {
        let row = serde_json::to_value(row).unwrap_or_default();
        Self(row.as_object().into_iter().flatten().map(|(name, _)| name.clone()).collect())
    }

    pub fn list(&self) -> String {
        self.0.join(", ")
    }

    fn assignments(&self) -> String {
        let assignment = |name: &String| match name.as_str() {
            "permissions" => "permissions = stored.permissions || excluded.permissions".to_owned(),
            name => format!("{name} = excluded.{name}"),
        };
        self.0.iter().filter(|name| *name != "id").map(assignment).collect::<Vec<_>>().join(", ")
    }

    /// Inserting is quicker if none of the `entries` is stored yet.
    pub async fn write<T: Collection>(
        connection: &mut PgConnection,
        entries: &[(&str, &T)],
        version: i64,
        may_be_stored: bool,
    ) -> Result<(), StoreError> {
        let rows: Vec<_> = entries.iter().map(|&(id, entry)| Stamped { id, version, entry }).collect();
        let Some(mut columns) = rows.first().map(Self::of) else { return Ok(()) };
        columns.0.retain(|name| !T::OPTIONAL.contains(&name.as_str()));
        columns.0.extend(T::OPTIONAL.iter().copied().map(str::to_owned));
        let (table, list) = (T::NAME, columns.list());
        let mut insert = format!(
            "INSERT INTO {table} AS stored ({list}) SELECT {list} FROM json_populate_recordset(NULL::{table}, $1::text::json)"
        );
        if may_be_stored {
            insert += &format!(" ON CONFLICT (id) DO UPDATE SET {}", columns.assignments());
        }
        let rows = serde_json::to_string(&rows).map_err(|error| StoreError::Invalid(error.to_string()))?;
        Ok(sqlx::query(AssertSqlSafe(insert)).bind(rows).execute(connection).await.map(drop)?)
    }
}
