//! A simulated party once the call is up: it says its piece and listens. Where one talks at a time, the caller begins.

use std::error::Error;
use std::time::Duration;

use super::arguments::Action;
use crate::clock::Instant;
use crate::floor::{Floor, FloorRole};
use crate::iwf::TalkKeys;
use crate::mcptt::floor::{Member, Message};
use crate::media::{AmrBackend, Dialler, EndId, FRAME, Notice, Signal, Talker};
use crate::sim::wav::Sound;
use crate::sim::{Ladder, Phone, Site};
use crate::timers::is_due;

const US: EndId = EndId(0);
const GATEWAY: EndId = EndId(1);
/// For the far end to have its answer, and later for the end of our speech to get there.
const LEAD_IN: Duration = Duration::from_millis(200);
const LAST_WORD: Duration = Duration::from_secs(2);
/// The other party has finished, or will not begin, or will not finish.
const PAUSE: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(6);
const LONGEST_LISTENING: Duration = Duration::from_secs(20);
const LONGEST_TURN: Duration = Duration::from_secs(3600);

enum Turn {
    /// Since when.
    Listening(Instant),
    Talking,
    Done(Instant),
}

pub struct Talk {
    turn: Turn,
    /// With which a GSM-R party asks for the floor, and gives it up.
    keys: Option<TalkKeys>,
    dialler: Dialler,
    call: u64,
    pub phone: Phone,
    speech: std::vec::IntoIter<i16>,
    floor: Option<Floor>,
    next_frame: Instant,
    is_caller: bool,
    ends_at: Option<Instant>,
}

impl Talk {
    pub fn new(
        site: &Site,
        call: u64,
        backend: AmrBackend,
        sound: &Sound,
        action: &Action,
        is_group_call: bool,
        keys: Option<TalkKeys>,
    ) -> Result<Self, Box<dyn Error>> {
        let plan = site.peer.plan(call).ok_or("no media was agreed")?;
        let phone = Phone::new(plan.speech, backend, &mut rand::make_rng(), Instant::now());
        let (speech, now, is_caller) = (sound.at(phone.rate())?, Instant::now(), matches!(action, Action::Call(_)));
        let mut talk = Self {
            turn: Turn::Listening(now),
            keys: keys.filter(|_| is_group_call),
            dialler: Dialler::default(),
            call,
            phone,
            speech: speech.into_iter(),
            floor: plan.floor.map(|_| open_floor(site.peer.is_focus(call), now)),
            next_frame: now + LEAD_IN,
            is_caller,
            ends_at: action.common().seconds.map(|seconds| now + Duration::from_secs(seconds.into())),
        };
        if is_caller || !(is_group_call || plan.floor.is_some()) {
            talk.ask_for_floor(true, now + LEAD_IN);
        }
        Ok(talk)
    }

    fn ask_for_floor(&mut self, wants_it: bool, now: Instant) {
        self.turn = if wants_it { Turn::Talking } else { Turn::Done(now) };
        self.floor.iter_mut().for_each(|floor| floor.handle_notice(US, &Notice::Voice(wants_it), now));
        if let Some(TalkKeys { talk, listen }) = self.keys.clone() {
            self.dialler.press(if wants_it { talk } else { listen }, now);
        }
    }

    fn has_listened(&self, since: Instant) -> bool {
        let is_over = self.phone.last_audible.map_or(since.elapsed() > PATIENCE, |at| at.elapsed() > PAUSE);
        is_over || since.elapsed() > LONGEST_LISTENING
    }

    pub fn codec(&self) -> &'static str {
        self.phone.format.encoding.codec().map_or("", |codec| codec.name())
    }

    pub fn deadline(&self) -> Instant {
        self.next_frame
    }

    pub fn is_finished(&self) -> bool {
        match (self.ends_at, &self.turn) {
            (None, Turn::Done(at)) => self.is_caller && at.elapsed() > LAST_WORD && self.has_listened(*at),
            (ends_at, _) => is_due(ends_at, Instant::now()),
        }
    }

    pub fn take_floor(&mut self, messages: Vec<Message>) {
        if let Some(floor) = &mut self.floor {
            messages.iter().for_each(|message| floor.receive(GATEWAY, message, Instant::now()));
        }
    }

    pub async fn step(&mut self, site: &mut Site, ladder: &mut Ladder) -> std::io::Result<()> {
        let now = Instant::now();
        while self.next_frame <= now {
            self.next_frame += FRAME;
            match self.turn {
                Turn::Listening(since) if self.has_listened(since) => self.ask_for_floor(true, now),
                Turn::Talking if self.speech.len() == 0 => self.ask_for_floor(false, now),
                _ => {}
            }
            let (Some(plan), may_talk) =
                (site.peer.plan(self.call).cloned(), self.floor.as_ref().is_none_or(has_floor))
            else {
                break;
            };
            let is_talking = matches!(self.turn, Turn::Talking) && !self.dialler.is_busy();
            let mut words = self.speech.by_ref().take(if is_talking { usize::MAX } else { 0 });
            let mut packets = Vec::from_iter(may_talk.then(|| self.phone.say(&mut words, now)).flatten());
            while let Some((Signal::Event(time, report), _)) = self.dialler.poll(true, now) {
                packets.extend(plan.events.map(|events| self.phone.press(events.payload_type, time, &report, now)));
            }
            for packet in packets {
                site.send_rtp(packet, plan.rtp).await?;
            }
            if let Some(floor) = &mut self.floor {
                let talkers = [(US, may_talk), (GATEWAY, self.phone.take_has_heard())];
                talkers
                    .iter()
                    .filter(|(_, sends)| *sends)
                    .for_each(|(end, _)| floor.handle_notice(*end, &Notice::Sending, now));
                floor.handle_timeout(now);
            }
        }
        for (_, message) in self.floor.as_mut().map(|floor| std::mem::take(&mut floor.outbox)).unwrap_or_default() {
            site.send_floor(self.call, &message, ladder).await?;
        }
        Ok(())
    }
}

fn has_floor(floor: &Floor) -> bool {
    floor.talker() == Talker::Only(US)
}

fn open_floor(we_arbitrate: bool, now: Instant) -> Floor {
    let mut floor = Floor::new(we_arbitrate, LONGEST_TURN);
    let member = Member {
        outranks_from: None,
        id: None,
        queueing: true,
        usual_priority: 1,
        highest_priority: 1,
        in_emergency: false,
        is_receive_only: false,
    };
    floor.add_participant(US, FloorRole::WithoutTalkButton(None), member.clone(), now);
    floor.add_participant(GATEWAY, if we_arbitrate { FloorRole::Participant } else { FloorRole::Server }, member, now);
    floor.open(None, false, now);
    floor
}
