//! The MCPTT side, where the gateway is a partner MCPTT system (TS 24.379, TS 29.379).
//!
//! A private call's INVITE has two forms. A participating function sends one to the controlling
//! function (11.1.1.3.1.1), with the callee in a resource list. The controlling function sends
//! the other to the callee's participating function (11.1.1.4.1). We take both; we send the
//! first to have an alias resolved, and the second otherwise.

pub mod activation;
pub mod ad_hoc;
pub mod affiliation;
mod dialect;
pub mod diversion;
pub mod floor;
pub mod gktp;
mod group;
mod info;
mod location;
pub mod mcdata;
pub mod message;
pub mod presence;
mod priority;
pub mod protection;
mod service;
pub mod warning;
mod xml_protection;

pub use dialect::{System, resolution};
pub use priority::{HeaderUse, PriorityRow, PriorityTable, SystemProfile};
pub use service::{Psis, request};
pub use xml_protection::{XmlForm, XmlProtection};

use crate::iwf::{McpttId, Party};
use crate::sip::{Content, Method};

/// The option tags that a server may require of us.
pub const EXTENSIONS: &[&str] = &["timer", "100rel", "resource-priority", "answermode"];

/// For affiliation, alerts and regroups.
pub const STANDALONE_METHODS: &[Method] = &[Method::Message, Method::Publish, Method::Subscribe, Method::Notify];

/// What the XML bodies of a message say, in a few phrases.
pub fn describe(content: &Content, is_request: bool) -> Vec<String> {
    let info = info::Info::read_tolerantly(content);
    let service = match (info.flag("adhoc-alert-ind-rcvd"), info.flag("adhoc-alert-ind")) {
        (Some(_), _) => Some("receipt"),
        (None, Some(true)) => Some("ad hoc alert"),
        (None, Some(false)) => Some("the ad hoc alert is cancelled"),
        (None, None) => ["req-type", "resp-type", "response-type"].into_iter().find_map(|name| info.text(name)),
    };
    let service = service.map(str::to_owned);
    let listed = info::read_list(content).ok().and_then(|list| list.into_iter().next());
    let named = |role: &str, id: Option<McpttId>, alias: Option<McpttId>| {
        (id.is_some() || alias.is_some()).then(|| format!("{role} {}", Party { id, alias, ..Party::default() }))
    };
    let parties = match is_request {
        true => [
            named("from", info.calling_user, info.calling_alias),
            named("to", info.request_uri.or(listed), info.called_alias),
        ],
        false => [
            named("the alias is held by", info.request_uri, None),
            named("answered by", info.called_party, info.connected_alias),
        ],
    };
    let emergency = match (info.emergency, info.alert) {
        (Some(true), Some(true)) => Some("emergency, with an alert".to_owned()),
        (Some(true), _) => Some("emergency".to_owned()),
        (Some(false), _) => Some("the emergency is over".to_owned()),
        (None, _) => None,
    };
    let criteria = info.criteria.map(|criteria| format!("by the criteria {}", criteria.masked()));
    parties
        .into_iter()
        .chain([named("in group", info.calling_group, None), criteria, service, emergency])
        .flatten()
        .collect()
}
