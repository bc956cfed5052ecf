//! Every value of the SIP-R profile that rests on recollection of TS 103 389, not on its text.

use crate::iwf::Forwarding;

/// The option tags that a core may require of us.
pub const EXTENSIONS: &[&str] = &["timer", "100rel", "resource-priority", "privacy"];
/// What our INVITEs require of the core.
pub const REQUIRED: &[&str] = &["100rel", "resource-priority"];
/// In seconds.
pub const SESSION_EXPIRES: u32 = 600;
/// `q735.N` is eMLPP level N.
pub const PRIORITY_NAMESPACE: &str = "q735";
/// The discriminator and 32 octets: what a GSM SETUP message holds (TS 24.008 10.5.4.25).
pub const SETUP_UUI_OCTETS: usize = 33;
/// What ALERTING, CONNECT and the release messages hold.
pub const LATER_UUI_OCTETS: usize = 129;
pub const EIRENE_URI_PARAM: &str = ";user=gsmr";
pub const E164_URI_PARAM: &str = ";user=phone";
/// The `cause` of a History-Info entry (RFC 4458) that tells why a call was forwarded.
pub const FORWARDING_CAUSES: [(Forwarding, u16); 4] =
    [(Forwarding::Immediate, 302), (Forwarding::NoAnswer, 408), (Forwarding::ByUser, 487), (Forwarding::Other, 404)];
/// The INFO package for a dispatcher's commands, and the `Method` in its body.
pub const GROUP_CONTROL_PACKAGE: &str = "etsi.groupcall.control";
pub const GROUP_CONTROL_METHOD: &str = "VGCS-Control";
