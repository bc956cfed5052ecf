//! The rows of a CSV or xlsx file, from its header on.

use std::io::Cursor;

use calamine::{DataRef, Reader, Xlsx};

/// How far down the header may stand, below titles and empty rows.
const HEADER_WITHIN: usize = 20;
const MAX_COLUMNS: usize = 256;
const MAX_UNPACKED_OCTETS: u128 = 1 << 30;
/// A spreadsheet keeps 15 digits of a number, and turns the rest into zeros.
const FIRST_INEXACT: f64 = 1e15;

type IsHeader<'a> = &'a dyn Fn(&[String]) -> bool;
type Take<'a> = &'a mut dyn FnMut(usize, &[String]) -> Result<(), String>;

/// Gives `take` the header and each later row that is not empty, with its number. An error
/// completes "the file ...".
pub fn rows(bytes: &[u8], is_header: IsHeader<'_>, take: Take<'_>) -> Result<(), String> {
    match bytes {
        [b'P', b'K', 3, 4, ..] => workbook(bytes, is_header, take),
        [0xD0, 0xCF, 0x11, 0xE0, ..] => {
            Err("is an old or encrypted Excel workbook; save it as plain xlsx or as CSV".into())
        }
        _ => delimited(&crate::text::decode(bytes)?, is_header, take),
    }
}

fn trimmed(text: &str) -> String {
    text.trim_matches(|letter: char| letter.is_whitespace() || matches!(letter, '\u{200B}' | '\u{FEFF}')).to_owned()
}

/// Passes over what stands above the header. Gives whether there was one.
fn from_header(
    rows: impl Iterator<Item = Result<(usize, Vec<String>), String>>,
    is_header: IsHeader<'_>,
    take: Take<'_>,
) -> Result<bool, String> {
    let mut is_found = false;
    for (index, row) in rows.enumerate() {
        let (number, cells) = row?;
        is_found = is_found || is_header(&cells);
        if is_found && cells.iter().any(|cell| !cell.is_empty()) {
            take(number, &cells)?;
        } else if !is_found && index >= HEADER_WITHIN {
            break;
        }
    }
    Ok(is_found)
}

fn delimited(text: &str, is_header: IsHeader<'_>, take: Take<'_>) -> Result<(), String> {
    for delimiter in *b",;\t|" {
        let mut reader = csv::ReaderBuilder::new()
            .delimiter(delimiter)
            .has_headers(false)
            .flexible(true)
            .from_reader(text.as_bytes());
        let mut number = 0;
        let rows = reader.records().map(|record| {
            let record = record.map_err(|error| format!("cannot be read: {error}"))?;
            // The reader passes over empty lines, which are rows all the same.
            let start = record.position().map_or(0, |position| position.byte() as usize);
            number += 1 + text.bytes().skip(start).take_while(|byte| *byte == b'\n').count();
            Ok((number, record.iter().take(MAX_COLUMNS).map(trimmed).collect()))
        });
        if from_header(rows, is_header, take)? {
            break;
        }
    }
    Ok(())
}

fn cell_text(value: &DataRef<'_>) -> String {
    match value {
        DataRef::Empty => String::new(),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => trimmed(text),
        DataRef::SharedString(text) => trimmed(text),
        DataRef::Bool(flag) => flag.to_string(),
        DataRef::Int(number) => number.to_string(),
        DataRef::Float(number) if number.abs() < FIRST_INEXACT => number.to_string(),
        DataRef::Float(number) => format!("{number:E}"),
        DataRef::DateTime(_) => "(a date)".into(),
        DataRef::Error(error) => error.to_string(),
    }
}

/// Reads the first sheet that has the header.
fn workbook(bytes: &[u8], is_header: IsHeader<'_>, take: Take<'_>) -> Result<(), String> {
    let unreadable = |error: &dyn std::fmt::Display| format!("is not a readable xlsx workbook: {error}");
    let archive = zip::ZipArchive::new(Cursor::new(bytes)).map_err(|error| unreadable(&error))?;
    if archive.decompressed_size().is_some_and(|octets| octets > MAX_UNPACKED_OCTETS) {
        return Err("unpacks to more than 1 GiB".into());
    }
    let mut book = Xlsx::new(Cursor::new(bytes)).map_err(|error| unreadable(&error))?;
    for name in book.sheet_names() {
        let Ok(mut reader) = book.worksheet_cells_reader(&name) else { continue };
        let mut cells = std::iter::from_fn(|| reader.next_cell().transpose()).peekable();
        let rows = std::iter::from_fn(|| {
            let (number, mut row) = (cells.peek()?.as_ref().map_or(0, |cell| cell.get_position().0), Vec::new());
            while let Some(cell) =
                cells.next_if(|cell| cell.as_ref().map_or(true, |cell| cell.get_position().0 == number))
            {
                let (place, text) = match cell {
                    Ok(cell) => (cell.get_position().1 as usize, cell_text(cell.get_value())),
                    Err(error) => return Some(Err(unreadable(&error))),
                };
                if place < MAX_COLUMNS {
                    row.resize(row.len().max(place + 1), String::new());
                    row[place] = text;
                }
            }
            Some(Ok((number as usize + 1, row)))
        });
        if from_header(rows, is_header, take)? {
            break;
        }
    }
    Ok(())
}
