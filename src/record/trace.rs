//! What happened in a call, step by step and within bounds. No step that is serialised holds a position.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::capture::{SipMessage, Unmasked};
use crate::iwf::Side;

/// A long call keeps its beginning and its end.
const FIRST_STEPS: usize = 150;
const LAST_STEPS: usize = 100;
const MAX_NOTES: usize = 8;
const MAX_TEXT_CHARS: usize = 240;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum StepKind {
    Sip,
    Floor,
    /// DTMF, or speech that stands in for a talk button.
    Signal,
    /// A decision of the gateway's.
    Note,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Way {
    In,
    Out,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Step {
    /// Since the call's start.
    pub ms: u64,
    pub kind: StepKind,
    /// The index of its leg among the trace's `legs`. A note has no leg and no way.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub leg: Option<u16>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub way: Option<Way>,
    pub label: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
    /// Of a SIP step, unless there was no room for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<Box<SipMessage>>,
    #[serde(skip)]
    pub(super) unmasked: Option<Arc<Unmasked>>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Trace {
    pub legs: Vec<TraceLeg>,
    pub steps: Vec<Step>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct TraceLeg {
    pub side: Side,
    pub system: String,
    pub party: String,
}

impl Trace {
    /// Gives the steps their messages. That takes time, so it is not for the signalling thread.
    pub fn with_messages(mut self, mask: impl Fn(&[u8]) -> Option<Vec<u8>>) -> Self {
        for step in &mut self.steps {
            step.message = step.unmasked.take().and_then(|message| message.masked(&mask)).map(Box::new);
        }
        self
    }
}

/// A peer's text, short and on one line.
pub(super) fn clipped(text: &str) -> Cow<'_, str> {
    match text.len() <= MAX_TEXT_CHARS && !text.contains(char::is_control) {
        true => text.into(),
        false => text.chars().take(MAX_TEXT_CHARS).map(|it| if it.is_control() { ' ' } else { it }).collect(),
    }
}

impl Step {
    pub(super) fn new(kind: StepKind, way: Option<Way>, label: &str, mut notes: Vec<String>) -> Self {
        notes.truncate(MAX_NOTES);
        for note in &mut notes {
            if let Cow::Owned(shorter) = clipped(note) {
                *note = shorter;
            }
        }
        Self { ms: 0, kind, leg: None, way, label: clipped(label).into(), notes, message: None, unmasked: None }
    }

    fn message_octets(&self) -> usize {
        self.unmasked.as_ref().map_or(0, |message| message.octets())
    }
}

#[derive(Clone, Default)]
pub(super) struct Steps {
    first: Vec<Step>,
    omitted: u64,
    last: VecDeque<Step>,
    message_octets: usize,
}

impl Steps {
    /// The messages may take `room` octets. A quarter of that is left for those at the call's end.
    pub fn push(&mut self, mut step: Step, room: usize) {
        if self.last.len() == LAST_STEPS {
            self.message_octets -= self.last.pop_front().map_or(0, |oldest| oldest.message_octets());
            self.omitted += 1;
        }
        let is_early = self.first.len() < FIRST_STEPS;
        if self.message_octets + step.message_octets() > if is_early { room - room / 4 } else { room } {
            step.unmasked = None;
        }
        self.message_octets += step.message_octets();
        if is_early { self.first.push(step) } else { self.last.push_back(step) }
    }

    pub fn into_vec(self) -> Vec<Step> {
        let Self { first: mut steps, omitted, last, .. } = self;
        if let Some(next) = last.front().filter(|_| omitted > 0) {
            let label = format!("{omitted} steps are left out here");
            steps.push(Step { ms: next.ms, ..Step::new(StepKind::Note, None, &label, Vec::new()) });
        }
        steps.extend(last);
        steps
    }
}
