//! What a leg makes of a refusal of its INVITE or re-INVITE: another attempt, or news for its call.

use std::time::Duration;

use metrics::counter;

use super::rewording::Refusal;
use super::workaround::{Attempts, Workaround};
use super::{Alternative, Interface, Leg, LegEvent, headers};
use crate::clock::Instant;
use crate::iwf::CauseKind;
use crate::sip::Content;
use crate::telemetry;

/// Consent to a position is given for one moment. An attempt that is made later goes without.
const CONSENT_HOLDS: Duration = Duration::from_secs(2);

/// The wording of the request that is out.
#[derive(Default)]
pub(super) struct Wording {
    attempts: Attempts,
    first_sent: Option<Instant>,
    /// What it has had from the start.
    pub remembered: Vec<Workaround>,
}

impl Wording {
    pub fn new(remembered: Vec<Workaround>, now: Instant) -> Self {
        Self { attempts: Attempts::default(), first_sent: Some(now), remembered }
    }
}

impl Leg {
    pub(super) fn take_refusal(&mut self, interface: &mut Interface, status: u16, content: &Content) -> LegEvent {
        let dialect = interface.dialect(self.system);
        let resolved = match self.calls_group {
            true => dialect.read_redirection(status, content),
            false => dialect.read_resolution(status, content),
        };
        let end = dialect.read_end(Some(status), content);
        self.has_declined = dialect.declines(status, content);
        let refusal = Refusal { status, content, cause: &end.cause };
        // Floor control takes another port, and a private call has a policy on it, so that is for the call to do.
        let floor = match end.cause.kind {
            CauseKind::FloorRequired => Some(true),
            CauseKind::FloorRefused if !self.calls_group => Some(false),
            _ => None,
        };
        if let Some(name) = resolved {
            LegEvent::Resolved(name)
        } else if let Some(target) = dialect.read_forwarding(status, content) {
            LegEvent::Forwarded(target, end)
        } else if dialect.announces_forwarding(content) && !self.calls_group {
            LegEvent::ForwardingAnnounced(end)
        } else if let Some(floor) = floor {
            LegEvent::Counter(Alternative { floor, codecs: refusal.codecs(dialect) }, end)
        } else {
            self.call_again(interface, &refusal).map_or(LegEvent::End(end), LegEvent::Reworded)
        }
    }

    fn call_again(&mut self, interface: &mut Interface, refusal: &Refusal<'_>) -> Option<Workaround> {
        interface.workarounds.as_ref()?;
        let (dialect, (invite, media)) = (interface.dialect(self.system), self.session.refused_invite()?);
        let candidates = refusal.workarounds(dialect, invite);
        let workaround =
            self.wording.attempts.next(refusal.status, candidates, |it| it.apply(dialect, invite, media))?;
        if self.wording.first_sent.is_none_or(|at| at + CONSENT_HOLDS < interface.sip.now()) {
            headers::strip_position(&mut invite.content);
        }
        self.session.call_again(&mut interface.sip, workaround.is_guess());
        Some(counted(interface, workaround))
    }

    /// `sent` is what the refused re-INVITE said.
    pub(super) fn take_refused_change(
        &mut self,
        interface: &mut Interface,
        status: u16,
        content: &Content,
        mut sent: Content,
    ) -> LegEvent {
        let dialect = interface.dialect(self.system);
        let cause = dialect.read_end(Some(status), content).cause;
        let mut candidates = Refusal { status, content, cause: &cause }.rewordings(dialect, &sent);
        candidates.retain(|_| interface.workarounds.is_some());
        if let Some(workaround) = self.wording.attempts.next(status, candidates, |it| it.reword(dialect, &mut sent)) {
            self.session.reoffer(&mut interface.sip, Some(sent));
            return LegEvent::Reworded(counted(interface, workaround));
        }
        self.wording = Wording::default();
        let is_emergency = self.untaken.as_ref().is_some_and(|change| change.is_emergency == Some(true));
        let labels = [("side", interface.side.key()), ("emergency", if is_emergency { "true" } else { "false" })];
        counter!(telemetry::CHANGES_REFUSED, &labels).increment(1);
        LegEvent::ChangeRefused { cause, is_emergency }
    }

    /// The peer has taken the request that was out.
    pub(super) fn remember_wording(&mut self, interface: &mut Interface) {
        let (helpful, now) = (self.wording.attempts.take_helpful(), interface.sip.now());
        if let Some(workarounds) = &mut interface.workarounds {
            workarounds.remember(self.system, helpful, now);
        }
    }
}

fn counted(interface: &Interface, workaround: Workaround) -> Workaround {
    counter!(telemetry::WORKAROUNDS, "side" => interface.side.key(), "kind" => workaround.label()).increment(1);
    workaround
}
