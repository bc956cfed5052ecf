//! The signalling of a simulated peer, sans-IO. Its owner decides what each party does.

use std::collections::{BTreeMap, VecDeque};

use super::keys;
use super::strict::{self, Objection};
use super::{Correspondent, Frmcs, Server, TextEvent};
use crate::clock::Instant;
use crate::iwf::privacy::{Consent, screen};
use crate::iwf::{Attachments, CallEnd, CallRequest, Cause, Cleared, Criteria, GroupMode, McpttId, Reply};
use crate::iwf::{Text, Wishes};
use crate::leg::{FloorParams, Incoming, Interface, Leg, LegEvent, MediaOffer};
use crate::mcptt;
use crate::mcptt::affiliation::Membership;
use crate::mcptt::mcdata::Envelope;
use crate::media::{StreamPlan, srtp};
use crate::sip::{Content, Event, GroupId, Headers, Hop, Input, Invitation, Method, SessionId};
use crate::timers::earliest;
#[cfg(test)]
use crate::{iwf::Change, leg::Direction};

pub enum PeerEvent {
    Request(Box<CallRequest>, Attachments),
    Leg(LegEvent),
}

/// Its one peer group is the gateway. Calls are numbered from 1.
pub struct Peer {
    pub interface: Interface,
    /// For an MCPTT peer.
    server: Option<Server>,
    /// For its owner to take.
    pub objections: Vec<Objection>,
    pub texts: Option<Correspondent>,
    media_port: u16,
    floor_port: u16,
    calls: BTreeMap<u64, (Leg, CallRequest)>,
    last_call: u64,
    events: VecDeque<(u64, PeerEvent)>,
    /// Of the latest call, with its number.
    srtp: Option<(u64, srtp::Session)>,
}

/// A party says where it is if it likes; withholding is the gateway's job.
fn own(attachments: Attachments) -> Cleared {
    screen(attachments, Consent::Given).0
}

fn is_members_call(request: &CallRequest) -> bool {
    request.group.as_ref().is_some_and(|group| !group.from_host)
}

impl Peer {
    pub fn new(interface: Interface, server: Option<Server>, media_port: u16, floor_port: u16) -> Self {
        let interface = Interface { workarounds: None, ..interface };
        Self {
            interface,
            server,
            objections: Vec::new(),
            media_port,
            floor_port,
            calls: BTreeMap::new(),
            last_call: 0,
            events: VecDeque::new(),
            srtp: None,
            texts: None,
        }
    }

    fn next_session(&mut self) -> SessionId {
        self.last_call += 1;
        SessionId { owner: self.last_call, serial: 0 }
    }

    pub fn dial(
        &mut self,
        request: CallRequest,
        attachments: Attachments,
        floor: Option<FloorParams>,
    ) -> Result<u64, Cause> {
        self.affiliate_caller(&request);
        self.server.as_mut().and_then(|server| server.set_alert(&mut self.interface.sip, &request, true));
        let (session, floor) = (self.next_session(), floor.map(|params| (self.floor_port, params)));
        let offer = MediaOffer {
            port: self.media_port,
            floor,
            preferred: Vec::new(),
            extra_codecs: Vec::new(),
            group_keys: keys::names(&request),
        };
        let leg = Leg::outgoing(&mut self.interface, session, GroupId(0), &request, &own(attachments), offer)?;
        self.calls.insert(session.owner, (leg, request));
        self.dispatch();
        Ok(session.owner)
    }

    /// For the media of the latest call, if anything of them is protected.
    pub fn srtp(&mut self) -> Option<&mut srtp::Session> {
        let is_new = |call: &u64| self.srtp.as_ref().is_none_or(|(known, _)| known < call);
        let latest =
            self.calls.iter_mut().next_back().filter(|(call, (leg, _))| is_new(call) && leg.media().plan().is_some());
        if let Some((call, (leg, _))) = latest {
            self.srtp = leg.media_mut().keying.protection(false).map(|it| (*call, srtp::Session::new(it)));
        }
        self.srtp.as_mut().map(|(_, session)| session)
    }

    pub fn send_text(&mut self, envelope: &Envelope, text: &Text, wishes: Wishes) {
        self.texts.iter().for_each(|texts| texts.send(&mut self.interface.sip, envelope, text, wishes));
    }

    pub fn poll_text(&mut self) -> Option<TextEvent> {
        self.texts.as_mut()?.events.pop_front()
    }

    pub fn frmcs(&mut self) -> Option<&mut Frmcs> {
        self.server.as_mut()?.frmcs.as_mut()
    }

    /// As an FRMCS server. Gives the ad hoc group that it has made for that.
    pub fn ask_for_users(&mut self, criteria: &Criteria) -> Option<McpttId> {
        self.server.as_mut()?.ask_for_users(&mut self.interface.sip, criteria)
    }

    /// A server affiliates its user to a group of the gateway's, and watches what becomes of that.
    fn affiliate_caller(&mut self, request: &CallRequest) {
        let names = request.callee.id.clone().zip(request.caller.id.clone());
        if let Some((group, user)) = names.filter(|_| is_members_call(request)) {
            let session = self.next_session();
            if let Some(server) = &mut self.server {
                server.affiliate(&mut self.interface.sip, session, Membership { group, user });
            }
        }
    }

    pub fn reply(&mut self, call: u64, Reply { stage, party, attachments }: Reply<Attachments>) {
        if let Some((leg, request)) = self.calls.get_mut(&call) {
            leg.reply(&mut self.interface, request, &Reply { stage, party, attachments: own(attachments) }, false);
        }
    }

    /// Answers a call to an alias with the one who holds it.
    pub fn resolve(&mut self, call: u64, holder: McpttId) {
        if let Some((leg, _)) = self.calls.get_mut(&call) {
            let (status, content) = mcptt::resolution(holder);
            leg.refuse(&mut self.interface, status, content);
        }
    }

    /// Refuses, cancels or hangs up.
    pub fn release(&mut self, call: u64, CallEnd { cause, party, attachments }: CallEnd<Attachments>) {
        if let Some((leg, request)) = self.calls.get_mut(&call) {
            leg.release(&mut self.interface, &CallEnd { cause, party, attachments: own(attachments) });
            self.server.as_mut().and_then(|server| server.set_alert(&mut self.interface.sip, request, false));
        }
    }

    /// Holds or resumes the call, and announces `change` with that.
    #[cfg(test)]
    pub fn change(&mut self, call: u64, direction: Direction, change: Change<Attachments>) {
        if let Some((leg, _)) = self.calls.get_mut(&call) {
            let Change { party, priority, is_emergency, attachments, .. } = change;
            leg.announce(
                &self.interface,
                &Change { party, priority, is_emergency, attachments: own(attachments), ..Change::default() },
            );
            leg.update(&mut self.interface, direction);
        }
    }

    pub fn offers_floor(&self, call: u64) -> bool {
        self.calls.get(&call).is_some_and(|(leg, _)| leg.media().remote_floor().is_some())
    }

    pub fn is_focus(&self, call: u64) -> bool {
        self.calls.get(&call).is_some_and(|(leg, _)| leg.is_focus())
    }

    pub fn plan(&self, call: u64) -> Option<&StreamPlan> {
        self.calls.get(&call)?.0.media().plan()
    }

    pub fn is_idle(&self) -> bool {
        self.calls.values().all(|(leg, _)| leg.is_closed()) && !self.interface.sip.awaits_responses()
    }

    /// Its cancellation follows the end of the call.
    pub fn has_standing_alert(&self) -> bool {
        self.server.iter().flat_map(|server| &server.frmcs).any(|frmcs| !frmcs.alerts.is_empty())
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest(self.calls.values().map(|(leg, _)| leg.deadline()).chain([self.interface.sip.deadline()]))
    }

    pub fn advance(&mut self, now: Instant) {
        self.interface.sip.advance(now);
        self.calls.retain(|_, (leg, _)| !leg.is_closed());
        for call in self.calls.keys().copied().collect::<Vec<_>>() {
            self.with_leg(call, Leg::handle_timeout);
        }
        self.dispatch();
    }

    pub fn handle_message(&mut self, source: Hop, bytes: &[u8]) {
        let opened = keys::open(&self.interface, bytes);
        let mut take = || {
            self.interface.sip.handle_message(source, bytes);
            self.dispatch();
        };
        match opened {
            Some((security, verdict)) => security.with_verdict(verdict, take),
            None => take(),
        }
    }

    pub fn poll_event(&mut self) -> Option<(u64, PeerEvent)> {
        self.events.pop_front()
    }

    /// The next end of a call, which may have been overtaken by another call's events.
    pub fn poll_end(&mut self) -> Option<Cause> {
        let index = self.events.iter().position(|(_, event)| matches!(event, PeerEvent::Leg(LegEvent::End(_))))?;
        match self.events.remove(index)? {
            (_, PeerEvent::Leg(LegEvent::End(end))) => Some(end.cause),
            _ => None,
        }
    }

    fn dispatch(&mut self) {
        while let Some(order) = self.interface.key_orders.pop_front() {
            self.take_input(order.session.owner, Input::Prepared(order.draft.and_then(|draft| draft.make())));
        }
        while let Some(event) = self.interface.sip.poll_event() {
            match event {
                Event::Invitation(invitation) => self.take_invitation(&invitation),
                Event::Standalone(request) => {
                    if self.texts.as_mut().is_some_and(|texts| texts.take(&mut self.interface.sip, &request)) {
                        continue;
                    }
                    let served = self.server.as_mut().map(|server| server.serve(&mut self.interface.sip, &request));
                    if let Some(Err(objection)) = served {
                        let (status, headers) = self.object(objection);
                        self.interface.sip.answer(&request, status, headers);
                    }
                }
                Event::Session(session, input) if self.calls.contains_key(&session.owner) => {
                    self.take_input(session.owner, input)
                }
                Event::Session(session, input) => {
                    self.texts.iter_mut().for_each(|texts| texts.follow(session, &input));
                    self.server
                        .iter_mut()
                        .for_each(|server| server.follow_publish(&mut self.interface.sip, session, &input));
                    self.interface.sip.dismiss(input);
                }
            }
        }
    }

    /// Gives the status and the fields of the refusal.
    fn object(&mut self, objection: Objection) -> (u16, Headers) {
        self.objections.push(objection);
        let (status, warning) = objection.refusal();
        (status, warning.map(|text| ("Warning", format!("399 simulator \"{text}\""))).into_iter().collect())
    }

    fn take_invitation(&mut self, invitation: &Invitation) {
        let session = self.next_session();
        let Ok(Incoming { mut leg, mut request, attachments }) =
            Leg::incoming(&mut self.interface, session, invitation)
        else {
            return;
        };
        let content = Content::read_tolerantly(&invitation.request.headers, &invitation.request.body);
        if let Some(Err(objection)) = self.server.as_ref().map(|server| server.check_invite(&content)) {
            let (status, headers) = self.object(objection);
            return leg.refuse(&mut self.interface, status, headers.into());
        }
        if let Some(group) = request.group.as_mut().filter(|group| group.mode == GroupMode::Adhoc && !group.from_host) {
            group.name = request.callee.id.clone().or_else(|| self.frmcs()?.make_group().parse().ok());
        }
        let group = request.group.as_ref().map(|_| (keys::names(&request), request.urgency.is_emergency));
        if let Err(cause) = leg.settle_protection(&self.interface, group) {
            return leg.release(&mut self.interface, &cause.into());
        }
        leg.media_mut().set_port(self.media_port);
        if let Some(params) = leg.media().remote_floor() {
            leg.media_mut().set_floor(self.floor_port, params);
        }
        self.calls.insert(session.owner, (leg, request.clone()));
        self.events.push_back((session.owner, PeerEvent::Request(Box::new(request), attachments)));
    }

    fn take_input(&mut self, call: u64, input: Input) {
        let (leg, first) = &self.calls[&call];
        let checked = match (&self.server, &input) {
            (Some(server), Input::Request(_, request))
                if request.method == Method::Invite && first.group.is_some() && leg.is_focus() =>
            {
                server.rules.check_change(&Content::read_tolerantly(&request.headers, &request.body))
            }
            (Some(_), Input::Response(_, response)) if response.status == 200 && !response.body.is_empty() => {
                let is_from_host = is_members_call(first) && !leg.is_focus();
                strict::check_answer(&Content::read_tolerantly(&response.headers, &response.body), is_from_host)
            }
            _ => Ok(()),
        };
        match checked.map_err(|objection| self.object(objection)) {
            Err((status, headers)) if matches!(input, Input::Request(..)) => {
                self.interface.sip.reject(input, status, headers)
            }
            _ => self.with_leg(call, |leg, interface| leg.handle(interface, input)),
        }
    }

    fn with_leg(&mut self, call: u64, act: impl FnOnce(&mut Leg, &mut Interface) -> Option<LegEvent>) {
        let Some((leg, _)) = self.calls.get_mut(&call) else { return };
        let event = act(leg, &mut self.interface).map(|event| match event {
            LegEvent::Forwarded(_, end) | LegEvent::ForwardingAnnounced(end) => LegEvent::End(end),
            other => other,
        });
        if let Some(LegEvent::End(end) | LegEvent::Counter(_, end)) = &event {
            leg.release(&mut self.interface, &end.cause.clone().into());
        }
        self.events.extend(event.map(|event| (call, PeerEvent::Leg(event))));
    }
}
