//! A private call's media: hold, the floor, and the limits on silence.

use super::state::{EmergencyState, Event, FloorControl};
use super::{CALLEE, CALLER, PrivateCall};
use crate::call::connection::Flow;
use crate::call::{Context, ending};
use crate::floor::{Floor, FloorRole};
use crate::iwf::{Cause, CauseKind, Side};
use crate::leg::{Direction, FloorParams};
use crate::mcptt::floor::{EMERGENCY_CALL, Kind, NORMAL_CALL};
use crate::media::{Control, EndId, Notice, Talker};
use crate::sip::Endurance;
use crate::timers::is_due;

impl PrivateCall {
    /// The indices of the MCPTT and the GSM-R party. After a forwarding or a transfer, both may be in GSM-R.
    fn by_side(&self) -> (usize, usize) {
        if self.participants[CALLER].side() == Side::Mcptt { (CALLER, CALLEE) } else { (CALLEE, CALLER) }
    }

    fn floor_params(&self) -> FloorParams {
        self.participants[self.by_side().0].floor_params()
    }

    /// After it has been read from a checkpoint. False if its media could not be had again.
    pub fn resume(&mut self, context: &mut Context) -> bool {
        self.participants.truncate(CALLEE + 1);
        let resumed = [CALLER, CALLEE].map(|index| self.participants[index].resume(context, self.id));
        if let Some(floor_control) = self.state.floor_control_mut() {
            floor_control
                .floor
                .resume(context.now())
                .into_iter()
                .for_each(|control| context.media.control(self.id, control));
            floor_control.idle_until = None;
        }
        self.resume_transfer(context);
        resumed == [true; 2]
    }

    /// Whether the two parties' codecs differ, as far as they have been agreed.
    pub fn is_transcoded(&self) -> bool {
        let speech = |index: usize| Some(self.participants.get(index)?.plan()?.speech.encoding);
        speech(CALLER).zip(speech(CALLEE)).is_some_and(|(from, to)| !from.relays_to(to))
    }

    pub fn is_relayed(&self) -> bool {
        self.is_connected() && !self.is_transcoded() && self.state.floor_control().is_none()
    }

    /// Brings hold, the media plane and the floor into line with what the legs have agreed.
    pub(super) fn update_speech(&mut self, context: &mut Context) {
        // There is no early media while several callees ring.
        if !self.is_active() || (!self.is_connected() && self.request.rivals.is_some()) {
            return;
        }
        let is_connected = self.is_connected();
        let has_floor = is_connected && self.participants[self.by_side().0].has_floor_line();
        for index in [CALLER, CALLEE] {
            let wanted = self.participants[self.opposite(index)].leg.media().hold().unwrap_or(Direction::BOTH);
            let participant = &mut self.participants[index];
            participant.leg.set_endurance(if self.emergency.is_in_progress() {
                Endurance::Silence
            } else {
                Endurance::Usual
            });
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
        match (has_floor, self.state.floor_control().is_some()) {
            (true, true) => self.update_floor_members(context),
            (true, false) => self.open_floor(context),
            (false, true) => {
                self.state.handle(Event::FloorControlAgreed(None));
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
        let control = FloorControl { floor, talker: Talker::Everyone, idle_until: None };
        self.state.handle(Event::FloorControlAgreed(Some(Box::new(control))));
        self.update_floor_members(context);
        self.with_floor(|floor| floor.open(implicit, params.granted && !we_arbitrate, context.now()));
    }

    fn with_floor(&mut self, act: impl FnOnce(&mut Floor)) {
        if let Some(floor_control) = self.state.floor_control_mut() {
            act(&mut floor_control.floor);
        }
    }

    fn update_floor_members(&mut self, context: &Context) {
        for index in [CALLER, CALLEE] {
            let participant = &self.participants[index];
            let role = match participant.side() {
                Side::Gsmr => {
                    FloorRole::WithoutTalkButton(context.systems.policy(participant.origin).talk_keys.clone())
                }
                Side::Mcptt if participant.leg.is_focus() => FloorRole::Participant,
                Side::Mcptt => FloorRole::Server,
            };
            let (end, member) = (
                participant.ports.end,
                participant.floor_member(context, self.emergency == EmergencyState::InProgress(index)),
            );
            self.with_floor(|floor| floor.add_participant(end, role, member, context.now()));
        }
    }

    /// Whoever raises an emergency may ask for the floor along with that, or be waiting for it.
    pub(super) fn press_claim(&mut self, context: &Context, index: usize) {
        let participant = &self.participants[index];
        let (end, asks) = (participant.ports.end, participant.leg.is_focus() && self.floor_params().implicit_request);
        self.update_floor_members(context);
        self.with_floor(|floor| match asks {
            true => floor.receive(end, &Kind::Request.into(), context.now()),
            false => floor.insist(end, context.now()),
        });
    }

    pub fn handle_notice(&mut self, context: &mut Context, end: EndId, notice: Notice) {
        let (Some(index), now) = (self.find(end), context.now()) else { return };
        match notice {
            // A requester who has hung up sends no more.
            Notice::Dead if self.participants[index].leg.is_closed() => {}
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
        if is_due(self.state.floor_control().and_then(|control| control.idle_until), context.now()) {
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
        let is_held = self.state.transfer().is_some()
            || self.participants.iter().any(|participant| participant.leg.media().hold().is_some());
        let Some(floor_control) = self.state.floor_control_mut() else { return };
        let talker = floor_control.floor.talker();
        if std::mem::replace(&mut floor_control.talker, talker) != talker {
            context.media.control(self.id, Control::Talker(talker));
        }
        // Silence ends neither a call on hold nor an emergency call.
        let is_idle = floor_control.floor.holder().is_none() && !is_held && !self.emergency.is_in_progress();
        floor_control.idle_until = floor_control
            .idle_until
            .or(context.limits.inactivity.map(|limit| context.now() + limit))
            .filter(|_| is_idle);

        let (outbox, (mcptt, gsmr), is_emergency) =
            (std::mem::take(&mut floor_control.floor.outbox), self.by_side(), self.emergency.is_in_progress());
        for (_, message) in outbox {
            let is_raiser = self.is_raiser(gsmr);
            let (to, gsmr_party) = (self.participants[mcptt].origin, &mut self.participants[gsmr]);
            let indicator = if is_emergency { EMERGENCY_CALL } else { NORMAL_CALL };
            let mut announcement =
                gsmr_party.announcement(context, indicator, self.emergency == EmergencyState::InProgress(gsmr));
            if message.kind == Kind::Taken {
                announcement.position =
                    gsmr_party.screen_again(context, to, is_raiser, gsmr_party.recent_position(context.now()));
            }
            self.participants[mcptt].send_floor(context, self.id, message, &announcement);
        }
    }
}
