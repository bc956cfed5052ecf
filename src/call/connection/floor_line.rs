//! A participant's part in floor control, and the floor messages on their leg.

use metrics::counter;
use serde::{Deserialize, Serialize};

use super::Connection;
use crate::call::Context;
use crate::iwf::{Cleared, Location, McpttId, Side};
use crate::leg::FloorParams;
use crate::mcptt::floor::{self, Kind, Member, Message, QUEUEING};
use crate::media::Control;
use crate::record::{CallId, StepKind, Way};
use crate::telemetry;

/// Ours, in floor messages and in speech.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Ssrcs {
    floor: u32,
    pub audio: u32,
    /// The last that the peer's SDP has asked for in speech. A Floor Granted may have named another since.
    #[serde(default)]
    asked_audio: Option<u32>,
}

/// What floor messages say about the call, and about the party for whom we send them.
pub struct FloorAnnouncement {
    /// The bits of the Floor Indicator that tell the kind of call.
    pub indicator: u16,
    pub name: Option<McpttId>,
    pub alias: Option<McpttId>,
    pub in_emergency: bool,
    /// For Floor Taken.
    pub position: Cleared,
}

/// What we offer.
pub fn floor_offer(context: &Context, implicit_request: bool) -> FloorParams {
    let priority = Some(context.limits.highest_floor_priority);
    FloorParams { queueing: true, priority, implicit_request, ..FloorParams::default() }
}

impl Connection {
    fn note_floor(&self, context: &Context, way: Way, message: &Message, has_position: bool) {
        let (way_label, kind) = (if way == Way::In { "in" } else { "out" }, message.kind.label());
        counter!(telemetry::FLOOR_MESSAGES, "way" => way_label, "kind" => kind).increment(1);
        tracing::debug!(way = way_label, kind, "floor message");
        let notes = message.details().chain(has_position.then(|| "position (masked)".into())).collect();
        context.recorder.note_media(self.ports.end, way, StepKind::Floor, &message.title(), notes);
    }

    pub fn has_floor_line(&self) -> bool {
        self.leg.media().plan().is_some_and(|plan| plan.floor.is_some())
    }

    pub fn floor_params(&self) -> FloorParams {
        self.leg.media().remote_floor().unwrap_or_default()
    }

    /// Floor messages go to the users' own devices, so they never name someone who is private.
    pub fn floor_name(&self, context: &Context) -> Option<McpttId> {
        let name = self.party.id.clone().or(self.party.alias.clone()).filter(|_| !self.party.private);
        name.or_else(|| McpttId::anonymous(&context.systems.our_mcptt_domain))
    }

    pub fn floor_member(&self, context: &Context, in_emergency: bool) -> Member {
        let (usual, params) = (context.limits.floor_priority, self.floor_params());
        Member {
            id: self.floor_name(context),
            queueing: params.queueing || !self.has_floor_line(),
            usual_priority: usual,
            highest_priority: params
                .priority
                .map_or(usual, |priority| priority.min(context.limits.highest_floor_priority)),
            in_emergency,
            outranks_from: None,
            is_receive_only: false,
        }
    }

    pub fn announcement(&self, context: &Context, indicator: u16, in_emergency: bool) -> FloorAnnouncement {
        let alias = self.party.alias.clone().filter(|_| !self.party.private);
        FloorAnnouncement {
            indicator,
            name: self.floor_name(context),
            alias,
            in_emergency,
            position: Cleared::default(),
        }
    }

    /// Takes the SSRCs that the peer's SDP asks for. A stream that `is_reconfigured` may have been given a new one.
    pub(super) fn follow_ssrcs(&mut self, context: &mut Context, call: CallId, is_reconfigured: bool) {
        if !self.has_floor_line() {
            return;
        }
        let (params, before) = (self.floor_params(), self.ssrcs);
        let mut random = || context.interface(Side::Mcptt).sip.random(0..=u32::MAX.into()) as u32;
        let mut ssrcs = before.unwrap_or_else(|| Ssrcs { floor: random(), audio: random(), asked_audio: None });
        ssrcs.floor = params.floor_ssrc.unwrap_or(ssrcs.floor);
        // Only a floor control server hands out SSRCs. A client that states one means its own.
        if let Some(asked) = params.audio_ssrc.filter(|asked| !self.leg.is_focus() && ssrcs.asked_audio != Some(*asked))
        {
            (ssrcs.audio, ssrcs.asked_audio) = (asked, Some(asked));
        }
        if is_reconfigured || before.is_none_or(|before| before.audio != ssrcs.audio) {
            context.media.control(call, Control::Ssrc(self.ports.end, ssrcs.audio));
        }
        self.ssrcs = Some(ssrcs);
    }

    /// Who a message says is talking, if the keys depend on that (TS 33.180 7.4.2).
    fn keyed_talker(&self, message: &Message) -> Option<String> {
        let is_keyed = message.kind == Kind::Taken && self.leg.media().keying.has_gmk();
        message.granted_party.as_ref().filter(|_| is_keyed).map(McpttId::to_string)
    }

    pub fn read_floor(
        &mut self,
        context: &mut Context,
        call: CallId,
        datagram: &[u8],
    ) -> Vec<(Message, Option<Location>)> {
        let messages = floor::parse(datagram);
        for (message, position) in &messages {
            self.note_floor(context, Way::In, message, position.is_some());
            if let Some(talker) = self.keyed_talker(message).filter(|_| !self.leg.is_focus()) {
                context.media.control(call, Control::ReceivedTalker(self.ports.end, talker));
            }
            // 8.2.3.16: a server may say which SSRC the talker is to send with.
            if let Some(ssrc) = message.audio_ssrc.filter(|_| message.kind == Kind::Granted && !self.leg.is_focus()) {
                context.media.control(call, Control::Ssrc(self.ports.end, ssrc));
                self.ssrcs.iter_mut().for_each(|ssrcs| ssrcs.audio = ssrc);
            }
        }
        messages
    }

    /// Completes a message as TS 24.380 8.2.4 to 8.2.13 ask, and sends it.
    pub fn send_floor(
        &self,
        context: &mut Context,
        call: CallId,
        mut message: Message,
        announcement: &FloorAnnouncement,
    ) {
        let (Some(ssrcs), params, kind) = (self.ssrcs, self.floor_params(), message.kind) else { return };
        if !matches!(kind, Kind::Ack | Kind::QueuePositionRequest) {
            message.indicator = Some(announcement.indicator | if params.queueing { QUEUEING } else { 0 });
        }
        if matches!(kind, Kind::Request | Kind::Release | Kind::QueuePositionRequest) {
            message.user = announcement.name.clone();
        }
        if kind == Kind::Request {
            let wanted = if announcement.in_emergency { u8::MAX } else { context.limits.floor_priority };
            (message.priority, message.alias) =
                (params.priority.map(|highest| wanted.min(highest)), announcement.alias.clone());
        }
        let is_about_them = kind == Kind::Taken && message.granted_party == announcement.name;
        if is_about_them {
            message.alias = announcement.alias.clone();
        }
        message.audio_ssrc = match kind {
            Kind::Granted => Some(self.leg.media().talker_ssrc()),
            Kind::Taken => Some(ssrcs.audio),
            _ => None,
        };
        let position = if is_about_them { announcement.position.clone() } else { Cleared::default() };
        self.note_floor(context, Way::Out, &message, position.location().is_some());
        if let Some(talker) = self.keyed_talker(&message) {
            context.media.control(call, Control::SentTalker(self.ports.end, talker));
        }
        let bytes = message.to_bytes(ssrcs.floor, &position);
        context.media.control(call, Control::SendFloor(self.ports.end, bytes));
    }
}
