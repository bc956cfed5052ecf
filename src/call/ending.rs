//! What the ends of private and group calls have in common.

use metrics::counter;

use super::{Context, Problem};
use crate::iwf::{Cause, CauseKind, Side};
use crate::record::{CallState, direction};
use crate::telemetry;

pub fn too_long() -> Cause {
    Cause::explained(CauseKind::DurationLimit, "the limit on a call's duration is reached")
}

pub fn media_lost(side: Side) -> Cause {
    Cause::explained(CauseKind::MediaLost, format!("no more media came from the {side} side"))
}

pub fn fault() -> Cause {
    CauseKind::Fault.into()
}

/// How an attempt has ended.
pub struct Conclusion<'a> {
    pub from: Side,
    pub state: CallState,
    /// `None` for the gateway.
    pub by: Option<Side>,
    pub is_cancelled: bool,
    pub cause: &'a Cause,
}

/// Records and counts an attempt, once. Gives its outcome and who ended it, for the log.
pub fn conclude(context: &mut Context, conclusion: Conclusion<'_>) -> (&'static str, &'static str) {
    let Conclusion { from, state, by, is_cancelled, cause } = conclusion;
    let (ended_by, is_answered) = (by.map_or("gateway", Side::key), state == CallState::Connected);
    let outcome = match is_answered {
        true => "answered",
        false if is_cancelled => "cancelled",
        false => cause.kind.label(),
    };
    let words = if outcome == "cancelled" { "the caller gave up before an answer" } else { cause.plain_words() };
    let who = by.map_or("the gateway".into(), |side| format!("the {side} side"));
    context.recorder.note(&format!("Ended by {who}: {words} (cause {})", cause.q850));
    // A group's emergency has been judged already.
    let mut is_unjudged_emergency = false;
    context
        .recorder
        .amend(|it| is_unjudged_emergency = it.emergency && it.emergencies.is_empty() && it.outcome.is_empty());
    if is_unjudged_emergency && !is_answered && !(is_cancelled && state == CallState::Ringing) {
        [Problem::OtherNetworkUnreached, Problem::NobodyReached]
            .into_iter()
            .for_each(|problem| context.report(problem));
    }
    let is_news = context.recorder.conclude(|record| {
        (record.outcome, record.released_by) = (outcome.into(), ended_by.into());
        (record.cause, record.q850, record.explanation) = (cause.kind.label().into(), cause.q850, words.into());
        record.answered_at = record.answered_at.or(is_answered.then_some(record.ended_at));
    });
    counter!(telemetry::CALLS, "direction" => direction(from), "outcome" => outcome).increment(is_news.into());
    if is_answered {
        counter!(telemetry::RELEASES, "by" => ended_by, "cause" => cause.kind.label()).increment(1);
    }
    (outcome, ended_by)
}
