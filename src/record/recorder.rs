//! The record and the trace of every call, from its INVITE until a moment after its end.
//!
//! The switch opens the draft of the call that it is working on, and whatever is noted goes there.
//! SIP messages find their draft by Call-ID, so the trace shows the wire as it was.

use std::cell::RefCell;
use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use tracing::Span;

use super::CallId;
use super::call_record::{CallRecord, LegRecord};
use super::capture::{Path, Unmasked};
use super::live::LegView;
use super::speech::LegSpeech;
use super::trace::{self, Step, StepKind, Steps, Trace, TraceLeg, Way};
use crate::clock::Instant;
use crate::iwf::{Party, Side, Urgency};
use crate::media::{EndId, Quality};
use crate::sip::Glance;

/// Time for the answer to a BYE or for its first repeat, and for the media threads' figures.
const LINGER: Duration = Duration::from_millis(750);
/// A full group call, and some who come back. Further legs are not recorded.
const MAX_LEGS: usize = 1200;

#[derive(Clone)]
struct Draft {
    started: Instant,
    record: CallRecord,
    steps: Steps,
    /// Kept, as making one formats its fields.
    span: Span,
}

impl Draft {
    fn new(id: CallId, started: Instant, record: CallRecord) -> Self {
        Self { started, record, steps: Steps::default(), span: new_span(id) }
    }
}

fn new_span(id: CallId) -> Span {
    tracing::error_span!(parent: None, "call", call_id = %id)
}

pub struct Recorder {
    /// Noting something changes nothing about a call, so it takes no `&mut`.
    drafts: RefCell<HashMap<CallId, Draft>>,
    /// By side, and then by SIP Call-ID: the call, and the leg's index in its record.
    legs: [HashMap<String, (CallId, u16)>; 2],
    open_at: Option<CallId>,
    /// The INVITE that is about to begin a call.
    first_step: Option<Step>,
    /// The calls that have ended, and until when their drafts are kept.
    lingering: VecDeque<(Instant, CallId)>,
    /// For the SIP messages of one call.
    capture_octets: usize,
    now: Instant,
}

impl Recorder {
    pub fn new(capture_octets: usize, now: Instant) -> Self {
        let (drafts, legs, lingering) = Default::default();
        Self { drafts, legs, open_at: None, first_step: None, lingering, capture_octets, now }
    }

    pub fn advance(&mut self, now: Instant) {
        self.now = now;
    }

    /// Gives the draft that was open before.
    pub fn turn_to(&mut self, id: Option<CallId>) -> Option<CallId> {
        std::mem::replace(&mut self.open_at, id)
    }

    /// What is logged within it is about that call.
    pub fn span(&self, id: CallId) -> Span {
        self.with_draft(Some(id), |draft| draft.span.clone()).unwrap_or_else(|| new_span(id))
    }

    fn with_draft<T>(&self, id: Option<CallId>, change: impl FnOnce(&mut Draft) -> T) -> Option<T> {
        self.drafts.borrow_mut().get_mut(&id?).map(change)
    }

    fn add_step(&self, id: Option<CallId>, leg: Option<u16>, step: Step) {
        self.with_draft(id, |draft| {
            draft
                .steps
                .push(Step { ms: (self.now - draft.started).as_millis() as u64, leg, ..step }, self.capture_octets)
        });
    }

    /// `sip_call_id` is that of the INVITE, unless the gateway starts the call itself.
    pub fn begin(&mut self, id: CallId, from: Side, sip_call_id: Option<&str>) {
        let record = CallRecord { id: id.to_string(), from, started_at: self.now.time_of_day(), ..CallRecord::blank() };
        self.drafts.get_mut().insert(id, Draft::new(id, self.now, record));
        if let Some((sip_call_id, invite)) = sip_call_id.zip(self.first_step.take()) {
            let leg = self.index_of(id, from, sip_call_id);
            self.add_step(Some(id), leg, invite);
        }
    }

    /// Takes up a record from a checkpoint. False if the call is known here.
    pub fn reopen(&mut self, id: CallId, record: CallRecord) -> bool {
        let Entry::Vacant(draft) = self.drafts.get_mut().entry(id) else { return false };
        for (leg, index) in record.legs.iter().zip(0..) {
            self.legs[leg.side.index()].insert(leg.sip_call_id.clone(), (id, index));
        }
        self.lingering.extend((!record.outcome.is_empty()).then_some((self.now, id)));
        draft.insert(Draft::new(id, record.started_at.into(), record));
        true
    }

    pub fn read<T>(&self, id: CallId, read: impl FnOnce(&CallRecord) -> T) -> Option<T> {
        self.with_draft(Some(id), |draft| read(&draft.record))
    }

    pub fn knows(&self, side: Side, message: &Glance<'_>) -> bool {
        message.call_id().is_some_and(|sip_call_id| self.leg(side, sip_call_id).is_some())
    }

    pub fn leg(&self, side: Side, sip_call_id: &str) -> Option<(CallId, u16)> {
        self.legs[side.index()].get(&*trace::clipped(sip_call_id)).copied()
    }

    fn index_of(&mut self, id: CallId, side: Side, sip_call_id: &str) -> Option<u16> {
        if let Some((_, index)) = self.leg(side, sip_call_id).filter(|(owner, _)| *owner == id) {
            return Some(index);
        }
        let legs = &mut self.drafts.get_mut().get_mut(&id)?.record.legs;
        let index = Some(legs.len()).filter(|legs| *legs < MAX_LEGS)? as u16;
        legs.push(LegRecord::new(side, sip_call_id));
        self.legs[side.index()].insert(legs[usize::from(index)].sip_call_id.clone(), (id, index));
        Some(index)
    }

    /// Has a new leg take the entry of `party`'s last unanswered one, so that calling again and again fills no record.
    pub fn reuse_leg(&mut self, side: Side, party: &Party, sip_call_id: &str) {
        let is_theirs = |leg: &LegRecord| leg.side == side && !leg.answered && leg.party == *party;
        let reused = self.with_draft(self.open_at, |draft| {
            let index = draft.record.legs.iter().rposition(is_theirs)?;
            Some((index as u16, std::mem::replace(&mut draft.record.legs[index], LegRecord::new(side, sip_call_id))))
        });
        if let Some(((index, old), id)) = reused.flatten().zip(self.open_at) {
            self.legs[side.index()].remove(&old.sip_call_id);
            self.legs[side.index()].insert(sip_call_id.into(), (id, index));
        }
    }

    /// A leg of the open call, as it is now.
    pub fn note_leg(&mut self, end: Option<EndId>, view: LegView) {
        let index = self.open_at.and_then(|id| self.index_of(id, view.side, &view.sip_call_id));
        self.with_draft(self.open_at, |draft| {
            let Some(leg) = index.map(|index| &mut draft.record.legs[usize::from(index)]) else { return };
            (leg.system, leg.codec, leg.end) = (view.system, view.codec, end);
            (leg.location, leg.speech) = (view.location.map(str::to_owned), view.speech);
            if view.party.names().next().is_some() {
                leg.party = view.party;
            }
        });
    }

    /// The attempt `other` has come into the open call, and is part of its record from now on.
    pub fn absorb(&mut self, other: CallId) {
        let Some((id, draft)) = self.open_at.filter(|id| *id != other).and_then(|id| Some((id, self.remove(other)?)))
        else {
            return;
        };
        let leg = draft.record.legs.first().and_then(|leg| self.index_of(id, leg.side, &leg.sip_call_id));
        draft.steps.into_vec().into_iter().for_each(|step| self.add_step(Some(id), step.leg.and(leg), step));
    }

    /// It gets no record from this draft.
    pub fn discard(&mut self, id: CallId) {
        self.remove(id);
    }

    fn remove(&mut self, id: CallId) -> Option<Draft> {
        let draft = self.drafts.get_mut().remove(&id)?;
        for leg in &draft.record.legs {
            let legs = &mut self.legs[leg.side.index()];
            // A caller who tries again may do so under the same Call-ID.
            if legs.get(&leg.sip_call_id).is_some_and(|(owner, _)| *owner == id) {
                legs.remove(&leg.sip_call_id);
            }
        }
        Some(draft)
    }

    pub fn amend(&self, change: impl FnOnce(&mut CallRecord)) {
        self.with_draft(self.open_at, |draft| change(&mut draft.record));
    }

    pub fn note_state(&self, urgency: Urgency, is_connected: bool) {
        self.amend(|record| {
            record.priority = record.priority.max(urgency.priority);
            record.emergency |= urgency.is_emergency;
            record.answered_at = record.answered_at.or_else(|| is_connected.then(|| self.now.time_of_day()));
        });
    }

    pub fn note(&self, text: &str) {
        self.add_step(self.open_at, None, Step::new(StepKind::Note, None, text, Vec::new()));
    }

    /// Something other than SIP has passed between us and `end`.
    pub fn note_media(&self, end: EndId, way: Way, kind: StepKind, label: &str, notes: Vec<String>) {
        let index =
            self.with_draft(self.open_at, |draft| draft.record.legs.iter().rposition(|leg| leg.end == Some(end)));
        if let Some(index) = index.flatten() {
            self.add_step(self.open_at, Some(index as u16), Step::new(kind, Some(way), label, notes));
        }
    }

    /// Of a leg, as last measured.
    pub fn speech_of(&self, side: Side, sip_call_id: &str) -> LegSpeech {
        let of_leg =
            |(id, index): (CallId, u16)| self.read(id, |record| record.legs[usize::from(index)].speech.clone());
        self.leg(side, sip_call_id).and_then(of_leg).unwrap_or_default()
    }

    /// The trace says when someone is found to be unheard, and when that has mended.
    pub fn note_quality(&self, id: CallId, end: EndId, quality: &Quality) {
        let note = self.with_draft(Some(id), |Draft { record, .. }| {
            let leg = record.legs.iter_mut().rfind(|leg| leg.end == Some(end))?;
            let was_unheard = leg.speech.unheard.is_some();
            leg.speech.follow(quality);
            let mended = (was_unheard && leg.speech.unheard.is_none()).then(|| format!("{} is heard now", leg.party));
            let has_news = !was_unheard && leg.speech.unheard.is_some();
            let is_one_way = record.one_way_legs().next().is_some();
            let was_one_way = std::mem::replace(&mut record.one_way_speech, is_one_way);
            let is_culprit = |leg: &&LegRecord| !was_one_way || (has_news && leg.end == Some(end));
            let (leg, reason) = record
                .one_way_legs()
                .find(is_culprit)
                .and_then(|leg| Some((leg, leg.speech.unheard.as_ref()?)))
                .unzip();
            let found =
                leg.zip(reason).map(|(leg, reason)| format!("One-way speech: {} is not heard, as {reason}", leg.party));
            found.or(mended.filter(|_| was_one_way))
        });
        if let Some(note) = note.flatten() {
            self.span(id).in_scope(|| tracing::warn!("{note}"));
            self.add_step(Some(id), None, Step::new(StepKind::Note, None, &note, Vec::new()));
        }
    }

    /// `begins_call` is for an INVITE that [`Self::begin`] will be told of.
    pub fn note_message(
        &mut self,
        side: Side,
        way: Way,
        (message, bytes, path): (&Glance<'_>, &[u8], Path),
        begins_call: bool,
        describe: impl FnOnce() -> (String, Vec<String>),
    ) {
        let step = || {
            let (label, notes) = describe();
            let unmasked =
                (bytes.len() <= self.capture_octets).then(|| Unmasked::keep(self.now.time_of_day(), path, bytes));
            Step { unmasked: unmasked.flatten(), ..Step::new(StepKind::Sip, Some(way), &label, notes) }
        };
        if begins_call {
            self.first_step = Some(step());
        } else if let Some((id, index)) = message.call_id().and_then(|it| self.leg(side, it)) {
            self.add_step(Some(id), Some(index), step());
            if message.title.starts_with('2') && message.method() == "INVITE" {
                self.with_draft(Some(id), |draft| draft.record.legs[usize::from(index)].answered = true);
            }
        }
    }

    /// The SIP Call-ID of the first leg of the call that a message belongs to.
    pub fn first_call_id(&self, side: Side, bytes: &[u8]) -> Option<String> {
        let (id, _) = self.leg(side, Glance::at(bytes)?.call_id()?)?;
        self.with_draft(Some(id), |draft| draft.record.legs[0].sip_call_id.clone())
    }

    /// Completes the open call's record. False if that has been done.
    pub fn conclude(&mut self, complete: impl FnOnce(&mut CallRecord)) -> bool {
        let ended_at = self.now.time_of_day();
        let concluded = self.with_draft(self.open_at, |Draft { record, .. }| {
            record.outcome.is_empty().then(|| {
                record.ended_at = ended_at.max(record.answered_at.unwrap_or(record.started_at));
                complete(record);
            })
        });
        let id = concluded.flatten().and(self.open_at);
        self.lingering.extend(id.map(|id| (self.now + LINGER, id)));
        id.is_some()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.lingering.front().map(|(until, _)| *until)
    }

    /// With `at_once`, nothing more is waited for.
    pub fn poll_record(&mut self, at_once: bool) -> Option<(CallRecord, Trace)> {
        let (_, id) = self.lingering.pop_front_if(|(until, _)| at_once || *until <= self.now)?;
        let Draft { record, steps, .. } = self.remove(id)?;
        let trace = trace_of(&record, steps);
        Some((record, trace))
    }

    pub fn trace(&self, id: CallId) -> Option<Trace> {
        self.with_draft(Some(id), |draft| trace_of(&draft.record, draft.steps.clone()))
    }

    #[cfg(any(test, feature = "fuzzing"))]
    pub fn is_empty(&self) -> bool {
        self.drafts.borrow().is_empty() && self.legs.iter().all(HashMap::is_empty)
    }
}

fn trace_of(record: &CallRecord, steps: Steps) -> Trace {
    let leg = |leg: &LegRecord| TraceLeg { side: leg.side, system: leg.system.clone(), party: leg.party.to_string() };
    Trace { legs: record.legs.iter().map(leg).collect(), steps: steps.into_vec() }
}
