//! A simulated party once the call is up: it says its piece as soon as it may, and listens.

use std::error::Error;
use std::time::Duration;

use super::arguments::Action;
use crate::clock::Instant;
use crate::floor::{Floor, FloorRole};
use crate::mcptt::floor::{Member, Message};
use crate::media::{AmrBackend, EndId, FRAME, Notice, Talker};
use crate::sim::audio::Melody;
use crate::sim::wav::Sound;
use crate::sim::{Ladder, Phone, Site};
use crate::timers::is_due;

const US: EndId = EndId(0);
const GATEWAY: EndId = EndId(1);
/// For the far end to have its answer, and later for the end of our speech to get there.
const LEAD_IN: Duration = Duration::from_millis(200);
const LAST_WORD: Duration = Duration::from_secs(2);
const LONGEST_TURN: Duration = Duration::from_secs(3600);

pub struct Talk {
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
        sound: Option<&Sound>,
        action: &Action,
    ) -> Result<Self, Box<dyn Error>> {
        let plan = site.peer.plan(call).ok_or("no media was agreed")?;
        let phone = Phone::new(plan.speech, backend, &mut rand::make_rng(), Instant::now());
        let speech = sound.map_or_else(|| Ok(Melody::RISING.samples(phone.rate())), |sound| sound.at(phone.rate()))?;
        let now = Instant::now();
        Ok(Self {
            call,
            phone,
            speech: speech.into_iter(),
            floor: plan.floor.map(|_| open_floor(site.peer.is_focus(call), now)),
            next_frame: now + LEAD_IN,
            is_caller: matches!(action, Action::Call(_)),
            ends_at: action.common().seconds.map(|seconds| now + Duration::from_secs(seconds.into())),
        })
    }

    pub fn codec(&self) -> &'static str {
        self.phone.format.encoding.codec().map_or("", |codec| codec.name())
    }

    pub fn deadline(&self) -> Instant {
        self.next_frame
    }

    pub fn is_finished(&self) -> bool {
        is_due(self.ends_at, Instant::now())
    }

    pub fn take_floor(&mut self, messages: Vec<Message>) {
        if let Some(floor) = &mut self.floor {
            messages.iter().for_each(|message| floor.receive(GATEWAY, message, Instant::now()));
        }
    }

    pub async fn step(&mut self, site: &Site, ladder: &mut Ladder) -> std::io::Result<()> {
        let now = Instant::now();
        while self.next_frame <= now {
            self.next_frame += FRAME;
            let (had_speech, may_talk) = (self.speech.len() > 0, self.floor.as_ref().is_none_or(has_floor));
            let packet = may_talk.then(|| self.phone.say(&mut self.speech, now)).flatten();
            if let Some((packet, plan)) = packet.zip(site.peer.plan(self.call)) {
                site.rtp.send_to(&packet, plan.rtp).await?;
            }
            if had_speech && self.speech.len() == 0 {
                self.floor.iter_mut().for_each(|floor| floor.handle_notice(US, &Notice::Voice(false), now));
                self.ends_at = self.ends_at.or(self.is_caller.then(|| now + LAST_WORD));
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
    floor.handle_notice(US, &Notice::Voice(true), now);
    floor
}
