//! The mcptt-info body (TS 24.379 annex F.1) and the resource list (RFC 5366).

use std::fmt::Display;

use crate::iwf::{Cause, CauseKind, Criteria, Forwarding, Forwardings, History, McpttId};
use crate::leg::xml;
use crate::sip::{Content, Part};

pub const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-info+xml";
pub const LIST_MEDIA_TYPE: &str = "application/resource-lists+xml";

/// The elements that say whom a request is for, and the others that decide what becomes of it.
const TARGETS: [&str; 2] = ["mcptt-request-uri", "mcptt-calling-group-id"];
const DECISIVE: [&str; 4] = ["mcptt-calling-user-id", "emergency-ind", "alert-ind", "imminentperil-ind"];
/// A client ID is a UUID. One that is far longer is not repeated.
pub const MAX_CLIENT_ID_OCTETS: usize = 255;
/// Of each list of those who have forwarded a call.
const MAX_FORWARDERS: usize = 16;
/// The elements that only a MESSAGE has, which its reader asks for by name.
const OF_MESSAGES: [&str; 12] = [
    "req-type",
    "resp-type",
    "response-type",
    "adhoc-alert-ind",
    "adhoc-alert-ind-rcvd",
    "forwarding-reason",
    "forwarded-by-mcptt-id",
    "forwarded-by-functional-alias",
    "forwarding-target-id",
    "forwarding-target-orig-id",
    "forwarding-call-outcome",
    "transfer-call-outcome",
];
const FORWARDING_REASONS: [(Forwarding, &str); 3] =
    [(Forwarding::Immediate, "immediate"), (Forwarding::NoAnswer, "no-answer"), (Forwarding::ByUser, "manual-input")];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Info {
    pub session_type: Option<String>,
    pub request_uri: Option<McpttId>,
    pub calling_user: Option<McpttId>,
    pub called_party: Option<McpttId>,
    pub calling_group: Option<McpttId>,
    pub associated_group: Option<McpttId>,
    pub client_id: Option<String>,
    /// Only written.
    pub access_token: Option<String>,
    pub calling_alias: Option<McpttId>,
    /// The called URI is an alias.
    pub calls_alias: bool,
    pub called_alias: Option<McpttId>,
    pub connected_alias: Option<McpttId>,
    pub requested_priority: Option<u64>,
    /// What a controlling function has made of that.
    pub used_priority: Option<u64>,
    pub release_reason: Option<String>,
    pub request_type: Option<String>,
    pub emergency: Option<bool>,
    pub alert: Option<bool>,
    pub alert_received: bool,
    pub imminent_peril: Option<bool>,
    pub broadcast: bool,
    pub history: History,
    pub forwardings: Forwardings,
    pub criteria: Option<Criteria>,
    pub follows_alert: bool,
    pub end_to_end_security: bool,
    /// Those of [`OF_MESSAGES`] that have been read.
    pub others: Vec<(&'static str, String)>,
    /// More XML to write into `anyExt`.
    pub extensions: String,
    /// The body names who speaks, or may do, but that cannot be read.
    pub is_unclear: bool,
    /// Why `mcptt-request-uri` cannot be read.
    pub target_fault: Option<String>,
    /// Whether one of [`TARGETS`] is encrypted, and one of [`DECISIVE`].
    pub hides_target: bool,
    pub hides_more: bool,
}

impl Info {
    pub fn read(content: &Content) -> Result<Option<Self>, String> {
        content.part(MEDIA_TYPE).map(Self::parse).transpose()
    }

    /// For messages that take effect whatever their body is like.
    pub fn read_tolerantly(content: &Content) -> Self {
        Self::read(content).map_or(Self { is_unclear: true, ..Self::default() }, Option::unwrap_or_default)
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.others.iter().find(|(listed, _)| *listed == name).map(|(_, text)| text.as_str())
    }

    pub fn flag(&self, name: &str) -> Option<bool> {
        self.text(name).map(is_true)
    }

    /// The few elements that an emergency call needs, from a body that is not well-formed.
    pub fn guess(body: &[u8]) -> Self {
        let pieces = |name| xml::peek(body, name).into_iter().flat_map(|text| text.split(['<', '>']));
        let id = |name| pieces(name).find_map(|piece| McpttId::from_wire(piece).ok());
        Self {
            session_type: pieces("session-type").nth(1).map(str::to_owned),
            request_uri: id("mcptt-request-uri"),
            calling_user: id("mcptt-calling-user-id"),
            calling_group: id("mcptt-calling-group-id"),
            criteria: pieces("call-participants-criterias").nth(1).and_then(Criteria::from_wire),
            emergency: pieces("emergency-ind").any(|piece| matches!(piece.trim(), "true" | "1")).then_some(true),
            end_to_end_security: pieces("end-to-end-security").any(|piece| matches!(piece.trim(), "true" | "1")),
            ..Self::default()
        }
    }

    fn parse(bytes: &[u8]) -> Result<Self, String> {
        let document = xml::parse(bytes, "mcpttinfo")?;
        let elements = xml::Elements::of(&document);
        let text = |name| xml::value(elements.named(name)?, name);
        // A call does not fail over a name that it can do without.
        let id = |name| McpttId::from_wire(text(name)?).ok();
        let is_unreadable = |name| id(name).is_none() && elements.named(name).is_some();
        let is_encrypted = |name: &&str| elements.named(name).is_some_and(xml::is_encrypted);
        let flag = |name| text(name).map(is_true);
        let is_set = |name| flag(name) == Some(true);
        let forwarders = |name| {
            let entries = elements.named(name).into_iter().flat_map(|list| list.children());
            entries
                .filter_map(|entry| McpttId::from_wire(xml::value(entry, "uri-entry")?).ok())
                .take(MAX_FORWARDERS)
                .collect()
        };
        let sequence_number =
            text("forwarding-sequence-number").filter(|text| text.bytes().all(|it| it.is_ascii_digit()));
        Ok(Self {
            session_type: text("session-type").map(str::to_owned),
            request_uri: id("mcptt-request-uri"),
            calling_user: id("mcptt-calling-user-id"),
            called_party: id("mcptt-called-party-id"),
            is_unclear: is_unreadable("mcptt-called-party-id") || is_unreadable("mcptt-calling-user-id"),
            target_fault: text("mcptt-request-uri").and_then(|text| McpttId::from_wire(text).err()),
            hides_target: TARGETS.iter().any(is_encrypted),
            hides_more: DECISIVE.iter().any(is_encrypted),
            client_id: text("mcptt-client-id").filter(|id| id.len() <= MAX_CLIENT_ID_OCTETS).map(str::to_owned),
            access_token: None,
            calling_alias: id("functional-alias-URI"),
            calls_alias: is_set("call-to-functional-alias-ind"),
            called_alias: id("called-functional-alias-URI"),
            connected_alias: id("connected-functional-alias-URI"),
            requested_priority: text("user-requested-priority").and_then(|text| text.parse().ok()),
            used_priority: text("used-priority").and_then(|text| text.parse().ok()),
            release_reason: text("release-reason").map(str::to_owned),
            request_type: text("request-type").map(str::to_owned),
            calling_group: id("mcptt-calling-group-id"),
            associated_group: id("associated-group-id"),
            emergency: flag("emergency-ind").max(flag("adhoc-emergency-ind")),
            alert: flag("alert-ind").max(flag("adhoc-alert-ind")),
            alert_received: is_set("alert-ind-rcvd"),
            imminent_peril: flag("imminentperil-ind"),
            broadcast: is_set("broadcast-ind"),
            history: History {
                transferred: is_set("call-transfer-ind"),
                forwarded: is_set("call-forwarding-ind").then(|| forwarding_reason(text("forwarding-reason"))),
                remotely_initiated: is_set("remotely-initiated-call-request-ind"),
            },
            forwardings: Forwardings {
                count: sequence_number.map_or(0, |digits| digits.parse().unwrap_or(u8::MAX)),
                immediate: forwarders("forwarding-immediate-list"),
                other: forwarders("forwarding-other-list"),
            },
            criteria: text("call-participants-criterias").and_then(Criteria::from_wire),
            follows_alert: is_set("adhoc-grp-emg-alert-grp-ind"),
            end_to_end_security: is_set("end-to-end-security"),
            others: OF_MESSAGES.into_iter().filter_map(|name| Some((name, text(name)?.to_owned()))).collect(),
            extensions: String::new(),
        })
    }

    /// In the order and wrapping of the schema.
    pub fn to_part(&self) -> Part {
        let History { transferred, forwarded, remotely_initiated } = self.history;
        let Forwardings { count, immediate, other } = &self.forwardings;
        // 17.2.2.1.1: an ad hoc call has elements of its own for an emergency.
        let is_adhoc = self.session_type.as_deref() == Some("adhoc");
        let extensions = [
            plain("adhoc-emergency-ind", self.emergency.filter(|_| is_adhoc)),
            plain(
                "adhoc-alert-ind",
                self.alert.filter(|is_raised| is_adhoc && (*is_raised || self.emergency != Some(true))),
            ),
            plain("call-participants-criterias", self.criteria.as_ref().map(Criteria::as_str)),
            plain("adhoc-grp-emg-alert-grp-ind", self.follows_alert.then_some(true)),
            uri("functional-alias-URI", &self.calling_alias),
            plain("call-to-functional-alias-ind", self.calls_alias.then_some(true)),
            uri("called-functional-alias-URI", &self.called_alias),
            uri("connected-functional-alias-URI", &self.connected_alias),
            plain("user-requested-priority", self.requested_priority),
            plain("release-reason", self.release_reason.as_ref()),
            plain("request-type", self.request_type.as_ref()),
            plain("call-transfer-ind", transferred.then_some(true)),
            plain("call-forwarding-ind", forwarded.map(|_| true)),
            plain("forwarding-reason", forwarded.and_then(forwarding_word)),
            plain("forwarding-sequence-number", Some(count).filter(|count| **count > 0)),
            list("forwarding-immediate-list", immediate),
            list("forwarding-other-list", other),
            boolean("remotely-initiated-call-request-ind", remotely_initiated.then_some(true)),
            self.extensions.clone(),
        ]
        .concat();
        let params = [
            wrapped("mcptt-access-token", "mcpttString", self.access_token.as_ref()),
            plain("session-type", self.session_type.as_ref()),
            uri("mcptt-request-uri", &self.request_uri),
            uri("mcptt-calling-user-id", &self.calling_user),
            uri("mcptt-called-party-id", &self.called_party),
            uri("mcptt-calling-group-id", &self.calling_group),
            boolean("emergency-ind", self.emergency.filter(|_| !is_adhoc)),
            boolean("alert-ind", self.alert.filter(|_| !is_adhoc)),
            boolean("imminentperil-ind", self.imminent_peril),
            plain("broadcast-ind", self.broadcast.then_some(true)),
            uri("associated-group-id", &self.associated_group),
            wrapped("mcptt-client-id", "mcpttString", self.client_id.as_ref()),
            boolean("alert-ind-rcvd", self.alert_received.then_some(true)),
            if extensions.is_empty() { extensions } else { format!("<anyExt>{extensions}</anyExt>") },
        ]
        .concat();
        let body = format!(
            "{}<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"><mcptt-Params>{params}</mcptt-Params></mcpttinfo>",
            xml::DECLARATION
        );
        Part::new(MEDIA_TYPE, body)
    }
}

fn is_true(text: &str) -> bool {
    matches!(text, "true" | "1")
}

pub(super) fn forwarding_reason(word: Option<&str>) -> Forwarding {
    FORWARDING_REASONS.into_iter().find(|(_, name)| word == Some(name)).map_or(Forwarding::Other, |(reason, _)| reason)
}

pub(super) fn forwarding_word(reason: Forwarding) -> Option<&'static str> {
    FORWARDING_REASONS.into_iter().find(|(listed, _)| *listed == reason).map(|(_, name)| name)
}

fn list(name: &str, ids: &[McpttId]) -> String {
    let entries: String = ids.iter().map(|id| format!("<entry>{}</entry>", plain("uri-entry", Some(id)))).collect();
    if ids.is_empty() { entries } else { format!("<{name}>{entries}</{name}>") }
}

pub(super) fn plain(name: &str, value: Option<impl Display>) -> String {
    value.map(|value| format!("<{name}>{}</{name}>", xml::escape(&value.to_string()))).unwrap_or_default()
}

pub(super) fn wrapped(name: &str, inner: &str, value: Option<impl Display>) -> String {
    value.map(|value| format!("<{name} type=\"Normal\">{}</{name}>", plain(inner, Some(value)))).unwrap_or_default()
}

fn uri(name: &str, id: &Option<McpttId>) -> String {
    wrapped(name, "mcpttURI", id.as_ref())
}

fn boolean(name: &str, value: Option<bool>) -> String {
    wrapped(name, "mcpttBoolean", value)
}

/// An entry that cannot be read is passed over, unless that leaves none.
pub fn read_list(content: &Content) -> Result<Vec<McpttId>, Cause> {
    let Some(bytes) = content.part(LIST_MEDIA_TYPE) else { return Ok(Vec::new()) };
    let malformed = |reason| Cause::explained(CauseKind::BadRequest, reason);
    let document = xml::parse(bytes, "resource-lists").map_err(malformed)?;
    let read = |uri: &str| match McpttId::from_wire(uri) {
        // 6.6.2.3.4.
        _ if uri.contains(";key-id=") => Err(encrypted()),
        read => read.map_err(|error| malformed(format!("resource-lists: {error}"))),
    };
    let entries = document.descendants().filter(|node| node.tag_name().name() == "entry");
    let entries: Vec<_> = entries.map(|entry| read(entry.attribute("uri").unwrap_or_default())).collect();
    match entries.iter().any(Result::is_ok) {
        true => Ok(entries.into_iter().flatten().collect()),
        false => entries.into_iter().collect(),
    }
}

pub fn write_list(callees: &[McpttId]) -> Part {
    let list: String = callees.iter().map(|id| format!("<entry uri=\"{}\"/>", xml::escape(id.as_str()))).collect();
    let body = format!(
        "{}<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\"><list>{list}</list></resource-lists>",
        xml::DECLARATION
    );
    Part { disposition: Some("recipient-list".into()), ..Part::new(LIST_MEDIA_TYPE, body) }
}

pub(super) fn encrypted() -> Cause {
    Cause::explained(
        CauseKind::CannotDecrypt,
        "the XML is encrypted, and the gateway has no key; turn confidentiality protection off towards it",
    )
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const SLOPPY: &[u8] = br#" <m:mcpttinfo xmlns:m="urn:3gpp:ns:mcpttInfo:1.0"><m:mcptt-Params>
        <m:mcptt-calling-user-id> sip:a&amp;b@mc </m:mcptt-calling-user-id><m:session-type>private</m:session-type>
        <m:mcptt-request-uri type="Encrypted"><x>sip:cipher@text</x></m:mcptt-request-uri></m:mcptt-Params>
        <m:anyExt><m:call-to-functional-alias-ind><m:mcpttBoolean>1</m:mcpttBoolean></m:call-to-functional-alias-ind></m:anyExt>
        </m:mcpttinfo>"#;

    #[test]
    fn order_wrapping_prefixes_and_placement_are_tolerated() {
        let expected = Info {
            session_type: Some("private".into()),
            calling_user: "sip:a&b@mc".parse().ok(),
            calls_alias: true,
            hides_target: true,
            ..Info::default()
        };
        assert_eq!(Info::parse(SLOPPY), Ok(expected));
    }

    #[test]
    fn entities_and_depth_are_refused_by_name() {
        let bomb = b"<!DOCTYPE a [<!ENTITY b \"c\">]><mcpttinfo>&b;</mcpttinfo>";
        assert_eq!(Info::parse(bomb).unwrap_err(), "the mcpttinfo body has a DTD");
        assert!(Info::parse("<a>".repeat(20_000).as_bytes()).unwrap_err().contains("more than 512 nodes"));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(2000))]

        #[test]
        fn whatever_is_read_can_be_written_and_read_again(bytes in crate::testing::damaged(SLOPPY)) {
            if let Ok(info) = Info::parse(&bytes) {
                let written = Info { is_unclear: false, target_fault: None, hides_target: false, hides_more: false, ..info };
                prop_assert_eq!(Info::parse(&written.to_part().data), Ok(written));
            }
        }
    }
}
