//! Asking a group management server for a group's keys (TS 24.481 6.3.13, 7.7; RFC 5875).

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use roxmltree::Node;

use super::info::{self, Info};
use super::service::{self, Psis};
use crate::iwf::McpttId;
use crate::keys::mikey;
use crate::leg::xml;
use crate::sip::{Headers, Method, Outgoing, Part};

pub const EVENT: &str = "xcap-diff";
pub const MEDIA_TYPE: &str = "application/xcap-diff+xml";
const FOLDER: &str = "org.3gpp.MCPTT-GKTP/global/byGroupID/";
const NODE: &str = "/~~/group/list-service/mgktp:GKTPs?xmlns(mgktp=urn:3gpp:ns:mcpttGKTP:1.0)";
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// `user` is who the keys are to be made out to.
pub fn subscribe(group: &McpttId, user: McpttId, token: Option<&str>, to: (&Psis, &McpttId), seconds: u64) -> Outgoing {
    let list = format!(
        "{}<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\"><list><entry uri=\"{FOLDER}{}{NODE}\"/></list></resource-lists>",
        xml::DECLARATION,
        utf8_percent_encode(group.as_str(), RESERVED)
    );
    let info = Info { calling_user: Some(user), access_token: token.map(str::to_owned), ..Info::default() };
    let parts = vec![info.to_part(), Part::new(info::LIST_MEDIA_TYPE, list)];
    let mut request = service::request(Method::Subscribe, &to.0.participating, to.1, parts);
    request
        .content
        .headers
        .append(Headers::default().with("Event", EVENT).with("Expires", seconds).with("Accept", MEDIA_TYPE));
    request
}

fn group_of(gktp: Node<'_, '_>) -> Option<McpttId> {
    let stated = gktp.ancestors().find_map(|node| {
        let selected = || node.attribute("sel")?.split_once("byGroupID/")?.1.split('/').next();
        node.attribute("temporary-MCPTT-group-ID")
            .map(Into::into)
            .or_else(|| percent_decode_str(selected()?).decode_utf8().ok())
    });
    McpttId::from_wire(&stated?).ok()
}

/// A group key transport payload.
pub struct Gktp {
    /// If what stands around it says.
    pub group: Option<McpttId>,
    pub message: Vec<u8>,
}

/// Those with GMKs in a NOTIFY's body, or in any part of a group document.
pub fn read(body: &[u8]) -> Result<Vec<Gktp>, String> {
    let document = xml::parse_any(body, "GKTP")?;
    let is_gmk = |node: &Node<'_, '_>| {
        node.tag_name().name() == "GKTP" && node.ancestors().all(|it| it.tag_name().name() != "MKFC-GKTPs")
    };
    let read = |gktp: Node<'_, '_>| {
        Ok(Gktp { group: group_of(gktp), message: mikey::from_text(gktp.text().unwrap_or_default())? })
    };
    document.descendants().filter(is_gmk).map(read).collect()
}
