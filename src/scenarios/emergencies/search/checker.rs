//! Judges the signalling of an emergency by the promises alone. Times are in milliseconds.

use std::collections::{BTreeMap, BTreeSet};

use super::seen::{Form, Party, Seen, Verdict, require};
use crate::scenarios::prelude::*;

pub const UNATTENDED: u64 = 12_000;
const FIRST_RETRY: u64 = 3000;
const LATER_RETRY: u64 = 10_500;
const SILENCE: u64 = 8000;
const RINGING: u64 = 20_000;
const REDIAL_WINDOW: u64 = 10_000;
const EMPTY: u64 = 10_000;
const STALE: u64 = 10_000;
const ALERT_PATIENCE: u64 = 1000;
/// For what must happen at once.
pub const MOMENT: u64 = 100;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Emergency {
    #[default]
    None,
    Lasts,
    /// Something has happened after which it may end.
    MayBeOver,
}

#[derive(Clone, Copy, PartialEq)]
enum Leg {
    Calling,
    Invited,
    Up,
    /// It has failed in a way that the gateway may end it for.
    Broken,
}

#[derive(Default)]
struct Watch {
    /// By when it must be called, unless it is in the call.
    due: Option<u64>,
    has_failed: bool,
    /// It has hung up or declined.
    is_excused: bool,
    heard_at: u64,
    first_up: Option<u64>,
}

#[derive(Default)]
pub struct Checker {
    parties: BTreeMap<Party, Watch>,
    legs: BTreeMap<String, (Party, Leg)>,
    /// By Call-ID.
    alerts: BTreeSet<String>,
    emergency: Emergency,
    /// Those who have raised it, the latest last; and when each call that may have raised one came.
    raisers: Vec<Party>,
    raised_at: Vec<u64>,
    has_deliberate_end: bool,
    /// MCPTT's own emergency has been cancelled in so many words.
    is_cancelled: bool,
    is_up_in_gsmr: bool,
    stars: usize,
    killed_at: Option<u64>,
    has_raiser_position: bool,
    /// The last moments with someone in the call: at all, who can surely end it, and who perhaps can.
    last_present: [u64; 3],
    is_stale: bool,
    has_restarted: bool,
    has_shortage: bool,
    /// For how long it has surely lasted, which is how long the promises were put to the test.
    pub tested_for: u64,
    now: u64,
}

impl Checker {
    pub fn new(form: Form) -> Self {
        Self { parties: Party::of_group(form).iter().map(|it| (*it, Watch::default())).collect(), ..Self::default() }
    }

    fn has(&self, party: Party, states: &[Leg]) -> bool {
        self.legs.values().any(|(of, leg)| *of == party && states.contains(leg))
    }

    fn watch(&mut self, party: Party) -> &mut Watch {
        self.parties.get_mut(&party).unwrap()
    }

    fn may_end(&mut self) {
        if self.emergency == Emergency::Lasts {
            self.emergency = Emergency::MayBeOver;
        }
    }

    fn is_raised_in_gsmr(&self) -> bool {
        self.raisers.last() == Some(&Party::Anchor)
    }

    /// Whether that is surely the deliberate end of an emergency that lasts.
    pub fn ends_it(&self, seen: &Seen) -> bool {
        let Seen::FromPeer(Party::Anchor, bye) = seen else { return false };
        let is_only_leg =
            self.legs.values().filter(|(party, _)| *party == Party::Anchor).map(|(_, leg)| *leg).eq([Leg::Up]);
        let is_hang_up = bye.kind() == "BYE" && bye.all("Reason").is_empty();
        self.emergency == Emergency::Lasts && self.raisers == [Party::Anchor] && is_only_leg && is_hang_up
    }

    pub fn see(&mut self, now: u64, seen: &Seen) -> Verdict {
        if let Seen::Outage(time) = seen {
            self.take_outage(now, *time);
        }
        self.pass_time(now)?;
        match seen {
            Seen::FromPeer(party, message) => self.take_peers(*party, message),
            Seen::FromGateway(message) => self.take_gateways(message)?,
            Seen::Key(key) => {
                self.stars = if *key == 10 { self.stars + 1 } else { 0 };
                if self.stars >= 3 {
                    require(self.has_deliberate_end, 3, || "*** was sent, and nobody has ended the call".into())?;
                    self.is_up_in_gsmr = false;
                }
            }
            Seen::Floor { has_position, .. } => self.check_position(*has_position)?,
            Seen::OperatorKills => self.take_kill(),
            Seen::Shortage(begins) => {
                self.has_shortage = *begins;
                self.postpone(now + LATER_RETRY);
            }
            Seen::Unreached(count) => self.check_metric(*count)?,
            Seen::Record(record) => self.check_record(record)?,
            _ => {}
        }
        Ok(())
    }

    fn take_kill(&mut self) {
        (self.emergency, self.has_deliberate_end, self.killed_at) = (Emergency::None, true, Some(self.now));
        self.legs.values_mut().filter(|(_, leg)| *leg == Leg::Up).for_each(|(_, leg)| *leg = Leg::Broken);
    }

    fn postpone(&mut self, until: u64) {
        for watch in self.parties.values_mut().filter(|watch| watch.due.is_some()) {
            (watch.due, watch.has_failed) = (watch.due.max(Some(until)), true);
        }
    }

    fn take_outage(&mut self, now: u64, time: u64) {
        self.legs.retain(|_, (_, leg)| matches!(leg, Leg::Up | Leg::Broken));
        self.postpone(now + LATER_RETRY);
        self.last_present[2] = self.last_present[2].max(now.saturating_sub(UNATTENDED));
        (self.has_restarted, self.is_stale) = (true, self.is_stale || time > STALE);
        if self.legs.is_empty() || self.is_stale {
            self.may_end();
        }
    }

    fn pass_time(&mut self, now: u64) -> Verdict {
        self.tested_for += if self.emergency == Emergency::Lasts { now - self.now } else { 0 };
        self.now = now;
        let is_up = |party: &&Party| self.has(**party, &[Leg::Up]);
        let present = [
            self.legs.values().any(|(_, leg)| matches!(leg, Leg::Up | Leg::Calling)),
            [Party::Anchor, Party::Bob].iter().chain(self.raisers.last()).any(|party| is_up(&party)),
            self.legs.values().any(|(party, leg)| {
                *leg != Leg::Invited && ([Party::Anchor, Party::Bob].contains(party) || self.raisers.contains(party))
            }),
        ];
        (0..3).filter(|index| present[*index]).for_each(|index| self.last_present[index] = now);
        if now + MOMENT >= (self.last_present[0] + EMPTY).min(self.last_present[1] + UNATTENDED) {
            self.may_end();
        }
        let is_left_open = !self.has_deliberate_end && present[0] && now > self.last_present[2] + UNATTENDED + MOMENT;
        require(!is_left_open, 2, || "a call that nobody can end is still up".into())?;
        for (party, watch) in self.parties.iter().filter(|_| self.emergency == Emergency::Lasts && !self.has_shortage) {
            let Some(due) = watch.due.filter(|due| *due < now && !watch.is_excused) else { continue };
            let may_not_be_dialled =
                *party == Party::Anchor && self.is_raised_in_gsmr() && due >= watch.heard_at + REDIAL_WINDOW;
            let is_there = self.has(*party, &[Leg::Up, Leg::Calling, Leg::Broken]);
            require(is_there || may_not_be_dialled, 2, || format!("{party:?} was not called by {due}"))?;
        }
        Ok(())
    }

    fn take_peers(&mut self, party: Party, message: &Msg) {
        let (call, kind, now) = (message.header("Call-ID").to_owned(), message.kind(), self.now);
        let (leg, status) = (self.legs.get(&call).map(|(_, leg)| *leg), kind.parse::<u16>().ok());
        if matches!(leg, Some(Leg::Up | Leg::Broken)) && (!message.start.starts_with("SIP/") || kind.starts_with("200"))
        {
            self.watch(party).heard_at = now;
            self.is_stale &= kind == "BYE" || !(party.is_network() || self.raisers.contains(&party));
        }
        self.has_raiser_position |= self.raisers.contains(&party) && has_position(message);
        match (kind.as_str(), status, leg) {
            ("INVITE", _, None) => self.take_call(party, message),
            ("INVITE", ..) if message.says_emergency() == Some("false") => self.take_cancellation(party),
            ("BYE" | "CANCEL", _, Some(_)) => {
                self.legs.remove(&call);
                match message.all("Reason").is_empty() {
                    _ if leg == Some(Leg::Broken) => self.is_up_in_gsmr &= party != Party::Anchor,
                    true => self.take_hang_up(party, message.xml("release-reason").is_some()),
                    false => self.fail(party),
                }
            }
            (_, Some(100..200), Some(Leg::Invited)) => self.watch(party).due = Some(now + RINGING + LATER_RETRY),
            (_, Some(200), Some(Leg::Invited)) if message.body.contains("m=audio") => self.join(party, call),
            (_, Some(200), Some(Leg::Invited)) | (_, Some(408 | 481), Some(Leg::Up)) => {
                self.legs.insert(call, (party, Leg::Broken));
                self.fail(party);
            }
            (_, Some(status @ 300..), Some(Leg::Invited)) => {
                self.legs.remove(&call);
                self.fail(party);
                if status == 603 || (status == 480 && message.warning() == Some(110)) {
                    self.excuse(party);
                }
            }
            _ => {}
        }
    }

    fn take_call(&mut self, party: Party, invite: &Msg) {
        if invite.xml("mcptt-calling-user-id") == Some(REC_STAND_IN) {
            return;
        }
        let (is_stated, was_excused) = (invite.says_emergency() == Some("true"), self.parties[&party].is_excused);
        let is_new = match party {
            Party::Anchor => was_excused,
            Party::Host => was_excused && is_stated,
            _ => is_stated && (was_excused || !self.raisers.contains(&party)),
        };
        if self.emergency == Emergency::None {
            (self.emergency, self.is_cancelled, self.raisers) = (Emergency::Lasts, false, Vec::new());
        }
        if self.raisers.is_empty() || self.emergency == Emergency::MayBeOver {
            // The gateway cannot know of a call that an earlier one of its own has left there.
            self.is_up_in_gsmr &= self.has(Party::Anchor, &[Leg::Up]);
        }
        if is_new || self.raisers.is_empty() || self.emergency == Emergency::MayBeOver {
            self.raisers.push(party);
            self.raised_at.push(self.now);
            (self.last_present, self.is_stale) = ([self.now; 3], false);
            self.has_raiser_position |= has_position(invite);
            let is_killing = self.killed_at.is_some_and(|at| self.now < at + 1000);
            for (party, watch) in &mut self.parties {
                watch.has_failed |= is_killing;
                let time = if is_killing && *party == Party::Anchor { FIRST_RETRY } else { MOMENT };
                // An invitation that is out goes on.
                watch.due = watch.due.filter(|_| !watch.is_excused).max(Some(self.now + time));
                watch.is_excused = false;
            }
        }
        self.watch(party).is_excused = false;
        self.is_up_in_gsmr |= party == Party::Anchor;
        self.legs.insert(invite.header("Call-ID").into(), (party, Leg::Calling));
    }

    fn join(&mut self, party: Party, call: String) {
        self.legs.insert(call, (party, Leg::Up));
        self.is_up_in_gsmr |= party == Party::Anchor;
        let (now, watch) = (self.now, self.watch(party));
        *watch = Watch { heard_at: now, first_up: watch.first_up.or(Some(now)), ..Watch::default() };
    }

    fn fail(&mut self, party: Party) {
        let (now, watch) = (self.now, self.watch(party));
        watch.due = Some(now + if std::mem::replace(&mut watch.has_failed, true) { LATER_RETRY } else { FIRST_RETRY });
    }

    fn excuse(&mut self, party: Party) {
        self.watch(party).is_excused = true;
        if self.parties.values().filter(|watch| !watch.is_excused).count() < 2 {
            self.may_end();
        }
    }

    fn take_cancellation(&mut self, party: Party) {
        let is_entitled = matches!(party, Party::Host | Party::Bob);
        if is_entitled || self.raisers.contains(&party) {
            (self.has_deliberate_end, self.is_cancelled) = (true, true);
            self.may_end();
        }
        if is_entitled || self.raisers == [party] {
            self.emergency = Emergency::None;
        }
    }

    fn take_hang_up(&mut self, party: Party, asks_to_kill: bool) {
        self.is_up_in_gsmr &= party != Party::Anchor || self.has(party, &[Leg::Up]);
        let (is_raiser, kills) = (self.raisers.contains(&party), asks_to_kill && party == Party::Bob);
        self.has_deliberate_end |= is_raiser || kills;
        self.is_cancelled |= is_raiser && party == Party::Host;
        // An invitation that has had no response may have been given up.
        if self.has(party, &[Leg::Up, Leg::Calling, Leg::Invited]) {
            return self.may_end();
        }
        self.excuse(party);
        if kills {
            self.take_kill();
        } else if party.is_network() && self.raisers == [party] {
            self.emergency = Emergency::None;
        } else if (is_raiser && (party.is_network() || self.parties[&party].first_up.is_none()))
            || !self.legs.values().any(|(_, leg)| matches!(leg, Leg::Up | Leg::Calling))
        {
            self.may_end();
        }
    }

    fn take_gateways(&mut self, message: &Msg) -> Verdict {
        let (call, kind) = (message.header("Call-ID").to_owned(), message.kind());
        let (leg, lasts) = (self.legs.get(&call).copied(), self.emergency == Emergency::Lasts);
        self.check_position(has_position(message))?;
        if message.says_emergency() == Some("false") {
            require(self.has_deliberate_end, 3, || format!("a {kind} says that it is over, and nobody has ended it"))?;
            require(!lasts || kind != "MESSAGE", 3, || "an all-clear was sent while it lasts".into())?;
            require(self.is_cancelled || !self.is_up_in_gsmr, 3, || {
                "an all-clear was sent while GSM-R's call is up".into()
            })?;
        }
        match (kind.as_str(), kind.parse::<u16>(), leg) {
            ("MESSAGE", ..) if message.is_ad_hoc_alert() => self.take_alert(call)?,
            ("INVITE", ..) if !message.header("To").contains("tag=") => {
                return Party::called_by(message).map_or(Ok(()), |party| self.take_invitation(party, call));
            }
            ("BYE", _, Some((party, leg))) => {
                self.legs.remove(&call);
                let is_spare = leg != Leg::Up || self.has(party, &[Leg::Up]);
                require(!lasts || is_spare, 3, || format!("{party:?} was released while it lasts"))?;
            }
            ("CANCEL", _, Some((party, _))) => {
                self.legs.remove(&call);
                self.watch(party).has_failed = true;
            }
            (_, Ok(200), Some((party, Leg::Calling))) => self.join(party, call),
            (_, Ok(status @ 300..), Some((party, Leg::Calling))) => {
                self.legs.remove(&call);
                require(!lasts, 1, || format!("{party:?}'s call was refused with {status}"))?;
            }
            _ => {}
        }
        Ok(())
    }

    /// The call may wait for its answer.
    fn take_alert(&mut self, call: String) -> Verdict {
        require(self.emergency != Emergency::None, 2, || "an alert was sent, and there is no emergency".into())?;
        require(!self.is_stale, 2, || "an alert was sent from a stale checkpoint".into())?;
        let is_new = self.alerts.insert(call) && !self.has(Party::Host, &[Leg::Invited]);
        let (due, watch) = (self.now + ALERT_PATIENCE + MOMENT, self.watch(Party::Host));
        watch.due = watch.due.max(is_new.then_some(due));
        Ok(())
    }

    /// Also a repeat of one.
    fn take_invitation(&mut self, party: Party, call: String) -> Verdict {
        let (watch, lasts) = (&self.parties[&party], self.emergency == Emergency::Lasts);
        require(self.emergency != Emergency::None, 2, || format!("{party:?} was called, and there is no emergency"))?;
        require(!self.is_stale, 2, || format!("{party:?} was called from a stale checkpoint"))?;
        require(!(lasts && watch.is_excused), 2, || format!("{party:?} was called after hanging up or declining"))?;
        let is_late = party == Party::Anchor && self.is_raised_in_gsmr() && self.now > watch.heard_at + REDIAL_WINDOW;
        require(!(lasts && is_late), 2, || "GSM-R was dialled after the window".into())?;
        if !self.legs.contains_key(&call) {
            let unanswered = self.legs.extract_if(.., |_, leg| *leg == (party, Leg::Invited)).count();
            self.watch(party).has_failed |= unanswered > 0;
            self.legs.insert(call, (party, Leg::Invited));
            self.watch(party).due = Some(self.now + 2 * SILENCE + LATER_RETRY);
        }
        Ok(())
    }

    fn check_position(&self, has_position: bool) -> Verdict {
        require(!has_position || self.has_raiser_position, 6, || {
            "a position has crossed that is not the raiser's".into()
        })
    }

    /// Who was in the call by that long after it was raised, if there was one emergency and one process.
    fn reached_by(&self, time: u64) -> Option<BTreeSet<Party>> {
        let ([raised_at], false) = (self.raised_at.as_slice(), self.has_restarted) else { return None };
        let is_reached = |watch: &Watch| watch.first_up.is_some_and(|at| at <= raised_at.saturating_add(time));
        Some(self.parties.iter().filter(|(_, watch)| is_reached(watch)).map(|(party, _)| *party).collect())
    }

    /// It is looked at just after 3 s.
    fn check_metric(&self, count: f64) -> Verdict {
        let Some(reached) = self.reached_by(3000).filter(|_| self.emergency == Emergency::Lasts) else { return Ok(()) };
        let has_crossed = reached.iter().any(|party| party.side() != self.raisers[0].side());
        require(count == f64::from(u8::from(!has_crossed)), 7, || {
            format!("it was counted {count} times, with {reached:?} reached")
        })
    }

    fn check_record(&self, record: &serde_json::Value) -> Verdict {
        let Some(reached) = self.reached_by(u64::MAX).filter(|_| record["emergency"] == true) else { return Ok(()) };
        let listed = record["emergencies"][0]["parties"].as_array().cloned().unwrap_or_default();
        for party in self.parties.keys() {
            let is_them = |it: &&serde_json::Value| {
                if *party == Party::Anchor {
                    it["side"] == "gsmr"
                } else {
                    it["name"] == party.id() && it["side"] == "mcptt"
                }
            };
            let entry = listed.iter().find(is_them).cloned().unwrap_or_default();
            let after = self.parties[party].first_up.map(|at| at - self.raised_at[0]);
            let is_true = entry["reached_after_ms"]
                .as_u64()
                .map(|ms| ms.abs_diff(after.unwrap_or(u64::MAX)) <= 1)
                .unwrap_or(!reached.contains(party) && (entry["cause"].is_string() || entry["state"] == "hung_up"));
            require(is_true, 7, || format!("{party:?} was reached after {after:?}, and the record has {entry}"))?;
        }
        Ok(())
    }
}

fn has_position(message: &Msg) -> bool {
    message.body.contains("<latitude") || message.all("User-to-User").iter().any(|uui| uui.contains("060E"))
}
