//! Forwarding and transfer, in History-Info (RFC 7044) and Referred-By (RFC 3892).
//!
//! Who forwarded or transferred the call is not named: it is someone on the other side.

use super::profile::FORWARDING_CAUSES;
use crate::iwf::{Forwarding, History};
use crate::sip::Headers;
use crate::sip::syntax::{self, SipUri};

const NOBODY: &str = "<sip:anonymous@anonymous.invalid>";

pub fn read(headers: &Headers) -> History {
    let entries = headers.list("History-Info").filter_map(syntax::address_uri).filter_map(SipUri::parse);
    let cause = entries.filter_map(|uri| syntax::number::<u16>(uri.param("cause")?)).last();
    let by_cause = cause.map(|cause| {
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

pub fn write(headers: &mut Headers, history: History, callee_uri: &str) {
    if let Some((_, cause)) = FORWARDING_CAUSES.into_iter().find(|(reason, _)| Some(*reason) == history.forwarded) {
        headers.push("History-Info", format_args!("{NOBODY};index=1, <{callee_uri};cause={cause}>;index=1.1;mp=1"));
    }
    if history.transferred {
        headers.push("Referred-By", NOBODY);
    }
}
