//! Other ways to word a request that a peer has refused, and what has worked with each system.
//!
//! A leg tries each at most once, so that a call makes a bounded number of attempts.

use std::fmt;
use std::time::Duration;

use crate::clock::Instant;
use crate::media::Codec;
use crate::sip::GroupId;

/// After that the usual wording is tried again, so that a peer that has been mended gets it.
const MEMORY: Duration = Duration::from_secs(3600);
/// For one request.
const MAX_REWORDINGS: usize = 6;
/// In seconds. A longer interval is granted to the call that asks for it, and to no other.
const MAX_REMEMBERED_INTERVAL: u32 = 7200;

#[derive(Clone, Debug, PartialEq)]
pub enum Workaround {
    /// After 420 (RFC 3261 §8.1.3.5).
    WithoutExtension(&'static str),
    /// After 422, in seconds (RFC 4028 §7.3).
    LongerSession(u32),
    /// A Resource-Priority value that the peer does not know (RFC 4412 §4.6.2, TS 24.379 6.3.3.1.19).
    WithoutPriority(String),
    /// An emergency without its alert. A peer may mind only an alert that has no position.
    WithoutAlert {
        has_position: bool,
    },
    /// One payload type, and no floor queue.
    PlainOffer,
    /// Takes back [`Self::PlainOffer`], where that was remembered and is refused now.
    FullOffer,
    /// Ones that we accept and did not offer (TS 23.283 10.4.2.2 step 6).
    Codecs(Vec<Codec>),
    WithoutFloor,
    /// Where protection is optional.
    InTheClear,
}

impl Workaround {
    pub fn label(&self) -> &'static str {
        match self {
            Self::WithoutExtension(_) => "without_extension",
            Self::LongerSession(_) => "longer_session",
            Self::WithoutPriority(_) => "without_priority",
            Self::WithoutAlert { .. } => "without_alert",
            Self::PlainOffer => "plain_offer",
            Self::FullOffer => "full_offer",
            Self::Codecs(_) => "codecs",
            Self::WithoutFloor => "without_floor",
            Self::InTheClear => "in_the_clear",
        }
    }

    /// Whether the refusal has not said what is wrong, so that this may well not help.
    pub fn is_guess(&self) -> bool {
        matches!(self, Self::WithoutPriority(_) | Self::WithoutAlert { .. } | Self::PlainOffer | Self::FullOffer)
    }

    /// Floor control is one callee's wish, not their system's. Every call is offered protection anew.
    fn is_worth_remembering(&self) -> bool {
        match self {
            Self::WithoutFloor | Self::FullOffer | Self::InTheClear => false,
            Self::LongerSession(seconds) => *seconds <= MAX_REMEMBERED_INTERVAL,
            _ => true,
        }
    }

    /// Whether `self`, which has worked, makes `earlier` needless.
    fn replaces(&self, earlier: &Self) -> bool {
        match (self, earlier) {
            (Self::LongerSession(_), Self::LongerSession(_)) | (Self::Codecs(_), Self::Codecs(_)) => true,
            (Self::FullOffer | Self::Codecs(_), Self::PlainOffer) => true,
            _ => self == earlier,
        }
    }
}

/// Completes "asking again".
impl fmt::Display for Workaround {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::WithoutExtension(tag) => write!(f, "without requiring {tag}"),
            Self::LongerSession(seconds) => write!(f, "with a session interval of {seconds} s"),
            Self::WithoutPriority(value) => write!(f, "without Resource-Priority {value}"),
            Self::WithoutAlert { .. } => f.write_str("without the emergency alert"),
            Self::PlainOffer => f.write_str("with the plainest offer"),
            Self::FullOffer => f.write_str("with the full offer"),
            Self::Codecs(codecs) => {
                write!(f, "with {}", codecs.iter().map(|codec| codec.name()).collect::<Vec<_>>().join(" and "))
            }
            Self::WithoutFloor => f.write_str("without floor control"),
            Self::InTheClear => f.write_str("in the clear"),
        }
    }
}

/// What has been tried on one request, in order, each with the status that it was to get past.
#[derive(Default)]
pub struct Attempts(Vec<(u16, Workaround)>);

impl Attempts {
    /// Takes the first of `candidates` that is new and that `apply` can make something of.
    pub fn next(
        &mut self,
        status: u16,
        candidates: Vec<Workaround>,
        mut apply: impl FnMut(&Workaround) -> bool,
    ) -> Option<Workaround> {
        let is_offer = |it: &Workaround| matches!(it, Workaround::PlainOffer | Workaround::FullOffer);
        let is_tried =
            |it: &Workaround| self.0.iter().any(|(_, tried)| tried == it || (is_offer(tried) && is_offer(it)));
        let has_room = self.0.len() < MAX_REWORDINGS;
        let chosen = candidates.into_iter().find(|candidate| has_room && !is_tried(candidate) && apply(candidate))?;
        self.0.push((status, chosen.clone()));
        Some(chosen)
    }

    /// After a success. A guess that met the same refusal again is not known to have helped.
    pub fn take_helpful(&mut self) -> Vec<Workaround> {
        let all = std::mem::take(&mut self.0);
        let has_helped = |(index, (status, it)): &(usize, &(u16, Workaround))| {
            !it.is_guess() || all.get(index + 1).is_none_or(|(next, _)| next != status)
        };
        all.iter().enumerate().filter(has_helped).map(|(_, (_, it))| it.clone()).collect()
    }
}

/// What has worked with each system of one side. There are a few kinds, and it has each once.
#[derive(Default)]
pub struct Workarounds(Vec<(GroupId, Workaround, Instant)>);

impl Workarounds {
    pub fn remember(&mut self, system: GroupId, helpful: Vec<Workaround>, now: Instant) {
        for workaround in helpful {
            self.0.retain(|(of, earlier, until)| now < *until && !(*of == system && workaround.replaces(earlier)));
            self.0.extend(workaround.is_worth_remembering().then_some((system, workaround, now + MEMORY)));
        }
    }

    pub fn of(&self, system: GroupId, now: Instant) -> impl Iterator<Item = &Workaround> {
        self.0.iter().filter(move |(of, _, until)| *of == system && now < *until).map(|(_, workaround, _)| workaround)
    }
}
