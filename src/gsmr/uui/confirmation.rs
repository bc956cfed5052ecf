//! The confirmation of a high-priority call, and the answer to it (TS 102 610 5.2 and 5.3).

use super::{presented_numbers, read_bcd};
use crate::iwf::{Confirmation, Element, Priority, Uui};

const BY_RECEIVER: u8 = 2;
const BY_INITIATOR: u8 = 3;
/// The short code of the confirmation centre (EIRENE SRS table 9-11).
pub const CENTRE: &str = "1612";

/// The network and the calling line are not in the UUI, and are left empty.
pub fn read(uui: &Uui) -> Option<Confirmation> {
    let report = uui.elements()?.iter().find_map(from_element)?;
    Some(Confirmation { functional_number: presented_numbers(uui).into_iter().next(), ..report })
}

/// Times are little-endian, in tenths of a second.
pub(super) fn from_element(element: &Element<'_>) -> Option<Confirmation> {
    let value = <&[u8; 13]>::try_from(element.value).ok().filter(|_| matches!(element.tag, BY_RECEIVER | BY_INITIATOR));
    let &[d0, d1, d2, e0, e1, e2, e3, priority, termination, ref reference @ ..] = value?;
    let seconds = |octets| f64::from(u32::from_le_bytes(octets)) / 10.0;
    Some(Confirmation {
        network: String::new(),
        calling_line: None,
        functional_number: None,
        by_initiator: element.tag == BY_INITIATOR,
        group_call_reference: read_bcd(reference)?,
        priority: 5u8.checked_sub(priority).and_then(|level| Priority::try_from(level).ok()),
        duration_seconds: seconds([d0, d1, d2, 0]),
        ended_seconds_ago: seconds([e0, e1, e2, e3]),
        termination,
    })
}

pub(super) fn describe(report: &Confirmation) -> String {
    format!(
        "confirmation by {} of group call {} ({}, lasted {} s, ended {} s ago)",
        if report.by_initiator { "the initiator" } else { "a receiver" },
        report.group_call_reference,
        report.priority.map_or("no priority".into(), |priority| format!("eMLPP {priority}")),
        report.duration_seconds,
        report.ended_seconds_ago,
    )
}

/// ACK, or the NACK that has the mobile repeat its confirmation.
pub fn answer(is_recorded: bool) -> Option<Uui> {
    Uui::from_elements([&[BY_RECEIVER, u8::from(!is_recorded)][..]])
}
