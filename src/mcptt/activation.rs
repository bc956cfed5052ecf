//! Activating a functional alias at its owner, on behalf of a GSM-R user (TS 24.379 9A).
//!
//! The form that a server sends is unverified. It is taken to mirror an affiliation's.

use super::affiliation::{FOREVER, PIDF, presence_request};
use super::service::Psis;
use crate::iwf::McpttId;
use crate::leg::xml;
use crate::sip::{Method, Outgoing, Part};

/// One user's hold on one alias.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Holding {
    pub alias: McpttId,
    pub user: McpttId,
}

impl Holding {
    pub fn publish(&self, is_active: bool, id: &str, [ours, theirs]: &[Psis; 2]) -> Outgoing {
        let (alias, user) = (xml::escape(self.alias.as_str()), xml::escape(self.user.as_str()));
        let status = if is_active {
            format!("<fa:functionalAlias functionalAliasID=\"{alias}\" user=\"{user}\"/>")
        } else {
            String::new()
        };
        let pidf = format!(
            "{}<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" xmlns:fa=\"urn:3gpp:ns:mcpttPresInfoFA:1.0\" entity=\"{alias}\">\
             <tuple id=\"{user}\"><status>{status}</status></tuple><fa:p-id-fa>{id}</fa:p-id-fa></presence>",
            xml::DECLARATION
        );
        let expires = if is_active { FOREVER } else { 0 };
        let mut publish = presence_request(Method::Publish, expires, [&self.alias, &self.user], ours, &theirs.alias);
        publish.content.parts.push(Part::new(PIDF, pidf));
        publish
    }
}
