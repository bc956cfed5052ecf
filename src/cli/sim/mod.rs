//! `railbridge sim`: one peer of a gateway, for one call or one text.

mod arguments;
mod talk;
mod texts;

use std::error::Error;
use std::fs::File;
use std::net::SocketAddr;
use std::time::Duration;

use super::{Outcome, StopSignals, put};
use crate::clock::Instant;
use crate::config::Config;
use crate::iwf::{Attachments, CallRequest, Cause, CauseKind, Party, Reply, Side, Stage, TalkKeys};
use crate::leg::LegEvent;
use crate::media::{AmrBackend, Codec};
use crate::net::Bound;
use crate::sim::wav::{self, Sound};
use crate::sim::{Arrival, Ladder, PeerEvent, Server, Site};
use crate::timers::{earliest, is_due};
use arguments::{Action, Answer, Played};
use talk::Talk;

/// For the last BYE to be answered, and an alert to be cancelled.
const FAREWELL: Duration = Duration::from_secs(2);

/// More than a click.
const LEAST_HEARD_SECONDS: f32 = 0.2;

#[derive(clap::Subcommand)]
pub enum Command {
    #[command(flatten)]
    Speech(Box<Action>),
    /// Send one text message. For a network with an smsc, this plays the message centre
    SendText(texts::Send),
    /// Wait for one text message, print it, and report it as delivered
    ReceiveText(texts::Receive),
}

struct Simulation<'a> {
    action: &'a Action,
    site: Site,
    ladder: Ladder,
    backend: AmrBackend,
    sound: Sound,
    talk_keys: Option<TalkKeys>,
    is_group_call: bool,
    attachments: Attachments,
    call: Option<u64>,
    /// While it rings here: when to answer, and as whom.
    ringing: Option<(Instant, Party)>,
    talk: Option<Talk>,
    ended: Option<(Cause, Instant)>,
}

/// Plays the system at the address that the gateway knows it by.
fn open_site(config: &Config, common: &Played, codec: Option<Codec>) -> Result<Site, Box<dyn Error>> {
    let (side, groups) = (common.side, config.peer_groups(common.side));
    let names: Vec<&str> = groups.iter().map(|group| group.name.as_str()).collect();
    let system = common.system.as_deref().map_or(Some(0), |wanted| names.iter().position(|name| *name == wanted));
    let system = system.ok_or_else(|| format!("--system: use one of {}", names.join(", ")))?;
    let plain: Vec<_> = groups[system].peers.iter().filter(|peer| !peer.transport.is_secure()).collect();
    plain.first().ok_or("the simulator speaks no TLS; add a udp or tcp peer for it")?;
    let own = common.listen.or_else(|| plain.iter().find_map(|peer| peer.address()));
    let own = own.ok_or("its peers are host names; give one's address with --listen")?;
    let bound = Bound::new(own, 0).map_err(|error| {
        format!("cannot use {own}: {error}\nRun this on a peer's host, or add this host to `peers` and give it with --listen")
    })?;
    let listener = config.listener(side);
    let gateway = SocketAddr::new(listener.advertised, listener.listen.port());
    say!("Playing the {side} peer {} of {}, towards {gateway}", bound.address, names[system]);
    let interface = config.peer_interface(side, system, bound.address, gateway, codec, None);
    Ok(Site::new(bound, interface, Server::of(config, side, system))?)
}

/// In GSM-R only a number tells: call type 50 or 51, a service area and a group ID (EIRENE SRS 9.9).
fn is_group_call(request: &CallRequest) -> bool {
    let numbers = [&request.caller, &request.callee].into_iter().filter_map(|party| party.number.as_ref());
    let mut national = numbers.filter_map(|number| number.as_str().get(number.as_str().len().checked_sub(10)?..));
    request.group.is_some() || national.any(|number| number.starts_with("50") || number.starts_with("51"))
}

pub async fn run(command: &Command) -> Outcome {
    match command {
        Command::Speech(action) => play(action).await,
        Command::SendText(send) => send.run().await,
        Command::ReceiveText(receive) => receive.run(None).await,
    }
}

async fn play(action: &Action) -> Outcome {
    let common = action.common();
    let config = Config::load_without_secrets(&common.played.config)?;
    let read = |path: &std::path::PathBuf| Sound::read(path).map_err(|error| format!("{}: {error}", path.display()));
    let emergency = if let Action::Emergency(it) = action { Some(Action::Call(it.as_call(&config))) } else { None };
    let (action, mut signals) = (emergency.as_ref().unwrap_or(action), StopSignals::new()?);
    let own_speech = || Sound::own_speech(matches!(action, Action::Call(_)));
    let sound = common.play.as_ref().map(read).transpose()?.map_or_else(own_speech, Ok)?;
    // A path that cannot be written is better found before the call than after it.
    if let Some(path) = &common.record {
        File::options().create(true).append(true).open(path).map_err(|error| format!("{}: {error}", path.display()))?;
    }
    let mut simulation = Simulation {
        action,
        site: open_site(&config, &common.played, common.codec)?,
        ladder: Ladder::default(),
        backend: config.media_settings()?.amr_backend,
        sound,
        talk_keys: common.played.policy(&config).talk_keys,
        is_group_call: false,
        attachments: common.attachments()?,
        call: None,
        ringing: None,
        talk: None,
        ended: None,
    };
    if let Action::Call(call) = action {
        let (attachments, floor) = (simulation.attachments.clone(), call.floor(&config));
        let request = call.request()?;
        simulation.is_group_call = is_group_call(&request);
        let dialled = simulation.site.peer.dial(request, attachments, floor);
        simulation.call = Some(dialled.map_err(|cause| cause.to_string())?);
    }
    put(&simulation.ladder.take());
    while !simulation.is_over() {
        simulation.step(&mut signals).await?;
    }
    simulation.conclude()
}

impl Simulation<'_> {
    fn is_over(&self) -> bool {
        let is_done = self.site.peer.is_idle() && !self.site.peer.has_standing_alert();
        self.ended.as_ref().is_some_and(|(_, at)| is_done || at.elapsed() > FAREWELL)
    }

    async fn step(&mut self, signals: &mut StopSignals) -> Outcome {
        self.flush();
        let own = [self.ringing.as_ref().map(|(at, _)| *at), self.talk.as_ref().map(Talk::deadline)];
        let wake_at = earliest(own.into_iter().chain([self.site.peer.deadline()])).unwrap_or(Instant::now() + FAREWELL);
        tokio::select! {
            arrival = self.site.next() => match (arrival, &mut self.talk) {
                (Arrival::Sip(event), _) => self.site.take_sip(event, &mut self.ladder),
                (Arrival::Rtp(datagram), Some(talk)) => talk.phone.hear(&datagram),
                (Arrival::Floor(datagram), Some(talk)) => talk.take_floor(self.site.read_floor(&datagram, &mut self.ladder)),
                (_, None) => {}
            },
            () = tokio::time::sleep_until(wake_at.into()) => {}
            () = signals.next() => self.finish(),
        }
        self.site.peer.advance(Instant::now());
        while let Some((call, event)) = self.site.peer.poll_event() {
            self.handle(call, event)?;
        }
        if let Some((_, party)) = self.ringing.take_if(|(at, _)| is_due(Some(*at), Instant::now())) {
            self.reply(Stage::Answered, party);
            self.begin_talk()?;
        }
        if let Some(talk) = self.talk.as_mut().filter(|_| self.ended.is_none()) {
            talk.step(&mut self.site, &mut self.ladder).await?;
            if talk.is_finished() {
                self.finish();
            }
        }
        self.flush();
        Ok(())
    }

    fn flush(&mut self) {
        self.site.flush(&mut self.ladder);
        put(&self.ladder.take_rows());
    }

    fn handle(&mut self, call: u64, event: PeerEvent) -> Outcome {
        match (event, self.action) {
            (PeerEvent::Request(request, _), Action::Answer(answer)) if self.call.is_none() => {
                self.take_call(call, *request, answer)
            }
            (PeerEvent::Request(..), _) => self.site.peer.release(call, Cause::from(CauseKind::Busy).into()),
            (PeerEvent::Leg(_), _) if self.call != Some(call) => {}
            (PeerEvent::Leg(LegEvent::Reply(reply)), _) if reply.stage == Stage::Answered => self.begin_talk()?,
            (PeerEvent::Leg(LegEvent::End(end) | LegEvent::Counter(_, end)), _) => {
                self.ringing = None;
                self.ended.get_or_insert((end.cause, Instant::now()));
            }
            (PeerEvent::Leg(_), _) => {}
        }
        Ok(())
    }

    fn take_call(&mut self, call: u64, request: CallRequest, answer: &Answer) {
        let is_for_alias =
            answer.common.played.side == Side::Mcptt && request.callee.id.is_none() && request.group.is_none();
        if let Some(holder) = answer.holder.clone().filter(|_| is_for_alias) {
            return self.site.peer.resolve(call, holder);
        }
        (self.call, self.is_group_call) = (Some(call), is_group_call(&request));
        if answer.busy {
            return self.hang_up(CauseKind::Busy);
        }
        let ring = if request.is_automatic() { 0 } else { answer.ring_seconds };
        if ring > 0 {
            self.reply(Stage::Ringing, request.callee.clone());
        }
        self.ringing = Some((Instant::now() + Duration::from_secs(ring.into()), request.callee));
    }

    fn reply(&mut self, stage: Stage, party: Party) {
        let attachments = if stage == Stage::Answered { self.attachments.clone() } else { Attachments::default() };
        if let Some(call) = self.call {
            self.site.peer.reply(call, Reply { stage, party, attachments });
        }
    }

    fn begin_talk(&mut self) -> Outcome {
        let Some(call) = self.call else { return Ok(()) };
        // The ACK must not wait while the sound is resampled.
        self.flush();
        let talk = Talk::new(
            &self.site,
            call,
            self.backend,
            &self.sound,
            self.action,
            self.is_group_call,
            self.talk_keys.clone(),
        )?;
        self.ladder.remark(&format!("connected, with {}", talk.codec()));
        self.talk = Some(talk);
        Ok(())
    }

    /// A member who only hangs up would leave a railway emergency call running in GSM-R.
    fn finish(&mut self) {
        let has_raised = matches!(self.action, Action::Call(call) if call.is_group_emergency());
        self.hang_up(if has_raised { CauseKind::Administrator } else { CauseKind::Normal });
    }

    fn hang_up(&mut self, kind: CauseKind) {
        self.call.into_iter().for_each(|call| self.site.peer.release(call, Cause::from(kind).into()));
        self.ringing = None;
        self.ended.get_or_insert((kind.into(), Instant::now()));
    }

    fn conclude(self) -> Outcome {
        if let Some(fault) = self.site.fault {
            return Err(format!("the gateway has broken a rule of a strict server: {fault}").into());
        }
        let cause = self.ended.map_or(CauseKind::Normal.into(), |(cause, _)| cause);
        let Some(Talk { phone, .. }) = self.talk else {
            return match self.action {
                Action::Answer(answer) if answer.busy && self.call.is_some() => Ok(()),
                _ if self.call.is_none() => Err("no call came".into()),
                _ => Err(format!("the call was not connected: {} (cause {})", cause.plain_words(), cause.q850).into()),
            };
        };
        let (seconds, common) = (phone.audible_seconds(), self.action.common());
        say!("The call has ended: {}. {seconds:.1} s of speech came in.", cause.plain_words());
        if let Some(path) = &common.record {
            wav::write(path, &phone.heard, phone.rate()).map_err(|error| format!("{}: {error}", path.display()))?;
        }
        match seconds >= LEAST_HEARD_SECONDS || common.allow_silence {
            true => Ok(()),
            false => Err("nothing was heard; the call's page in the console says what became of the speech".into()),
        }
    }
}
