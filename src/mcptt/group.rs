//! What makes an INVITE a group call (TS 24.379 10.1 and 17), and its emergency state.

use super::info::{self, Info};
use crate::iwf::{CallRequest, EmergencyLevel, GroupMode, GroupRequest, McpttId};
use crate::leg::headers;
use crate::sip::{Content, Part};

const SESSION_TYPES: [(GroupMode, &str); 3] =
    [(GroupMode::Prearranged, "prearranged"), (GroupMode::Chat, "chat"), (GroupMode::Adhoc, "adhoc")];

pub(super) fn session_type(mode: GroupMode) -> Option<String> {
    SESSION_TYPES.into_iter().find(|(listed, _)| *listed == mode).map(|(_, name)| name.into())
}

pub(super) fn mode(info: &Info) -> Option<GroupMode> {
    let stated = SESSION_TYPES.into_iter().find(|(_, name)| info.session_type.as_deref() == Some(name));
    let implied = info.calling_group.as_ref().filter(|_| info.session_type.is_none()).map(|_| GroupMode::Prearranged);
    let is_ad_hoc = info.session_type.is_none() && (info.criteria.is_some() || info.follows_alert);
    stated.map(|(mode, _)| mode).or(is_ad_hoc.then_some(GroupMode::Adhoc)).or(implied)
}

pub(super) fn read(info: &Info, mode: GroupMode, from_host: bool, invitees: Vec<McpttId>) -> GroupRequest {
    let (name, constituent) = (info.calling_group.clone(), info.associated_group.clone());
    let (criteria, follows_alert) = (info.criteria.clone(), info.follows_alert);
    GroupRequest { mode, from_host, name, constituent, is_broadcast: info.broadcast, invitees, criteria, follows_alert }
}

/// `alert-ind` goes with `emergency-ind`. A host expects a position with an alert (6.2.9.1), and may refuse
/// the call if there is none.
pub(super) fn alert(emergency: Option<bool>, is_to_host: bool, has_position: bool) -> Option<bool> {
    emergency.map(|is_raised| is_raised && (has_position || !is_to_host))
}

/// Whether a request raises an alert.
pub(super) fn has_alert(request: &Content) -> bool {
    Info::read_tolerantly(request).alert == Some(true)
}

/// The emergency stays.
pub(super) fn withdraw_alert(request: &mut Content) {
    let info = Info::read_tolerantly(request);
    for part in request.parts.iter_mut().filter(|part| part.media_type == info::MEDIA_TYPE && info.alert == Some(true))
    {
        *part = Info { alert: Some(false), ..info.clone() }.to_part();
    }
}

/// Takes its position out of a request that is to be sent later, and from one to a host the alert with it.
pub(super) fn strip_position(request: &mut Content) {
    headers::strip_position(request);
    if Info::read_tolerantly(request).client_id.is_some() {
        withdraw_alert(request);
    }
}

/// 10.1.1.3.1.1 to the host, 10.1.1.4.1 from it. `info` has the alert, and what a private call says too.
pub(super) fn write(request: &CallRequest, group: &GroupRequest, info: Info) -> Vec<Part> {
    let info = Info {
        session_type: session_type(group.mode),
        calling_group: group.name.clone().filter(|_| group.from_host),
        associated_group: group.constituent.clone(),
        broadcast: group.is_broadcast,
        // 17.4.2.2: the host makes the ID of a group that it picks by criteria.
        request_uri: info.request_uri.filter(|_| group.criteria.is_none() || group.from_host),
        criteria: group.criteria.clone(),
        follows_alert: group.follows_alert,
        imminent_peril: (request.emergency_level() == EmergencyLevel::ImminentPeril).then_some(true),
        ..info
    };
    let invitees = (!group.invitees.is_empty()).then(|| info::write_list(&group.invitees));
    std::iter::once(info.to_part()).chain(invitees).collect()
}
