//! What CSV files and workbooks have in common: rows of text, from a header on.

/// How far down the header may stand, below titles and empty rows.
const HEADER_WITHIN: usize = 20;
pub const MAX_COLUMNS: usize = 256;
/// Twice the longest list of members.
const MAX_CELL_OCTETS: usize = 512 << 10;

pub type IsHeader<'a> = &'a dyn Fn(&[String]) -> bool;
pub type Take<'a> = &'a mut dyn FnMut(usize, &[String]) -> Result<(), String>;

/// What steers the layout of text and has no shape of its own. It comes along when text is pasted.
pub fn is_invisible(letter: char) -> bool {
    matches!(letter, '\u{AD}' | '\u{61C}' | '\u{200B}'..='\u{200F}' | '\u{202A}'..='\u{202E}' | '\u{2060}'..='\u{2069}' | '\u{FEFF}')
}

pub fn trimmed(text: &str) -> Result<String, String> {
    if text.len() > MAX_CELL_OCTETS {
        return Err("has a cell of more than 512 KiB; is a quote not closed?".into());
    }
    Ok(text.trim_matches(|letter: char| letter.is_whitespace() || is_invisible(letter)).to_owned())
}

/// Passes over what stands above the header. Gives whether there was one.
pub fn from_header(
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
