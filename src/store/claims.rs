//! Inserts many entries, each with the names that no other may have.

use std::collections::HashMap;

use sqlx::{AssertSqlSafe, PgConnection};

use super::StoreError;
use super::bulk::{Conflicts, Written};
use super::collection::Collection;
use super::copy::Rows;
use super::write::{claimed_names, conflict, wanted_names};
use crate::directory::Directory;

#[derive(serde::Serialize)]
struct Stamped<'a, T> {
    id: &'a str,
    version: i64,
    #[serde(flatten)]
    entry: &'a T,
}

pub struct Claims<'a> {
    /// As it was before the batch.
    directory: &'a Directory,
    /// What the batch has claimed so far, and for which ID.
    taken: HashMap<String, &'a str>,
}

impl<'a> Claims<'a> {
    pub fn new(directory: &'a Directory) -> Self {
        Self { directory, taken: HashMap::new() }
    }

    /// Most entries of a large file are new, and the snapshot can tell that more cheaply than an index.
    fn may_clash<T: Collection>(&self, Written { id, entry, .. }: &Written<T>) -> bool {
        !entry.other_claims().is_empty() || id.parse().is_ok_and(|id| self.directory.lists(&id, entry.numbers()))
    }

    pub async fn insert<T: Collection>(
        &mut self,
        connection: &mut PgConnection,
        entries: &'a [Written<T>],
        version: i64,
    ) -> Result<Conflicts, StoreError> {
        let wanted: Vec<Vec<String>> =
            entries.iter().map(|it| wanted_names(&self.directory.plan, &it.id, &it.entry)).collect();
        let doubtful = entries.iter().zip(&wanted).filter(|(written, _)| self.may_clash(written));
        let doubtful: Vec<&str> = doubtful.flat_map(|(_, names)| names).map(String::as_str).collect();
        // A lateral look-up uses the index, whatever the planner believes of a table that is being filled.
        let find = sqlx::query_as(
            "SELECT name, collection, id FROM unnest($1::text[]) wanted, \
             LATERAL (SELECT * FROM claims WHERE name = wanted COLLATE \"C\" LIMIT 1) claim",
        );
        let stored: Vec<(String, String, String)> =
            find.bind(doubtful).persistent(false).fetch_all(&mut *connection).await?;
        let stored: HashMap<&str, (&str, &str)> =
            stored.iter().map(|(name, collection, id)| (name.as_str(), (collection.as_str(), id.as_str()))).collect();

        let (mut conflicts, mut rows, mut claims) = (Vec::new(), Vec::new(), Rows::default());
        for (place, (Written { id, entry, .. }, wanted)) in entries.iter().zip(wanted).enumerate() {
            let owner =
                |name: &String| stored.get(name.as_str()).copied().or_else(|| Some((T::NAME, *self.taken.get(name)?)));
            if let Some((name, (collection, owner))) = wanted.iter().find_map(|name| Some((name, owner(name)?))) {
                conflicts.push((place, conflict::<T>(id, name, collection, owner)));
                continue;
            }
            for name in claimed_names(id, entry) {
                claims.push([Some(name.as_str()), Some(T::NAME), Some(id)]);
                self.taken.insert(name, id);
            }
            rows.push(Stamped { id, version, entry });
        }
        let insert =
            format!("INSERT INTO {0} SELECT * FROM json_populate_recordset(NULL::{0}, $1::text::json)", T::NAME);
        let rows = serde_json::to_string(&rows).map_err(|error| StoreError::Invalid(error.to_string()))?;
        sqlx::query(AssertSqlSafe(insert)).bind(rows).execute(&mut *connection).await?;
        claims.copy_into("claims", connection).await?;
        Ok(conflicts)
    }
}
