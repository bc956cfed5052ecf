//! What the elements of GSM-R's user-to-user information mean (ETSI TS 102 610 clause 5).

pub mod confirmation;
mod position;

use crate::iwf::{BREAKOUT, Cleared, Element, Location, Number, Uui};

const PRESENTED_NUMBER: u8 = 5;
const POSITION: u8 = 6;

/// First digit in the low nibble; `F` fills an odd count (EIRENE SRS 11.5.5).
pub(super) fn read_bcd(octets: &[u8]) -> Option<String> {
    let nibbles = octets.iter().flat_map(|octet| [octet & 0x0F, octet >> 4]);
    nibbles.take_while(|nibble| *nibble != 0x0F).map(|nibble| char::from_digit(nibble.into(), 10)).collect()
}

fn write_bcd(digits: &str) -> Vec<u8> {
    digits.as_bytes().chunks(2).map(|pair| pair[0] & 0x0F | pair.get(1).map_or(0xF0, |digit| digit << 4)).collect()
}

fn element(tag: u8, value: &[u8]) -> Vec<u8> {
    [&[tag, value.len() as u8], value].concat()
}

fn value(uui: &Uui, tag: u8) -> Option<&[u8]> {
    uui.elements()?.into_iter().find(|element| element.tag == tag).map(|element| element.value)
}

/// Every functional number that `uui` presents. There is normally one at most.
pub fn presented_numbers(uui: &Uui) -> Vec<Number> {
    let elements = uui.apparent_elements();
    let tagged =
        elements.iter().filter(|element| element.tag == PRESENTED_NUMBER).filter_map(|element| read_bcd(element.value));
    tagged.chain(uui.ia5_digits().map(str::to_owned)).filter_map(|digits| digits.parse().ok()).collect()
}

pub fn location(uui: &Uui) -> Option<Location> {
    position::decode(value(uui, POSITION)?)
}

/// The UUI for GSM-R: what the other side sent or, failing that, `functional_number`; then the
/// location, unless it is there already. Elements that do not fit `limit` octets are left out.
pub fn compose(attachments: &Cleared, functional_number: Option<&Number>, limit: usize) -> Option<Uui> {
    let too_long = |tag: Option<u8>| tracing::warn!(tag, limit, "dropped UUI that GSM-R has no room for");
    let mut elements: Vec<Vec<u8>> = match attachments.uui().map(|uui| (uui, uui.elements())) {
        Some((_, Some(elements))) => elements.iter().map(|element| element.octets.to_vec()).collect(),
        Some((opaque, None)) if opaque.octets().len() <= limit => return Some(opaque.clone()),
        Some((_, None)) => {
            too_long(None);
            Vec::new()
        }
        None => Vec::new(),
    };
    if let Some(number) = functional_number.filter(|number| elements.is_empty() && !number.is_e164()) {
        // EIRENE SRS 11.5: the prefix is for dialling only.
        let digits = number.as_str().strip_prefix(BREAKOUT).unwrap_or(number.as_str());
        elements.push(element(PRESENTED_NUMBER, &write_bcd(digits)));
    }
    if let Some(location) = attachments.location().filter(|_| !elements.iter().any(|element| element[0] == POSITION)) {
        elements.push(element(POSITION, &position::encode(location)));
    }
    let mut room = limit.saturating_sub(1);
    elements.retain(|element| match room.checked_sub(element.len()) {
        Some(left) => {
            room = left;
            true
        }
        None => {
            too_long(Some(element[0]));
            false
        }
    });
    Uui::from_elements(elements.iter().map(Vec::as_slice))
}

/// One phrase for each element. It tells that there is a position, never which, and never shows
/// the octets of what it does not know.
pub fn describe(uui: &Uui) -> Vec<String> {
    match (uui.elements(), uui.ia5_digits()) {
        (Some(elements), _) => elements.iter().map(describe_element).collect(),
        (None, Some(digits)) => vec![format!("functional number {digits}")],
        (None, None) => vec![format!("{} unreadable octets", uui.octets().len())],
    }
}

fn describe_element(element: &Element<'_>) -> String {
    let digits = || read_bcd(element.value);
    let known = match (element.tag, element.value) {
        (2, [answer]) => Some(format!(
            "confirmation {}",
            match answer {
                0x00 => "acknowledged",
                0x01 => "to be repeated",
                _ => "refused",
            }
        )),
        (2 | 3, _) => confirmation::from_element(element).map(|report| confirmation::describe(&report)),
        (PRESENTED_NUMBER, []) => Some("no functional number".into()),
        (PRESENTED_NUMBER, _) => digits().map(|digits| format!("functional number {digits}")),
        _ if element.is_location() => Some("train position".into()),
        (9, _) => Some("enhanced functional number".into()),
        (10, _) => Some("text".into()),
        (11, _) => digits().map(|engine| format!("driver's safety device alarm of engine {engine}")),
        (12, [_, _, _, _]) => digits().map(|reference| format!("alerting of a controller for group call {reference}")),
        _ => None,
    };
    known.unwrap_or_else(|| format!("tag {} of {} octets", element.tag, element.value.len()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::iwf::Attachments;
    use crate::iwf::privacy::{Consent, screen};

    const CONFIRMATION: &str = "00020D7B00002D00000005102143259905064029214305F1";

    fn uui(text: &str) -> Uui {
        Uui::new(hex::decode(text).unwrap()).unwrap()
    }

    fn composed(given: Option<&str>, location: Option<Location>, limit: usize) -> Option<String> {
        let (cleared, _) = screen(Attachments { location, uui: given.map(uui) }, Consent::Given);
        compose(&cleared, Some(&"04921234501".parse().unwrap()), limit).map(|uui| hex::encode_upper(uui.octets()))
    }

    #[test]
    fn known_tags_are_decoded() {
        for (octets, meaning) in [
            ("00050412325410", "functional number 21234501"),
            ("000500", "no functional number"),
            ("000200", "confirmation acknowledged"),
            ("000280", "confirmation refused"),
            ("000B0416581032", "driver's safety device alarm of engine 61850123"),
            ("000C0421432500", "alerting of a controller for group call 12345200"),
            ("00060E604264A170AF4426C31B00A04B20C802BEEF", "train position; tag 200 of 2 octets"),
            (
                CONFIRMATION,
                "confirmation by a receiver of group call 12345299 (eMLPP 0, lasted 12.3 s, ended 4.5 s ago); functional number 04921234501",
            ),
        ] {
            assert_eq!(describe(&uui(octets)).join("; "), meaning);
        }
    }

    #[test]
    fn the_number_is_presented_only_when_there_is_no_uui() {
        assert_eq!(composed(None, None, 33).unwrap(), "0005064029214305F1");
        assert_eq!(composed(Some("00C802BEEF"), None, 33).unwrap(), "00C802BEEF");
        assert_eq!(composed(Some("01FF"), Location::new(1.0, 1.0, None), 33).unwrap(), "01FF");
    }

    #[test]
    fn whole_elements_are_left_out_to_fit() {
        assert_eq!(composed(Some(&format!("00C81E{}C90101C900", "00".repeat(30))), None, 32).unwrap(), "00C90101C900");
        assert_eq!(composed(Some(CONFIRMATION), Location::new(1.0, 1.0, None), 33).unwrap(), CONFIRMATION);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(2000))]

        #[test]
        fn uui_that_fits_passes_octet_for_octet(octets in crate::testing::damaged(&hex::decode(CONFIRMATION).unwrap())) {
            prop_assume!(octets.len() > 1);
            let text = hex::encode_upper(octets);
            prop_assert!(!describe(&uui(&text)).is_empty());
            prop_assert_eq!(composed(Some(&text), None, 129), Some(text));
        }
    }
}
