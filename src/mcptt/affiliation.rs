//! Affiliation to a group, between a participating function and the group's owner
//! (TS 24.379 9.2.2.3, TS 29.379 9.2.1.2).

use std::time::Duration;

use super::info::{Info, MAX_CLIENT_ID_OCTETS};
use super::presence::{self, EVENT, FOREVER, Topic};
use super::service::Psis;
use crate::clock::Instant;
use crate::iwf::McpttId;
use crate::leg::xml;
use crate::sip::{Content, Headers, Outgoing, Part, syntax};

const NAMESPACE: &str = "xmlns:mc=\"urn:3gpp:ns:mcpttPresInfo:1.0\"";
/// Of one user. Any more are not listed.
const MAX_CLIENTS: usize = 8;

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
    /// Whether its PIDF, if it has one, lists an affiliation; and the clients that it names.
    pub lists_affiliation: bool,
    pub clients: Vec<String>,
    /// To be repeated in the NOTIFY.
    pub id: Option<String>,
}

impl Request {
    pub fn read(content: &Content) -> Self {
        let (info, pidf) = (Info::read_tolerantly(content), presence::parse(content));
        let expires = content.headers.get("Expires").and_then(syntax::number::<u32>);
        let elements =
            || pidf.iter().flat_map(|pidf| pidf.descendants()).filter(|it| it.tag_name().name() == "affiliation");
        let clients = elements().filter_map(|it| it.attribute("client")).filter(|id| id.len() <= MAX_CLIENT_ID_OCTETS);
        Self {
            membership: info.request_uri.zip(info.calling_user).map(|(group, user)| Membership { group, user }),
            is_lasting: expires.filter(|seconds| [0, FOREVER].contains(seconds)).map(|seconds| seconds > 0),
            lists_affiliation: pidf.is_none() || elements().next().is_some(),
            clients: clients.take(MAX_CLIENTS).map(str::to_owned).collect(),
            id: pidf.as_ref().and_then(|pidf| xml::value(pidf.root(), "p-id")).map(str::to_owned),
        }
    }
}

impl Membership {
    fn topic<'a>(&'a self, [ours, theirs]: &'a [Psis; 2]) -> Topic<'a> {
        Topic { subject: &self.group, user: &self.user, ours, owner: &theirs.group }
    }

    /// Each client gets `attributes` too.
    fn document(&self, clients: &[String], attributes: &str, id: Option<&str>) -> Part {
        let element = |client: &String| format!("<mc:affiliation client=\"{}\"{attributes}/>", xml::escape(client));
        let id = id.map(|id| format!("<mc:p-id>{}</mc:p-id>", xml::escape(id))).unwrap_or_default();
        presence::document(NAMESPACE, [&self.group, &self.user], &clients.iter().map(element).collect::<String>(), &id)
    }

    pub fn publish(&self, is_affiliated: bool, id: &str, psis: &[Psis; 2]) -> Outgoing {
        let client = is_affiliated.then(|| psis[0].client_id());
        self.topic(psis).publish(is_affiliated, self.document(client.as_slice(), "", Some(id)))
    }

    pub fn fetch(&self, psis: &[Psis; 2]) -> Outgoing {
        self.topic(psis).fetch(None)
    }

    /// 9.2.2.3.5: a subscriber takes a client for affiliated only if it is listed with its expiry.
    pub fn notification(&self, clients: &[String], is_last: bool, id: Option<&str>, now: Instant) -> Content {
        let state = if is_last { "terminated;reason=timeout".into() } else { format!("active;expires={FOREVER}") };
        let headers = Headers::default().with("Event", EVENT).with("Subscription-State", state);
        let expires =
            now.time_of_day().saturating_add(Duration::from_secs(FOREVER.into())).unwrap_or(jiff::Timestamp::MAX);
        Content {
            headers,
            parts: vec![self.document(clients, &format!(" status=\"affiliated\" expires=\"{expires:.0}\""), id)],
        }
    }
}
