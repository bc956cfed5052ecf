//! The mcptt-info body (TS 24.379 annex F.1) and the resource list (RFC 5366).

use std::fmt::Display;

use super::xml;
use crate::iwf::McpttId;
use crate::sip::{Content, Part};

pub const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-info+xml";
pub const LIST_MEDIA_TYPE: &str = "application/resource-lists+xml";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Info {
    pub session_type: Option<String>,
    pub request_uri: Option<McpttId>,
    pub calling_user: Option<McpttId>,
    pub called_party: Option<McpttId>,
    pub calling_alias: Option<McpttId>,
    /// The called URI is an alias.
    pub calls_alias: bool,
    pub called_alias: Option<McpttId>,
    pub connected_alias: Option<McpttId>,
    pub requested_priority: Option<u64>,
    pub release_reason: Option<String>,
}

impl Info {
    pub fn read(content: &Content) -> Result<Option<Self>, String> {
        content.part(MEDIA_TYPE).map(Self::parse).transpose()
    }

    /// For messages that take effect whatever their body is like.
    pub fn read_tolerantly(content: &Content) -> Self {
        Self::read(content).ok().flatten().unwrap_or_default()
    }

    fn parse(bytes: &[u8]) -> Result<Self, String> {
        let document = xml::parse(bytes, "mcpttinfo")?;
        let text = |name| xml::value(document.root(), name);
        let id = |name| text(name).map(|text| text.parse().map_err(|error| format!("{name}: {error}"))).transpose();
        Ok(Self {
            session_type: text("session-type").map(str::to_owned),
            request_uri: id("mcptt-request-uri")?,
            calling_user: id("mcptt-calling-user-id")?,
            called_party: id("mcptt-called-party-id")?,
            calling_alias: id("functional-alias-URI")?,
            calls_alias: matches!(text("call-to-functional-alias-ind"), Some("true" | "1")),
            called_alias: id("called-functional-alias-URI")?,
            connected_alias: id("connected-functional-alias-URI")?,
            requested_priority: text("user-requested-priority").and_then(|text| text.parse().ok()),
            release_reason: text("release-reason").map(str::to_owned),
        })
    }

    /// In the order and wrapping of the schema.
    pub fn to_part(&self) -> Part {
        let extensions = [
            uri("functional-alias-URI", &self.calling_alias),
            plain("call-to-functional-alias-ind", self.calls_alias.then_some(true)),
            uri("called-functional-alias-URI", &self.called_alias),
            uri("connected-functional-alias-URI", &self.connected_alias),
            plain("user-requested-priority", self.requested_priority),
            plain("release-reason", self.release_reason.as_ref()),
        ]
        .concat();
        let params = [
            plain("session-type", self.session_type.as_ref()),
            uri("mcptt-request-uri", &self.request_uri),
            uri("mcptt-calling-user-id", &self.calling_user),
            uri("mcptt-called-party-id", &self.called_party),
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

fn plain(name: &str, value: Option<impl Display>) -> String {
    value.map(|value| format!("<{name}>{}</{name}>", xml::escape(&value.to_string()))).unwrap_or_default()
}

fn uri(name: &str, id: &Option<McpttId>) -> String {
    id.as_ref()
        .map(|id| format!("<{name} type=\"Normal\">{}</{name}>", plain("mcpttURI", Some(id))))
        .unwrap_or_default()
}

pub fn read_list(content: &Content) -> Result<Vec<McpttId>, String> {
    let Some(bytes) = content.part(LIST_MEDIA_TYPE) else { return Ok(Vec::new()) };
    let document = xml::parse(bytes, "resource-lists")?;
    let entries = document.descendants().filter(|node| node.tag_name().name() == "entry");
    entries
        .map(|entry| {
            entry.attribute("uri").unwrap_or_default().parse().map_err(|error| format!("resource-lists: {error}"))
        })
        .collect()
}

pub fn write_list(callee: &McpttId) -> Part {
    let list = format!("<list><entry uri=\"{}\"/></list>", xml::escape(callee.as_str()));
    let body = format!(
        "{}<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\">{list}</resource-lists>",
        xml::DECLARATION
    );
    Part { disposition: Some("recipient-list".into()), ..Part::new(LIST_MEDIA_TYPE, body) }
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
                prop_assert_eq!(Info::parse(&info.to_part().data), Ok(info));
            }
        }
    }
}
