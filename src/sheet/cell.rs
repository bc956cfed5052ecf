//! One cell's text, and the value that it stands for.

use std::borrow::Cow;

use serde_json::Value;

use super::columns::{Column, Form, normalise};
use super::number_format;
use super::rows::is_invisible;
use crate::directory::DialPlan;

/// Makes a spreadsheet take what follows as text.
const TEXT_MARK: char = '\'';
const FORMULA_STARTS: [char; 4] = ['=', '+', '-', '@'];
/// What a spreadsheet may drop from before a formula.
const PADDING: [char; 4] = ['"', ' ', '\t', '\n'];
/// The shortest subscriber or functional number.
const WHOLE_NUMBER: usize = 8;
const SEPARATOR: &str = "|";
const NO_NAMES: &str = "none";
/// Spreadsheets write true and false in the language of their user.
const FLAGS: [(bool, &[&str]); 2] = [
    (true, &["true", "yes", "1", "wahr", "vrai", "vero", "verdadero", "waar"]),
    (false, &["false", "no", "0", "falsch", "faux", "falso", "onwaar"]),
];

/// How the months begin, in the same languages.
const MONTHS: &str = "jan feb mar apr may jun jul aug sep oct nov dec mär mai okt dez fév avr jui aoû déc gen mag giu \
    lug ago set ott dic ene abr maa mrt mei";

/// `None` for an empty cell.
pub fn read(column: &Column, cell: &str, plan: &DialPlan) -> Result<Option<Value>, String> {
    let is_prose = column.form == Form::Prose;
    let cell = if is_prose || cell.is_ascii() { cell.into() } else { Cow::Owned(plain(cell)) };
    // Where an export would put no mark, the apostrophe is the writer's own: 's-Hertogenbosch.
    let is_own = |rest: &str| is_prose && rest.starts_with(char::is_alphabetic) && !is_value_in_words(rest);
    let unmarked = cell.strip_prefix(TEXT_MARK).filter(|rest| !is_own(rest));
    let is_marked = unmarked.is_some();
    let text = &map_pieces(unmarked.unwrap_or(&cell), |piece| {
        piece.strip_prefix(TEXT_MARK).filter(|rest| is_active(rest)).unwrap_or(piece).to_owned()
    });
    if text.is_empty() {
        return if column.is_required { Err("this cell must not be empty".into()) } else { Ok(None) };
    }
    // A spreadsheet can have taken the cell for a number only if it is nothing but digits.
    let is_intact = is_marked || !text.chars().all(|letter| letter.is_ascii_digit() || letter.is_whitespace());
    let items = || text.split(['|', ';', ',', '\n']).map(str::trim).filter(|item| !item.is_empty());
    Ok(Some(match column.form {
        Form::Text => text.as_str().into(),
        Form::Prose if text.contains(char::REPLACEMENT_CHARACTER) => {
            return Err("a letter in it is damaged; save the file as xlsx or as CSV UTF-8".into());
        }
        Form::Prose if number_format::is_unread(text) => {
            return Err("its number format cannot be read; format the column as text and enter it again".into());
        }
        // A cell's text is wrapped by hand to fit its column.
        Form::Prose if column.name == "name" => text.replace(['\n', '\t'], " ").into(),
        Form::Prose => text.as_str().into(),
        Form::Time => time(text)?.into(),
        Form::Word => normalise(text).into(),
        Form::Flag => flag(whole(text))?.into(),
        Form::Level => {
            whole(text).parse::<u8>().map_err(|_| format!("{} is not an eMLPP level; use 0 to 4", shown(text)))?.into()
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

/// Without what came along unseen when it was pasted, and with every dash a hyphen.
fn plain(text: &str) -> String {
    let is_dash =
        |letter| matches!(letter, '\u{2010}'..='\u{2015}' | '\u{2212}' | '\u{FE58}' | '\u{FE63}' | '\u{FF0D}');
    text.chars()
        .filter(|letter| !is_invisible(*letter))
        .map(|letter| if is_dash(letter) { '-' } else { letter })
        .collect()
}

/// Programs write a whole number as `4.0`, and a cell may show it as `4,00`. Three zeros would be thousands.
fn whole(text: &str) -> &str {
    let is_whole = |(number, decimals): &(&str, &str)| {
        ["0", "00"].contains(decimals) && number.bytes().all(|it| it.is_ascii_digit())
    };
    text.split_once(['.', ',']).filter(is_whole).map_or(text, |(number, _)| number)
}

/// The gateway does not know its user's time zone, nor whether the day or the month comes first.
fn time(text: &str) -> Result<String, String> {
    let time =
        text.strip_suffix(" UTC").map_or_else(|| text.parse(), |civil| format!("{civil}Z").parse::<jiff::Timestamp>());
    time.map(|time| time.to_string()).map_err(|_| {
        let lacks = if text.parse::<jiff::civil::DateTime>().is_ok() {
            "has no time zone"
        } else {
            "is not year first, with a time zone"
        };
        format!("{} {lacks}; write it as text, like 2027-03-01T06:00:00Z or 2027-03-01 07:00+01:00", shown(text))
    })
}

/// `81230030-81230039`, `81230030-39` or `1200-1299`, unlike `8123-0017` and `2-12345-01`.
fn is_range(text: &str) -> bool {
    let digits = |part: &str| part.chars().filter(char::is_ascii_digit).collect::<String>();
    let parts: Vec<String> = text.split('-').map(digits).collect();
    let is_split_in = |half: usize| (parts[..half].concat(), parts[half..].concat());
    let (first, last) = is_split_in(parts.len() / 2);
    let are_alike = first.len() == last.len() && first.len() >= 4 && first[..1] == last[..1] && last > first;
    let goes_on = first.len() >= WHOLE_NUMBER
        && (last.len() >= WHOLE_NUMBER || last.as_str() > &first[first.len() - last.len()..]);
    parts.len().is_multiple_of(2) && (are_alike || (parts.len() == 2 && goes_on))
}

/// `81230030 81230031`, or `8123 0030 8123 0031`.
fn is_several(text: &str) -> bool {
    let runs: Vec<&str> = text.split_whitespace().collect();
    let (first, last) = runs.split_at(runs.len() / 2);
    let (first, last) = (first.concat(), last.concat());
    let are_alike = first.len().min(last.len()) >= WHOLE_NUMBER && first.get(..2) == last.get(..2);
    are_alike || runs.iter().filter(|run| run.len() >= WHOLE_NUMBER).count() > 1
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
    if is_range(text) {
        return Err(format!(
            "{} may be a range or one number; give a range as a rule, such as 8123003{{n:1}}, or leave the hyphen out",
            shown(text)
        ));
    }
    let text = whole(text);
    if is_several(text) {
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
        map_pieces(&text, |piece| if is_active(piece) { format!("{TEXT_MARK}{piece}") } else { piece.to_owned() });
    let is_safe = text.len() <= 1 && !is_active(&text) || text.starts_with(char::is_alphabetic);
    if is_safe { text } else { format!("{TEXT_MARK}{text}") }
}

/// The same for a name or a note, which must not become `TRUE` or a date either.
pub fn protect_prose(text: String) -> String {
    if is_value_in_words(&text) { format!("{TEXT_MARK}{text}") } else { protect(text) }
}

/// `True` or `March 3`.
fn is_value_in_words(text: &str) -> bool {
    let (word, rest) = text.split_at(text.find(|letter: char| !letter.is_alphabetic()).unwrap_or(text.len()));
    let is_figures = !rest.is_empty() && rest.chars().all(|it| it.is_ascii_digit() || " ,./-:".contains(it));
    match is_figures {
        true => MONTHS.split(' ').any(|month| word.to_lowercase().starts_with(month)),
        false => rest.is_empty() && flag(word).is_ok(),
    }
}

/// Whether it could be run as a formula, or starts with the mark itself.
fn is_active(text: &str) -> bool {
    text.starts_with(TEXT_MARK) || text.trim_start_matches(PADDING).starts_with(FORMULA_STARTS)
}

/// Changes what follows each semicolon, where many spreadsheets start a new cell.
fn map_pieces(text: &str, change: impl Fn(&str) -> String) -> String {
    let mut pieces = text.split(';');
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |text, piece| text + ";" + &change(piece))
}
