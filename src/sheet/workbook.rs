//! The rows of an xlsx workbook, as its user sees them.

use std::io::{Cursor, Read};

use calamine::{DataRef, Reader, SheetVisible, Xlsx};

use super::number_format;
use super::rows::{IsHeader, MAX_COLUMNS, Take, from_header, trimmed};

/// A real workbook is packed to about a tenth, and holds less text than XML. Up to the floor, any is let through.
const MAX_PACKING: u64 = 100;
const FLOOR_OCTETS: u64 = 32 << 20;
const MAX_UNPACKED_OCTETS: u64 = 1 << 30;
/// As for a CSV file. It also bounds the parts that are held in memory whole, which are all but the sheets.
const MAX_TEXT_OCTETS: u64 = 128 << 20;

type Book<'a> = Xlsx<Cursor<&'a [u8]>>;

fn unreadable(error: impl std::fmt::Display) -> String {
    format!("is not a readable xlsx workbook: {error}")
}

fn too_large(what: &str, limit: u64) -> String {
    format!(
        "{what} more than {} MiB, which is too much for a file of its size; split it, or save it as CSV",
        limit >> 20
    )
}

/// By unpacking it, as the sizes that it states may be absent or false.
fn unpacked_size(bytes: &[u8]) -> Result<u64, String> {
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).map_err(unreadable)?;
    for (part, kind) in
        [("content.xml", "an OpenDocument file (.ods)"), ("xl/workbook.bin", "a binary workbook (.xlsb)")]
    {
        if archive.index_for_name(part).is_some() {
            return Err(format!("is {kind}; use Save As, and choose xlsx or CSV UTF-8"));
        }
    }
    let limit = (bytes.len() as u64 * MAX_PACKING).clamp(FLOOR_OCTETS, MAX_UNPACKED_OCTETS);
    let mut total = 0;
    for index in 0..archive.len() {
        let entry = archive.by_index(index).map_err(unreadable)?;
        let is_sheet = entry.name().is_ok_and(|name| name.contains("worksheets/"));
        let room = if is_sheet { limit - total } else { (limit - total).min(MAX_TEXT_OCTETS) };
        match std::io::copy(&mut entry.take(room + 1), &mut std::io::sink()).map_err(unreadable)? {
            size if size > room => return Err(too_large("unpacks to", total + room)),
            size => total += size,
        }
    }
    Ok(total)
}

/// Reads the first visible sheet that has the header, and gives its name.
pub fn rows(bytes: &[u8], is_header: IsHeader<'_>, take: Take<'_>) -> Result<Option<String>, String> {
    let text_limit = unpacked_size(bytes)?.clamp(FLOOR_OCTETS, MAX_TEXT_OCTETS);
    let mut book = Xlsx::new(Cursor::new(bytes)).map_err(unreadable)?;
    let mut sheets: Vec<_> =
        book.sheets_metadata().iter().map(|it| (it.visible != SheetVisible::Visible, it.name.clone())).collect();
    sheets.sort_by_key(|(is_hidden, _)| *is_hidden);
    for (is_hidden, name) in sheets {
        let mut header = None;
        // An error is the way to stop at the header.
        let peeked = read(&mut book, &name, is_header, &mut |number, _| Err(header.insert(number).to_string()));
        let Some(header) = header else {
            peeked?;
            continue;
        };
        if is_hidden {
            return Err(format!(
                "has these columns only in the hidden sheet {name:?}; unhide it if it is the one to import"
            ));
        }
        check(&mut book, &name, header, text_limit)?;
        return read(&mut book, &name, is_header, take).map(|_| Some(name));
    }
    Ok(None)
}

/// Looks for what would not be read as it is seen, before any row is kept.
fn check(book: &mut Book<'_>, sheet: &str, header: usize, text_limit: u64) -> Result<(), String> {
    let (mut reader, mut text) = (book.worksheet_cells_reader(sheet).map_err(unreadable)?, 0);
    while let Some(cell) = reader.next_cell_with_formula().map_err(unreadable)? {
        text += match &cell.value {
            DataRef::Empty if cell.formula.is_some() => {
                let row = cell.pos.0 + 1;
                return Err(format!(
                    "has a formula without a result in row {row}; open it in a spreadsheet and save it"
                ));
            }
            // It is stored once, however many cells show it.
            DataRef::SharedString(text) => text.len() as u64,
            DataRef::String(text) => text.len() as u64,
            _ => 0,
        };
        if text > text_limit {
            return Err(too_large("has cells with", text_limit));
        }
    }
    drop(reader);
    // All but the first of merged cells read as empty, which would lift a restriction.
    let merged = book.merge_cells_by_sheet_name(sheet).unwrap_or_default();
    let below = merged.iter().map(|range| range.start.0 as usize + 1).find(|row| *row > header);
    below.map_or(Ok(()), |row| Err(format!("has merged cells in row {row}; give each row its own value")))
}

fn read(book: &mut Book<'_>, sheet: &str, is_header: IsHeader<'_>, take: Take<'_>) -> Result<bool, String> {
    // A chart is a sheet without cells.
    let Ok(mut reader) = book.worksheet_cells_reader(sheet) else { return Ok(false) };
    let format = |style: &calamine::Style| style.number_format.as_ref().map(|it| it.format_code.clone());
    let formats: Vec<String> = reader.styles().iter().map(|style| format(style).unwrap_or_default()).collect();
    let mut cells = std::iter::from_fn(|| reader.next_cell_with_style_id().transpose()).peekable();
    let rows = std::iter::from_fn(|| {
        let line = cells.peek()?.as_ref().map_or(0, |(cell, _)| cell.get_position().0);
        let of_line = std::iter::from_fn(|| {
            cells.next_if(|it| it.as_ref().map_or(true, |(cell, _)| cell.get_position().0 == line))
        });
        let row = of_line.into_iter().try_fold(Vec::new(), |mut row, cell| {
            let (cell, style) = cell.map_err(unreadable)?;
            let place = cell.get_position().1 as usize;
            if place < MAX_COLUMNS {
                row.resize(row.len().max(place + 1), String::new());
                row[place] = cell_text(cell.get_value(), formats.get(style).map_or("", String::as_str))?;
            }
            Ok(row)
        });
        Some(row.map(|row| (line as usize + 1, row)))
    });
    from_header(rows, is_header, take)
}

fn cell_text(value: &DataRef<'_>, format: &str) -> Result<String, String> {
    // Excel's own limit. A longer one would multiply the size of every cell.
    let format = if format.len() > 255 { "that is too long" } else { format };
    Ok(match value {
        DataRef::Empty => String::new(),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
            number_format::shown_text(trimmed(text)?, format)
        }
        DataRef::SharedString(text) => number_format::shown_text(trimmed(text)?, format),
        DataRef::Bool(flag) => flag.to_string(),
        DataRef::Int(number) => number_format::shown(*number as f64, format),
        DataRef::Float(number) => number_format::shown(*number, format),
        DataRef::DateTime(time) => {
            let (year, month, day, hour, minute, second, _) = time.to_ymd_hms_milli();
            format!("{year:04}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}")
        }
        DataRef::Error(error) => error.to_string(),
    })
}
