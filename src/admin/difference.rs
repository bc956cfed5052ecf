//! What a file would change in a collection.

use std::collections::HashMap;

use serde::Serialize;
use utoipa::ToSchema;

use super::entries::check_system_names;
use crate::directory::{Change, Directory};
use crate::routing::readiness::Finding;
use crate::sheet::{self, Mistakes, Row, Tabular};
use crate::store::{Batch, Collection, Written};

/// Further changes are counted, and not described.
const MAX_LISTED: usize = 1000;

#[derive(Default, Serialize, ToSchema)]
pub struct Difference {
    pub dry_run: bool,
    pub added: usize,
    pub changed: usize,
    pub removed: usize,
    pub unchanged: usize,
    /// The headers of the columns that mean nothing to the gateway.
    pub ignored_columns: Vec<String>,
    /// Of a workbook: the one that was read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sheet: Option<String>,
    /// Of a file that is not Unicode: what it was taken for. Look at the letters in its names.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encoding: Option<&'static str>,
    /// Why the calls of the file's groups might not work. They are imported all the same.
    pub warnings: Vec<Finding>,
    /// The first 1,000.
    pub changes: Vec<EntryChange>,
}

#[derive(Serialize, ToSchema)]
pub struct EntryChange {
    /// `added`, `changed` or `removed`.
    action: &'static str,
    id: String,
    row: Option<usize>,
    cells: Vec<CellChange>,
}

#[derive(Serialize, ToSchema)]
pub struct CellChange {
    column: &'static str,
    from: String,
    to: String,
}

pub struct Plan<T> {
    pub batch: Batch<T>,
    /// The row of each entry that is to be written.
    pub rows: Vec<usize>,
    pub difference: Difference,
    /// The file's groups and rules for groups, changed or not.
    pub groups: Vec<Change>,
    /// The entries that no row has named yet, and the row of each that one has.
    existing: HashMap<String, T>,
    seen: HashMap<String, usize>,
}

impl<T: Collection + Tabular + PartialEq> Plan<T> {
    pub fn new(version: i64, existing: Vec<(String, T)>) -> Self {
        let batch = Batch { version, written: Vec::new(), removed: Vec::new() };
        Self {
            batch,
            rows: Vec::new(),
            groups: Vec::new(),
            difference: Difference::default(),
            existing: existing.into_iter().collect(),
            seen: HashMap::new(),
        }
    }

    pub fn take(&mut self, row: Row, directory: &Directory, systems: &[String], mistakes: &mut Mistakes) {
        let (number, id_column) = (row.number, Some(T::COLUMNS[0].name));
        let id = match row.id.parse::<T::Id>() {
            Ok(id) => id.to_string(),
            Err(problem) => return mistakes.add(Some(number), id_column, problem),
        };
        if let Some(earlier) = self.seen.insert(id.clone(), number) {
            return mistakes.add(Some(number), id_column, format!("{id} is in row {earlier} too"));
        }
        let old = self.existing.remove(&id);
        let new = row.apply(old.as_ref()).and_then(|entry| {
            let checked = entry.check(&directory.plan).and_then(|()| entry.check_against(directory));
            // Each of these problems starts with the name of its field.
            checked.and_then(|()| check_system_names(&entry, systems)).map(|()| entry).map_err(|problem| match problem
                .split_once(": ")
            {
                Some((column, problem)) => (Some(column.to_owned()), problem.to_owned()),
                None => (None, problem),
            })
        });
        let group = new.as_ref().ok().filter(|entry| entry.is_for_groups());
        self.groups.extend(group.and_then(|entry| Some(T::change(id.parse().ok()?, Some(entry.clone())))));
        match new {
            Err((column, problem)) => mistakes.add(Some(number), column.as_deref(), problem),
            Ok(new) if old.as_ref() == Some(&new) => self.difference.unchanged += 1,
            Ok(new) => {
                self.describe(&id, Some(number), old.as_ref(), Some(&new));
                self.batch.written.push(Written { id, before: old.map(Box::new), entry: new });
                self.rows.push(number);
            }
        }
    }

    /// Removes the entries that no row has named.
    pub fn prune(&mut self, mistakes: &mut Mistakes) {
        if self.seen.is_empty() && !self.existing.is_empty() {
            return mistakes.add(None, None, "the file has no rows, so pruning would delete every entry");
        }
        let mut left: Vec<(String, T)> = self.existing.drain().filter(|(_, entry)| !entry.is_temporary()).collect();
        left.sort_by(|(one, _), (other, _)| one.cmp(other));
        for (id, old) in left {
            self.describe(&id, None, Some(&old), None);
            self.batch.removed.push((id, old));
        }
    }

    fn describe(&mut self, id: &str, row: Option<usize>, old: Option<&T>, new: Option<&T>) {
        let difference = &mut self.difference;
        let (action, count) = match (old, new) {
            (None, _) => ("added", &mut difference.added),
            (_, None) => ("removed", &mut difference.removed),
            _ => ("changed", &mut difference.changed),
        };
        *count += 1;
        if difference.changes.len() < MAX_LISTED {
            let [mut old, mut new] =
                [old, new].map(|entry| entry.into_iter().flat_map(sheet::cells).map(|(_, text)| text));
            let cells = T::COLUMNS[1..].iter().map(|column| CellChange {
                column: column.name,
                from: old.next().unwrap_or_default(),
                to: new.next().unwrap_or_default(),
            });
            difference.changes.push(EntryChange {
                action,
                id: id.to_owned(),
                row,
                cells: cells.filter(|cell| cell.from != cell.to).collect(),
            });
        }
    }
}
