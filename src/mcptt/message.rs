//! What MESSAGE carries about groups: emergency alerts (TS 24.379 12.1) and regroups (clause 16).

use super::info::Info;
use super::location;
use super::service::{self, Psis};
use crate::iwf::{Cleared, EmergencyLevel, Location, McpttId};
use crate::leg::xml;
use crate::sip::{Content, Method, Outgoing};

const REGROUP_MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-regroup+xml";

#[derive(Clone, Copy, PartialEq)]
pub enum Signal {
    Alert,
    /// The group is in emergency or imminent peril, without an alert (TS 24.379 6.3.3.1.11). We never send it.
    InProgress,
    /// The alert is over, and so is this state of the group.
    AllClear(EmergencyLevel),
    /// Tells the sender that their alert or all-clear has been taken.
    Receipt {
        is_alert: bool,
    },
}

pub struct Alert {
    pub signal: Signal,
    pub group: McpttId,
    pub user: Option<McpttId>,
    pub alias: Option<McpttId>,
    /// The sender's, which a receipt repeats (6.3.3.1.20).
    pub client_id: Option<String>,
}

pub enum Notice {
    Alert(Alert, Option<Location>),
    /// These groups are now part of the temporary group; with none, it is dissolved.
    Regroup(McpttId, Vec<McpttId>),
}

impl Notice {
    pub fn read(content: &Content) -> Result<Self, String> {
        if let Some(bytes) = content.part(REGROUP_MEDIA_TYPE) {
            let document = xml::parse(bytes, "mcpttregroup")?;
            let name = McpttId::from_wire(xml::value(document.root(), "mcptt-regroup-uri").unwrap_or_default())?;
            let is_created = xml::value(document.root(), "regroup-action") == Some("create");
            let listed = document.descendants().filter(|node| is_created && node.tag_name().name() == "group");
            return Ok(Self::Regroup(
                name,
                listed.filter_map(|node| McpttId::from_wire(xml::value(node, "group")?).ok()).collect(),
            ));
        }
        let info = Info::read(content)?.unwrap_or_default();
        let signal = match (info.alert, info.emergency, info.imminent_peril) {
            (alert, ..) if info.alert_received => Signal::Receipt { is_alert: alert == Some(true) },
            (Some(true), ..) | (None, Some(true), _) => Signal::Alert,
            (Some(false), Some(true), _) | (_, None, Some(true)) => Signal::InProgress,
            (_, Some(false), _) => Signal::AllClear(EmergencyLevel::Emergency),
            (_, _, Some(false)) => Signal::AllClear(EmergencyLevel::ImminentPeril),
            (Some(false), ..) => Signal::AllClear(EmergencyLevel::None),
            (None, None, None) => return Err("only emergency alerts and regroups are served in MESSAGE".into()),
        };
        let group = info.calling_group.or(info.request_uri).ok_or("the alert names no group")?;
        Ok(Self::Alert(
            Alert { signal, group, user: info.calling_user, alias: info.calling_alias, client_id: info.client_id },
            location::read(content),
        ))
    }
}

impl Alert {
    /// For a `member` of a group that we control, or else for the group's host.
    pub fn to_request(&self, member: Option<&McpttId>, attachments: &Cleared, [ours, theirs]: &[Psis; 2]) -> Outgoing {
        let ended = |level| (self.signal == Signal::AllClear(level)).then_some(false);
        let is_receipt = matches!(self.signal, Signal::Receipt { .. });
        let info = Info {
            calling_alias: self.alias.clone(),
            emergency: ended(EmergencyLevel::Emergency),
            imminent_peril: ended(EmergencyLevel::ImminentPeril),
            alert: Some(matches!(self.signal, Signal::Alert | Signal::Receipt { is_alert: true }))
                .filter(|_| self.signal != Signal::AllClear(EmergencyLevel::ImminentPeril)),
            alert_received: is_receipt,
            ..Info::default()
        };
        let (from, to, info) = match member {
            None => (&ours.participating, &theirs.group, ours.to_host(&self.group, self.user.clone(), info)),
            Some(member) => {
                let info = Info {
                    request_uri: Some(member.clone()),
                    calling_user: self.user.clone(),
                    calling_group: Some(self.group.clone()),
                    client_id: self.client_id.clone().filter(|_| is_receipt),
                    ..info
                };
                (&ours.controlling, &theirs.participating, info)
            }
        };
        let position = attachments.location().map(|position| location::write(position, true));
        service::request(Method::Message, from, to, std::iter::once(info.to_part()).chain(position).collect())
    }
}
