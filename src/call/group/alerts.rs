//! The ad hoc emergency alert that comes before an emergency call by criteria (TS 24.379 12.1A).
//!
//! ```text
//! sent ──200 with a group──> the group is called ──the all-clear──> cancelled
//!   └──a refusal, or 1 s──> it is called by criteria. An answer that comes later is still cancelled
//! ```

use std::time::Duration;

use metrics::counter;
use serde::{Deserialize, Serialize};

use super::GroupCall;
use super::attendance::Status;
use super::state::State;
use crate::call::Context;
use crate::call::hosted_group::HostedGroup;
use crate::clock::Instant;
use crate::iwf::{CauseKind, McpttId};
use crate::mcptt::{ad_hoc, warning};
use crate::routing::{ParticipantId, Role, Screened};
use crate::sip::{ClientKey, Content, Input, SessionId, TIMEOUT};
use crate::telemetry;
use crate::timers::earliest;

/// Half of the 2 s that a railway emergency call has (EIRENE FRS 3.4).
const PATIENCE: Duration = Duration::from_secs(1);
/// For a transaction, and the peers that were tried before it.
const ANSWER_TIME: Duration = TIMEOUT.saturating_add(Duration::from_secs(8));

struct Alert {
    serial: u16,
    key: ClientKey,
    host: ParticipantId,
    /// Which of the system's peers it has gone to.
    nth: usize,
    /// When the next peer is tried, unless that has been done.
    patience_ends: Option<Instant>,
    until: Instant,
    /// The all-clear has overtaken its answer.
    is_over: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Alerts {
    /// The hosts that have taken or refused this emergency's alert, or may yet.
    alerted: Vec<McpttId>,
    #[serde(skip)]
    unanswered: Vec<Alert>,
    /// Each with the serial of its MESSAGE, and until when an answer is waited for.
    #[serde(skip)]
    cancellations: Vec<(u16, McpttId, Instant)>,
    /// The hosts whose call waits for their alert, and those whose call is to go without waiting again.
    #[serde(skip)]
    waiting: Vec<ParticipantId>,
    #[serde(skip)]
    done_waiting: Vec<ParticipantId>,
}

impl Alerts {
    pub fn deadline(&self) -> Option<Instant> {
        let alerts = self.unanswered.iter().flat_map(|alert| [alert.patience_ends, Some(alert.until)]);
        earliest(alerts.chain(self.cancellations.iter().map(|(.., until)| Some(*until))))
    }

    pub fn delays_a_call(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn is_idle(&self) -> bool {
        self.unanswered.is_empty() && self.cancellations.is_empty()
    }

    pub fn owns(&self, serial: u16) -> bool {
        self.unanswered.iter().any(|it| it.serial == serial) || self.cancellations.iter().any(|it| it.0 == serial)
    }
}

fn count(outcome: &'static str) {
    counter!(telemetry::AD_HOC_ALERTS, "outcome" => outcome).increment(1);
}

fn gateway_id(context: &Context, host: &ParticipantId) -> Option<McpttId> {
    host.group.as_ref().map(|group| group.gateway_id(&context.systems.our_mcptt_domain))
}

impl GroupCall {
    /// True if the call to `host` is to wait for its alert.
    pub(super) fn waits_for_alert(&mut self, context: &mut Context, host: &ParticipantId) -> bool {
        if self.alerts.done_waiting.extract_if(.., |id| id == host).count() > 0 {
            return false;
        }
        if context.systems.policy(host.system).is_frmcs && self.raise_alert(context, host) {
            self.alerts.waiting.push(host.clone());
        }
        self.alerts.waiting.contains(host)
    }

    /// False if `host` needs none, or has had it.
    pub(super) fn raise_alert(&mut self, context: &mut Context, host: &ParticipantId) -> bool {
        let is_its_own = self.emergency.raiser_ids().all(|id| id.role == Role::Host && id.system == host.system);
        let is_needed = self.is_in_emergency()
            && !is_its_own
            && !self.alerts.alerted.contains(&host.name)
            && !self.emergency.was_raised_by(host)
            && self.alert_group_of(host).is_none();
        // Of several areas, the one that has raised it gives the criteria.
        let raiser = self.emergency.raiser_ids().filter(|id| id.role == Role::Dispatcher && self.covers_areas()).last();
        let area = raiser.and_then(|id| id.group.clone()).filter(|group| group.criteria.is_some());
        let host = &ParticipantId { group: area.or(host.group.clone()), ..host.clone() };
        let is_sent = is_needed && self.send_alert(context, host, 0);
        self.alerts.alerted.extend(is_sent.then(|| host.name.clone()));
        is_sent
    }

    fn send_alert(&mut self, context: &mut Context, host: &ParticipantId, nth: usize) -> bool {
        let Some(criteria) = self.criteria_for(host) else { return false };
        let party = self.calling_user.party_for(context, host);
        let attachments =
            self.calling_user.cleared(context, host.system, self.emergency.level(), &mut Screened::default());
        let alias = party.alias.filter(|_| !party.private);
        let alert = ad_hoc::Alert { criteria, user: party.id, alias, attachments: &attachments };
        let request = context.systems.policy(host.system).psis.as_ref().map(|psis| alert.to_request(psis));
        let (session, now) = (self.next_serial(), context.now());
        let sip = &mut context.interface(host.system.side).sip;
        let Some(key) = request.and_then(|request| sip.send_to_nth(session, host.system.system, nth, request)) else {
            return false;
        };
        context.recorder.note(&format!("The ad hoc alert is sent, by the criteria {}", criteria.masked()));
        let (host, patience_ends, until) = (host.clone(), Some(now + PATIENCE), now + ANSWER_TIME);
        self.alerts.unanswered.push(Alert {
            serial: session.serial,
            key,
            host,
            nth,
            patience_ends,
            until,
            is_over: false,
        });
        true
    }

    /// For an input whose serial [`Alerts::owns`].
    pub(super) fn take_alert_answer(&mut self, context: &mut Context, session: SessionId, input: Input) {
        let answer = match input {
            Input::Response(_, response) if response.status < 200 => return,
            Input::Response(_, it) => Some((it.status, Content::read_tolerantly(&it.headers, &it.body))),
            _ => None,
        };
        if let Some(index) = self.alerts.unanswered.iter().position(|alert| alert.serial == session.serial) {
            let alert = self.alerts.unanswered.remove(index);
            self.conclude_alert(context, alert, answer);
        } else if let Some(index) = self.alerts.cancellations.iter().position(|it| it.0 == session.serial) {
            conclude_cancellation(
                context,
                &self.alerts.cancellations.remove(index).1,
                answer.map(|(status, _)| status),
            );
        }
    }

    fn conclude_alert(&mut self, context: &mut Context, alert: Alert, answer: Option<(u16, Content)>) {
        let Alert { host, is_over, .. } = &alert;
        match answer {
            Some((200..300, content)) => {
                count("accepted");
                match ad_hoc::named_group(&content) {
                    Some(name) => self.note_alert_group(context, host, name, *is_over),
                    None => context.recorder.note("The ad hoc alert is accepted, but its group is not named"),
                }
            }
            refusal => {
                let cause = refusal.as_ref().map(|(status, content)| warning::read(Some(*status), &content.headers));
                count(if cause.is_some() { "refused" } else { "unanswered" });
                let cause = cause.unwrap_or(CauseKind::NoResponse.into());
                tracing::error!(group = %self.name, cause = cause.plain_words(), "the ad hoc alert has failed");
                context.recorder.note(&format!("The ad hoc alert has failed: {}", cause.plain_words()));
                let may_pass = refusal.is_none_or(|(status, _)| matches!(status, 408 | 480 | 500..600));
                if may_pass && !self.alert_next_peer(context, &alert) {
                    self.allow_another_alert(host);
                }
            }
        }
        if !is_over {
            self.call_after_alert(context, host);
        }
    }

    fn alert_next_peer(&mut self, context: &mut Context, alert: &Alert) -> bool {
        let is_wanted = alert.patience_ends.is_some()
            && self.is_active()
            && self.is_in_emergency()
            && !self.has_alert_at(&alert.host);
        is_wanted && self.send_alert(context, &alert.host, alert.nth + 1)
    }

    fn has_alert_at(&self, host: &ParticipantId) -> bool {
        self.hosted.iter().any(|group| group.host == host.name && group.alerted_as.is_some())
    }

    /// The next attempt to call `host` then begins with one.
    fn allow_another_alert(&mut self, host: &ParticipantId) {
        let is_out = self.alerts.unanswered.iter().any(|alert| alert.host == *host && !alert.is_over);
        if !is_out && !self.has_alert_at(host) {
            self.alerts.alerted.retain(|name| *name != host.name);
        }
    }

    fn note_alert_group(&mut self, context: &mut Context, host: &ParticipantId, name: McpttId, is_over: bool) {
        let group = HostedGroup::new(name, host, gateway_id(context, host), true);
        match is_over {
            true => self.cancel_alert(context, &group),
            false => self.add_hosted_group(context, group),
        }
    }

    /// A receipt names the group too, which counts where the 200 has not, or has been lost.
    pub fn take_alert_receipt(&mut self, context: &mut Context, host: &ParticipantId, name: McpttId) {
        let is_awaited = self.alerts.alerted.contains(&host.name) && !self.has_alert_at(host);
        if is_awaited && !self.is_hosted_as(host.system, &name) {
            self.note_alert_group(context, host, name, false);
            self.call_after_alert(context, host);
        }
    }

    fn call_after_alert(&mut self, context: &Context, host: &ParticipantId) {
        let was_waiting = self.alerts.waiting.extract_if(.., |id| id == host).count() > 0;
        // It may have called us meanwhile, and hung up.
        let status = self.emergency.attendance().and_then(|it| it.find(host)).map(|attendee| attendee.status);
        if was_waiting && status == Some(Status::Invited) && !self.has(host) {
            self.alerts.done_waiting.push(host.clone());
            self.queue_invitations(context, vec![host.clone()]);
        }
    }

    pub(super) fn check_alert_timers(&mut self, context: &mut Context) {
        let now = context.now();
        for (_, name, _) in self.alerts.cancellations.extract_if(.., |(.., until)| *until <= now) {
            conclude_cancellation(context, &name, None);
        }
        while let Some(index) =
            self.alerts.unanswered.iter().position(|it| earliest([it.patience_ends, Some(it.until)]) <= Some(now))
        {
            let alert = self.alerts.unanswered.remove(index);
            if alert.until <= now {
                self.conclude_alert(context, alert, None);
                continue;
            }
            context.recorder.note("The ad hoc alert has had no answer for a second");
            self.alert_next_peer(context, &alert);
            self.call_after_alert(context, &alert.host);
            self.alerts.unanswered.push(Alert { patience_ends: None, ..alert });
        }
    }

    /// A repeat of an alert would raise an emergency that is over.
    fn stop_alerting(&mut self, context: &mut Context) {
        (self.alerts.alerted, self.alerts.waiting, self.alerts.done_waiting) = Default::default();
        for alert in &mut self.alerts.unanswered {
            alert.patience_ends = None;
            context.interface(alert.host.system.side).sip.stop_repeating(alert.key);
        }
    }

    /// With the all-clear. It also covers those that earlier calls of these groups have left standing.
    pub(super) fn cancel_alerts(&mut self, context: &mut Context) {
        self.stop_alerting(context);
        self.alerts.unanswered.iter_mut().for_each(|alert| alert.is_over = true);
        let is_ours = |group: &mut HostedGroup| self.scope.groups.iter().any(|it| it.id == group.host);
        let earlier: Vec<HostedGroup> = context.emergencies.standing_alerts.extract_if(.., is_ours).collect();
        for group in self.hosted.clone().iter().chain(&earlier) {
            self.cancel_alert(context, group);
        }
        self.hosted.iter_mut().for_each(|group| (group.alerted_as, group.is_callable) = (None, false));
    }

    /// For one area, while the emergency goes on in others.
    pub(super) fn cancel_alerts_at(&mut self, context: &mut Context, host: &McpttId) {
        self.alerts.alerted.retain(|name| name != host);
        self.alerts.waiting.retain(|id| id.name != *host);
        for alert in self.alerts.unanswered.iter_mut().filter(|alert| alert.host.name == *host) {
            (alert.patience_ends, alert.is_over) = (None, true);
            context.interface(alert.host.system.side).sip.stop_repeating(alert.key);
        }
        for group in Vec::from_iter(self.hosted.extract_if(.., |group| group.host == *host)) {
            self.cancel_alert(context, &group);
        }
    }

    fn cancel_alert(&mut self, context: &mut Context, HostedGroup { name, system, alerted_as, .. }: &HostedGroup) {
        let Some(user) = alerted_as else { return };
        let session = self.next_serial();
        context.recorder.note(&format!("The ad hoc alert of {name} is cancelled"));
        match context.partners().send_to(*system, Some(session), |psis| ad_hoc::cancellation(name, user, psis)) {
            Some(_) => self.alerts.cancellations.push((session.serial, name.clone(), context.now() + ANSWER_TIME)),
            None => conclude_cancellation(context, name, None),
        }
    }

    /// A call that has ended without an all-clear leaves its alerts to the group's next one.
    pub(super) fn leave_alerts_standing(&mut self, context: &mut Context) {
        if !self.is_active() {
            self.stop_alerting(context);
        }
        if matches!(self.state, State::Released) {
            let standing = self.hosted.extract_if(.., |group| group.alerted_as.is_some());
            standing.for_each(|group| context.emergencies.note_standing_alert(group));
        }
    }
}

fn conclude_cancellation(context: &Context, name: &McpttId, status: Option<u16>) {
    if status.is_some_and(|status| status < 300) {
        return count("cancelled");
    }
    count("not_cancelled");
    tracing::error!(%name, status, "the server has not taken the cancellation of an ad hoc alert");
    context.recorder.note(&format!("The server has not taken the cancellation of {name}"));
}
