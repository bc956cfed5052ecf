//! Causes in SIP: the tables of RFC 3398, and the Reason header (RFC 3326, RFC 4411).

use crate::iwf::{Cause, Ground};
use crate::sip::{Headers, syntax};

/// RFC 3398 §7.2.4.1, by way of the ground.
pub fn status(ground: Ground) -> u16 {
    match ground {
        Ground::BadRequest => 400,
        Ground::UnknownCaller
        | Ground::Forbidden
        | Ground::NotFocus
        | Ground::MayNotCall
        | Ground::MayNotBeCalled
        | Ground::AutomaticNotAllowed
        | Ground::ForcedNotAllowed
        | Ground::PriorityNotAllowed
        | Ground::AliasMayNotCall
        | Ground::AliasMayNotBeCalled
        | Ground::NotMember
        | Ground::NotAffiliated
        | Ground::ForeignIdentity => 403,
        Ground::UnknownCallee | Ground::UnknownGroup | Ground::NoCalledParty | Ground::UnknownService => 404,
        Ground::NoResponse => 408,
        Ground::NumberChanged => 410,
        Ground::Normal
        | Ground::NoAnswer
        | Ground::Unavailable
        | Ground::Preempted
        | Ground::NotSelected
        | Ground::DurationLimit
        | Ground::Inactivity
        | Ground::MediaLost
        | Ground::Administrator => 480,
        Ground::InvalidNumber => 484,
        Ground::Busy | Ground::LimitReached => 486,
        Ground::NoCommonCodec
        | Ground::IncompatibleMedia
        | Ground::EncryptionRequested
        | Ground::FloorRequired
        | Ground::FloorRefused => 488,
        Ground::Interworking | Ground::Fault => 500,
        Ground::NotImplemented => 501,
        Ground::OutOfOrder => 502,
        Ground::Congestion | Ground::Overloaded | Ground::Draining => 503,
        Ground::TimerExpiry => 504,
        Ground::Declined => 603,
    }
}

/// RFC 3398 §7.2.4.1; 8 and 46 are the pre-emption causes, which it lacks.
fn ground_of_q850(q850: u8) -> Ground {
    match q850 {
        1..=3 | 26 => Ground::UnknownCallee,
        8 | 9 => Ground::Preempted,
        16 => Ground::Normal,
        17 | 46 => Ground::Busy,
        18 => Ground::NoResponse,
        19 => Ground::NoAnswer,
        20 | 31 => Ground::Unavailable,
        21 => Ground::Declined,
        22 | 23 => Ground::NumberChanged,
        27 => Ground::OutOfOrder,
        28 => Ground::InvalidNumber,
        29 | 79 => Ground::NotImplemented,
        34 | 38 | 41 | 42 | 47 | 58 | 88 => Ground::Congestion,
        55 | 57 | 87 => Ground::Forbidden,
        65 | 70 => Ground::IncompatibleMedia,
        102 => Ground::TimerExpiry,
        _ => Ground::Interworking,
    }
}

/// RFC 3398 §8.2.6.1 for the cause value. The ground keeps what the status said where the way
/// back through that value would change it, as from 480 to 408.
fn cause_of_status(status: u16) -> Cause {
    let (ground, q850) = match status {
        404 | 485 | 604 => (Ground::UnknownCallee, 1),
        486 | 600 => (Ground::Busy, 17),
        480 => (Ground::Unavailable, 18),
        401..=403 | 407 => (Ground::Forbidden, 21),
        603 => (Ground::Declined, 21),
        410 => (Ground::NumberChanged, 22),
        482 | 483 => (Ground::Interworking, 25),
        484 => (Ground::InvalidNumber, 28),
        502 => (Ground::OutOfOrder, 38),
        400 | 481 | 500 => (Ground::Interworking, 41),
        503 => (Ground::Congestion, 41),
        405 => (Ground::Interworking, 63),
        // All that we offer is a speech bearer, so that is what was refused.
        488 | 606 => (Ground::IncompatibleMedia, 65),
        406 | 415 | 501 => (Ground::NotImplemented, 79),
        408 => (Ground::NoResponse, 102),
        504 => (Ground::TimerExpiry, 102),
        413 | 414 | 416 | 420..=423 | 505 | 513 => (Ground::Interworking, 127),
        _ => (Ground::Unavailable, 31),
    };
    Cause::from(ground).with_q850(q850)
}

pub fn read_reason(headers: &Headers) -> Option<u8> {
    headers.list("Reason").find_map(|reason| match syntax::bare_value(reason).to_ascii_lowercase().as_str() {
        "q.850" => syntax::number(syntax::param(reason, "cause")?).filter(|q850| (1..=127).contains(q850)),
        "preemption" => Some(8),
        _ => None,
    })
}

/// A Reason wins over the status. Without either, the call was cleared normally.
pub fn read(status: Option<u16>, headers: &Headers) -> Cause {
    match (read_reason(headers), status.map(cause_of_status)) {
        // Cause 21 is both "declined" and "forbidden", which only the status tells apart.
        (Some(q850), Some(cause)) if cause.q850 == q850 => cause,
        (Some(q850), _) => Cause::from(ground_of_q850(q850)).with_q850(q850),
        (None, Some(cause)) => cause,
        (None, None) => Ground::Normal.into(),
    }
}

pub fn write_reason(cause: &Cause) -> Headers {
    Headers::default().with("Reason", format_args!("Q.850;cause={};text={}", cause.q850, syntax::quote(cause.text())))
}
