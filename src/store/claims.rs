//! Inserts many entries, each with the names that no other may have.

use std::collections::HashMap;

use sqlx::PgConnection;

use super::StoreError;
use super::collection::{Collection, noun};
use super::columns::Columns;
use super::copy::Rows;
use crate::directory::{DialPlan, Directory};
use crate::iwf::McpttId;

pub struct Written<T> {
    pub id: String,
    pub before: Option<Box<T>>,
    pub entry: T,
}

/// Problems, each with its place in the batch.
pub type Conflicts = Vec<(usize, String)>;

pub struct Claims<'a> {
    /// As it was before the batch.
    directory: &'a Directory,
    /// What the batch has claimed so far, and for which ID.
    taken: HashMap<String, &'a str>,
}

impl<'a> Claims<'a> {
    /// Most `entries` claim an ID and one number.
    pub fn new(directory: &'a Directory, entries: usize) -> Self {
        Self { directory, taken: HashMap::with_capacity(2 * entries) }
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
            rows.push((id.as_str(), entry));
        }
        Columns::write(connection, &rows, version, entries.iter().any(|it| it.before.is_some())).await?;
        claims.copy_into("claims (name, collection, id)", connection).await?;
        Ok(conflicts)
    }
}

pub(super) fn claimed_names<T: Collection>(id: &str, entry: &T) -> Vec<String> {
    let mut names: Vec<String> = entry.numbers().iter().map(ToString::to_string).chain(entry.other_claims()).collect();
    // With and without its parameter it is one ID.
    names.extend((!names.is_empty()).then(|| McpttId::split_parameters(id).0.to_owned()));
    names
}

/// The names that must be free: those that the entry claims, and its numbers' other forms.
pub(super) fn wanted_names<T: Collection>(plan: &DialPlan, id: &str, entry: &T) -> Vec<String> {
    let others = claimed_names(id, entry).into_iter().skip(entry.numbers().len());
    entry.numbers().iter().flat_map(|number| plan.spellings(number)).chain(others).collect()
}

pub(super) fn conflict<T: Collection>(id: &str, name: &str, collection: &str, owner: &str) -> String {
    if name == McpttId::split_parameters(id).0 && collection == T::NAME {
        return format!("{id} is the same as {owner}, which is listed; change that entry, or delete it first");
    }
    if name == McpttId::split_parameters(id).0 {
        return format!("{id} is in use among the {collection}, and cannot be among the {} too", T::NAME);
    }
    let kind = if name.contains(' ') { "" } else { "number " };
    format!("{} {id} claims the {kind}{name}, which {} {owner} has", T::NOUN, noun(collection))
}
