//! Refusals in MCPTT's terms: the Warning texts of TS 24.379 table 4.4.2-2 and TS 29.379
//! table 4.2.2-1, and the status that goes with each.

use super::SystemProfile;
use crate::iwf::{Cause, CauseKind};
use crate::leg::cause;
use crate::sip::{Headers, syntax};

/// "Function not allowed", which a server gives for whatever it will not have.
pub const NOT_ALLOWED: u16 = 100;
pub const DECLINED: u16 = 110;
/// "Invalid combinations of data received in MIME body".
pub const INVALID_COMBINATION: u16 = 150;
pub const FORWARDED: u16 = 175;
/// The wording of 174 is unverified.
pub const TOO_MANY_FORWARDINGS: &str = "174 maximum number of allowed forwardings exceeded";
pub const NOT_INTACT: &str = "139 integrity protection check failed";
pub const CANNOT_DECRYPT: &str = "140 unable to decrypt XML content";
pub const NO_TRANSFER: &str = "170 user not authorised to make a private call transfer request";
pub const NO_FORWARDING: &str = "173 user not authorised to make a private call forwarding request";
pub const NO_PARTICIPANTS: &str = "187 can't determine the adhoc group participants";
pub const NO_AD_HOC_GROUP: &str = "195 can't determine the adhoc group";
/// Those that refuse an offer over its codec or its keys.
pub const ABOUT_OFFER: [u16; 5] = [136, 183, 300, 301, 302];

/// What we send. The statuses of 181 to 183 and 300 are our choice.
const SENT: &[(CauseKind, u16, &str)] = &[
    (CauseKind::Forbidden, 403, "100 function not allowed due to local policy"),
    (CauseKind::PriorityNotAllowed, 403, "100 function not allowed due to user authorisation"),
    (CauseKind::NotFocus, 403, "104 isfocus not assigned"),
    (CauseKind::UnknownCaller, 403, "107 user not authorised to make private calls"),
    (CauseKind::MayNotCall, 403, "107 user not authorised to make private calls"),
    (CauseKind::Declined, 480, "110 user declined the call invitation"),
    (CauseKind::NotMember, 403, "116 user is not part of the MCPTT group"),
    (CauseKind::NotAffiliated, 403, "120 user is not affiliated to this group"),
    (CauseKind::LimitReached, 486, "124 maximum number of private calls reached"),
    (CauseKind::AutomaticNotAllowed, 403, "125 user not authorised to make private call with automatic commencement"),
    (CauseKind::MayNotBeCalled, 403, "127 user not authorised to be called in private call"),
    (CauseKind::KeyFailure, 488, "136 authentication of the MIKEY-SAKKE I_MESSAGE failed"),
    (CauseKind::IntegrityCheckFailed, 403, NOT_INTACT),
    (CauseKind::CannotDecrypt, 403, CANNOT_DECRYPT),
    (CauseKind::UnknownCallee, 404, "141 user unknown to the participating function"),
    (CauseKind::ForcedNotAllowed, 403, "143 not authorised to force auto answer"),
    (CauseKind::NoCalledParty, 403, "145 unable to determine called party"),
    (CauseKind::UnknownGroup, 404, "163 the group identity indicated in the request does not exist"),
    (CauseKind::AliasMayNotCall, 403, "171 functional alias not allowed to call this particular functional alias"),
    (CauseKind::AliasMayNotBeCalled, 403, "172 functional alias not allowed to be called from this functional alias"),
    (CauseKind::ForeignIdentity, 403, "179 service not authorized with the interconnected system"),
    (CauseKind::FloorRequired, 488, "181 called user requires to use floor control"),
    (CauseKind::FloorRefused, 488, "182 called user requires to not use floor control"),
    (CauseKind::NoCommonCodec, 488, "183 MCPTT codec required"),
    (CauseKind::NoParticipants, 403, NO_PARTICIPANTS),
    (CauseKind::EncryptionRequested, 488, "300 LMR end-to-end encryption not permitted"),
];

/// In place of 302 and 483.
const SENT_TO_FRMCS: &[(CauseKind, u16, &str)] =
    &[(CauseKind::Redirected, 480, "175 call is forwarded"), (CauseKind::ForwardingLimit, 403, TOO_MANY_FORWARDINGS)];

/// Those of ad hoc calls, transfer and forwarding, where the cause value alone would not tell an operator what to mend.
const EXPLAINED: &[(u16, CauseKind, &str)] = &[
    (INVALID_COMBINATION, CauseKind::Forbidden, "the server does not take these indications together"),
    (170, CauseKind::Forbidden, "the user may not transfer calls"),
    (173, CauseKind::Forbidden, "the user may not forward calls"),
    (174, CauseKind::ForwardingLimit, "the call has been forwarded too often"),
    (184, CauseKind::Forbidden, "the caller may not make ad hoc calls"),
    (185, CauseKind::Forbidden, "the caller may not start this ad hoc call"),
    (186, CauseKind::NotImplemented, "the server has no ad hoc calls"),
    (187, CauseKind::NoParticipants, "the server cannot determine the participants"),
    (188, CauseKind::Forbidden, "the user may not take part in ad hoc calls"),
    (189, CauseKind::LimitReached, "the ad hoc call would have too many participants"),
    (190, CauseKind::Forbidden, "the user may not change the participants"),
    (195, CauseKind::UnknownGroup, "the server does not know the ad hoc group"),
];

fn kind_of_code(code: u16) -> Option<CauseKind> {
    Some(match code {
        100 | 104 | 107 | 116..=119 | 125..=127 | 143 | 144 | 148 | 159 | 171 | 172 | 179 | 180 => CauseKind::Forbidden,
        103 | 122 | 124 => CauseKind::Busy,
        DECLINED => CauseKind::Declined,
        120 => CauseKind::NotAffiliated,
        141 | 142 | 163 => CauseKind::UnknownCallee,
        145 => CauseKind::NoCalledParty,
        146 | FORWARDED => CauseKind::Unavailable,
        181 => CauseKind::FloorRequired,
        182 => CauseKind::FloorRefused,
        183 => CauseKind::NoCommonCodec,
        136 | 300..=302 => CauseKind::IncompatibleMedia,
        _ => EXPLAINED.iter().find(|(listed, ..)| *listed == code)?.1,
    })
}

/// The MCPTT codes in `Warning: 399 host "code text"` (4.4).
pub fn codes(headers: &Headers) -> impl Iterator<Item = u16> {
    let texts = headers.list("Warning").filter_map(|warning| warning.strip_prefix("399")?.split_once('"'));
    texts.filter_map(|(_host, text)| syntax::number(text.split([' ', '"']).next()?))
}

/// A Warning says more than the status; a Reason beside it still gives the cause value.
pub fn read(status: Option<u16>, headers: &Headers) -> Cause {
    let Some((code, kind)) = status.and(codes(headers).find_map(|code| Some((code, kind_of_code(code)?)))) else {
        return cause::read(status, headers);
    };
    let plain = Cause::from(kind);
    let q850 = cause::stated_q850(headers).unwrap_or(plain.q850);
    let words = EXPLAINED.iter().find(|(listed, ..)| *listed == code).map_or(plain.text(), |(.., words)| words);
    Cause::explained(kind, format!("{words} (MCPTT warning {code})")).with_q850(q850)
}

pub fn text(kind: CauseKind) -> Option<&'static str> {
    SENT.iter().find(|(listed, ..)| *listed == kind).map(|(.., text)| *text)
}

/// Writes the Warning for a refusal, if it has one, and gives the status.
pub fn write(headers: &mut Headers, kind: CauseKind, profile: SystemProfile, host: &str) -> u16 {
    let particular = SENT_TO_FRMCS.iter().filter(|_| profile == SystemProfile::Frmcs);
    let Some((_, status, text)) = particular.chain(SENT).find(|(listed, ..)| *listed == kind) else {
        return cause::status(kind);
    };
    headers.push("Warning", format_args!("399 {host} \"{text}\""));
    *status
}
