//! Forwarding and transfer, in History-Info (RFC 7044) and Referred-By (RFC 3892).
//!
//! Who forwarded or transferred the call is not named: it is someone on the other side.

use super::profile::FORWARDING_CAUSES;
use crate::iwf::{Forwarding, Forwardings, History};
use crate::sip::Headers;
use crate::sip::syntax::{self, SipUri};

const NOBODY: &str = "<sip:anonymous@anonymous.invalid>";

/// A longer history is sent as one of this length, which no one follows further.
const MAX_ENTRIES: u8 = 8;

fn causes(headers: &Headers) -> impl Iterator<Item = u16> {
    let entries = headers.list("History-Info").filter_map(syntax::address_uri).filter_map(SipUri::parse);
    entries.filter_map(|uri| syntax::number(uri.param("cause")?))
}

pub fn read_forwardings(headers: &Headers) -> Forwardings {
    let count = causes(headers).count().max(headers.list("Diversion").count());
    Forwardings { count: count.try_into().unwrap_or(u8::MAX), ..Forwardings::default() }
}

pub fn read(headers: &Headers) -> History {
    let by_cause = causes(headers).last().map(|cause| {
        FORWARDING_CAUSES.into_iter().find(|(_, known)| *known == cause).map_or(Forwarding::Other, |(reason, _)| reason)
    });
    // RFC 5806, which older cores use instead.
    let by_diversion = headers.list("Diversion").next().map(|diversion| match syntax::param(diversion, "reason") {
        Some("unconditional") => Forwarding::Immediate,
        Some("no-answer") => Forwarding::NoAnswer,
        Some("deflection") => Forwarding::ByUser,
        _ => Forwarding::Other,
    });
    History {
        transferred: headers.get("Referred-By").is_some(),
        forwarded: by_cause.or(by_diversion),
        remotely_initiated: false,
    }
}

/// There is an entry for each of the `forwardings`, so that a loop through both sides is counted.
pub fn write(headers: &mut Headers, history: History, forwardings: u8, callee_uri: &str) {
    if let Some((_, cause)) = FORWARDING_CAUSES.into_iter().find(|(reason, _)| Some(*reason) == history.forwarded) {
        let (mut entries, mut index) = (format!("{NOBODY};index=1"), "1".to_owned());
        for later in (0..forwardings.clamp(1, MAX_ENTRIES)).rev() {
            let target = if later == 0 { callee_uri } else { NOBODY.trim_matches(['<', '>']) };
            entries += &format!(", <{target};cause={cause}>;index={index}.1;mp={index}");
            index += ".1";
        }
        headers.push("History-Info", entries);
    }
    if history.transferred {
        headers.push("Referred-By", NOBODY);
    }
}
