//! What affiliation and the activation of an alias share: PUBLISH, SUBSCRIBE and NOTIFY for the presence
//! event, about one user and one group or alias (TS 24.379 9.2.2, 9A.2.2).

use roxmltree::Node;

use super::info::Info;
use super::service::{self, Psis};
use crate::iwf::McpttId;
use crate::leg::geolocation::MEDIA_TYPE as PIDF;
use crate::leg::xml;
use crate::sip::{Content, Headers, Method, Outgoing, Part};

pub const EVENT: &str = "presence";
/// The only Expires there is beside 0.
pub const FOREVER: u32 = u32::MAX;
const PIDF_NAMESPACE: &str = "urn:ietf:params:xml:ns:pidf";

/// A user, the group or alias that they have to do with, and the function that owns that.
pub(super) struct Topic<'a> {
    pub subject: &'a McpttId,
    pub user: &'a McpttId,
    pub ours: &'a Psis,
    pub owner: &'a McpttId,
}

impl Topic<'_> {
    fn request(&self, method: Method, expires: u32, info: Info, body: Part) -> Outgoing {
        let info = self.ours.to_host(self.subject, Some(self.user.clone()), info);
        let mut request = service::request(method, &self.ours.participating, self.owner, vec![info.to_part(), body]);
        request.content.headers.append(Headers::default().with("Event", EVENT).with("Expires", expires));
        request
    }

    pub fn publish(&self, is_set: bool, document: Part) -> Outgoing {
        self.request(Method::Publish, if is_set { FOREVER } else { 0 }, Info::default(), document)
    }

    /// Asks for one NOTIFY (RFC 6665 §4.4.3), so that there is no subscription to lose in a restart. An owner
    /// wants a filter that names the user (9.2.2.2.7, RFC 4661).
    pub fn fetch(&self, request_type: Option<&str>) -> Outgoing {
        let filter = format!(
            "{}<filter-set xmlns=\"urn:ietf:params:xml:ns:simple-filter\">\
             <ns-bindings><ns-binding prefix=\"pidf\" urn=\"{PIDF_NAMESPACE}\"/></ns-bindings><filter id=\"user\">\
             <what><include>//pidf:presence/pidf:tuple[@id=\"{}\"]</include></what></filter></filter-set>",
            xml::DECLARATION,
            xml::escape(self.user.as_str())
        );
        let info = Info { request_type: request_type.map(str::to_owned), ..Info::default() };
        let mut subscribe =
            self.request(Method::Subscribe, 0, info, Part::new("application/simple-filter+xml", filter));
        subscribe.content.headers.push("Accept", PIDF);
        subscribe
    }
}

/// A PIDF document with one tuple. `namespace` declares the prefix that `status` and `extensions` use.
pub(super) fn document(namespace: &str, [subject, user]: [&McpttId; 2], status: &str, extensions: &str) -> Part {
    let (subject, user) = (xml::escape(subject.as_str()), xml::escape(user.as_str()));
    let body = format!(
        "{}<presence xmlns=\"{PIDF_NAMESPACE}\" {namespace} entity=\"{subject}\">\
         <tuple id=\"{user}\"><status>{status}</status></tuple>{extensions}</presence>",
        xml::DECLARATION
    );
    Part::new(PIDF, body)
}

pub(super) fn parse(content: &Content) -> Option<roxmltree::Document<'_>> {
    xml::parse(content.part(PIDF)?, "presence").ok()
}

/// What an owner says of an affiliation or an alias, from worst to best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Status {
    Absent,
    /// Someone else holds the alias, and may be displaced.
    TakeOverPossible,
    UnderWay,
    Active,
}

struct Listing {
    user: McpttId,
    client: Option<String>,
    status: Status,
}

/// The body of a NOTIFY.
pub struct Notification {
    /// The group or the alias.
    pub subject: McpttId,
    listings: Vec<Listing>,
}

impl Notification {
    pub fn read(content: &Content) -> Option<Self> {
        let pidf = parse(content)?;
        let tuples = pidf.descendants().filter(|node| node.tag_name().name() == "tuple");
        let listings = tuples.flat_map(read_tuple).collect();
        Some(Self { subject: McpttId::from_wire(pidf.root_element().attribute("entity")?).ok()?, listings })
    }

    pub fn is_empty(&self) -> bool {
        self.listings.is_empty()
    }

    /// `None` if it says nothing of `user`. Another `client` of theirs is not us.
    pub fn status_of(&self, user: &McpttId, client: &str) -> Option<Status> {
        // An owner that keeps no clients names none, or the user.
        let is_ours = |named: &String| named.eq_ignore_ascii_case(client) || named == user.as_str();
        let listings = self.listings.iter().filter(|listing| listing.user == *user);
        listings.map(|it| if it.client.as_ref().is_none_or(is_ours) { it.status } else { Status::Absent }).max()
    }
}

fn read_tuple(tuple: Node<'_, '_>) -> Vec<Listing> {
    let listing = |element: Node<'_, '_>, status| {
        let user = McpttId::from_wire(element.attribute("user").or(tuple.attribute("id"))?).ok()?;
        Some(Listing { user, client: element.attribute("client").map(str::to_owned), status })
    };
    let status = |element: Node<'_, '_>| match element.attribute("status") {
        None | Some("affiliated" | "activated") => Status::Active,
        Some("affiliating" | "activating") => Status::UnderWay,
        Some("take-over-possible") => Status::TakeOverPossible,
        Some(_) => Status::Absent,
    };
    let elements =
        tuple.descendants().filter(|node| ["affiliation", "functionalAlias"].contains(&node.tag_name().name()));
    elements.filter_map(|element| listing(element, status(element))).chain(listing(tuple, Status::Absent)).collect()
}
