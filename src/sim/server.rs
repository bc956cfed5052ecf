//! What a simulated MCPTT server does outside calls: it keeps affiliations, makes those of its own users,
//! and takes alerts.

use std::collections::HashMap;

use super::strict::{self, Objection, Rules};
use crate::config::Config;
use crate::iwf::Side;
use crate::mcptt::Psis;
use crate::mcptt::affiliation::{Membership, Request};
use crate::sip::{Content, Endpoint, GroupId, Headers, Input, Method, SessionId, Standalone, Subscription};

const GATEWAY: GroupId = GroupId(0);

pub struct Server {
    pub rules: Rules,
    /// Its own, and the gateway's.
    psis: [Psis; 2],
    /// Its users' affiliations whose PUBLISH is out, by the owner that it was sent under.
    published: HashMap<u64, Membership>,
}

impl Server {
    /// `None` unless `side` is MCPTT.
    pub fn of(config: &Config, side: Side, system: usize) -> Option<Self> {
        let (psis, knows_three_priorities) = config.peer_server(side, system)?;
        Some(Self { rules: Rules::new(knows_three_priorities), psis, published: HashMap::new() })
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
        let mut notification = None;
        match request.request.method {
            Method::Publish => self.rules.take_publish(&content),
            Method::Subscribe => {
                let client = self.rules.take_subscribe(&content)?;
                let about = Request::read(&content).membership;
                notification = about.map(|it| it.notification(client.as_slice(), true, None, sip.now()));
            }
            Method::Notify => strict::check_notify(&content, &self.psis[0].client_id())?,
            _ => self.rules.check_message(&content)?,
        }
        sip.answer(request, 200, Headers::default());
        if let Some(content) = notification {
            let (group, hop) = request.groups[0];
            Subscription::new(request, group, hop).notify(sip, content);
        }
        Ok(())
    }
}
