//! The rows of a CSV or xlsx file, from its header on.

use std::io::{Cursor, Read};

use calamine::{DataRef, Reader, Xlsx, XlsxCellFormula, XlsxError};

/// How far down the header may stand, below titles and empty rows.
const HEADER_WITHIN: usize = 20;
const MAX_COLUMNS: usize = 256;
const MAX_UNPACKED_OCTETS: u64 = 1 << 30;
/// Twice the longest list of members.
const MAX_CELL_OCTETS: usize = 512 << 10;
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

fn trimmed(text: &str) -> Result<String, String> {
    if text.len() > MAX_CELL_OCTETS {
        return Err("has a cell of more than 512 KiB; is a quote not closed?".into());
    }
    Ok(text.trim_matches(|letter: char| letter.is_whitespace() || matches!(letter, '\u{200B}' | '\u{FEFF}')).to_owned())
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
            Ok((number, record.iter().take(MAX_COLUMNS).map(trimmed).collect::<Result<_, _>>()?))
        });
        let (mut width, mut short_row) = (None, None);
        let mut check = |number: usize, cells: &[String]| {
            let width = *width.get_or_insert(cells.len());
            let is_a_row = |line: &str| line.matches(char::from(delimiter)).count() + 1 >= width;
            if cells.iter().any(|cell| cell.lines().skip(1).any(is_a_row)) {
                return Err(format!("has a quote in row {number} that is not closed, and takes in the rows below"));
            }
            short_row = (cells.len() < width).then_some(number);
            take(number, cells)
        };
        if from_header(rows, is_header, &mut check)? {
            let cut = short_row.filter(|_| !text.ends_with('\n'));
            return cut.map_or(Ok(()), |number| Err(format!("ends in the middle of row {number}")));
        }
    }
    Ok(())
}

fn cell_text(value: &DataRef<'_>) -> Result<String, String> {
    Ok(match value {
        DataRef::Empty => String::new(),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => trimmed(text)?,
        DataRef::SharedString(text) => trimmed(text)?,
        DataRef::Bool(flag) => flag.to_string(),
        DataRef::Int(number) => number.to_string(),
        DataRef::Float(number) if number.abs() < FIRST_INEXACT => number.to_string(),
        DataRef::Float(number) => format!("{number:E}"),
        DataRef::DateTime(_) => "(a date)".into(),
        DataRef::Error(error) => error.to_string(),
    })
}

fn unreadable(error: impl std::fmt::Display) -> String {
    format!("is not a readable xlsx workbook: {error}")
}

/// By unpacking it, as the sizes that it states may be absent or false.
fn check_size(bytes: &[u8]) -> Result<(), String> {
    let (mut archive, mut left) = (zip::ZipArchive::new(Cursor::new(bytes)).map_err(unreadable)?, MAX_UNPACKED_OCTETS);
    for index in 0..archive.len() {
        let mut entry = archive.by_index(index).map_err(unreadable)?.take(left + 1);
        let size = std::io::copy(&mut entry, &mut std::io::sink()).map_err(unreadable)?;
        left = left.checked_sub(size).ok_or("unpacks to more than 1 GiB")?;
    }
    Ok(())
}

/// Reads the first sheet that has the header.
fn workbook(bytes: &[u8], is_header: IsHeader<'_>, take: Take<'_>) -> Result<(), String> {
    check_size(bytes)?;
    let mut book = Xlsx::new(Cursor::new(bytes)).map_err(unreadable)?;
    for name in book.sheet_names() {
        let merged = book.merge_cells_by_sheet_name(&name).unwrap_or_default();
        let Ok(mut reader) = book.worksheet_cells_reader(&name) else { continue };
        let mut cells = std::iter::from_fn(|| reader.next_cell_with_formula().transpose()).peekable();
        let rows = std::iter::from_fn(|| {
            let line = cells.peek()?.as_ref().map_or(0, |cell| cell.pos.0);
            let of_line =
                std::iter::from_fn(|| cells.next_if(|cell| cell.as_ref().map_or(true, |cell| cell.pos.0 == line)));
            Some(sheet_row(line as usize + 1, of_line))
        });
        // All but the first of merged cells read as empty, which would lift a restriction.
        let mut header = None;
        let mut check = |number: usize, cells: &[String]| {
            header.get_or_insert(number);
            take(number, cells)
        };
        if from_header(rows, is_header, &mut check)? {
            let below = merged.iter().map(|range| range.start.0 as usize + 1).find(|row| Some(*row) > header);
            return below
                .map_or(Ok(()), |row| Err(format!("has merged cells in row {row}; give each row its own value")));
        }
    }
    Ok(())
}

fn sheet_row<'a>(
    number: usize,
    cells: impl Iterator<Item = Result<XlsxCellFormula<'a>, XlsxError>>,
) -> Result<(usize, Vec<String>), String> {
    let mut row = Vec::new();
    for cell in cells {
        let cell = cell.map_err(unreadable)?;
        let place = cell.pos.1 as usize;
        if cell.formula.is_some() && cell.value == DataRef::Empty {
            return Err(format!(
                "has a formula without a result in row {number}; open it in a spreadsheet and save it"
            ));
        }
        if place < MAX_COLUMNS {
            row.resize(row.len().max(place + 1), String::new());
            row[place] = cell_text(&cell.value)?;
        }
    }
    Ok((number, row))
}
