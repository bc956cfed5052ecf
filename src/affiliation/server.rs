//! The affiliations of MCPTT users to the groups that we control (TS 24.379 9.2.2.3).

use std::collections::{HashMap, HashSet};

use crate::call::Context;
use crate::directory::Entry;
use crate::iwf::{McpttId, Side};
use crate::mcptt::affiliation::{Membership, Request};
use crate::mcptt::presence::FOREVER;
use crate::routing::Origin;
use crate::sip::{Content, Headers, Method, Standalone, Subscription};

/// For de-affiliations, and again for published affiliations and for subscriptions.
const MAX_ENTRIES: usize = 100_000;

/// A listed member counts as affiliated until they say otherwise.
#[derive(Default)]
pub struct Members {
    withdrawn: HashSet<Membership>,
    /// As last published.
    clients: HashMap<Membership, Vec<String>>,
    subscriptions: HashMap<Membership, (String, Subscription)>,
    /// By Call-ID, as a request within a subscription need not say what that is about.
    subjects: HashMap<String, Membership>,
}

impl Members {
    pub fn is_affiliated(&self, group: &Entry, user: &McpttId) -> bool {
        self.withdrawn.is_empty()
            || !self.withdrawn.contains(&Membership { group: group.id.clone(), user: user.clone() })
    }

    /// Those of a member who has published none go by the member's own ID.
    fn affiliated_clients(&self, membership: &Membership) -> Vec<String> {
        match self.clients.get(membership) {
            _ if self.withdrawn.contains(membership) => Vec::new(),
            Some(clients) => clients.clone(),
            None => vec![membership.user.to_string()],
        }
    }

    fn unsubscribe(&mut self, membership: &Membership) -> Option<Subscription> {
        let (call_id, subscription) = self.subscriptions.remove(membership)?;
        self.subjects.remove(&call_id);
        Some(subscription)
    }
}

impl Context {
    /// `id` is that of the PUBLISH; an implicit affiliation has none.
    pub fn set_affiliated(&mut self, membership: Membership, is_affiliated: bool, id: Option<&str>) {
        let (now, members) = (self.now(), &mut self.rosters.members);
        let has_changed = match is_affiliated {
            true => members.withdrawn.remove(&membership),
            false => members.withdrawn.insert(membership.clone()),
        };
        if has_changed {
            tracing::info!(group = %membership.group, user = %membership.user, is_affiliated, "affiliation changed");
        }
        let clients = members.affiliated_clients(&membership);
        if let Some((_, subscription)) =
            members.subscriptions.get_mut(&membership).filter(|_| has_changed || id.is_some())
        {
            subscription.notify(
                &mut self.interfaces[Side::Mcptt.index()].sip,
                membership.notification(&clients, false, id, now),
            );
        }
    }
}

/// Answers a PUBLISH or a SUBSCRIBE.
pub fn serve(context: &mut Context, request: &Standalone, content: &Content) {
    let stated = Request::read(content);
    let Some(is_lasting) = stated.is_lasting else {
        return context.interface(Side::Mcptt).sip.answer(
            request,
            423,
            Headers::default().with("Min-Expires", FOREVER),
        );
    };
    let granted = Headers::default().with("Expires", if is_lasting { FOREVER } else { 0 });
    let outcome = subject(context, request, stated.membership).and_then(|(membership, subscription)| {
        let members = &context.rosters.members;
        let is_publish = request.request.method == Method::Publish;
        let is_full = match is_publish {
            true if is_lasting => members.clients.len() >= MAX_ENTRIES && !members.clients.contains_key(&membership),
            true => members.withdrawn.len() >= MAX_ENTRIES,
            false => is_lasting && members.subscriptions.len() >= MAX_ENTRIES,
        };
        if is_full { Err((503, "too many affiliations are kept")) } else { Ok((membership, subscription, is_publish)) }
    });
    let sip = &mut context.interfaces[Side::Mcptt.index()].sip;
    match outcome {
        Err((status, reason)) => sip.refuse(request, status, reason),
        Ok((membership, _, true)) => {
            let tag = sip.token();
            sip.answer(request, 200, granted.with("SIP-ETag", tag));
            let (is_affiliated, clients) =
                (is_lasting && stated.lists_affiliation, &mut context.rosters.members.clients);
            if !is_affiliated {
                clients.remove(&membership);
            } else if !stated.clients.is_empty() {
                clients.insert(membership.clone(), stated.clients);
            }
            context.set_affiliated(membership, is_affiliated, Some(stated.id.as_deref().unwrap_or_default()));
        }
        Ok((membership, mut subscription, false)) => {
            let members = &mut context.rosters.members;
            sip.answer(request, 200, granted);
            // A fetch leaves an earlier subscription alone, and a new one takes its place.
            let earlier = (is_lasting || request.is_in_dialog()).then(|| members.unsubscribe(&membership)).flatten();
            subscription = earlier.filter(|_| request.is_in_dialog()).unwrap_or(subscription);
            let content =
                membership.notification(&members.affiliated_clients(&membership), !is_lasting, None, sip.now());
            subscription.notify(sip, content);
            if is_lasting {
                members.subjects.insert(request.call_id().to_owned(), membership.clone());
                members.subscriptions.insert(membership, (request.call_id().to_owned(), subscription));
            }
        }
    }
}

/// Whom a request is about, and the subscription that it would make.
fn subject(
    context: &Context,
    request: &Standalone,
    stated: Option<Membership>,
) -> Result<(Membership, Subscription), (u16, &'static str)> {
    let members = &context.rosters.members;
    let membership = match request.is_in_dialog() {
        true => {
            let is_owned =
                |known: &&Membership| members.subscriptions.get(known).is_some_and(|(_, it)| it.owns(request));
            members
                .subjects
                .get(request.call_id())
                .filter(is_owned)
                .cloned()
                .ok_or((481, "there is no such subscription"))?
        }
        false => stated.ok_or((400, "name the group in mcptt-request-uri and the user in mcptt-calling-user-id"))?,
    };
    let serves = |system| context.systems.policy(Origin { side: Side::Mcptt, system }).serves(&membership.user);
    let (system, hop) =
        request.groups.iter().find(|(system, _)| serves(*system)).ok_or((403, "the user is not of this system"))?;
    let group = context.directory.group(&membership.group).filter(|group| group.home == Side::Gsmr);
    if !group.ok_or((403, "the gateway controls no such group"))?.members().contains(&membership.user) {
        return Err((403, "116 user is not part of the MCPTT group"));
    }
    Ok((membership, Subscription::new(request, *system, *hop)))
}
