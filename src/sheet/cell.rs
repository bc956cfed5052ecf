//! One cell's text, and the value that it stands for.

use serde_json::Value;

use super::columns::{Column, Form, normalise};
use crate::directory::DialPlan;

/// Makes a spreadsheet take what follows as text.
const TEXT_MARK: char = '\'';
/// What starts a formula or may be dropped from before one, and the mark itself.
const ACTIVE: [char; 8] = ['=', '+', '-', '@', '"', ' ', '\t', TEXT_MARK];
/// The shortest subscriber or functional number.
const WHOLE_NUMBER: usize = 8;
const SEPARATOR: &str = "|";
const NO_NAMES: &str = "none";
/// Spreadsheets write true and false in the language of their user.
const FLAGS: [(bool, &[&str]); 2] = [
    (true, &["true", "yes", "1", "wahr", "vrai", "vero", "verdadero", "waar"]),
    (false, &["false", "no", "0", "falsch", "faux", "falso", "onwaar"]),
];

/// `None` for an empty cell.
pub fn read(column: &Column, cell: &str, plan: &DialPlan) -> Result<Option<Value>, String> {
    let is_marked = cell.starts_with(TEXT_MARK);
    let text = &map_pieces(cell.strip_prefix(TEXT_MARK).unwrap_or(cell), |piece| {
        piece.strip_prefix(TEXT_MARK).filter(|rest| rest.starts_with(ACTIVE)).unwrap_or(piece).to_owned()
    });
    if text.is_empty() {
        return if column.is_required { Err("this cell must not be empty".into()) } else { Ok(None) };
    }
    // A spreadsheet can have taken the cell for a number only if it is nothing but digits.
    let is_intact = is_marked || !text.chars().all(|letter| letter.is_ascii_digit() || letter.is_whitespace());
    let items = || text.split(['|', ';', ',', '\n']).map(str::trim).filter(|item| !item.is_empty());
    Ok(Some(match column.form {
        Form::Text => text.as_str().into(),
        Form::Word => normalise(text).into(),
        Form::Flag => flag(text)?.into(),
        Form::Level => {
            text.parse::<u8>().map_err(|_| format!("{} is not an eMLPP level; use 0 to 4", shown(text)))?.into()
        }
        Form::Number | Form::Numbers if is_scientific(text) => {
            return Err(format!(
                "a spreadsheet has rounded this number to {}; format the column as text and enter it again",
                shown(text)
            ));
        }
        Form::Number => number(text, is_intact, plan)?,
        // A comma may be a spreadsheet's: 81,230,017.
        Form::Numbers => {
            text.split(['|', ';', '\n']).map(|item| number(item, is_intact, plan)).collect::<Result<_, _>>()?
        }
        Form::OptionalNames if text.eq_ignore_ascii_case(NO_NAMES) => Value::Array(Vec::new()),
        Form::Names | Form::OptionalNames => names(text),
        Form::Exceptions => items().map(exception).collect::<Result<_, _>>()?,
    }))
}

fn shown(text: &str) -> String {
    format!("{:?}", text.chars().take(40).collect::<String>())
}

fn flag(text: &str) -> Result<bool, String> {
    let found = FLAGS.into_iter().find(|(_, words)| words.iter().any(|word| word.eq_ignore_ascii_case(text)));
    found.map(|(value, _)| value).ok_or_else(|| format!("{} is neither true nor false", shown(text)))
}

fn exception(item: &str) -> Result<(String, Value), String> {
    let (system, value) = item.rsplit_once('=').ok_or_else(|| format!("write {} like fr=false", shown(item)))?;
    Ok((system.trim().to_owned(), flag(value.trim())?.into()))
}

/// An identity may hold a comma or a semicolon, but not at its end, and never a space or a bar.
fn names(text: &str) -> Value {
    let parted = text.replace(",sip:", " sip:").replace(";sip:", " sip:");
    let names = parted
        .split(|letter: char| letter == '|' || letter.is_whitespace())
        .map(|name| name.trim_end_matches([',', ';']));
    names.filter(|name| !name.is_empty()).collect()
}

fn is_scientific(text: &str) -> bool {
    text.contains(['e', 'E']) && text.replace(',', ".").parse::<f64>().is_ok()
}

fn number(text: &str, is_intact: bool, plan: &DialPlan) -> Result<Value, String> {
    if text.trim_start().starts_with('-') {
        return Err(format!(
            "a spreadsheet has worked out {} as a sum; format the column as text and enter it again",
            shown(text)
        ));
    }
    if text.split_whitespace().filter(|run| run.len() >= WHOLE_NUMBER).count() > 1 {
        return Err(format!("{} looks like several numbers; put {SEPARATOR} between them", shown(text)));
    }
    let digits: String = text.chars().filter(|letter| !letter.is_whitespace() && *letter != '-').collect();
    for codes in plan.0.iter().filter(|_| !is_intact) {
        let starts = [Some(codes.international_code.as_str()), codes.msisdn_prefix.as_deref()];
        for (start, lost) in
            starts.into_iter().flatten().filter_map(|start| Some((start.strip_prefix(['0', '+'])?, &start[..1])))
        {
            if digits.starts_with(start) {
                return Err(format!(
                    "{} may have lost its leading {lost}; write {TEXT_MARK}{lost}{digits}, or {TEXT_MARK}{digits} if it is right",
                    shown(text)
                ));
            }
        }
    }
    Ok(digits.into())
}

pub fn write(column: &Column, value: &Value) -> String {
    let plain = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    match value {
        Value::Null => String::new(),
        Value::Array(items) if items.is_empty() && column.form == Form::OptionalNames => NO_NAMES.into(),
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(SEPARATOR),
        Value::Object(fields) => {
            fields.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(SEPARATOR)
        }
        _ => plain(value),
    }
}

/// Keeps a spreadsheet from running the text as a formula, or turning it into a number or a date.
pub fn protect(text: String) -> String {
    let text =
        map_pieces(
            &text,
            |piece| if piece.starts_with(ACTIVE) { format!("{TEXT_MARK}{piece}") } else { piece.to_owned() },
        );
    let is_safe = text.len() <= 1 && !text.starts_with(ACTIVE) || text.starts_with(char::is_alphabetic);
    if is_safe { text } else { format!("{TEXT_MARK}{text}") }
}

/// Changes what follows each semicolon, where many spreadsheets start a new cell.
fn map_pieces(text: &str, change: impl Fn(&str) -> String) -> String {
    let mut pieces = text.split(';');
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |text, piece| text + ";" + &change(piece))
}
