//! One text message on its way, as plain data: this is its checkpoint.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::gsmr::instant_message::Label;
use crate::gsmr::sms::fragment::Fragment;
use crate::iwf::{Cause, Disposition, McpttId, Party, Side, Text, Wishes};
use crate::mcptt::mcdata::Ids;
use crate::record::{TextOutcome, TextRecipient, TextRecord};
use crate::routing::SystemId;

/// A message that expires at the centre has its receipt a little later.
const REPORT_GRACE: Duration = Duration::from_secs(120);

/// How it came, which is how its reports go back.
#[derive(Clone, Serialize, Deserialize)]
pub enum Source {
    /// With the controlling function that has carried it, unless that is us.
    Sds {
        controlling: Option<McpttId>,
    },
    Sms,
    InstantMessage(Option<Label>),
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Cargo {
    /// With the reports that the next network is asked for.
    Text(Wishes),
    Report(Disposition),
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Part {
    Waiting,
    /// With its ID at the centre.
    Accepted(String),
    Delivered,
}

/// The text to one recipient, or one report to its sender.
#[derive(Serialize, Deserialize)]
pub struct Delivery {
    pub system: SystemId,
    pub system_name: String,
    pub from: Party,
    pub to: Party,
    pub cargo: Cargo,
    pub outcome: TextOutcome,
    pub cause: Option<Cause>,
    /// Of an SMS: its parts, and what joins them.
    pub parts: Vec<Part>,
    pub reference: u8,
}

/// The parts of a long SMS, until all have come.
#[derive(Serialize, Deserialize)]
pub struct Gathering {
    /// Stands for its addresses, its reference and its total.
    pub key: u64,
    pub fragments: Vec<Option<Fragment>>,
}

/// A field that is added needs a default, so that an upgrade keeps the messages.
#[derive(Serialize, Deserialize)]
pub struct Message {
    /// As it was last handed out.
    pub record: TextRecord,
    pub origin: SystemId,
    pub source: Source,
    /// Orders it among the others, in nanoseconds since 1970.
    pub arrival: i64,
    /// By the time of day, as it must hold across a reboot.
    pub expires_at: Timestamp,
    pub ids: Ids,
    pub wishes: Wishes,
    /// As its sender has named themselves, and the addressee in whose name reports go back.
    pub sender: Party,
    pub notifier: Party,
    /// Only until it has been passed on.
    pub text: Option<Text>,
    pub gathering: Option<Gathering>,
    pub deliveries: Vec<Delivery>,
    /// What a repeat of its last request would be known by.
    pub fingerprint: u64,
    /// Whether its sender has been told that the last request was taken, and that any was.
    pub is_acknowledged: bool,
    pub is_promised: bool,
    /// Why it has ended with no recipient.
    pub failure: Option<(TextOutcome, Cause)>,
    /// Set once nothing more is to happen. It is kept so that a repeat is known.
    pub kept_until: Option<Timestamp>,
}

impl Delivery {
    pub fn is_waiting(&self) -> bool {
        self.outcome == TextOutcome::Waiting
    }

    pub fn asks(&self) -> Option<Wishes> {
        if let Cargo::Text(wishes) = self.cargo { Some(wishes) } else { None }
    }

    pub fn awaits_report(&self) -> bool {
        self.asks().is_some_and(|asks| match self.outcome {
            TextOutcome::PassedOn => asks != Wishes::default(),
            TextOutcome::Delivered => asks.read,
            _ => false,
        })
    }
}

impl Message {
    pub fn texts(&self) -> impl Iterator<Item = &Delivery> + Clone {
        self.deliveries.iter().filter(|delivery| delivery.asks().is_some())
    }

    /// Whether its sender has given it an ID, so that a repeat cannot be a new message with the same words.
    pub fn has_id(&self) -> bool {
        matches!(self.source, Source::Sds { .. } | Source::InstantMessage(Some(_)))
    }

    pub fn is_waiting(&self) -> bool {
        self.gathering.is_some() || self.texts().any(Delivery::is_waiting)
    }

    pub fn reports_until(&self) -> Timestamp {
        self.expires_at + REPORT_GRACE
    }

    /// Why it has reached nobody, if it has not and will not.
    pub fn cause_of_failure(&self) -> Option<&Cause> {
        let has_failed = !self.is_waiting() && self.texts().all(|it| it.outcome.is_failure());
        self.failure
            .as_ref()
            .map(|(_, cause)| cause)
            .or(self.texts().find_map(|it| it.cause.as_ref()))
            .filter(|_| has_failed)
    }

    /// Between MCData's users, each member speaks for themselves. All other recipients get one report together.
    pub fn is_relayed(&self, delivery: &Delivery) -> bool {
        (self.origin.side, delivery.system.side) == (Side::Mcptt, Side::Mcptt)
    }

    /// The reports that are true by now, and that the sender has asked for.
    pub fn reports_due(&self) -> Vec<Disposition> {
        let (together, Wishes { delivery, failure, read }) =
            (self.texts().filter(|it| !self.is_relayed(it)), self.wishes);
        let outcomes =
            || together.clone().map(|it| it.outcome).chain(self.failure.as_ref().map(|(outcome, _)| *outcome));
        let has_reached = |least| self.gathering.is_none() && outcomes().max().is_some_and(|worst| worst <= least);
        // A controlling function has answered the sender already, and passes no refusal back.
        let is_unaware = self.is_promised || matches!(self.source, Source::Sds { controlling: Some(_) });
        let lacks = |asked: fn(Wishes) -> bool| together.clone().any(|it| !it.asks().is_some_and(asked));
        let is_unobtainable = if delivery { lacks(|it| it.delivery) } else { read && lacks(|it| it.read) };
        let due = [
            (Disposition::Failed, failure && is_unaware && outcomes().any(TextOutcome::is_failure)),
            (Disposition::Delivered, delivery && has_reached(TextOutcome::Delivered)),
            (Disposition::Read, read && has_reached(TextOutcome::Read)),
            (
                Disposition::Unobtainable,
                is_unobtainable && self.origin.side == Side::Mcptt && has_reached(TextOutcome::PassedOn),
            ),
        ];
        due.into_iter().filter_map(|(disposition, is_due)| is_due.then_some(disposition)).collect()
    }

    /// Brings the record up to date. False if it was.
    pub fn update_record(&mut self, now: Timestamp) -> bool {
        let words = |cause: &Cause| cause.plain_words().to_owned();
        let recipient = |it: &Delivery| TextRecipient {
            party: it.to.clone(),
            system: it.system_name.clone(),
            outcome: it.outcome,
            parts: Some(it.parts.len()).filter(|parts| *parts > 0),
            explanation: it.cause.as_ref().map(words),
        };
        let recipients = Vec::from_iter(self.texts().map(recipient));
        let worst = recipients.iter().max_by_key(|it| it.outcome).map(|it| (it.outcome, it.explanation.clone()));
        let own = self.failure.as_ref().map(|(outcome, cause)| (*outcome, Some(words(cause))));
        let (outcome, explanation) = own.or(worst).unwrap_or((TextOutcome::Waiting, None));
        let record = &mut self.record;
        let is_news = (outcome, &recipients) != (record.outcome, &record.recipients);
        if is_news {
            // Of two versions, the database keeps the later.
            record.changed_at = now.max(record.changed_at + Duration::from_millis(1));
            (record.outcome, record.explanation, record.recipients) = (outcome, explanation, recipients);
        }
        is_news
    }
}
