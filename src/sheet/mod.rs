//! The directory as spreadsheets: CSV and xlsx in, CSV out. Call records go out too.

mod cell;
mod columns;
mod file;
mod number_format;
mod records;
mod rows;
mod workbook;

use serde::Serialize;
use serde_json::{Map, Value};
use utoipa::ToSchema;

use crate::directory::DialPlan;
use columns::Form;
pub use columns::{Column, Table, Tabular};
pub use file::Reading;
pub use records::write_records;
pub use rows::is_invisible;

const MAX_ROWS: usize = 1_000_000;
/// Further mistakes are counted, and not described.
const MAX_MISTAKES: usize = 100;
/// A header this close to a column's name is a slip, and not a column of the user's own.
const MISSPELT: f64 = 0.75;

#[derive(Debug, PartialEq, Serialize, ToSchema)]
pub struct Mistake {
    /// As the spreadsheet numbers it, from 1.
    pub row: Option<usize>,
    pub column: Option<String>,
    pub problem: String,
}

#[derive(Debug, Default)]
pub struct Mistakes {
    pub listed: Vec<Mistake>,
    pub count: usize,
}

impl Mistakes {
    pub fn add(&mut self, row: Option<usize>, column: Option<&str>, problem: impl Into<String>) {
        self.count += 1;
        if self.listed.len() < MAX_MISTAKES {
            self.listed.push(Mistake { row, column: column.map(str::to_owned), problem: problem.into() });
        }
    }

    pub fn or<T>(self, value: T) -> Result<T, Self> {
        if self.count == 0 { Ok(value) } else { Err(self) }
    }
}

/// What one row says of an entry. A field whose column the file lacks is left as it is.
pub struct Row {
    pub number: usize,
    pub id: String,
    /// `None` for an empty cell, which stands for the default.
    cells: Vec<(&'static Column, Option<Value>)>,
}

impl Row {
    /// The entry that this row makes of `existing`.
    pub fn apply<T: Tabular>(self, existing: Option<&T>) -> Result<T, (Option<String>, String)> {
        let mut entry = existing.and_then(|entry| serde_json::to_value(entry).ok()).unwrap_or(Map::new().into());
        for (column, value) in self.cells {
            let fields = if let Some(parent) = column.parent { &mut entry[parent] } else { &mut entry };
            match value {
                Some(value) => fields[column.name] = value,
                None if fields.is_null() => *fields = Map::new().into(),
                None => drop(fields.as_object_mut().map(|fields| fields.remove(column.name))),
            }
        }
        serde_path_to_error::deserialize(entry).map_err(|error| {
            let path = error.path().to_string();
            let column = path.split(['.', '[']).find(|name| T::COLUMNS.iter().any(|column| column.name == *name));
            (column.map(str::to_owned), error.into_inner().to_string())
        })
    }
}

/// Nothing comes of missing a name or a note, and many words are close to those two.
fn is_close(name: &str, column: &Column) -> bool {
    column.form != columns::Form::Prose
        && strsim::normalized_damerau_levenshtein(name, &columns::normalise(column.name)) >= MISSPELT
}

/// The column of each place in a row, from the header.
fn read_header<T: Tabular>(number: usize, names: &[String], mistakes: &mut Mistakes) -> Vec<Option<&'static Column>> {
    let mut columns: Vec<Option<&Column>> = Vec::new();
    for given in names {
        let (name, found) = (columns::normalise(given), columns::find::<T>(given));
        if found.is_some_and(|found| columns.iter().flatten().any(|known| known.name == found.name)) {
            mistakes.add(Some(number), Some(given), "this column is given twice");
        } else if found.is_none()
            && let Some(meant) = T::COLUMNS.iter().find(|column| is_close(&name, column))
        {
            mistakes.add(
                Some(number),
                Some(given),
                format!("unknown column; did you mean {}? If not, rename it", meant.name),
            );
        }
        columns.push(found);
    }
    columns
}

/// Hands each sound row to `take`, and notes what is wrong with the others. Also gives the headers
/// of the columns that were passed over, and how the file was read.
pub fn read<T: Tabular>(
    bytes: &[u8],
    plan: &DialPlan,
    mut take: impl FnMut(Row, &mut Mistakes),
) -> (Mistakes, Vec<String>, Reading) {
    let required: Vec<&str> = T::COLUMNS.iter().filter(|column| column.is_required).map(|column| column.name).collect();
    let is_header = |cells: &[String]| {
        required
            .iter()
            .all(|name| cells.iter().any(|cell| columns::find::<T>(cell).is_some_and(|column| column.name == *name)))
    };
    let (mut mistakes, mut header, mut rows) = (Mistakes::default(), None::<(Vec<String>, Vec<_>)>, 0);
    let outcome = file::rows(bytes, &is_header, &mut |number, cells| {
        let Some((names, columns)) = &header else {
            header = Some((cells.to_vec(), read_header::<T>(number, cells, &mut mistakes)));
            return Ok(());
        };
        rows += 1;
        if rows > MAX_ROWS {
            return Err(format!("has more than {MAX_ROWS} rows"));
        }
        let before = mistakes.count;
        let is_stray =
            |(place, cell): (usize, &String)| !cell.is_empty() && names.get(place).is_none_or(String::is_empty);
        if cells.iter().enumerate().any(is_stray) {
            mistakes.add(Some(number), None, "a cell stands under no column; is a separator missing or too many?");
        }
        let mut row = Row { number, id: String::new(), cells: Vec::new() };
        for (place, column) in columns.iter().enumerate().filter_map(|(place, column)| Some((place, (*column)?))) {
            match cell::read(column, cells.get(place).map_or("", String::as_str), plan) {
                Ok(Some(Value::String(id))) if column.name == T::COLUMNS[0].name => row.id = id,
                Ok(value) => row.cells.push((column, value)),
                Err(problem) => mistakes.add(Some(number), Some(column.name), problem),
            }
        }
        if mistakes.count == before {
            take(row, &mut mistakes);
        }
        Ok(())
    });
    match &outcome {
        Err(problem) => mistakes.add(None, None, format!("the file {problem}")),
        Ok(_) if header.is_none() => {
            mistakes.add(None, None, format!("no row near the top has the columns {}", required.join(", ")));
        }
        Ok(_) => {}
    }
    let columns = header.into_iter().flat_map(|(names, columns)| names.into_iter().zip(columns));
    let ignored = columns.filter(|(name, column)| column.is_none() && !name.is_empty()).map(|(name, _)| name).collect();
    (mistakes, ignored, outcome.unwrap_or_default())
}

/// Each column's name and text, the ID apart.
pub fn cells<T: Tabular>(entry: &T) -> impl Iterator<Item = (&'static str, String)> {
    let entry = serde_json::to_value(entry).unwrap_or_default();
    T::COLUMNS[1..].iter().map(move |column| {
        (column.name, cell::write(column, &column.parent.map_or(&entry, |parent| &entry[parent])[column.name]))
    })
}

pub fn write<T: Tabular>(entries: impl IntoIterator<Item = (String, T)>) -> Vec<u8> {
    let header = T::COLUMNS.iter().map(|column| column.name.to_owned()).collect();
    let row = |(id, entry): (String, T)| {
        let protect = |(column, text): (&Column, String)| match column.form {
            Form::Prose => cell::protect_prose(text),
            _ => cell::protect(text),
        };
        T::COLUMNS.iter().zip(std::iter::once(id).chain(cells(&entry).map(|(_, text)| text))).map(protect).collect()
    };
    to_csv(std::iter::once(header).chain(entries.into_iter().map(row)))
}

fn to_csv(rows: impl Iterator<Item = Vec<String>>) -> Vec<u8> {
    const SOUND: &str = "the rows are of one length, and a Vec takes any amount";
    let mut writer = csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer(Vec::new());
    rows.for_each(|row| writer.write_record(row).expect(SOUND));
    writer.into_inner().expect(SOUND)
}

#[cfg(test)]
mod tests;
