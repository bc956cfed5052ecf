//! A private call's media: hold, the floor, and the limits on silence.

use serde::{Deserialize, Serialize};

use super::{CALLEE, CALLER, PrivateCall};
use crate::call::connection::Flow;
use crate::call::{Context, ending};
use crate::clock::Instant;
use crate::floor::{Floor, FloorRole};
use crate::iwf::{Cause, CauseKind, Side};
use crate::leg::{Direction, FloorParams};
use crate::mcptt::floor::{EMERGENCY_CALL, Kind, NORMAL_CALL};
use crate::media::{Control, EndId, Notice, Talker};
use crate::timers::{earliest, is_due};

#[derive(Serialize, Deserialize)]
struct Controlled {
    floor: Floor,
    talker: Talker,
    /// T4, while nobody has the floor.
    idle_until: Option<Instant>,
}

#[derive(Default, Serialize, Deserialize)]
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

impl PrivateCall {
    /// The places of the MCPTT and the GSM-R party.
    fn by_side(&self) -> (usize, usize) {
        if self.participants[CALLER].side() == Side::Mcptt { (CALLER, CALLEE) } else { (CALLEE, CALLER) }
    }

    fn floor_params(&self) -> FloorParams {
        self.participants[self.by_side().0].floor_params()
    }

    /// After it has been read from a checkpoint. False if its media could not be had again.
    pub fn resume(&mut self, context: &mut Context) -> bool {
        let resumed = [CALLER, CALLEE].map(|index| self.participants[index].resume(context, self.id));
        if let Some(controlled) = &mut self.speech.0 {
            controlled
                .floor
                .resume(context.now())
                .into_iter()
                .for_each(|control| context.media.control(self.id, control));
            controlled.idle_until = None;
        }
        resumed == [true; 2]
    }

    /// Whether the two parties' codecs differ, as far as they have been agreed.
    pub fn is_transcoded(&self) -> bool {
        let speech = |index: usize| Some(self.participants.get(index)?.plan()?.speech.encoding);
        speech(CALLER).zip(speech(CALLEE)).is_some_and(|(from, to)| !from.relays_to(to))
    }

    pub fn is_relayed(&self) -> bool {
        self.is_connected() && !self.is_transcoded() && !self.speech.has_floor_control()
    }

    /// Brings hold, the media plane and the floor into line with what the legs have agreed.
    pub(super) fn update_speech(&mut self, context: &mut Context) {
        // There is no early media while several callees ring.
        if !self.is_active() || (self.setup.is_some() && self.request.rivals.is_some()) {
            return;
        }
        let is_connected = self.is_connected();
        let has_floor = is_connected && self.participants[self.by_side().0].has_floor_line();
        for index in [CALLER, CALLEE] {
            let wanted = self.participants[Self::opposite(index)].leg.media().hold().unwrap_or(Direction::BOTH);
            let participant = &mut self.participants[index];
            if is_connected {
                participant.leg.update(context.interface(participant.origin.side), wanted);
            }
            // Early media flow one way: nobody hears the caller before the call is answered.
            let flow = Flow {
                is_heard: is_connected || index != CALLER,
                hears: true,
                has_floor_control: has_floor,
                is_early: !is_connected,
                withholds_digits: false,
            };
            participant.configure_media(context, self.id, flow);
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
        let network = context.systems.policy(self.participants[gsmr].origin);
        let implicit = match gsmr == CALLER {
            true => (network.implicit_floor_request && (we_arbitrate || params.implicit_request)).then_some(gsmr_end),
            false => params.implicit_request.then_some(mcptt_end),
        };
        let floor = Floor::new(we_arbitrate, context.limits.max_talk);
        self.speech.0 = Some(Box::new(Controlled { floor, talker: Talker::Everyone, idle_until: None }));
        self.seat_members(context);
        self.with_floor(|floor| floor.open(implicit, params.granted && !we_arbitrate, context.now()));
    }

    fn with_floor(&mut self, act: impl FnOnce(&mut Floor)) {
        if let Some(controlled) = &mut self.speech.0 {
            act(&mut controlled.floor);
        }
    }

    fn seat_members(&mut self, context: &Context) {
        for index in [CALLER, CALLEE] {
            let participant = &self.participants[index];
            let role = match participant.side() {
                Side::Gsmr => {
                    FloorRole::WithoutTalkButton(context.systems.policy(participant.origin).talk_keys.clone())
                }
                Side::Mcptt if participant.leg.is_focus() => FloorRole::Participant,
                Side::Mcptt => FloorRole::Server,
            };
            let (end, member) =
                (participant.ports.end, participant.floor_member(context, self.statements.raised_by == Some(index)));
            self.with_floor(|floor| floor.seat(end, role, member, context.now()));
        }
    }

    /// Whoever raises an emergency may ask for the floor along with that, or be waiting for it.
    pub(super) fn press_claim(&mut self, context: &Context, index: usize) {
        let participant = &self.participants[index];
        let (end, asks) = (participant.ports.end, participant.leg.is_focus() && self.floor_params().implicit_request);
        self.seat_members(context);
        self.with_floor(|floor| match asks {
            true => floor.receive(end, &Kind::Request.into(), context.now()),
            false => floor.insist(end, context.now()),
        });
    }

    pub fn handle_notice(&mut self, context: &mut Context, end: EndId, notice: Notice) {
        let (Some(index), now) = (self.find(end), context.now()) else { return };
        match notice {
            Notice::Dead => return self.end(context, None, ending::media_lost(self.participants[index].side()).into()),
            // The location in a floor message stops here: GSM-R has nothing to carry it in mid-call.
            Notice::Floor(datagram) => {
                for (message, _location) in self.participants[index].read_floor(context, self.id, &datagram) {
                    self.with_floor(|floor| floor.receive(end, &message, now));
                }
            }
            other => self.with_floor(|floor| floor.handle_notice(end, &other, now)),
        }
        self.flush_floor(context);
    }

    pub(super) fn speech_timeout(&mut self, context: &mut Context) {
        if is_due(self.speech.idle_until(), context.now()) {
            return self.end(
                context,
                None,
                Cause::explained(CauseKind::Inactivity, "nobody has talked for too long").into(),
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

        let (outbox, (mcptt, gsmr), is_emergency) =
            (std::mem::take(&mut controlled.floor.outbox), self.by_side(), self.urgency.is_emergency);
        for (_, message) in outbox {
            let (to, radio) = (self.participants[mcptt].origin, &mut self.participants[gsmr]);
            let indicator = if is_emergency { EMERGENCY_CALL } else { NORMAL_CALL };
            let mut announcement = radio.announcement(context, indicator, self.statements.raised_by == Some(gsmr));
            if message.kind == Kind::Taken {
                announcement.position =
                    radio.screen_again(context, to, is_emergency, radio.recent_position(context.now()));
            }
            self.participants[mcptt].send_floor(context, self.id, message, &announcement);
        }
    }
}
