//! Activating a functional alias at its owner, on behalf of a GSM-R user (TS 24.379 9A.2.2.2).

use super::presence::{self, Topic};
use super::service::Psis;
use crate::iwf::McpttId;
use crate::leg::xml;
use crate::sip::Outgoing;

const NAMESPACE: &str = "xmlns:fa=\"urn:3gpp:ns:mcpttPresInfoFA:1.0\"";

/// One user's hold on one alias.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Holding {
    pub alias: McpttId,
    pub user: McpttId,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    Activate,
    /// Activates, and displaces whoever the owner has as the holder.
    TakeOver,
    Deactivate,
}

impl Holding {
    fn topic<'a>(&'a self, [ours, theirs]: &'a [Psis; 2]) -> Topic<'a> {
        Topic { subject: &self.alias, user: &self.user, ours, owner: &theirs.alias }
    }

    /// 9A.2.2.2.6: towards the owner, `functionalAlias` has only the user.
    pub fn publish(&self, action: Action, id: &str, psis: &[Psis; 2]) -> Outgoing {
        let status = match action {
            Action::Deactivate => String::new(),
            _ => format!("<fa:functionalAlias user=\"{}\"/>", xml::escape(self.user.as_str())),
        };
        let take_over = if action == Action::TakeOver { "<fa:take-over>true</fa:take-over>" } else { "" };
        let extensions = format!("<fa:p-id-fa>{id}</fa:p-id-fa>{take_over}");
        let document = presence::document(NAMESPACE, [&self.alias, &self.user], &status, &extensions);
        self.topic(psis).publish(action != Action::Deactivate, document)
    }

    pub fn fetch(&self, psis: &[Psis; 2]) -> Outgoing {
        self.topic(psis).fetch(Some("functional-alias-status-determination"))
    }
}
