//! A simulated FRMCS server's ad hoc groups (TS 24.379 12.1A, 17.4). Like [`super::strict`], it reads and writes the
//! messages itself.

use std::collections::VecDeque;

use super::strict::{INFO, Objection, element, is_set, require};
use crate::iwf::McpttId;
use crate::leg::xml;
use crate::sip::{Content, Part};

const LIST: &str = "application/resource-lists+xml";
/// Beyond that, the oldest is forgotten.
const MAX_ALERTS: usize = 1000;

pub struct Frmcs {
    domain: String,
    made: u32,
    /// The groups whose alerts stand.
    pub alerts: VecDeque<String>,
    /// What the gateway has last answered to a request for its users, and how many receipts it has given.
    pub listed: Option<Vec<McpttId>>,
    pub receipts: u32,
}

/// An mcptt-info body. `ids` are in the order of the schema.
pub fn info(ids: &[(&str, &str)], extensions: &str) -> Part {
    let wrap = |(name, id): &(&str, &str)| {
        let inner = if *name == "mcptt-client-id" { "mcpttString" } else { "mcpttURI" };
        format!("<{name} type=\"Normal\"><{inner}>{}</{inner}></{name}>", xml::escape(id))
    };
    let params = format!("{}<anyExt>{extensions}</anyExt>", ids.iter().map(wrap).collect::<String>());
    let root =
        format!("<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"><mcptt-Params>{params}</mcptt-Params></mcpttinfo>");
    Part::new(INFO, [xml::DECLARATION, &root].concat())
}

pub fn criteria(text: &str) -> String {
    format!("<call-participants-criterias>{}</call-participants-criterias>", xml::escape(text))
}

/// The body of a 200, and a MESSAGE that follows it.
#[derive(Default)]
pub struct Reaction {
    pub answer: Option<Part>,
    pub receipt: Option<Part>,
}

impl Frmcs {
    pub fn new(domain: &str) -> Self {
        Self { domain: domain.into(), made: 0, alerts: VecDeque::new(), listed: None, receipts: 0 }
    }

    pub fn make_group(&mut self) -> String {
        self.made = self.made.wrapping_add(1);
        format!("sip:adhoc-{}@{}", self.made, self.domain)
    }

    pub fn note_alert(&mut self, group: String) {
        self.alerts.drain(..self.alerts.len().saturating_sub(MAX_ALERTS - 1));
        self.alerts.push_back(group);
    }

    pub fn check_invite(&self, invite: &Content) -> Result<(), Objection> {
        if element(invite, "session-type").as_deref() != Some("adhoc") {
            return Ok(());
        }
        let has = |name| element(invite, name).is_some();
        let is_false = |name| has(name) && !is_set(invite, name);
        let is_mixed = ["adhoc-alert-ind", "emergency-ind", "alert-ind"].into_iter().any(has)
            || ["adhoc-emergency-ind", "imminentperil-ind"].into_iter().any(is_false)
            || (has("adhoc-emergency-ind") && has("imminentperil-ind"));
        require(!is_mixed, Objection::InvalidCombination)?;
        if has("mcptt-calling-group-id") {
            // The gateway is the host, and invites a user.
            return Ok(());
        }
        let follows_alert = is_set(invite, "adhoc-grp-emg-alert-grp-ind");
        let ways = [follows_alert, has("call-participants-criterias"), invite.part(LIST).is_some()];
        require(ways.into_iter().filter(|way| *way).count() == 1, Objection::NoParticipants)?;
        let is_known = element(invite, "mcptt-request-uri").is_some_and(|group| self.alerts.contains(&group));
        require(is_known || !follows_alert, Objection::UnknownAdHocGroup)
    }

    /// `None` if it is about something else.
    pub fn take_message(&mut self, message: &Content) -> Option<Result<Reaction, Objection>> {
        if is_set(message, "adhoc-alert-ind-rcvd") {
            self.receipts += 1;
        } else if element(message, "resp-type").is_some() {
            let document = message.part(LIST).and_then(|list| xml::parse(list, "resource-lists").ok());
            let entries = document.iter().flat_map(|it| it.descendants()).filter_map(|node| node.attribute("uri"));
            self.listed = Some(entries.filter_map(|uri| uri.parse().ok()).collect());
        } else if element(message, "req-type").is_some() {
            return Some(
                require(message.part(LIST).is_some(), Objection::NoParticipants).map(|()| Reaction::default()),
            );
        } else {
            element(message, "adhoc-alert-ind")?;
            return Some(self.take_alert(message));
        }
        Some(Ok(Reaction::default()))
    }

    fn take_alert(&mut self, message: &Content) -> Result<Reaction, Objection> {
        let is_raised = is_set(message, "adhoc-alert-ind");
        require(
            ["alert-ind", "emergency-ind"].into_iter().all(|name| element(message, name).is_none()),
            Objection::InvalidCombination,
        )?;
        let client = element(message, "mcptt-client-id").ok_or(Objection::WrongClientId)?;
        let group = if is_raised {
            element(message, "call-participants-criterias").ok_or(Objection::NoParticipants)?;
            let group = self.make_group();
            self.note_alert(group.clone());
            group
        } else {
            let standing = self.alerts.iter().position(|it| Some(it) == element(message, "mcptt-request-uri").as_ref());
            standing.and_then(|index| self.alerts.remove(index)).ok_or(Objection::UnknownAdHocGroup)?
        };
        let user = element(message, "mcptt-calling-user-id").unwrap_or_default();
        let ids =
            [("mcptt-request-uri", user.as_str()), ("mcptt-calling-group-id", &group), ("mcptt-client-id", &client)];
        let flags =
            format!("<adhoc-alert-ind>{is_raised}</adhoc-alert-ind><adhoc-alert-ind-rcvd>true</adhoc-alert-ind-rcvd>");
        Ok(Reaction { answer: is_raised.then(|| info(&ids[1..2], "")), receipt: Some(info(&ids, &flags)) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(elements: &str, has_list: bool) -> Content {
        let info = Part::new(INFO, format!("<mcpttinfo><session-type>adhoc</session-type>{elements}</mcpttinfo>"));
        Content {
            parts: std::iter::once(info).chain(has_list.then(|| Part::new(LIST, ""))).collect(),
            ..Content::default()
        }
    }

    fn flags(names: &str) -> String {
        let flag = |name: &str| format!("<{0}>{1}</{0}>", name.trim_start_matches('!'), !name.starts_with('!'));
        names.split(' ').map(flag).collect()
    }

    #[test]
    fn it_refuses_the_calls_that_a_real_server_does() {
        let server = Frmcs::new("frmcs.example.org");
        let by_criteria = |names| server.check_invite(&request(&(criteria("a") + &flags(names)), false));
        assert_eq!(by_criteria("adhoc-emergency-ind"), Ok(()));
        for names in [
            "adhoc-emergency-ind imminentperil-ind",
            "adhoc-emergency-ind adhoc-alert-ind",
            "!adhoc-alert-ind",
            "emergency-ind",
            "!alert-ind",
            "!adhoc-emergency-ind",
        ] {
            assert_eq!(by_criteria(names), Err(Objection::InvalidCombination), "{names}");
        }
        assert_eq!(by_criteria("adhoc-grp-emg-alert-grp-ind"), Err(Objection::NoParticipants));
        assert_eq!(server.check_invite(&request(&criteria("a"), true)), Err(Objection::NoParticipants));
        assert_eq!(server.check_invite(&request("", false)), Err(Objection::NoParticipants));
    }

    #[test]
    fn an_alerts_group_can_be_called_until_it_is_cancelled() {
        let mut server = Frmcs::new("frmcs.example.org");
        let about =
            "<mcptt-request-uri>sip:adhoc-1@frmcs.example.org</mcptt-request-uri><mcptt-client-id>c</mcptt-client-id>";
        let call = request(&(flags("adhoc-grp-emg-alert-grp-ind") + about), false);
        let send = |server: &mut Frmcs, elements: String| {
            server.take_message(&request(&(elements + about), false)).unwrap().err()
        };
        assert_eq!(send(&mut server, flags("adhoc-alert-ind")), Some(Objection::NoParticipants));
        assert_eq!(server.check_invite(&call), Err(Objection::UnknownAdHocGroup));
        assert_eq!(send(&mut server, flags("adhoc-alert-ind") + &criteria("a")), None);
        assert_eq!(server.check_invite(&call), Ok(()));
        assert_eq!(send(&mut server, flags("!adhoc-alert-ind")), None);
        assert_eq!(send(&mut server, flags("!adhoc-alert-ind")), Some(Objection::UnknownAdHocGroup));
        assert_eq!(server.check_invite(&call), Err(Objection::UnknownAdHocGroup));
    }
}
