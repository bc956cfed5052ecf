//! A private call's media: hold, the floor, and the limits on silence.

use std::time::Instant;

use metrics::counter;

use super::{CALLEE, CALLER, PrivateCall};
use crate::call::Context;
use crate::call::floor::Floor;
use crate::iwf::{Cause, Cleared, Ground, McpttId, Side};
use crate::leg::{Direction, FloorParams};
use crate::mcptt::floor::{self, EMERGENCY_CALL, Kind, Member, Message, NORMAL_CALL, QUEUEING};
use crate::media::{Control, EndId, Notice, Talker};
use crate::telemetry;
use crate::timers::{earliest, is_due};

struct Controlled {
    floor: Floor,
    /// Ours, in floor messages and in speech.
    floor_ssrc: u32,
    audio_ssrc: u32,
    talker: Talker,
    /// T4, while nobody has the floor.
    idle_until: Option<Instant>,
}

#[derive(Default)]
pub struct Speech(Option<Box<Controlled>>);

impl Speech {
    pub fn has_floor_control(&self) -> bool {
        self.0.is_some()
    }

    pub fn holder(&self) -> Option<EndId> {
        self.0.as_ref()?.floor.holder()
    }

    fn idle_until(&self) -> Option<Instant> {
        self.0.as_ref()?.idle_until
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.0.as_ref()?.floor.deadline(), self.idle_until()])
    }
}

fn count(way: &'static str, kind: Kind) {
    counter!(telemetry::FLOOR_MESSAGES, "way" => way, "kind" => kind.label()).increment(1);
    tracing::debug!(way, kind = kind.label(), "floor message");
}

impl PrivateCall {
    /// The places of the MCPTT and the GSM-R party.
    fn by_side(&self) -> (usize, usize) {
        if self.participants[CALLER].side() == Side::Mcptt { (CALLER, CALLEE) } else { (CALLEE, CALLER) }
    }

    fn floor_params(&self) -> FloorParams {
        self.participants[self.by_side().0].leg.media().remote_floor().unwrap_or_default()
    }

    /// Brings hold, the media plane and the floor into line with what the legs have agreed.
    pub(super) fn update_speech(&mut self, context: &mut Context) {
        // There is no early media while several callees ring.
        if !self.is_active() || (self.setup.is_some() && self.request.rivals.is_some()) {
            return;
        }
        let is_connected = self.is_connected();
        let has_floor = is_connected
            && self.participants[self.by_side().0].leg.media().plan().is_some_and(|plan| plan.floor.is_some());
        for index in [CALLER, CALLEE] {
            let wanted = self.participants[Self::opposite(index)].leg.media().hold().unwrap_or(Direction::BOTH);
            let participant = &mut self.participants[index];
            if is_connected {
                participant.leg.update(context.interface(participant.origin.side), wanted);
            }
            // Early media flow one way: nobody hears the caller before the call is answered.
            participant.configure_media(context, self.id, is_connected || index != CALLER, has_floor);
        }
        match (has_floor, self.speech.has_floor_control()) {
            (true, true) => self.seat_members(context),
            (true, false) => self.open_floor(context),
            (false, true) => {
                self.speech = Speech::default();
                context.media.control(self.id, Control::Talker(Talker::Everyone));
            }
            (false, false) => {}
        }
        self.flush_floor(context);
    }

    /// The controlling function arbitrates, which is the side that started the call (10.4.2.1 step 7).
    fn open_floor(&mut self, context: &mut Context) {
        let ((mcptt, gsmr), params) = (self.by_side(), self.floor_params());
        let (mcptt_end, gsmr_end, we_arbitrate) = (
            self.participants[mcptt].ports.end,
            self.participants[gsmr].ports.end,
            self.participants[mcptt].leg.is_focus(),
        );
        let mut random = || context.interface(Side::Mcptt).sip.random(0..=u32::MAX.into()) as u32;
        let (floor_ssrc, audio_ssrc) = (params.floor_ssrc.unwrap_or(random()), params.audio_ssrc.unwrap_or(random()));
        context.media.control(self.id, Control::Ssrc(mcptt_end, audio_ssrc));

        let network = context.systems.policy(self.participants[gsmr].origin);
        let implicit = match gsmr == CALLER {
            true => (network.implicit_floor_request && (we_arbitrate || params.implicit_request)).then_some(gsmr_end),
            false => params.implicit_request.then_some(mcptt_end),
        };
        let floor = Floor::new(
            gsmr_end,
            (!we_arbitrate).then_some(mcptt_end),
            network.talk_keys.clone(),
            context.limits.max_talk,
            context.now(),
        );
        self.speech.0 =
            Some(Box::new(Controlled { floor, floor_ssrc, audio_ssrc, talker: Talker::Everyone, idle_until: None }));
        self.seat_members(context);
        self.with_floor(|floor| floor.open(implicit, params.granted && !we_arbitrate, context.now()));
    }

    fn with_floor(&mut self, act: impl FnOnce(&mut Floor)) {
        if let Some(controlled) = &mut self.speech.0 {
            act(&mut controlled.floor);
        }
    }

    /// Floor messages go to the users' own devices, so they never name someone who is private.
    fn floor_name(&self, context: &Context, index: usize) -> Option<McpttId> {
        let party = &self.participants[index].party;
        let name = party.id.clone().or(party.alias.clone()).filter(|_| !party.private);
        name.or_else(|| format!("sip:anonymous@{}", context.systems.our_mcptt_domain).parse().ok())
    }

    fn seat_members(&mut self, context: &Context) {
        let (usual, params) = (context.limits.floor_priority, self.floor_params());
        for index in [CALLER, CALLEE] {
            let (end, is_gsmr) = (self.participants[index].ports.end, self.participants[index].side() == Side::Gsmr);
            let stated = params
                .priority
                .filter(|_| !is_gsmr)
                .map(|priority| priority.min(context.limits.highest_floor_priority));
            let member = Member {
                id: self.floor_name(context, index),
                queueing: is_gsmr || params.queueing,
                usual_priority: usual,
                highest_priority: stated.unwrap_or(usual),
                in_emergency: self.statements.raised_by == Some(index),
            };
            self.with_floor(|floor| floor.seat(end, member, context.now()));
        }
    }

    /// An MCPTT party may ask for the floor along with an upgrade to an emergency.
    pub(super) fn take_implicit_request(&mut self, context: &Context, index: usize) {
        let participant = &self.participants[index];
        if participant.leg.is_focus() && self.floor_params().implicit_request {
            let end = participant.ports.end;
            self.seat_members(context);
            self.with_floor(|floor| floor.receive(end, &Kind::Request.into(), context.now()));
        }
    }

    pub fn handle_notice(&mut self, context: &mut Context, end: EndId, notice: Notice) {
        let (Some(index), now) = (self.find(end), context.now()) else { return };
        match notice {
            Notice::Dead => {
                let cause = Cause::explained(
                    Ground::MediaLost,
                    format!("no more media came from the {} side", self.participants[index].side()),
                );
                return self.end(context, None, cause.into());
            }
            // The location in a floor message stops here: GSM-R has nothing to carry it in mid-call.
            Notice::Floor(datagram) => floor::parse(&datagram).into_iter().for_each(|(message, _location)| {
                count("in", message.kind);
                // 8.2.3.16: a server may say which SSRC the talker is to send with.
                if let Some(ssrc) = message
                    .audio_ssrc
                    .filter(|_| message.kind == Kind::Granted && !self.participants[index].leg.is_focus())
                {
                    context.media.control(self.id, Control::Ssrc(end, ssrc));
                }
                self.with_floor(|floor| floor.receive(end, &message, now));
            }),
            other => self.with_floor(|floor| floor.handle_notice(end, &other, now)),
        }
        self.flush_floor(context);
    }

    pub(super) fn speech_timeout(&mut self, context: &mut Context) {
        if is_due(self.speech.idle_until(), context.now()) {
            return self.end(
                context,
                None,
                Cause::explained(Ground::Inactivity, "nobody has talked for too long").into(),
            );
        }
        self.with_floor(|floor| floor.handle_timeout(context.now()));
        self.flush_floor(context);
    }

    /// Opens the way for the talker's speech, and then tells of it.
    fn flush_floor(&mut self, context: &mut Context) {
        let is_held = self.participants.iter().any(|participant| participant.leg.media().hold().is_some());
        let Some(controlled) = &mut self.speech.0 else { return };
        let talker = controlled.floor.talker();
        if std::mem::replace(&mut controlled.talker, talker) != talker {
            context.media.control(self.id, Control::Talker(talker));
        }
        // Silence ends neither a call on hold nor an emergency call.
        let is_idle = controlled.floor.holder().is_none() && !is_held && !self.urgency.is_emergency;
        controlled.idle_until =
            controlled.idle_until.or(context.limits.inactivity.map(|limit| context.now() + limit)).filter(|_| is_idle);

        let (floor_ssrc, audio_ssrc) = (controlled.floor_ssrc, controlled.audio_ssrc);
        for (end, message) in std::mem::take(&mut controlled.floor.outbox) {
            count("out", message.kind);
            let (message, location) = self.complete(context, message, audio_ssrc);
            context.media.control(self.id, Control::SendFloor(end, message.to_bytes(floor_ssrc, &location)));
        }
    }

    /// Adds what a floor message says about the call and the GSM-R party (8.2.4 to 8.2.13).
    fn complete(&mut self, context: &Context, mut message: Message, audio_ssrc: u32) -> (Message, Cleared) {
        let ((mcptt, gsmr), params, kind) = (self.by_side(), self.floor_params(), message.kind);
        if !matches!(kind, Kind::Ack | Kind::QueuePositionRequest) {
            let call = if self.urgency.is_emergency { EMERGENCY_CALL } else { NORMAL_CALL };
            message.indicator = Some(call | if params.queueing { QUEUEING } else { 0 });
        }
        if matches!(kind, Kind::Request | Kind::Release | Kind::QueuePositionRequest) {
            message.user = self.floor_name(context, gsmr);
        }
        match kind {
            Kind::Request => {
                let wanted =
                    if self.statements.raised_by == Some(gsmr) { u8::MAX } else { context.limits.floor_priority };
                message.priority = params.priority.map(|highest| wanted.min(highest));
            }
            Kind::Taken => message.audio_ssrc = Some(audio_ssrc),
            _ => return (message, Cleared::default()),
        }
        let (to, position) = (self.participants[mcptt].origin, self.participants[gsmr].recent_position(context.now()));
        (message, self.participants[gsmr].screen_again(context, to, self.urgency.is_emergency, position))
    }
}
