//! What the ends of private and group calls have in common.

use metrics::counter;

use super::direction;
use super::view::CallState;
use crate::iwf::{Cause, Ground, Side};
use crate::telemetry;

pub fn too_long() -> Cause {
    Cause::explained(Ground::DurationLimit, "the limit on a call's duration is reached")
}

pub fn media_lost(side: Side) -> Cause {
    Cause::explained(Ground::MediaLost, format!("no more media came from the {side} side"))
}

/// Counts a call from `from` that has ended in `state`. Gives its outcome and who ended it, for the log.
pub fn count(
    from: Side,
    state: CallState,
    by: Option<Side>,
    is_cancelled: bool,
    cause: &Cause,
) -> (&'static str, &'static str) {
    let ended_by = by.map_or("gateway", Side::key);
    let outcome = match state {
        CallState::Connected => "answered",
        _ if is_cancelled => "cancelled",
        _ => cause.ground.label(),
    };
    counter!(telemetry::CALLS, "direction" => direction(from), "outcome" => outcome).increment(1);
    if state == CallState::Connected {
        counter!(telemetry::RELEASES, "by" => ended_by, "cause" => cause.ground.label()).increment(1);
    }
    (outcome, ended_by)
}
