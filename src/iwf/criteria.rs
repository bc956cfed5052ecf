//! The criteria by which an MCPTT server picks the participants of an ad hoc call (TS 24.379 17.4.6).

use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

const MAX_CHARACTERS: usize = 1000;
/// A peer's may hold a polygon.
const MAX_RECEIVED_OCTETS: usize = 8192;
const MAX_SHOWN_CHARACTERS: usize = 300;
const PLACE_WORDS: [&str; 6] = ["polygon", "location", "position", "coordinate", "latitude", "longitude"];

/// A list with commas, such as `FRMCS_CallType=REC,FRMCS_ListOfAdressedArea=12345`. It has no `Display`, since a
/// peer's may say where someone is.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String, min_length = 1, max_length = 1000)]
#[schema(example = "FRMCS_CallType=REC,FRMCS_ListOfAdressedArea=12345")]
pub struct Criteria(Arc<str>);

impl Criteria {
    pub fn from_wire(text: &str) -> Option<Self> {
        (1..=MAX_RECEIVED_OCTETS).contains(&text.trim().len()).then(|| Self(text.trim().into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Each name with its value. A value goes on over any comma that is not followed by another name.
    pub fn items(&self) -> Vec<(&str, &str)> {
        let (mut starts, mut offset) = (Vec::new(), 0);
        for piece in self.0.split(',') {
            starts.extend((offset == 0 || piece.contains('=')).then_some(offset));
            offset += piece.len() + 1;
        }
        let ends = starts.iter().skip(1).chain([&offset]);
        let items = starts.iter().zip(ends).map(|(start, end)| &self.0[*start..end - 1]);
        items
            .map(|item| item.split_once('=').unwrap_or(("", item)))
            .map(|(name, value)| (name.trim(), value.trim()))
            .collect()
    }

    /// Whether the call type is that of a railway emergency. How a server spells it is unverified.
    pub fn names_emergency(&self) -> bool {
        let is_emergency = |value: &str| {
            let mut words = value.split(|letter: char| !letter.is_ascii_alphabetic());
            words.any(|word| word.eq_ignore_ascii_case("REC")) || value.to_ascii_lowercase().contains("emergency")
        };
        self.items().into_iter().any(|(name, value)| name.eq_ignore_ascii_case("FRMCS_CallType") && is_emergency(value))
    }

    /// For a log or an alarm: on one line, and without the values that may be a position.
    pub fn masked(&self) -> String {
        let has_fraction =
            |text: &str| text.as_bytes().windows(2).any(|pair| pair[0] == b'.' && pair[1].is_ascii_digit());
        let may_be_place =
            |text: &str| has_fraction(text) || PLACE_WORDS.iter().any(|word| text.to_lowercase().contains(word));
        let shown = |(name, value): (&str, &str)| match name {
            _ if has_fraction(name) || (name.is_empty() && may_be_place(value)) => "(masked)".to_owned(),
            "" => value.to_owned(),
            _ if may_be_place(name) || may_be_place(value) => format!("{name}=(masked)"),
            _ => format!("{name}={value}"),
        };
        let text = self.items().into_iter().map(shown).collect::<Vec<_>>().join(",");
        text.chars().map(|letter| if letter.is_control() { ' ' } else { letter }).take(MAX_SHOWN_CHARACTERS).collect()
    }
}

impl FromStr for Criteria {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_xml_text = |letter: char| !letter.is_control() && !matches!(letter, '\u{FFFE}' | '\u{FFFF}');
        let is_valid = text.chars().count() <= MAX_CHARACTERS && text.trim().chars().all(is_xml_text);
        Self::from_wire(text).filter(|_| is_valid).ok_or_else(|| {
            format!("write 1 to {MAX_CHARACTERS} characters on one line, as the server expects them, or leave it out")
        })
    }
}

impl TryFrom<String> for Criteria {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn criteria(text: &str) -> Criteria {
        Criteria::from_wire(text).unwrap()
    }

    #[test]
    fn a_value_goes_on_over_commas() {
        assert_eq!(criteria("a=1,2, b = 3,c=").items(), [("a", "1,2"), ("b", "3"), ("c", "")]);
        assert_eq!(criteria("member:x,member:y").items(), [("", "member:x,member:y")]);
    }

    #[test]
    fn what_may_be_a_position_is_not_shown() {
        for (text, shown) in [
            (
                "FRMCS_CallType=REC,FRMCS_AdressedAreaPolygon=481402,115600",
                "FRMCS_CallType=REC,FRMCS_AdressedAreaPolygon=(masked)",
            ),
            ("near=48.1402,11.56,area=7", "near=(masked),area=7"),
            ("48.1402 11.56", "(masked)"),
            ("area=7,48.1402=x", "area=7,(masked)"),
            ("area=7\n8", "area=7 8"),
        ] {
            assert_eq!(criteria(text).masked(), shown);
        }
    }

    #[test]
    fn only_the_call_type_makes_an_emergency() {
        let texts = ["FRMCS_CallType=REC", "x=1,frmcs_calltype=rec-voice", "FRMCS_CallType=Direct", "area=REC"];
        assert_eq!(texts.map(|text| criteria(text).names_emergency()), [true, true, false, false]);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn the_items_hold_all_of_the_text(text in "[a=,é ]{0,12}[a,]") {
            let letters = |text: &str| text.replace([' ', ',', '='], "");
            let read = criteria(&text);
            let joined: String = read.items().into_iter().flat_map(|(name, value)| [name, value]).collect();
            prop_assert_eq!(letters(&joined), letters(&text));
        }
    }
}
