//! The two patterns of a numbering rule, such as `2{train:5-8}01` and `sip:driver.{train}@x`.
//!
//! At most one field varies in length. So a text matches in one way only, and a rule is a
//! one-to-one mapping.

use std::ops::RangeInclusive;

use super::criteria::{self, CriteriaMatching};
use super::{DialPlan, Rule};
use crate::iwf::{Criteria, GroupMode, McpttId, Number, Side};

const MAX_PATTERN_OCTETS: usize = 255;
/// Stands for any digit in a shape. No number or identity holds it.
const ANY_DIGIT: char = '#';

#[derive(Clone)]
enum Piece {
    Literal(String),
    Field(String, RangeInclusive<usize>),
}

struct Pattern(Vec<Piece>);

impl Pattern {
    /// `field` reads what stands between the braces.
    fn parse(text: &str, mut field: impl FnMut(&str) -> Result<Piece, String>) -> Result<Self, String> {
        if text.len() > MAX_PATTERN_OCTETS || text.contains(ANY_DIGIT) {
            return Err(format!("a pattern has at most {MAX_PATTERN_OCTETS} characters, and no {ANY_DIGIT}"));
        }
        let mut sections = text.split('{');
        let mut pieces = vec![Piece::Literal(sections.next().unwrap_or_default().to_owned())];
        for section in sections {
            let (inside, literal) = section.split_once('}').ok_or("a { has no }")?;
            pieces.extend([field(inside)?, Piece::Literal(literal.to_owned())]);
        }
        Ok(Self(pieces))
    }

    fn fields(&self) -> impl Iterator<Item = (&str, &RangeInclusive<usize>)> {
        self.0.iter().filter_map(|piece| match piece {
            Piece::Field(name, lengths) => Some((name.as_str(), lengths)),
            Piece::Literal(_) => None,
        })
    }

    fn read<'a>(&'a self, mut text: &'a str) -> Option<Vec<(&'a str, &'a str)>> {
        let shortest = self.0.iter().map(|piece| match piece {
            Piece::Literal(literal) => literal.len(),
            Piece::Field(_, lengths) => *lengths.start(),
        });
        let (spare, mut values) = (text.len().checked_sub(shortest.sum())?, Vec::new());
        for piece in &self.0 {
            text = match piece {
                Piece::Literal(literal) => text.strip_prefix(literal)?,
                Piece::Field(name, lengths) => {
                    let (value, rest) = text.split_at_checked((lengths.start() + spare).min(*lengths.end()))?;
                    value.bytes().all(|byte| byte.is_ascii_digit()).then(|| values.push((name.as_str(), value)))?;
                    rest
                }
            };
        }
        text.is_empty().then_some(values)
    }

    fn write(&self, value: impl Fn(&str, &RangeInclusive<usize>) -> String) -> String {
        let text = |piece: &Piece| match piece {
            Piece::Literal(literal) => literal.clone(),
            Piece::Field(name, lengths) => value(name, lengths),
        };
        self.0.iter().map(text).collect()
    }

    fn translate(&self, text: &str, to: &Self) -> Option<String> {
        let values = self.read(text)?;
        Some(to.write(|name, _| values.iter().filter(|(field, _)| *field == name).map(|(_, value)| *value).collect()))
    }

    /// The pattern at each of its lengths, shortest first.
    fn shapes(&self) -> Vec<String> {
        let spread = self.fields().map(|(_, lengths)| lengths.end() - lengths.start()).max().unwrap_or(0);
        let shape = |spare: usize| {
            self.write(|_, lengths| ANY_DIGIT.to_string().repeat((lengths.start() + spare).min(*lengths.end())))
        };
        (0..=spread).map(shape).collect()
    }

    /// A text that both patterns match.
    fn overlap(&self, other: &Self) -> Option<String> {
        let common = |(a, b): (char, char)| match (a, b) {
            (ANY_DIGIT, ANY_DIGIT) => Some('1'),
            (ANY_DIGIT, digit) | (digit, ANY_DIGIT) => digit.is_ascii_digit().then_some(digit),
            _ => (a == b).then_some(a),
        };
        let theirs = other.shapes();
        self.shapes().iter().find_map(|ours| {
            ours.chars().zip(theirs.iter().find(|shape| shape.len() == ours.len())?.chars()).map(common).collect()
        })
    }
}

fn number_field(inside: &str) -> Result<Piece, String> {
    let parse = || {
        let (name, lengths) = inside.split_once(':')?;
        let (shortest, longest) = lengths.split_once('-').unwrap_or((lengths, lengths));
        let lengths = shortest.parse().ok()?..=longest.parse().ok()?;
        let is_name = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        (is_name && *lengths.start() > 0 && !lengths.is_empty() && *lengths.end() <= 20)
            .then(|| Piece::Field(name.into(), lengths))
    };
    parse().ok_or_else(|| format!("{{{inside}}} is not a field; write it like {{train:5}} or {{train:5-8}}"))
}

fn parse_number(text: &str, plan: &DialPlan) -> Result<Pattern, String> {
    let mut pattern = Pattern::parse(text, number_field)?;
    if pattern.fields().filter(|(_, lengths)| lengths.start() != lengths.end()).count() > 1 {
        return Err("only one field may vary in length, or a number could be read in two ways".into());
    }
    if let Some(Piece::Literal(leading)) = pattern.0.first_mut() {
        *leading = plan.expand(0, leading);
    }
    let longest = pattern.shapes().pop().unwrap_or_default().replace(ANY_DIGIT, "1");
    match longest.parse::<Number>() {
        Ok(_) if !text.is_empty() => Ok(pattern),
        _ => Err("write digits and fields, making at most 20 digits with the international code".into()),
    }
}

fn parse_uri(text: &str, number: &Pattern) -> Result<Pattern, String> {
    let pattern = Pattern::parse(text, |name| match number.fields().find(|(field, _)| *field == name) {
        Some((_, lengths)) => Ok(Piece::Field(name.into(), lengths.clone())),
        None => Err(format!("{{{name}}} is not a field of `number`")),
    })?;
    let count = |pattern: &Pattern, name| pattern.fields().filter(|(field, _)| *field == name).count();
    if let Some((name, _)) = number.fields().find(|(name, _)| (count(number, *name), count(&pattern, *name)) != (1, 1))
    {
        return Err(format!(
            "the field {name} must stand once in `number` and once in `uri`, so that the rule works both ways"
        ));
    }
    for shape in pattern.shapes() {
        // Some of its values would be needless escapes, and so another spelling of other identities.
        if shape.split('%').skip(1).any(|escape| escape.chars().take(2).any(|digit| digit == ANY_DIGIT)) {
            return Err("a field cannot be part of a % escape; write %25 for a per cent sign".into());
        }
        let sample = shape.replace(ANY_DIGIT, "1");
        if sample.parse::<McpttId>()?.as_str() != sample {
            return Err("write the scheme and the domain in lower case, and no needless % escapes".into());
        }
    }
    Ok(pattern)
}

/// A rule's patterns, ready for use. Its numbers are in international form.
pub struct Mapping {
    number: Pattern,
    /// Without the `;user=` parameter, which is only written.
    uri: Pattern,
    parameter: String,
    criteria: Option<Criteria>,
}

impl Mapping {
    pub fn new(rule: &Rule, plan: &DialPlan) -> Result<Self, String> {
        let number = parse_number(&rule.number, plan).map_err(|reason| format!("number: {reason}"))?;
        let (bare, parameter) = McpttId::split_parameters(&rule.uri);
        let uri = parse_uri(&rule.uri, &number)
            .and_then(|_| parse_uri(bare, &number))
            .map_err(|reason| format!("uri: {reason}"))?;
        let criteria = rule.criteria.clone().filter(|_| (rule.mode, rule.home) == (GroupMode::Adhoc, Side::Mcptt));
        let mapping = Self { number, uri, parameter: parameter.to_owned(), criteria };
        mapping.check_criteria().map_err(|reason| format!("criteria: {reason}"))?;
        Ok(mapping)
    }

    fn check_criteria(&self) -> Result<(), String> {
        let Some(pattern) = &self.criteria else { return Ok(()) };
        criteria::check_fields(pattern, &Vec::from_iter(self.number.fields()))?;
        let longest = self.number.write(|_, lengths| "1".repeat(*lengths.end())).parse()?;
        self.criteria_of(&longest).map(drop).ok_or("with the fields filled in, they are too long".into())
    }

    pub(super) fn criteria_of(&self, number: &Number) -> Option<Criteria> {
        criteria::filled(self.criteria.as_ref()?, &self.number.read(number.as_str())?)
    }

    /// None unless `theirs` give every field its value.
    pub(super) fn numbers_named_by(
        &self,
        theirs: (&Criteria, &[Vec<&str>]),
        matching: &CriteriaMatching,
    ) -> Vec<Number> {
        let Some(ours) = &self.criteria else { return Vec::new() };
        let fields = Vec::from_iter(self.number.fields());
        let whole = matching.solutions(ours, &fields, theirs).into_iter().filter(|values| values.len() == fields.len());
        whole.filter_map(|values| self.number.write(|name, _| values[name].into()).parse().ok()).collect()
    }

    pub fn id_of(&self, number: &Number) -> Option<McpttId> {
        (self.number.translate(number.as_str(), &self.uri)? + &self.parameter).parse().ok()
    }

    /// `id` as the rule spells it, if the rule has a parameter.
    pub(super) fn with_parameter(&self, id: &McpttId) -> Option<McpttId> {
        (!self.parameter.is_empty()).then(|| format!("{}{}", id.bare(), self.parameter).parse().ok())?
    }

    pub fn number_of(&self, id: &McpttId) -> Option<Number> {
        self.uri.translate(id.bare(), &self.number)?.parse().ok()
    }

    pub(super) fn number_ending_in(&self, ending: &str) -> Option<Number> {
        self.number.shapes().iter().find_map(|shape| {
            let (head, tail) = shape.split_at_checked(shape.len().checked_sub(ending.len())?)?;
            let fits = tail.chars().zip(ending.chars()).all(|(shape, digit)| [ANY_DIGIT, digit].contains(&shape));
            fits.then(|| (head.replace(ANY_DIGIT, "1") + ending).parse().ok())?
        })
    }

    /// A number or an identity that both rules claim.
    pub fn overlap(&self, other: &Self) -> Option<String> {
        self.number.overlap(&other.number).or_else(|| self.uri.overlap(&other.uri))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::directory::dial_plan::tests::plan;

    fn mapping(number: &str, uri: &str) -> Result<Mapping, String> {
        let rule = serde_json::json!({"home": "gsmr", "number": number, "uri": uri});
        Mapping::new(&serde_json::from_value(rule).unwrap(), &plan())
    }

    #[test]
    fn a_faulty_rule_is_refused_with_its_fix() {
        for (number, uri, reason) in [
            ("2{train}01", "sip:{train}@x", "number: {train} is not a field"),
            ("2{train:5-8", "sip:{train}@x", "number: a { has no }"),
            ("2{a:1-2}{b:1-2}", "sip:{a}.{b}@x", "number: only one field may vary"),
            ("2x{a:1}", "sip:{a}@x", "number: write digits"),
            ("2{a:18}", "sip:{a}@x", "number: write digits"),
            ("2{a:5}", "sip:{b}@x", "uri: {b} is not a field"),
            ("2{a:5}{b:2}", "sip:{a}@x", "uri: the field b must stand once"),
            ("2{a:5}", "sip:%{a}@x", "uri: a field cannot be part of a % escape"),
            ("2{a:5}", "sip:%1{a}@x", "uri: a field cannot be part of a % escape"),
            ("2{a:5}", "driver{a}", "is not an MCPTT identity"),
            ("2{a:5}", "sip:{a}@X", "uri: write the scheme and the domain in lower case"),
        ] {
            let error = mapping(number, uri).err().unwrap();
            assert!(error.contains(reason), "{error}");
        }
    }

    #[test]
    fn an_overlap_is_shown_by_example_in_either_form_of_the_number() {
        let drivers = mapping("2{train:5-8}01", "sip:driver.{train}@x").unwrap();
        let overlap = |number, uri| drivers.overlap(&mapping(number, uri).unwrap());
        assert_eq!(overlap("04929{t:5}{f:2}", "sip:crew.{t}.{f}@x").as_deref(), Some("049291111101"));
        assert_eq!(overlap("3{engine:8}01", "sip:driver.{engine}@x").as_deref(), Some("sip:driver.11111111@x"));
        assert_eq!(overlap("2{train:5-8}10", "sip:conductor.{train}@x"), None);
        assert_eq!(overlap("0432{train:5-8}01", "sip:driver.at.{train}@x"), None);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(2000))]

        #[test]
        fn a_rule_maps_exactly_its_range_and_back(train in "[0-9]{3,10}", code in "[0-9]{2}") {
            let rule = mapping("2{train:5-8}{code:2}", "sip:{code}{train}@x").unwrap();
            let number: Number = format!("0492{train}{code}").parse().unwrap();
            let id = rule.id_of(&number);
            prop_assert_eq!(id.as_ref().map(McpttId::to_string), (5..=8).contains(&train.len()).then(|| format!("sip:{code}{train}@x")));
            prop_assert!(id.is_none_or(|id| rule.number_of(&id) == Some(number)));
        }

        #[test]
        fn a_rule_that_is_accepted_overlaps_itself(number in crate::testing::damaged(b"2{train:5-8}01"), keep in any::<bool>()) {
            let (number, uri) = (String::from_utf8_lossy(&number), "sip:driver.{train}@x");
            if let Ok(rule) = mapping(&number, if keep { uri } else { "sip:a@x" }) {
                prop_assert!(rule.overlap(&rule).is_some());
            }
        }
    }
}
