//! Whether the criteria of an ad hoc call name a group. The syntax of their values is not published, so anything
//! beyond equal text is a setting.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use serde::Deserialize;

use crate::iwf::Criteria;

/// Of one call. A list that names more is cut off there.
pub const MAX_AREAS: usize = 64;
const USUAL_SEPARATORS: &str = ";| ";

/// A rule's fields, each with its lengths. A listed group has none.
pub(super) type Fields<'a> = [(&'a str, &'a RangeInclusive<usize>)];
pub(super) type Values<'a> = BTreeMap<&'a str, &'a str>;

/// How an MCPTT system's criteria are compared with a group's. The default asks for equal text.
#[derive(Clone, Default, Deserialize)]
#[serde(try_from = "Settings")]
pub struct CriteriaMatching {
    /// The items that must have a value in common, each with the names that it may have.
    names: Vec<Vec<String>>,
    separators: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    names: Vec<String>,
    separators: Option<String>,
}

impl TryFrom<Settings> for CriteriaMatching {
    type Error = &'static str;

    fn try_from(Settings { names, separators }: Settings) -> Result<Self, Self::Error> {
        let spellings = |names: &String| names.split('|').map(|name| name.trim().to_owned()).collect::<Vec<_>>();
        let (names, separators) =
            (Vec::from_iter(names.iter().map(spellings)), separators.unwrap_or(USUAL_SEPARATORS.into()));
        if names.is_empty() || names.iter().flatten().any(|name| name.is_empty() || name.contains([',', '='])) {
            return Err("names: list the items to compare, like [\"FRMCS_CallType\", \"FRMCS_ListOfAdressedArea\"]");
        }
        if separators.contains(|letter: char| letter.is_alphanumeric() || "{}_".contains(letter)) {
            return Err("separators: give the signs between the values of a list, like \";\", but not { } or _");
        }
        Ok(Self { names, separators })
    }
}

impl CriteriaMatching {
    pub(super) fn is_by_text(&self) -> bool {
        self.names.is_empty()
    }

    /// An item that is compared, and that `criteria` lack.
    pub fn first_missing_in(&self, criteria: &Criteria) -> Option<String> {
        let missing = self.names.iter().zip(self.compared(criteria)).find(|(_, values)| values.is_empty());
        missing.map(|(names, _)| names.join(" or "))
    }

    /// The values that `criteria` have for each of the items that are compared.
    pub(super) fn compared<'a>(&self, criteria: &'a Criteria) -> Vec<Vec<&'a str>> {
        let items = criteria.items();
        let values = |names: &Vec<String>| {
            let named = items.iter().filter(|(name, _)| names.iter().any(|it| it.eq_ignore_ascii_case(name)));
            let values = named.flat_map(|(_, value)| value.split(|sign| sign == ',' || self.separators.contains(sign)));
            values.map(str::trim).filter(|value| !value.is_empty()).collect()
        };
        self.names.iter().map(values).collect()
    }

    /// Each set of values for `fields` with which `ours` match `theirs`, which come with their [`Self::compared`].
    pub(super) fn solutions<'a>(
        &self,
        ours: &Criteria,
        fields: &Fields<'a>,
        (theirs, compared): (&'a Criteria, &[Vec<&'a str>]),
    ) -> Vec<Values<'a>> {
        let mut by_items = if self.is_by_text() { Vec::new() } else { vec![Values::new()] };
        for (patterns, texts) in self.compared(ours).iter().zip(compared) {
            let pairs = || patterns.iter().flat_map(|pattern| texts.iter().map(move |text| (*pattern, *text)));
            let mut found = Vec::new();
            for known in &by_items {
                for values in pairs().filter_map(|(pattern, text)| read(pattern, text, fields, known.clone())) {
                    found.extend((found.len() < MAX_AREAS && !found.contains(&values)).then_some(values));
                }
            }
            by_items = found;
        }
        by_items.extend(read(ours.as_str(), theirs.as_str(), fields, Values::new()));
        by_items
    }
}

/// The first field in `pattern`: what comes before it, which it is, and what follows.
fn first_field<'p>(pattern: &'p str, fields: &Fields<'_>) -> Option<(&'p str, usize, &'p str)> {
    pattern.match_indices('{').find_map(|(at, _)| {
        let (name, rest) = pattern[at + 1..].split_once('}')?;
        Some((&pattern[..at], fields.iter().position(|(field, _)| *field == name)?, rest))
    })
}

/// A field may stand several times, and has the same value each time.
fn read<'a>(pattern: &str, text: &'a str, fields: &Fields<'a>, known: Values<'a>) -> Option<Values<'a>> {
    let Some((literal, index, rest)) = first_field(pattern, fields) else { return (pattern == text).then_some(known) };
    let ((name, lengths), text) = (fields[index], text.strip_prefix(literal)?);
    lengths.clone().find_map(|length| {
        let (value, after) = text.split_at_checked(length)?;
        let mut values = known.clone();
        let fits = value.bytes().all(|byte| byte.is_ascii_digit()) && *values.entry(name).or_insert(value) == value;
        fits.then(|| read(rest, after, fields, values))?
    })
}

pub(super) fn filled(pattern: &Criteria, values: &[(&str, &str)]) -> Option<Criteria> {
    let fill = |text: String, (name, value): &(&str, &str)| text.replace(&format!("{{{name}}}"), value);
    values.iter().fold(pattern.as_str().to_owned(), fill).parse().ok()
}

/// A misspelt field would be sent as it stands.
pub(super) fn check_fields(pattern: &Criteria, fields: &Fields<'_>) -> Result<(), String> {
    let is_name = |name: &&str| !name.is_empty() && name.chars().all(|it| it.is_alphanumeric() || "_:- ".contains(it));
    let mut names =
        pattern.as_str().split('{').skip(1).filter_map(|rest| Some(rest.split_once('}')?.0)).filter(is_name);
    match names.find(|name| fields.iter().all(|(field, _)| field != name)) {
        Some(name) => Err(format!("{{{name}}} is not a field of `number`")),
        None => Ok(()),
    }
}
