//! Causes in SIP: the tables of RFC 3398, and the Reason header (RFC 3326, RFC 4411).

use crate::iwf::{Cause, CauseKind};
use crate::sip::{Headers, syntax};

/// RFC 3398 §7.2.4.1, by way of the kind.
pub fn status(kind: CauseKind) -> u16 {
    match kind {
        CauseKind::Redirected => 302,
        CauseKind::BadRequest => 400,
        CauseKind::TooLong => 413,
        CauseKind::UnknownCaller
        | CauseKind::Forbidden
        | CauseKind::NotFocus
        | CauseKind::MayNotCall
        | CauseKind::MayNotBeCalled
        | CauseKind::AutomaticNotAllowed
        | CauseKind::ForcedNotAllowed
        | CauseKind::PriorityNotAllowed
        | CauseKind::AliasMayNotCall
        | CauseKind::AliasMayNotBeCalled
        | CauseKind::NotMember
        | CauseKind::NotAffiliated
        | CauseKind::NoParticipants
        | CauseKind::CannotDecrypt
        | CauseKind::IntegrityCheckFailed
        | CauseKind::ForeignIdentity => 403,
        CauseKind::UnknownCallee | CauseKind::UnknownGroup | CauseKind::NoCalledParty | CauseKind::UnknownService => {
            404
        }
        CauseKind::NoResponse => 408,
        CauseKind::NumberChanged => 410,
        CauseKind::Normal
        | CauseKind::NoAnswer
        | CauseKind::Unavailable
        | CauseKind::Preempted
        | CauseKind::NotSelected
        | CauseKind::DurationLimit
        | CauseKind::Inactivity
        | CauseKind::MediaLost
        | CauseKind::Administrator => 480,
        CauseKind::RoutingLoop | CauseKind::ForwardingLimit => 483,
        CauseKind::InvalidNumber => 484,
        CauseKind::Busy | CauseKind::LimitReached => 486,
        CauseKind::NoCommonCodec
        | CauseKind::IncompatibleMedia
        | CauseKind::EncryptionRequested
        | CauseKind::ProtectionRequired
        | CauseKind::KeyFailure
        | CauseKind::NoKey
        | CauseKind::FloorRequired
        | CauseKind::FloorRefused => 488,
        CauseKind::Interworking | CauseKind::Fault => 500,
        CauseKind::NotImplemented => 501,
        CauseKind::OutOfOrder => 502,
        CauseKind::Congestion | CauseKind::Overloaded | CauseKind::Draining => 503,
        CauseKind::TimerExpiry => 504,
        CauseKind::Declined => 603,
    }
}

/// RFC 3398 §7.2.4.1; 8 and 46 are the pre-emption causes, which it lacks.
fn kind_of_q850(q850: u8) -> CauseKind {
    match q850 {
        1..=3 | 26 => CauseKind::UnknownCallee,
        8 | 9 => CauseKind::Preempted,
        16 => CauseKind::Normal,
        17 | 46 => CauseKind::Busy,
        18 => CauseKind::NoResponse,
        19 => CauseKind::NoAnswer,
        20 | 31 => CauseKind::Unavailable,
        21 => CauseKind::Declined,
        22 | 23 => CauseKind::NumberChanged,
        27 => CauseKind::OutOfOrder,
        28 => CauseKind::InvalidNumber,
        29 | 79 => CauseKind::NotImplemented,
        34 | 38 | 41 | 42 | 47 | 58 | 88 => CauseKind::Congestion,
        55 | 57 | 87 => CauseKind::Forbidden,
        65 | 70 => CauseKind::IncompatibleMedia,
        102 => CauseKind::TimerExpiry,
        _ => CauseKind::Interworking,
    }
}

/// RFC 3398 §8.2.6.1 for the cause value. The kind keeps what the status said where the way
/// back through that value would change it, as from 480 to 408.
fn listed_cause(status: u16) -> Option<Cause> {
    let (kind, q850) = match status {
        404 | 485 | 604 => (CauseKind::UnknownCallee, 1),
        486 | 600 => (CauseKind::Busy, 17),
        480 => (CauseKind::Unavailable, 18),
        401..=403 | 407 => (CauseKind::Forbidden, 21),
        603 => (CauseKind::Declined, 21),
        410 => (CauseKind::NumberChanged, 22),
        482 => (CauseKind::Interworking, 25),
        483 => (CauseKind::RoutingLoop, 25),
        484 => (CauseKind::InvalidNumber, 28),
        502 => (CauseKind::OutOfOrder, 38),
        400 | 481 | 500 => (CauseKind::Interworking, 41),
        503 => (CauseKind::Congestion, 41),
        405 => (CauseKind::Interworking, 63),
        // All that we offer is a speech bearer, so that is what was refused.
        488 | 606 => (CauseKind::IncompatibleMedia, 65),
        406 | 415 | 501 => (CauseKind::NotImplemented, 79),
        408 => (CauseKind::NoResponse, 102),
        504 => (CauseKind::TimerExpiry, 102),
        413 | 414 | 416 | 420..=423 | 505 | 513 => (CauseKind::Interworking, 127),
        _ => return None,
    };
    Some(Cause::from(kind).with_q850(q850))
}

/// What one value of the Reason header says.
enum Reason {
    Q850(u8),
    /// Of a protocol that we know.
    Other(Cause),
    Unknown,
}

/// The protocols of TS 24.229 7.2A.18 whose every cause is a failure of the radio or the core network.
const FAILURE_PROTOCOLS: [&str; 8] = ["failure_cause", "emm", "esm", "5gmm", "5gsm", "s1ap-", "ngap-", "diameter"];

impl Reason {
    fn parse(value: &str, is_cancel: bool) -> Self {
        let protocol = syntax::bare_value(value).to_ascii_lowercase();
        let code = syntax::param(value, "cause").and_then(syntax::number::<u16>);
        let kind = match (protocol.as_str(), code) {
            ("q.850", Some(q850 @ 1..=127)) => return Self::Q850(q850 as u8),
            ("preemption", _) => CauseKind::Preempted,
            // RFC 3326 §3.1: another device has answered.
            ("sip", Some(200..300)) if is_cancel => CauseKind::NotSelected,
            ("sip", Some(200..300 | 487)) => CauseKind::Normal,
            ("sip", Some(status @ 300..700)) => {
                return Self::Other(listed_cause(status).unwrap_or(CauseKind::Interworking.into()));
            }
            // TS 24.229 table 7.2A.18.11.2-1.
            ("release_cause", Some(1)) => CauseKind::Normal,
            ("release_cause", Some(2 | 3)) => CauseKind::MediaLost,
            ("release_cause", Some(4..=6)) => CauseKind::TimerExpiry,
            _ if FAILURE_PROTOCOLS.iter().any(|known| protocol.starts_with(known)) => CauseKind::Congestion,
            _ => return Self::Unknown,
        };
        Self::Other(kind.into())
    }
}

/// The values of a message's Reason header. It may have one for each protocol (RFC 3326 §2).
#[derive(Default)]
struct Reasons {
    q850: Option<u8>,
    /// The first of another protocol that is no plain hang-up.
    other: Option<Cause>,
    is_hang_up: bool,
    has_unknown: bool,
}

impl Reasons {
    fn read(headers: &Headers) -> Self {
        let (mut reasons, is_cancel) = (Self::default(), is_cancel(headers));
        for value in headers.list("Reason") {
            match Reason::parse(value, is_cancel) {
                Reason::Q850(q850) => reasons.q850 = reasons.q850.or(Some(q850)),
                Reason::Other(cause) if cause.kind == CauseKind::Normal => reasons.is_hang_up = true,
                Reason::Other(cause) => reasons.other = reasons.other.or(Some(cause)),
                Reason::Unknown => reasons.has_unknown = true,
            }
        }
        reasons
    }
}

fn is_cancel(headers: &Headers) -> bool {
    headers.cseq().is_some_and(|(_, method)| method == "CANCEL")
}

fn cause_of_q850(q850: u8) -> Cause {
    Cause::from(kind_of_q850(q850)).with_q850(q850)
}

/// The cause value that a Reason states, directly or by its meaning.
pub fn stated_q850(headers: &Headers) -> Option<u8> {
    let Reasons { q850, other, .. } = Reasons::read(headers);
    q850.or(other.map(|cause| cause.q850))
}

/// Why a leg was refused with `status`, or ended by a BYE or CANCEL, which have none.
pub fn read(status: Option<u16>, headers: &Headers) -> Cause {
    match status {
        Some(status) => of_refusal(status, Reasons::read(headers)),
        None => of_release(Reasons::read(headers)),
    }
}

/// A Reason wins over the status, if it says anything about a failure.
fn of_refusal(status: u16, reasons: Reasons) -> Cause {
    let by_status = listed_cause(status).unwrap_or(Cause::from(CauseKind::Unavailable).with_q850(31));
    match reasons.q850 {
        // Cause 21 is both "declined" and "forbidden", which only the status tells apart.
        Some(q850) if q850 == by_status.q850 => by_status,
        Some(q850) => cause_of_q850(q850),
        None => reasons.other.unwrap_or(by_status),
    }
}

/// Only a release without a Reason, or with one that says so, is a hang-up. A gateway on the way may add
/// cause 16 to any release, so a failure that another protocol states wins over that.
fn of_release(reasons: Reasons) -> Cause {
    match reasons {
        Reasons { q850: None | Some(16 | 31), other: Some(cause), .. } => cause,
        Reasons { q850: Some(26), .. } => CauseKind::NotSelected.into(),
        Reasons { q850: Some(q850), .. } => cause_of_q850(q850),
        Reasons { has_unknown: true, is_hang_up: false, .. } => CauseKind::Interworking.into(),
        Reasons { .. } => CauseKind::Normal.into(),
    }
}

pub fn write_reason(cause: &Cause) -> Headers {
    Headers::default().with("Reason", format_args!("Q.850;cause={};text={}", cause.q850, syntax::quote(cause.text())))
}
