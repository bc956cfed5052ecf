//! The MESSAGEs of ad hoc groups: the emergency alert (TS 24.379 12.1A), and who meets the criteria (17.3.6).
//!
//! The alert's form is known from one implementation only.

use super::info::{self, Info, plain, wrapped};
use super::location;
use super::service::{self, Psis};
use crate::iwf::{Cleared, Criteria, McpttId};
use crate::sip::{Content, Method, Outgoing, Part};

const USER_LIST_REQUEST: &str = "get-userlist-adhoc-group-call-request";
const USER_LIST_RESPONSE: &str = "get-userlist-adhoc-group-call-response";
const CHANGES: [(ListChange, &str); 2] = [
    (ListChange::Add, "adhoc-group-call-add-participants-request"),
    (ListChange::Remove, "adhoc-group-call-remove-participants-request"),
];
const RELEASE: &str = "adhoc-group-call-release-notification-request";

#[derive(Clone, Copy, PartialEq)]
pub enum ListChange {
    Add,
    Remove,
}

pub enum Purpose {
    Alert,
    Cancellation,
    Receipt { is_for_alert: bool },
    UserList,
    Change(ListChange, Vec<McpttId>),
    Release,
}

/// One that a server has sent.
pub struct Message {
    pub purpose: Purpose,
    /// The ad hoc group. An alert that is sent to us as its controlling function has none yet.
    pub group: Option<McpttId>,
    pub recipient: Option<McpttId>,
    pub sender: Option<McpttId>,
    pub criteria: Option<Criteria>,
    pub client_id: Option<String>,
    /// By its own word.
    pub is_emergency: bool,
}

impl Message {
    /// `None` if it is about something else.
    pub fn read(content: &Content) -> Option<Self> {
        let info = Info::read(content).ok()??;
        // 17.4.5.2.1 looks for a change in `resp-type`, where 17.3.5.2.1 has put it in `req-type`.
        let kind = info.text("req-type").or(info.text("resp-type"));
        let change = CHANGES.into_iter().find(|(_, name)| kind == Some(name));
        let purpose = match (kind, change, info.flag("adhoc-alert-ind")) {
            (Some(USER_LIST_REQUEST), ..) => Purpose::UserList,
            (Some(RELEASE), ..) => Purpose::Release,
            (_, Some((change, _)), _) => Purpose::Change(change, info::read_list(content).unwrap_or_default()),
            (.., alert) if info.flag("adhoc-alert-ind-rcvd").is_some() => Purpose::Receipt {
                is_for_alert: alert != Some(false) && info.flag("adhoc-alert-ind-rcvd") == Some(true),
            },
            (.., Some(true)) => Purpose::Alert,
            (.., Some(false)) => Purpose::Cancellation,
            (.., None) => return None,
        };
        let (group, recipient) = match info.calling_group {
            Some(group) => (Some(group), info.request_uri),
            None => (info.request_uri, None),
        };
        let is_emergency = info.emergency == Some(true)
            || info.alert == Some(true)
            || info.follows_alert
            || info.criteria.as_ref().is_some_and(Criteria::names_emergency);
        let (sender, criteria, client_id) = (info.calling_user, info.criteria, info.client_id);
        Some(Self { purpose, group, recipient, sender, criteria, client_id, is_emergency })
    }
}

fn to_host([ours, theirs]: &[Psis; 2], info: &Info, part: Option<Part>) -> Outgoing {
    let parts = std::iter::once(info.to_part()).chain(part).collect();
    service::request(Method::Message, &ours.participating, &theirs.group, parts)
}

pub struct Alert<'a> {
    pub criteria: &'a Criteria,
    pub user: Option<McpttId>,
    pub alias: Option<McpttId>,
    pub attachments: &'a Cleared,
}

impl Alert<'_> {
    pub fn to_request(&self, psis: &[Psis; 2]) -> Outgoing {
        let info = Info {
            calling_user: self.user.clone(),
            calling_alias: self.alias.clone(),
            client_id: Some(psis[0].client_id()),
            criteria: Some(self.criteria.clone()),
            extensions: plain("adhoc-alert-ind", Some(true)),
            ..Info::default()
        };
        to_host(psis, &info, self.attachments.location().map(|position| location::write(position, true)))
    }
}

/// The body of the 200 to an alert.
pub fn name_group(group: &McpttId) -> Content {
    let info = Info { calling_group: Some(group.clone()), ..Info::default() };
    Content { parts: vec![info.to_part()], ..Content::default() }
}

/// The group that such a 200 names.
pub fn named_group(content: &Content) -> Option<McpttId> {
    Info::read_tolerantly(content).calling_group
}

pub fn cancellation(group: &McpttId, user: &McpttId, psis: &[Psis; 2]) -> Outgoing {
    let info = Info { extensions: plain("adhoc-alert-ind", Some(false)), ..Info::default() };
    to_host(psis, &psis[0].to_host(group, Some(user.clone()), info), None)
}

/// From `recipient`. It does not repeat `adhoc-alert-ind`, lest a server take it for a new alert or a cancellation.
pub fn receipt(group: &McpttId, recipient: McpttId, client_id: Option<String>, psis: &[Psis; 2]) -> Outgoing {
    let info = Info { extensions: plain("adhoc-alert-ind-rcvd", Some(true)), ..Info::default() };
    let info = psis[0].to_host(group, Some(recipient), info);
    to_host(
        psis,
        &Info { calling_group: Some(group.clone()), client_id: client_id.or(info.client_id.clone()), ..info },
        None,
    )
}

/// To the sender of an alert or a cancellation that we have taken as its controlling function.
pub fn receipt_to_originator(taken: &Message, group: &McpttId, [ours, theirs]: &[Psis; 2]) -> Outgoing {
    let is_alert = matches!(taken.purpose, Purpose::Alert);
    let info = Info {
        request_uri: taken.sender.clone(),
        calling_group: Some(group.clone()),
        client_id: taken.client_id.clone(),
        extensions: plain("adhoc-alert-ind", Some(is_alert)) + &plain("adhoc-alert-ind-rcvd", Some(true)),
        ..Info::default()
    };
    service::request(Method::Message, &ours.controlling, &theirs.participating, vec![info.to_part()])
}

/// 17.3.6.1.
pub fn user_list(group: &McpttId, criteria: &Criteria, users: &[McpttId], psis: &[Psis; 2]) -> Outgoing {
    let info = Info {
        request_uri: Some(group.clone()),
        criteria: Some(criteria.clone()),
        extensions: wrapped("resp-type", "mcpttString", Some(USER_LIST_RESPONSE)),
        ..Info::default()
    };
    to_host(psis, &info, Some(info::write_list(users)))
}

/// 17.3.5.2.1.
pub fn list_change(change: ListChange, group: &McpttId, users: &[McpttId], psis: &[Psis; 2]) -> Outgoing {
    let name = CHANGES.into_iter().find(|(listed, _)| *listed == change).map(|(_, name)| name);
    let info = Info {
        request_uri: Some(group.clone()),
        extensions: wrapped("req-type", "mcpttString", name),
        ..Info::default()
    };
    to_host(psis, &info, Some(info::write_list(users)))
}
