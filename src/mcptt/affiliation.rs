//! Affiliation to a group, between a participating function and the group's owner
//! (TS 24.379 9.2.2.3, TS 29.379 9.2.1.2).

use super::info::Info;
use super::service::{self, Psis};
use crate::iwf::McpttId;
pub(super) use crate::leg::geolocation::MEDIA_TYPE as PIDF;
use crate::leg::xml;
use crate::sip::{Content, Headers, Method, Outgoing, Part, syntax};

pub const EVENT: &str = "presence";
/// The only Expires there is beside 0.
pub const FOREVER: u32 = u32::MAX;

/// One user's place in one group.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Membership {
    pub group: McpttId,
    pub user: McpttId,
}

/// A peer's PUBLISH or SUBSCRIBE.
pub struct Request {
    pub membership: Option<Membership>,
    /// `None` if it is neither 0 nor [`FOREVER`].
    pub is_lasting: Option<bool>,
    /// Whether its PIDF, if it has one, lists a client.
    pub lists_client: bool,
    /// To be repeated in the NOTIFY.
    pub id: Option<String>,
}

impl Request {
    pub fn read(content: &Content) -> Self {
        let info = Info::read_tolerantly(content);
        let pidf = content.part(PIDF).and_then(|bytes| xml::parse(bytes, "presence").ok());
        let expires = content.headers.get("Expires").and_then(syntax::number::<u32>);
        Self {
            membership: info.request_uri.zip(info.calling_user).map(|(group, user)| Membership { group, user }),
            is_lasting: expires.filter(|seconds| [0, FOREVER].contains(seconds)).map(|seconds| seconds > 0),
            lists_client: pidf.as_ref().is_none_or(|pidf| xml::find(pidf.root(), "affiliation").is_some()),
            id: pidf.as_ref().and_then(|pidf| xml::value(pidf.root(), "p-id")).map(str::to_owned),
        }
    }
}

/// A request to `owner`, about a user and a group or an alias.
pub(super) fn presence_request(
    method: Method,
    expires: u32,
    [subject, user]: [&McpttId; 2],
    ours: &Psis,
    owner: &McpttId,
) -> Outgoing {
    let info = ours.to_host(subject, Some(user.clone()), Info::default());
    let mut request = service::request(method, &ours.participating, owner, vec![info.to_part()]);
    request.content.headers.append(Headers::default().with("Event", EVENT).with("Expires", expires));
    request
}

impl Membership {
    fn pidf(&self, is_affiliated: bool, status: &str, id: Option<&str>) -> Part {
        let (group, user) = (xml::escape(self.group.as_str()), xml::escape(self.user.as_str()));
        let affiliation =
            if is_affiliated { format!("<mc:affiliation client=\"{user}\"{status}/>") } else { String::new() };
        let id = id.map(|id| format!("<mc:p-id>{}</mc:p-id>", xml::escape(id))).unwrap_or_default();
        let body = format!(
            "{}<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" xmlns:mc=\"urn:3gpp:ns:mcpttPresInfo:1.0\" entity=\"{group}\">\
             <tuple id=\"{user}\"><status>{affiliation}</status></tuple>{id}</presence>",
            xml::DECLARATION
        );
        Part::new(PIDF, body)
    }

    fn request(&self, method: Method, expires: u32, [ours, theirs]: &[Psis; 2]) -> Outgoing {
        presence_request(method, expires, [&self.group, &self.user], ours, &theirs.group)
    }

    pub fn publish(&self, is_affiliated: bool, id: &str, psis: &[Psis; 2]) -> Outgoing {
        let mut publish = self.request(Method::Publish, if is_affiliated { FOREVER } else { 0 }, psis);
        publish.content.parts.push(self.pidf(is_affiliated, "", Some(id)));
        publish
    }

    /// Asks for one NOTIFY (RFC 6665 §4.4.3), so that there is no subscription to lose in a restart.
    pub fn fetch(&self, psis: &[Psis; 2]) -> Outgoing {
        let mut subscribe = self.request(Method::Subscribe, 0, psis);
        subscribe.content.headers.push("Accept", PIDF);
        subscribe
    }

    pub fn notification(&self, is_affiliated: bool, is_last: bool, id: Option<&str>) -> Content {
        let state = if is_last { "terminated;reason=timeout".into() } else { format!("active;expires={FOREVER}") };
        let headers = Headers::default().with("Event", EVENT).with("Subscription-State", state);
        Content { headers, parts: vec![self.pidf(is_affiliated, " status=\"affiliated\"", id)] }
    }
}

/// The group that a NOTIFY is about, and those who are affiliated to it or about to be.
pub fn read_notification(content: &Content) -> Option<(McpttId, Vec<McpttId>)> {
    let pidf = xml::parse(content.part(PIDF)?, "presence").ok()?;
    let tuples = pidf.descendants().filter(|node| node.tag_name().name() == "tuple");
    let affiliated = tuples.filter(|tuple| {
        xml::find(*tuple, "affiliation").is_some_and(|found| found.attribute("status") != Some("deaffiliating"))
    });
    let users = affiliated.filter_map(|tuple| tuple.attribute("id")?.parse().ok()).collect();
    Some((pidf.root_element().attribute("entity")?.parse().ok()?, users))
}
