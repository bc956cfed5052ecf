//! What a simulated MCPTT server does outside calls: it keeps affiliations, makes those of its own users,
//! takes alerts, and in FRMCS raises its own.

use std::collections::HashMap;

use super::frmcs::{self, Frmcs, Reaction};
use super::strict::{self, Objection, Rules};
use crate::config::Config;
use crate::iwf::{CallRequest, Criteria, McpttId, Side};
use crate::mcptt::affiliation::{Membership, Request};
use crate::mcptt::{self, HeaderUse, Psis};
use crate::sip::{Content, Endpoint, GroupId, Input, Method, Part, SessionId, Standalone, Subscription};

const GATEWAY: GroupId = GroupId(0);

pub struct Server {
    pub rules: Rules,
    pub frmcs: Option<Frmcs>,
    /// Its own, and the gateway's.
    psis: [Psis; 2],
    /// Its users' affiliations whose PUBLISH is out, by the owner that it was sent under.
    published: HashMap<u64, Membership>,
}

impl Server {
    /// `None` unless `side` is MCPTT.
    pub fn of(config: &Config, side: Side, system: usize) -> Option<Self> {
        let (psis, header_use) = config.peer_server(side, system)?;
        let frmcs = matches!(header_use, HeaderUse::Nothing(_)).then(|| Frmcs::new(psis[0].group.domain()));
        Some(Self { rules: Rules::new(header_use), frmcs, psis, published: HashMap::new() })
    }

    pub(super) fn check_invite(&self, invite: &Content) -> Result<(), Objection> {
        self.frmcs.iter().try_for_each(|frmcs| frmcs.check_invite(invite))?;
        self.rules.check_invite(invite)
    }

    fn send_as_host(&self, sip: &mut Endpoint, info: Part) {
        let [own, gateway] = &self.psis;
        sip.send_standalone(
            None,
            GATEWAY,
            mcptt::request(Method::Message, &own.group, &gateway.participating, vec![info]),
        );
    }

    /// Gives the ad hoc group that it has made for that.
    pub(super) fn ask_for_users(&mut self, sip: &mut Endpoint, criteria: &Criteria) -> Option<McpttId> {
        let group = self.frmcs.as_mut()?.make_group();
        let kind =
            "<req-type type=\"Normal\"><mcpttString>get-userlist-adhoc-group-call-request</mcpttString></req-type>";
        self.send_as_host(
            sip,
            frmcs::info(&[("mcptt-request-uri", &group)], &(frmcs::criteria(criteria.as_str()) + kind)),
        );
        group.parse().ok()
    }

    /// Raises or cancels the ad hoc alert of a call of its own, if that is an emergency call by criteria.
    pub(super) fn set_alert(&mut self, sip: &mut Endpoint, call: &CallRequest, is_raised: bool) -> Option<()> {
        let group = call.group.as_ref().filter(|group| group.from_host && call.urgency.is_emergency)?;
        let (name, criteria, frmcs) = (group.name.as_ref()?.as_str(), group.criteria.as_ref()?, self.frmcs.as_mut()?);
        match is_raised {
            true => frmcs.note_alert(name.into()),
            false => drop(frmcs.alerts.remove(frmcs.alerts.iter().position(|standing| standing == name)?)),
        }
        let (recipient, sender) = (call.callee.id.as_ref()?.as_str(), call.caller.id.as_ref()?.as_str());
        let ids =
            [("mcptt-request-uri", recipient), ("mcptt-calling-user-id", sender), ("mcptt-calling-group-id", name)];
        let extensions =
            format!("<adhoc-alert-ind>{is_raised}</adhoc-alert-ind>{}", frmcs::criteria(criteria.as_str()));
        self.send_as_host(sip, frmcs::info(&ids, &extensions));
        Some(())
    }

    pub(super) fn affiliate(&mut self, sip: &mut Endpoint, session: SessionId, membership: Membership) {
        sip.send_standalone(Some(session), GATEWAY, membership.publish(true, &session.owner.to_string(), &self.psis));
        self.published.insert(session.owner, membership);
    }

    /// Asks for the outcome of an affiliation that the gateway has taken.
    pub(super) fn follow_publish(&mut self, sip: &mut Endpoint, session: SessionId, input: &Input) {
        if let Some(membership) = self.published.remove(&session.owner)
            && matches!(input, Input::Response(_, response) if response.status == 200)
        {
            sip.send_standalone(None, GATEWAY, membership.fetch(&self.psis));
        }
    }

    /// Answers `request`, unless there is an objection to it.
    pub(super) fn serve(&mut self, sip: &mut Endpoint, request: &Standalone) -> Result<(), Objection> {
        let content = Content::read_tolerantly(&request.request.headers, &request.request.body);
        let (mut notification, mut reaction) = (None, Reaction::default());
        match request.request.method {
            Method::Publish => self.rules.take_publish(&content),
            Method::Subscribe => {
                let client = self.rules.take_subscribe(&content)?;
                let about = Request::read(&content).membership;
                notification = about.map(|it| it.notification(client.as_slice(), true, None, sip.now()));
            }
            Method::Notify => strict::check_notify(&content, &self.psis[0].client_id())?,
            _ => match self.frmcs.as_mut().and_then(|frmcs| frmcs.take_message(&content)) {
                Some(taken) => reaction = taken?,
                None => self.rules.check_message(&content)?,
            },
        }
        match reaction.answer {
            Some(info) => sip.accept_with(request, Content { parts: vec![info], ..Content::default() }),
            None => sip.answer(request, 200, Default::default()),
        }
        reaction.receipt.into_iter().for_each(|receipt| self.send_as_host(sip, receipt));
        if let Some(content) = notification {
            let (group, hop) = request.groups[0];
            Subscription::new(request, group, hop).notify(sip, content);
        }
        Ok(())
    }
}
