//! What the strictest MCPTT server that is known insists on, so that a simulated one does not take
//! whatever it is sent. It reads the messages itself, without the gateway's dialect.

use std::collections::HashMap;

use crate::leg::xml;
use crate::mcptt::floor::{Kind, Message};
use crate::mcptt::{HeaderUse, warning};
use crate::sip::{Content, Headers};

pub(super) const INFO: &str = "application/vnd.3gpp.mcptt-info+xml";
const PIDF: &str = "application/pidf+xml";
const NOT_ALLOWED: &str = "100 function not allowed due to local policy";
/// A simulated server knows no more affiliations than this.
const MAX_GROUPS: usize = 10_000;

/// A rule that the gateway has broken, or a refusal that it is to work around.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Objection {
    GrantWithoutSsrc,
    WrongClientId,
    AlertWithoutPosition,
    EmergencyWithoutAlertInd,
    ClientNotListed,
    NotFocus,
    IncompleteChange,
    UnknownPriority,
    /// The server's own fault: it has no floor queue, and will not hear of one.
    Queueing,
    NoFloorSsrc,
    NoFilter,
    InvalidCombination,
    NoParticipants,
    UnknownAdHocGroup,
}

impl Objection {
    pub fn text(self) -> &'static str {
        match self {
            Self::GrantWithoutSsrc => "a Floor Granted names no SSRC to talk with",
            Self::WrongClientId => "mcptt-client-id is not the client that has affiliated",
            Self::AlertWithoutPosition => "an alert has no position",
            Self::EmergencyWithoutAlertInd => "emergency-ind comes without alert-ind",
            Self::ClientNotListed => "a NOTIFY does not list the published client with its expiry",
            Self::NotFocus => "the answer for a group has no isfocus",
            Self::IncompleteChange => "a re-INVITE lacks what an INVITE must have",
            Self::UnknownPriority => "Resource-Priority does not fit the state of the call",
            Self::Queueing => "the offer has mc_queueing, and this server has no floor queue",
            Self::NoFloorSsrc => "a floor line has no mc_floor_ssrc",
            Self::NoFilter => "a SUBSCRIBE has no filter",
            Self::InvalidCombination => "an ad hoc request has indications that do not go together",
            Self::NoParticipants => "an ad hoc request needs one of criteria, a list and the group of an alert",
            Self::UnknownAdHocGroup => "no alert stands for that ad hoc group",
        }
    }

    /// Whether a gateway that is in order never gives cause for it.
    pub fn is_fault(self) -> bool {
        // An alert that stands in for a refused call is sent with or without a position.
        !matches!(self, Self::Queueing | Self::AlertWithoutPosition)
    }

    /// The status and the Warning of the refusal. The server says no more than a real one.
    pub fn refusal(self) -> (u16, Option<&'static str>) {
        match self {
            Self::Queueing => (488, None),
            Self::NoFloorSsrc | Self::NoFilter => (400, None),
            Self::WrongClientId => (403, Some("120 user is not affiliated to this group")),
            Self::InvalidCombination => (403, Some("150 invalid combinations of data received in MIME body")),
            Self::NoParticipants => (403, Some(warning::NO_PARTICIPANTS)),
            Self::UnknownAdHocGroup => (403, Some(warning::NO_AD_HOC_GROUP)),
            _ => (403, Some(NOT_ALLOWED)),
        }
    }
}

pub(super) fn require(holds: bool, objection: Objection) -> Result<(), Objection> {
    holds.then_some(()).ok_or(objection)
}

pub(super) fn element(content: &Content, name: &str) -> Option<String> {
    let document = xml::parse(content.part(INFO)?, "mcpttinfo").ok()?;
    xml::value(document.root(), name).map(str::to_owned)
}

pub(super) fn is_set(content: &Content, name: &str) -> bool {
    element(content, name).is_some_and(|value| value == "true")
}

/// An attribute of the first `affiliation` in the PIDF.
fn affiliation(content: &Content, attribute: &str) -> Option<String> {
    let document = xml::parse(content.part(PIDF)?, "presence").ok()?;
    xml::find(document.root(), "affiliation")?.attribute(attribute).map(str::to_owned)
}

fn has_focus(headers: &Headers) -> bool {
    headers.all("Contact").any(|contact| contact.contains(";isfocus"))
}

fn floor_line(content: &Content) -> Option<&str> {
    let (_, line) = std::str::from_utf8(content.sdp()?).ok()?.split_once("m=application ")?;
    Some(line).filter(|line| !line.starts_with("0 "))
}

pub struct Rules {
    /// Where the gateway has a table of priorities, its values are this server's.
    header_use: HeaderUse,
    /// By group.
    clients: HashMap<String, String>,
}

impl Rules {
    pub fn new(header_use: HeaderUse) -> Self {
        Self { header_use, clients: HashMap::new() }
    }

    pub fn check_invite(&self, invite: &Content) -> Result<(), Objection> {
        self.check_priority(invite)?;
        let is_group_call =
            element(invite, "session-type").is_some_and(|it| ["prearranged", "chat"].contains(&it.as_str()));
        if is_group_call && !has_focus(&invite.headers) {
            self.check_for_host(invite)?;
        }
        check_floor_line(invite)?;
        require(!floor_line(invite).is_some_and(|line| line.contains("mc_queueing")), Objection::Queueing)
    }

    /// One that raises or cancels a state in a group that this server hosts is checked like an INVITE.
    pub fn check_change(&self, reinvite: &Content) -> Result<(), Objection> {
        if ["emergency-ind", "imminentperil-ind"].iter().all(|name| element(reinvite, name).is_none()) {
            return Ok(());
        }
        let count = |name| reinvite.headers.list(name).count();
        let is_whole = (count("P-Asserted-Identity"), count("Accept-Contact")) == (1, 2);
        require(is_whole && element(reinvite, "mcptt-request-uri").is_some(), Objection::IncompleteChange)?;
        self.check_priority(reinvite)?;
        self.check_for_host(reinvite)
    }

    pub fn check_message(&self, message: &Content) -> Result<(), Objection> {
        let is_for_member = element(message, "mcptt-calling-group-id").is_some();
        if is_for_member { Ok(()) } else { self.check_for_host(message) }
    }

    /// An affiliation from before the simulator was started is not known, so any client will do for it.
    fn check_for_host(&self, request: &Content) -> Result<(), Objection> {
        let affiliated = element(request, "mcptt-request-uri").and_then(|group| self.clients.get(&group));
        let client = element(request, "mcptt-client-id");
        require(client.is_some() && (affiliated.is_none() || affiliated == client.as_ref()), Objection::WrongClientId)?;
        require(
            !is_set(request, "emergency-ind") || element(request, "alert-ind").is_some(),
            Objection::EmergencyWithoutAlertInd,
        )?;
        let has_position = request.parts.iter().any(|part| xml::peek(&part.data, "CurrentCoordinate").is_some());
        require(!is_set(request, "alert-ind") || has_position, Objection::AlertWithoutPosition)
    }

    fn check_priority(&self, request: &Content) -> Result<(), Objection> {
        let fitting =
            match ["emergency-ind", "adhoc-emergency-ind", "imminentperil-ind"].map(|name| is_set(request, name)) {
                [true, ..] | [_, true, _] => "mcpttp.15",
                [.., true] => "mcpttp.10",
                _ => "mcpttp.0",
            };
        let fitting = match &self.header_use {
            HeaderUse::State => fitting,
            HeaderUse::Level => return Ok(()),
            HeaderUse::Nothing(normal) => normal,
        };
        require(request.headers.list("Resource-Priority").all(|value| value == fitting), Objection::UnknownPriority)
    }

    pub fn take_publish(&mut self, publish: &Content) {
        let Some(group) = element(publish, "mcptt-request-uri") else { return };
        self.clients.remove(&group);
        let has_room = self.clients.len() < MAX_GROUPS;
        self.clients.extend(affiliation(publish, "client").filter(|_| has_room).map(|client| (group, client)));
    }

    /// The client that has affiliated to the group that a SUBSCRIBE asks about.
    pub fn take_subscribe(&self, subscribe: &Content) -> Result<Option<String>, Objection> {
        require(subscribe.part("application/simple-filter+xml").is_some(), Objection::NoFilter)?;
        Ok(element(subscribe, "mcptt-request-uri").and_then(|group| self.clients.get(&group).cloned()))
    }
}

fn check_floor_line(content: &Content) -> Result<(), Objection> {
    require(floor_line(content).is_none_or(|line| line.contains("mc_floor_ssrc=")), Objection::NoFloorSsrc)
}

/// The 2xx to an INVITE of the server's.
pub fn check_answer(answer: &Content, is_from_host: bool) -> Result<(), Objection> {
    require(!is_from_host || has_focus(&answer.headers), Objection::NotFocus)?;
    check_floor_line(answer)
}

/// The NOTIFY that follows the affiliation of the server's `client`.
pub fn check_notify(notify: &Content, client: &str) -> Result<(), Objection> {
    let is_listed = affiliation(notify, "client").is_some_and(|listed| listed == client);
    require(is_listed && affiliation(notify, "expires").is_some(), Objection::ClientNotListed)
}

pub fn check_floor(message: &Message) -> Result<(), Objection> {
    require(message.kind != Kind::Granted || message.audio_ssrc.is_some(), Objection::GrantWithoutSsrc)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sip::Part;

    const GOOD: &str = "<mcpttinfo><session-type>prearranged</session-type><mcptt-request-uri>g</mcptt-request-uri>\
        <emergency-ind>true</emergency-ind><alert-ind>false</alert-ind><mcptt-client-id>c</mcptt-client-id></mcpttinfo>\n\
        m=application 9 udp MCPTT mc_floor_ssrc=1\nmcpttp.15";

    fn request(text: &str) -> Content {
        let [info, sdp, priority] = text.lines().collect::<Vec<_>>()[..] else { panic!("three lines") };
        let parts = vec![Part::new(INFO, info), Part::new("application/sdp", sdp)];
        Content { headers: Headers::default().with("Resource-Priority", priority), parts }
    }

    #[test]
    fn each_rule_refuses_a_request_that_breaks_it() {
        let (mut rules, mut publish) = (Rules::new(HeaderUse::State), request(GOOD));
        publish.parts.push(Part::new(PIDF, "<presence><affiliation client=\"c\"/></presence>"));
        rules.take_publish(&publish);
        assert_eq!(rules.check_invite(&request(GOOD)), Ok(()));
        for (old, new, objection) in [
            (">c<", "><", Objection::WrongClientId),
            (">c<", ">d<", Objection::WrongClientId),
            (">false<", ">true<", Objection::AlertWithoutPosition),
            (">false<", "><", Objection::EmergencyWithoutAlertInd),
            ("mcpttp.15", "mcpttp.12", Objection::UnknownPriority),
            ("mc_floor_ssrc=1", "", Objection::NoFloorSsrc),
            ("=1", "=1;mc_queueing", Objection::Queueing),
        ] {
            assert_eq!(rules.check_invite(&request(&GOOD.replace(old, new))), Err(objection));
        }
        let in_frmcs = Rules::new(HeaderUse::Nothing("mcpttp.0".into()));
        assert_eq!(in_frmcs.check_invite(&request(GOOD)), Err(Objection::UnknownPriority));
        assert_eq!(rules.check_change(&request(GOOD)), Err(Objection::IncompleteChange));
        assert_eq!(rules.take_subscribe(&request(GOOD)), Err(Objection::NoFilter));
        assert_eq!(check_notify(&publish, "c"), Err(Objection::ClientNotListed));
        assert_eq!(check_answer(&request(GOOD), true), Err(Objection::NotFocus));
        assert_eq!(check_floor(&Kind::Granted.into()), Err(Objection::GrantWithoutSsrc));
    }
}
