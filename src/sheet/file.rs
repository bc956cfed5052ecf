//! The rows of a CSV or xlsx file, from its header on.

use super::rows::{IsHeader, MAX_COLUMNS, Take, from_header, trimmed};
use super::workbook;

/// How a file was read, where there was a choice.
#[derive(Default)]
pub struct Reading {
    /// Of a workbook.
    pub sheet: Option<String>,
    /// It is not Unicode, and names no code page, so that has been guessed.
    pub is_windows_1252: bool,
}

/// Gives `take` the header and each later row that is not empty, with its number. An error
/// completes "the file ...".
pub fn rows(bytes: &[u8], is_header: IsHeader<'_>, take: Take<'_>) -> Result<Reading, String> {
    match bytes {
        [b'P', b'K', 3, 4, ..] => {
            workbook::rows(bytes, is_header, take).map(|sheet| Reading { sheet, ..Reading::default() })
        }
        [0xD0, 0xCF, 0x11, 0xE0, ..] => {
            Err("is an old or encrypted Excel workbook; save it as plain xlsx or as CSV".into())
        }
        _ if is_in_a_code_page(bytes) => {
            let text = encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0;
            delimited(&crate::text::decode(text.as_bytes())?, is_header, take)?;
            Ok(Reading { is_windows_1252: true, sheet: None })
        }
        _ => delimited(&crate::text::decode(bytes)?, is_header, take).map(|()| Reading::default()),
    }
}

/// As Excel's plain "CSV" is. UTF-16 has zeros, and UTF-8 that is only damaged has more sound letters than bad ones.
fn is_in_a_code_page(bytes: &[u8]) -> bool {
    let letters = |text: &str| text.chars().filter(|letter| !letter.is_ascii()).count();
    let balance = || bytes.utf8_chunks().map(|it| it.invalid().len().cast_signed() - letters(it.valid()).cast_signed());
    std::str::from_utf8(bytes).is_err() && !bytes.contains(&0) && balance().sum::<isize>() > 0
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
