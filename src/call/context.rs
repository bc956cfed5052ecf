//! What all calls of a node share.

use std::sync::Arc;
use std::time::Duration;

use metrics::counter;

use super::emergencies::{Emergencies, EmergencyLimits, Problem};
use super::handovers::Handovers;
use crate::affiliation::{AffiliationServer, Partners};
use crate::clock::Instant;
use crate::directory::Directory;
use crate::gsmr::uui;
use crate::iwf::privacy::Decision;
use crate::iwf::{Attachments, Cleared, McpttId, Party, Side};
use crate::leg::Interface;
use crate::leg::protection::Security;
use crate::media::{Control, EndId};
use crate::record::{CallId, Recorder};
use crate::routing::{Router, SystemId, Systems};
use crate::telemetry;

#[derive(Clone, Copy, PartialEq)]
pub enum Port {
    /// RTP, with RTCP on the next.
    Speech,
    Floor,
}

/// What calls need of whoever owns the media sockets. No method may wait.
pub trait MediaPlane: Send {
    /// `None` if no port is left.
    fn open(&mut self, call: CallId, end: EndId, side: Side, purpose: Port) -> Option<u16>;
    /// Like `open`, for the port that a call had before a restart.
    fn reopen(&mut self, call: CallId, end: EndId, side: Side, purpose: Port, port: u16) -> bool;
    fn control(&mut self, call: CallId, control: Control);
    /// The pairs of ports that no call holds.
    fn free_pairs(&self) -> usize;
    /// Whether the last `open` has failed for lack of something that another call could give up.
    fn is_exhausted(&self) -> bool;
    /// Frees one end's ports, or the whole call's.
    fn close(&mut self, call: CallId, end: Option<EndId>);
}

#[derive(Clone)]
pub struct Limits {
    pub max_calls: usize,
    pub max_transcoded: usize,
    /// Whether a call counts towards that from its request on, rather than from its first speech.
    pub reserves_transcoding: bool,
    pub ring_timeout: Duration,
    pub max_duration: Option<Duration>,
    /// How long the floor may stay idle.
    pub inactivity: Option<Duration>,
    pub media_timeout: Option<Duration>,
    pub hang_time: Option<Duration>,
    pub affiliation_refresh: Duration,
    pub max_talk: Duration,
    /// That of a GSM-R party, and of a request that states none; and the most that we offer.
    pub floor_priority: u8,
    pub highest_floor_priority: u8,
    pub emergency: EmergencyLimits,
}

/// What all calls share.
pub struct Context {
    /// By [`Side::index`].
    pub interfaces: [Interface; 2],
    pub media: Box<dyn MediaPlane>,
    pub directory: Arc<Directory>,
    /// See [`Router::is_directory_stale`].
    pub is_directory_stale: bool,
    pub systems: Systems,
    pub limits: Limits,
    pub affiliation_server: AffiliationServer,
    pub emergencies: Emergencies,
    pub handovers: Handovers,
    pub recorder: Recorder,
    pub security: Arc<Security>,
}

impl Context {
    pub fn interface(&mut self, side: Side) -> &mut Interface {
        &mut self.interfaces[side.index()]
    }

    pub fn now(&self) -> Instant {
        self.interfaces[0].sip.now()
    }

    pub fn router(&self) -> Router<'_> {
        let Self { directory, systems, is_directory_stale, affiliation_server, .. } = self;
        Router {
            directory,
            systems,
            is_directory_stale: *is_directory_stale,
            memberships: &affiliation_server.memberships,
        }
    }

    pub fn partners(&mut self) -> Partners<'_> {
        self.server_and_partners().1
    }

    pub fn server_and_partners(&mut self) -> (&mut AffiliationServer, Partners<'_>) {
        let Self { interfaces, directory, systems, limits, affiliation_server, .. } = self;
        let sip = &mut interfaces[Side::Mcptt.index()].sip;
        (affiliation_server, Partners { sip, directory, systems, refresh: limits.affiliation_refresh })
    }

    /// [`Router::screen`], with its decision counted, logged and traced. `is_raiser` if `party` has raised an emergency.
    pub fn screen(
        &self,
        party: &Party,
        from: SystemId,
        to: SystemId,
        is_raiser: bool,
        attachments: Attachments,
    ) -> (Cleared, Option<Decision>) {
        if attachments == Attachments::default() {
            return Default::default();
        }
        if let Some(uui) = &attachments.uui {
            tracing::debug!(from = from.side.key(), uui = uui::describe(uui).join("; "), "user-to-user information");
        }
        let (cleared, decision) = self.router().screen(party, from, to, is_raiser, attachments);
        if let Some(decision) = decision {
            counter!(telemetry::PRIVACY_DECISIONS, "side" => from.side.key(), "decision" => decision.label())
                .increment(1);
            let to = self.systems.policy(to).name.as_str();
            let why = if self.is_directory_stale { "; the directory is too old to show consent" } else { "" };
            self.recorder.note(&format!("Privacy: the position of {party} is {} {to}{why}", decision.plain_words()));
            match decision {
                Decision::EmergencyOverride => {
                    tracing::warn!(of = %party, to, decision = decision.label(), "location sent without consent")
                }
                _ => tracing::info!(of = %party, to, decision = decision.label(), "location"),
            }
        }
        (cleared, decision)
    }

    /// Tells the operator.
    pub fn report(&self, problem: Problem) {
        problem.counter().increment(1);
        tracing::error!(problem = problem.plain_words(), "an emergency call is failing");
        self.recorder.note(problem.plain_words());
    }

    pub fn note_raised(&mut self, group: &McpttId) {
        self.emergencies.note_raised(group, &mut self.interfaces[Side::Mcptt.index()].sip);
    }

    pub fn note_over(&mut self, group: &McpttId) {
        self.emergencies.note_over(group, &mut self.interfaces[Side::Mcptt.index()].sip);
    }
}
