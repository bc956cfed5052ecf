//! The affiliations of MCPTT users to the groups that we control (TS 24.379 9.2.2.3).

use std::collections::HashMap;

use super::partners::Partners;
use crate::iwf::Side;
use crate::mcptt::affiliation::{Membership, Request};
use crate::mcptt::presence::FOREVER;
use crate::routing::{Memberships, SystemId};
use crate::sip::{Content, Endpoint, Headers, Method, Standalone, Subscription};

/// For de-affiliations, and again for published affiliations and for subscriptions.
const MAX_ENTRIES: usize = 100_000;

type Refusal = (u16, &'static str);

#[derive(Default)]
pub struct AffiliationServer {
    /// What routing goes by.
    pub memberships: Memberships,
    /// As last published.
    clients: HashMap<Membership, Vec<String>>,
    subscriptions: HashMap<Membership, (String, Subscription)>,
    /// By Call-ID, as a request within a subscription need not say what that is about.
    subjects: HashMap<String, Membership>,
}

impl AffiliationServer {
    /// `id` is that of the PUBLISH; an implicit affiliation has none.
    pub fn set_affiliated(
        &mut self,
        sip: &mut Endpoint,
        membership: Membership,
        is_affiliated: bool,
        id: Option<&str>,
    ) {
        let has_changed = match is_affiliated {
            true => self.memberships.deaffiliated.remove(&membership),
            false => self.memberships.deaffiliated.insert(membership.clone()),
        };
        if has_changed {
            tracing::info!(group = %membership.group, user = %membership.user, is_affiliated, "affiliation changed");
        }
        let clients = self.affiliated_clients(&membership);
        if let Some((_, subscription)) = self.subscriptions.get_mut(&membership).filter(|_| has_changed || id.is_some())
        {
            subscription.notify(sip, membership.notification(&clients, false, id, sip.now()));
        }
    }

    /// Answers a PUBLISH or a SUBSCRIBE.
    pub fn serve(&mut self, partners: &mut Partners<'_>, request: &Standalone, content: &Content) {
        let stated = Request::read(content);
        let Some(is_lasting) = stated.is_lasting else {
            return partners.sip.answer(request, 423, Headers::default().with("Min-Expires", FOREVER));
        };
        let is_publish = request.request.method == Method::Publish;
        let subject = self.subject(partners, request, stated.membership.clone());
        let (membership, subscription) = match subject {
            Ok((membership, _)) if self.is_full(&membership, is_publish, is_lasting) => {
                return partners.sip.refuse(request, 503, "too many affiliations are kept");
            }
            Ok(subject) => subject,
            Err((status, reason)) => return partners.sip.refuse(request, status, reason),
        };
        let (sip, granted) =
            (&mut *partners.sip, Headers::default().with("Expires", if is_lasting { FOREVER } else { 0 }));
        if is_publish {
            let tag = sip.token();
            sip.answer(request, 200, granted.with("SIP-ETag", tag));
            return self.publish(sip, membership, is_lasting && stated.lists_affiliation, stated);
        }
        sip.answer(request, 200, granted);
        // A fetch leaves an earlier subscription alone, and a new one takes its place.
        let earlier = (is_lasting || request.is_in_dialog()).then(|| self.unsubscribe(&membership)).flatten();
        let mut subscription = earlier.filter(|_| request.is_in_dialog()).unwrap_or(subscription);
        subscription
            .notify(sip, membership.notification(&self.affiliated_clients(&membership), !is_lasting, None, sip.now()));
        if is_lasting {
            self.subjects.insert(request.call_id().to_owned(), membership.clone());
            self.subscriptions.insert(membership, (request.call_id().to_owned(), subscription));
        }
    }

    fn is_full(&self, membership: &Membership, is_publish: bool, is_lasting: bool) -> bool {
        match (is_publish, is_lasting) {
            (true, true) => self.clients.len() >= MAX_ENTRIES && !self.clients.contains_key(membership),
            (true, false) => self.memberships.deaffiliated.len() >= MAX_ENTRIES,
            (false, _) => is_lasting && self.subscriptions.len() >= MAX_ENTRIES,
        }
    }

    fn publish(&mut self, sip: &mut Endpoint, membership: Membership, is_affiliated: bool, stated: Request) {
        if !is_affiliated {
            self.clients.remove(&membership);
        } else if !stated.clients.is_empty() {
            self.clients.insert(membership.clone(), stated.clients);
        }
        self.set_affiliated(sip, membership, is_affiliated, Some(&stated.id.unwrap_or_default()));
    }

    /// Those of a member who has published none go by the member's own ID.
    fn affiliated_clients(&self, membership: &Membership) -> Vec<String> {
        match self.clients.get(membership) {
            _ if self.memberships.deaffiliated.contains(membership) => Vec::new(),
            Some(clients) => clients.clone(),
            None => vec![membership.user.to_string()],
        }
    }

    fn unsubscribe(&mut self, membership: &Membership) -> Option<Subscription> {
        let (call_id, subscription) = self.subscriptions.remove(membership)?;
        self.subjects.remove(&call_id);
        Some(subscription)
    }

    /// Whom a request is about, and the subscription that it would make.
    fn subject(
        &self,
        partners: &Partners<'_>,
        request: &Standalone,
        stated: Option<Membership>,
    ) -> Result<(Membership, Subscription), Refusal> {
        let is_owned = |known: &&Membership| self.subscriptions.get(known).is_some_and(|(_, it)| it.owns(request));
        let subscribed = || self.subjects.get(request.call_id()).filter(is_owned).cloned();
        let membership = match request.is_in_dialog() {
            true => subscribed().ok_or((481, "there is no such subscription"))?,
            false => {
                stated.ok_or((400, "name the group in mcptt-request-uri and the user in mcptt-calling-user-id"))?
            }
        };
        let serves = |system| partners.systems.policy(SystemId { side: Side::Mcptt, system }).serves(&membership.user);
        let sender = request.groups.iter().find(|(system, _)| serves(*system));
        let (system, hop) = sender.ok_or((403, "the user is not of this system"))?;
        let group = partners.directory.group(&membership.group).filter(|group| group.home == Side::Gsmr);
        if !group.ok_or((403, "the gateway controls no such group"))?.members().contains(&membership.user) {
            return Err((403, "116 user is not part of the MCPTT group"));
        }
        Ok((membership, Subscription::new(request, *system, *hop)))
    }
}
