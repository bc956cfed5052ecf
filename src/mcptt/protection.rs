//! XML that a server has encrypted or signed with a key that we do not have (TS 24.379 6.6).

use super::info::{Info, encrypted};
use super::warning;
use crate::iwf::{Cause, CauseKind};
use crate::sip::Content;

pub(super) const SIGNATURE_MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-signed+xml";

/// An emergency that can be read is taken for what it says, as it would be without the protection.
pub(super) fn check(content: &Content, info: &Info) -> Result<(), Cause> {
    let is_emergency = info.emergency == Some(true) || info.alert == Some(true);
    if info.hides_target || (info.hides_more && !is_emergency) {
        return Err(encrypted());
    }
    match content.part(SIGNATURE_MEDIA_TYPE) {
        Some(_) if !is_emergency => Err(Cause::explained(
            CauseKind::IntegrityCheckFailed,
            "the XML is signed, and the gateway has no key; turn integrity protection off towards it",
        )),
        _ => Ok(()),
    }
}

/// The text of the Warning with which a request other than a first INVITE is refused, if it is.
pub fn objection(content: &Content) -> Option<&'static str> {
    warning::text(check(content, &Info::read_tolerantly(content)).err()?.kind)
}
