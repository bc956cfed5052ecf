//! The information flows of a call, as an MCPTT server words them (TS 24.379 10.1, 11.1.1).

use std::sync::Arc;

use super::info::{self, Info};
use super::priority::{PriorityTable, SystemProfile};
use super::service::{self, Function, ICSI_TAG, MCPTT_TAG, Psis};
use super::xml_protection::XmlProtection;
use super::{group, location, protection, warning};
use crate::iwf::{
    Attachments, CallEnd, CallRequest, Cause, CauseKind, Change, Cleared, Commencement, EmergencyLevel, GroupMode,
    McpttId, Party, Priority, Reply, Stage, Urgency,
};
use crate::leg::headers::{self, UuiForm};
use crate::leg::{Addressee, Dialect, MediaPolicy, Workaround, cause, dtmf_info, geolocation, xml};
use crate::sip::{
    BodyProtection, Contact, Content, Endpoint, Glance, Headers, Invitation, Invite, Profile, Refresher, Request,
};

const BODY_TYPES: &[&str] = &[
    info::MEDIA_TYPE,
    protection::SIGNATURE_MEDIA_TYPE,
    info::LIST_MEDIA_TYPE,
    location::MEDIA_TYPE,
    geolocation::MEDIA_TYPE,
];
/// For the correction that follows a request that was granted in part (6.3.3.1.18).
const INFO_PACKAGE: &str = "g.3gpp.mcptt-info";
const PRIVATE: &str = "private";
const FIRST_TO_ANSWER: &str = "first-to-answer";
const RELEASE_REASONS: [(CauseKind, &str); 5] = [
    (CauseKind::KeyFailure, KEY_FAILURE.1),
    (CauseKind::DurationLimit, "private-call-expiry"),
    (CauseKind::Inactivity, "private-call-expiry"),
    (CauseKind::Administrator, "administrator-action"),
    (CauseKind::NotSelected, "not selected for call"),
];
/// As we read it. It is spelt so in the schema.
const KEY_FAILURE: (CauseKind, &str) =
    (CauseKind::IncompatibleMedia, "authentication of the MIKEY-SAKE I_MESSAGE failed");

/// One MCPTT system, and what we are to it.
#[derive(Clone)]
pub struct System {
    pub our_domain: String,
    pub ours: Psis,
    pub theirs: Psis,
    /// The domains of its users and aliases.
    pub domains: Vec<String>,
    pub profile: SystemProfile,
    pub priorities: PriorityTable,
    pub default_priority: Priority,
    pub session_expires: u32,
    pub uui_form: UuiForm,
    pub media: MediaPolicy,
    pub xml: Option<Arc<XmlProtection>>,
}

/// The 300 by which a controlling function names the holder of an alias (11.1.1.4.2 step 8a).
pub fn resolution(holder: McpttId) -> (u16, Content) {
    (
        300,
        Content { parts: vec![Info { request_uri: Some(holder), ..Info::default() }.to_part()], ..Content::default() },
    )
}

impl System {
    fn read_call(
        &self,
        request_uri: &str,
        content: &Content,
        mut info: Info,
        function: Function,
    ) -> Result<(CallRequest, Attachments), Cause> {
        if info.request_uri.is_none() {
            info.request_uri = self.ours.target_in(request_uri, &self.our_domain, &info);
        }
        let mode = group::mode(&info);
        if mode.is_none()
            && info.session_type.as_deref().is_some_and(|name| ![PRIVATE, FIRST_TO_ANSWER].contains(&name))
        {
            let served = "the session-types served are private, first-to-answer, prearranged, chat and adhoc";
            return Err(Cause::explained(CauseKind::Forbidden, served));
        }
        if info.end_to_end_security {
            return Err(Cause::explained(
                CauseKind::EncryptionRequested,
                "speech crosses this gateway in the clear; call without end-to-end security",
            ));
        }
        let ((callee, rivals), group) = match mode {
            None => (read_callees(&info, content)?, None),
            Some(mode) => {
                let from_host = function == Function::Participating;
                let listed = match info::read_list(content) {
                    // An ad hoc call that names no group has nothing but its list.
                    Err(cause)
                        if mode == GroupMode::Adhoc
                            && !from_host
                            && info.request_uri.is_none()
                            && info.criteria.is_none() =>
                    {
                        return Err(cause);
                    }
                    listed => listed.unwrap_or_default(),
                };
                let callee = Party { id: info.request_uri.clone(), ..Party::default() };
                ((callee, None), Some(group::read(&info, mode, from_host, listed)))
            }
        };
        let (headers, is_forced) = (&content.headers, content.headers.has_token("Priv-Answer-Mode", "Auto"));
        let priority = self.priorities.read(headers, self.stated_priority(&info)).unwrap_or(self.default_priority);
        let request = CallRequest {
            caller: Party {
                id: info.calling_user,
                alias: info.calling_alias,
                private: headers::read_privacy(headers),
                ..Party::default()
            },
            callee,
            rivals,
            commencement: if is_forced { Some(Commencement::Forced) } else { headers::read_answer_mode(headers) },
            urgency: if info.emergency.unwrap_or(info.follows_alert && info.imminent_peril != Some(true)) {
                Urgency::EMERGENCY
            } else {
                priority.into()
            },
            history: info.history,
            forwardings: info.forwardings,
            is_imminent_peril: info.imminent_peril == Some(true),
            group,
            max_forwards: None,
            earlier_attempts: 0,
        };
        Ok((request, read_attachments(content)))
    }

    fn profile(&self, sip: &mut Endpoint, function: Function, refresher: Option<Refresher>) -> Profile {
        // 4.5: a controlling function's Contact is the session identity, and marks it as the focus.
        let (user, focus) = match function {
            Function::Controlling => (format!("call-{}", sip.token()), ";isfocus"),
            Function::Participating => (self.ours.participating.user().to_owned(), ""),
        };
        let contact = Contact { user, uri_params: "".into(), features: format!(";{MCPTT_TAG};{ICSI_TAG}{focus}") };
        Profile {
            contact,
            body_types: BODY_TYPES,
            info_package: INFO_PACKAGE,
            legacy_info_types: dtmf_info::MEDIA_TYPES,
            before_repeating: group::strip_position,
            objection: protection::objection,
            session_expires: self.session_expires,
            refresher,
        }
    }

    /// In FRMCS, what the controlling function has granted counts for more than what was asked for.
    fn stated_priority(&self, info: &Info) -> Option<u64> {
        match self.profile {
            SystemProfile::Mcptt => info.requested_priority.or(info.used_priority),
            SystemProfile::Frmcs => info.used_priority.or(info.requested_priority),
        }
    }

    /// The alert of an ad hoc call in FRMCS's form is a MESSAGE. A server refuses an INVITE that has one (6.3.3.1.25).
    fn takes_alert_in(&self, mode: GroupMode) -> bool {
        mode != GroupMode::Adhoc || self.profile != SystemProfile::Frmcs
    }

    fn serves(&self, id: &McpttId) -> bool {
        self.domains.iter().any(|domain| domain.eq_ignore_ascii_case(id.domain()))
    }

    /// Who speaks in a reply or a release. A system can name only its own users.
    fn read_party(&self, info: Info, headers: &Headers) -> Party {
        let is_unknown = info.is_unclear || info.called_party.as_ref().is_some_and(|id| !self.serves(id));
        let id = info.called_party.filter(|_| !is_unknown);
        Party {
            id,
            alias: info.connected_alias,
            private: headers::read_privacy(headers),
            is_unknown,
            ..Party::default()
        }
    }

    /// There must be a calling user, even if it is nobody in particular.
    fn name(&self, party: &Party) -> Option<McpttId> {
        party.id.clone().or_else(|| McpttId::anonymous(&self.our_domain))
    }

    /// `info` for a re-INVITE. A host checks that like the first INVITE (10.1.1.4.7).
    fn address(&self, addressee: &Addressee, info: Info) -> Info {
        match addressee {
            Addressee::User(user) => Info { request_uri: Some(user.clone()), ..info },
            Addressee::Host { group, mode, member } => {
                let user = info.calling_user.clone().or(member.clone());
                self.ours.to_host(group, user, Info { session_type: group::session_type(*mode), ..info })
            }
        }
    }

    fn attach(&self, content: &mut Content, from: &Party, attachments: &Cleared, is_emergency: bool) {
        if from.private {
            content.headers.push("Privacy", "id");
        }
        headers::write_uui(&mut content.headers, attachments.uui(), self.uui_form);
        content.parts.extend(attachments.location().map(|location| location::write(location, is_emergency)));
    }
}

/// The callee, and in a first-to-answer call the others.
fn read_callees(info: &Info, content: &Content) -> Result<(Party, Option<Vec<Party>>), Cause> {
    let mut targets =
        info.request_uri.clone().map_or_else(|| info::read_list(content), |target| Ok(vec![target]))?.into_iter();
    let (target, is_race) = (targets.next(), info.session_type.as_deref() == Some(FIRST_TO_ANSWER));
    if let Some(fault) = info.target_fault.as_ref().filter(|_| target.is_none() && info.called_alias.is_none()) {
        return Err(Cause::explained(CauseKind::BadRequest, format!("mcptt-request-uri: {fault}")));
    }
    if (target.is_none() && info.called_alias.is_none()) || (targets.len() > 0 && !is_race) {
        return Err(Cause::explained(
            CauseKind::NoCalledParty,
            "name one callee, in mcptt-request-uri or resource-lists",
        ));
    }
    let (id, alias) =
        match info.calls_alias && info.called_alias.as_ref().is_none_or(|alias| Some(alias) == target.as_ref()) {
            true => (None, target),
            false => (target, info.called_alias.clone()),
        };
    let rivals = is_race.then(|| targets.map(|id| Party { id: Some(id), ..Party::default() }).collect());
    Ok((Party { id, alias, ..Party::default() }, rivals))
}

fn stated_level<A>(change: &Change<A>) -> EmergencyLevel {
    match (change.is_emergency, change.is_imminent_peril) {
        (Some(true), _) => EmergencyLevel::Emergency,
        (_, Some(true)) => EmergencyLevel::ImminentPeril,
        _ => EmergencyLevel::None,
    }
}

fn read_attachments(content: &Content) -> Attachments {
    Attachments {
        location: location::read(content).or_else(|| geolocation::read(content)),
        uui: headers::read_uui(&content.headers),
    }
}

impl Dialect for System {
    fn media(&self) -> &MediaPolicy {
        &self.media
    }

    fn body_protection(&self) -> Option<Arc<dyn BodyProtection>> {
        self.xml.clone().map(|it| it as _)
    }

    fn recognises(&self, invitation: &Invitation) -> bool {
        let content = Content::read_tolerantly(&invitation.request.headers, &invitation.request.body);
        Info::read_tolerantly(&content).calling_user.is_some_and(|caller| self.serves(&caller))
    }

    /// A group call may be an emergency by its group alone, which only the directory knows.
    fn guess_urgency(&self, invite: &Glance<'_>) -> Urgency {
        let says =
            |name, words: [&str; 2]| xml::peek(invite.body, name).map(|text| words.iter().any(|it| text.contains(it)));
        if ["emergency-ind", "alert-grp-ind"].into_iter().any(|name| says(name, ["false", ">0<"]) == Some(false)) {
            return Urgency::EMERGENCY;
        }
        let value = |name| xml::peek(invite.body, name)?.split(['<', '>']).find_map(|piece| piece.trim().parse().ok());
        let (requested_priority, used_priority) = (value("user-requested-priority"), value("used-priority"));
        let requested = self.stated_priority(&Info { requested_priority, used_priority, ..Info::default() });
        self.priorities.read(&headers::priority_fields(invite), requested).unwrap_or(self.default_priority).into()
    }

    fn states_emergency(&self, invite: &Glance<'_>) -> bool {
        xml::peek(invite.body, "emergency-ind").is_some() && Info::guess(invite.body).emergency == Some(true)
    }

    fn guess_groups(&self, invite: &Glance<'_>) -> Vec<McpttId> {
        if xml::peek(invite.body, "session-type").is_some_and(|text| text.contains("private")) {
            return Vec::new();
        }
        let Info { request_uri, calling_group, .. } = Info::guess(invite.body);
        request_uri.into_iter().chain(calling_group).collect()
    }

    fn answering_profile(&self, sip: &mut Endpoint, invite: Option<&Request>) -> Profile {
        let function = invite.and_then(|invite| {
            let info = Info::read_tolerantly(&Content::read_tolerantly(&invite.headers, &invite.body));
            self.ours.function_for(&invite.uri, &self.our_domain, &invite.headers, &info).ok()
        });
        match function {
            // 6.3.3.2.3.2.
            Some(Function::Controlling) => self.profile(sip, Function::Controlling, Some(Refresher::Uac)),
            _ => self.profile(sip, Function::Participating, Some(Refresher::Uas)),
        }
    }

    fn read_request(&self, request_uri: &str, content: &Content) -> Result<(CallRequest, Attachments), Cause> {
        service::check_marks(&content.headers)?;
        let info = Info::read(content).map_err(|reason| Cause::explained(CauseKind::BadRequest, reason))?;
        let info =
            info.ok_or_else(|| Cause::explained(CauseKind::NoCalledParty, "the INVITE has no mcptt-info body"))?;
        protection::check(content, &info)?;
        let function = self.ours.function_for(request_uri, &self.our_domain, &content.headers, &info)?;
        self.read_call(request_uri, content, info, function)
    }

    fn read_emergency_request(&self, invitation: &Invitation, content: &Content) -> Option<(CallRequest, Attachments)> {
        let Request { uri, headers, body, .. } = &invitation.request;
        let mut info = Info::read(content).ok().flatten().unwrap_or_else(|| Info::guess(body));
        if group::mode(&info).is_none()
            && !matches!(info.session_type.as_deref(), None | Some(PRIVATE | FIRST_TO_ANSWER))
        {
            info.session_type = group::session_type(GroupMode::Prearranged);
        }
        let usual = if info.calling_group.is_some() { Function::Participating } else { Function::Controlling };
        let function = self.ours.function_for(uri, &self.our_domain, headers, &info).unwrap_or(usual);
        (!info.hides_target).then(|| self.read_call(uri, content, info, function).ok())?
    }

    /// 6.3.2.2.5.2: the 183 of automatic commencement; 11.1.1.4.2: that of a first-to-answer call.
    fn expects_progress(&self, request: &CallRequest) -> bool {
        request.is_automatic() || request.rivals.is_some()
    }

    fn write_request(&self, sip: &mut Endpoint, request: &CallRequest, attachments: &Cleared) -> (Invite, Profile) {
        let CallRequest { caller, callee, .. } = request;
        let unresolved = callee.alias.as_ref().filter(|_| callee.id.is_none());
        let (we, to) = match (unresolved, &request.group) {
            (_, Some(group)) if !group.from_host => (Function::Participating, &self.theirs.group),
            (Some(_), _) => (Function::Participating, &self.theirs.controlling),
            (None, _) => (Function::Controlling, &self.theirs.participating),
        };
        let (from, to, mut headers) =
            (self.ours.of(we).to_string(), to.to_string(), service::headers(self.ours.of(we)));
        match request.rivals {
            Some(_) => headers.push("Priv-Answer-Mode", "Manual"),
            None => headers::write_answer_mode(&mut headers, request.commencement),
        }
        // Only a group call can be in imminent peril.
        let state = Some(request.emergency_level())
            .filter(|state| *state == EmergencyLevel::Emergency || request.group.is_some());
        let info = Info {
            session_type: Some(if request.rivals.is_some() { FIRST_TO_ANSWER } else { PRIVATE }.into()),
            request_uri: callee.id.clone(),
            calling_user: self.name(caller),
            calling_alias: caller.alias.clone(),
            calls_alias: unresolved.is_some(),
            called_alias: callee.alias.clone().filter(|_| unresolved.is_none()),
            requested_priority: Some(self.priorities.write(
                &mut headers,
                request.urgency.priority,
                state.unwrap_or_default(),
            )),
            emergency: request.urgency.is_emergency.then_some(true),
            // A private call raises no alert of its own.
            alert: request.urgency.is_emergency.then_some(false),
            history: request.history,
            // The number goes with the lists, which only MCPTT's own forwarding has.
            forwardings: Some(request.forwardings.clone())
                .filter(|it| self.profile == SystemProfile::Frmcs || it.users().next().is_some())
                .unwrap_or_default(),
            ..Info::default()
        };
        let parts = match &request.group {
            Some(group) => {
                let info = match callee.id.as_ref().filter(|_| !group.from_host) {
                    Some(called) => self.ours.to_host(called, self.name(caller), info),
                    None => info,
                };
                let takes_alert = self.takes_alert_in(group.mode) && group.criteria.is_none() && !group.follows_alert;
                let alert = group::alert(info.emergency, !group.from_host, attachments.location().is_some());
                group::write(request, group, Info { alert: alert.filter(|_| takes_alert), ..info })
            }
            None => std::iter::once(info.to_part())
                .chain(unresolved.map(std::slice::from_ref).map(info::write_list))
                .collect(),
        };
        let mut content = Content { headers, parts };
        self.attach(&mut content, caller, attachments, request.urgency.is_emergency);
        (Invite::new(from, to, content), self.profile(sip, we, None))
    }

    fn read_reply(&self, content: &Content) -> (Party, Attachments) {
        (self.read_party(Info::read_tolerantly(content), &content.headers), read_attachments(content))
    }

    fn write_reply(&self, is_focus: bool, request: &CallRequest, reply: &Reply<Cleared>) -> Content {
        let psi = self.ours.of(Function::of(is_focus));
        let mut content = Content::from(Headers::default().with("P-Asserted-Identity", format_args!("<{psi}>")));
        match reply.stage {
            Stage::Progress if request.is_automatic() => content.headers.push("P-Answer-State", "Unconfirmed"),
            Stage::Answered if request.is_automatic() => content.headers.push("P-Answer-State", "Confirmed"),
            _ => {}
        }
        // SDP alone is enough when the one who answers is just the one who was called.
        let Party { id, alias, .. } = reply.party.clone();
        if let Some(group) = &request.group {
            // 17.4.2.2: whoever starts an ad hoc call learns its name from the answer.
            let name = group.name.clone().filter(|_| group.mode == GroupMode::Adhoc && !group.from_host);
            content.parts.extend(name.map(|name| Info { calling_group: Some(name), ..Info::default() }.to_part()));
        } else if reply.stage == Stage::Answered
            && (request.rivals.is_some() || id != request.callee.id || alias != request.callee.alias)
        {
            let info = Info {
                calling_user: request.caller.id.clone(),
                called_party: id,
                connected_alias: alias,
                ..Info::default()
            };
            content.parts.push(info.to_part());
        }
        self.attach(&mut content, &reply.party, &reply.attachments, request.urgency.is_emergency);
        content
    }

    /// The Contact of this 300 is a session identity, not a place to go.
    fn read_resolution(&self, status: u16, content: &Content) -> Option<McpttId> {
        Info::read_tolerantly(content).request_uri.filter(|_| status == 300)
    }

    /// TS 23.379 10.6.2.4.2, note 2.
    fn read_redirection(&self, status: u16, content: &Content) -> Option<McpttId> {
        let info = Info::read_tolerantly(content);
        let in_contact = || McpttId::from_wire(content.headers.uri("Contact")?).ok();
        info.request_uri.or(info.calling_group).or_else(in_contact).filter(|_| (300..=302).contains(&status))
    }

    fn read_group(&self, answer: &Content) -> Option<McpttId> {
        Info::read_tolerantly(answer).calling_group
    }

    fn announces_forwarding(&self, refusal: &Content) -> bool {
        warning::codes(&refusal.headers).any(|code| code == warning::FORWARDED)
    }

    fn read_forwarding(&self, status: u16, content: &Content) -> Option<Party> {
        let id = self.read_redirection(status, content).filter(|_| status != 300)?;
        Some(Party { id: Some(id), private: headers::read_privacy(&content.headers), ..Party::default() })
    }

    fn names_fault_in_offer(&self, refusal: &Content) -> bool {
        warning::codes(&refusal.headers).any(|code| warning::ABOUT_OFFER.contains(&code))
    }

    /// 6.3.3.1.17 and 6.3.3.1.19: a server does not say what it is that it does not allow.
    fn suspects(&self, refusal: &Content, sent: &Content, priority: Option<Workaround>) -> Vec<Workaround> {
        match warning::codes(&refusal.headers).next() {
            Some(warning::NOT_ALLOWED) => self.alert_in(sent).into_iter().chain(priority).collect(),
            Some(warning::INVALID_COMBINATION) | None => self.alert_in(sent).into_iter().collect(),
            Some(_) => Vec::new(),
        }
    }

    fn alert_in(&self, request: &Content) -> Option<Workaround> {
        let has_position = request.part(location::MEDIA_TYPE).is_some();
        group::has_alert(request).then_some(Workaround::WithoutAlert { has_position })
    }

    fn withdraw_alert(&self, request: &mut Content) {
        group::withdraw_alert(request);
    }

    fn standing_content(&self, is_focus: bool, addressee: Option<&Addressee>) -> Content {
        let info = match addressee {
            Some(host @ Addressee::Host { .. }) => Some(self.address(host, Info::default())),
            _ => None,
        };
        let headers = service::headers(self.ours.of(Function::of(is_focus)));
        Content { headers, parts: info.iter().map(Info::to_part).collect() }
    }

    fn priority_after(&self, change: &Change<Attachments>) -> Option<String> {
        change.is_emergency.or(change.is_imminent_peril)?;
        self.priorities.value_for(stated_level(change)).map(str::to_owned)
    }

    /// Either element may name the sender; the other then names our own party.
    fn read_change(&self, content: &Content) -> Change<Attachments> {
        let info = Info::read_tolerantly(content);
        let priority = self.priorities.read_change(&content.headers, self.stated_priority(&info));
        let named: Vec<McpttId> = [info.called_party, info.calling_user].into_iter().flatten().collect();
        let id = named.iter().find(|id| self.serves(id)).cloned();
        let is_unknown = info.is_unclear
            || (id.is_none() && named.iter().any(|id| !id.domain().eq_ignore_ascii_case(&self.our_domain)));
        let (alias, private) =
            (id.as_ref().and(info.connected_alias.or(info.calling_alias)), headers::read_privacy(&content.headers));
        Change {
            party: Party { id, alias, private, is_unknown, ..Party::default() },
            priority,
            is_emergency: info.emergency,
            is_imminent_peril: info.imminent_peril,
            group: None,
            attachments: read_attachments(content),
        }
    }

    /// 11.1.1.4.3 to 11.1.1.4.6.
    fn write_change(&self, change: &Change<Cleared>, of_caller: bool, addressee: Option<&Addressee>) -> Content {
        let (mut content, state) = (Content::default(), stated_level(change));
        let is_to_host = matches!(addressee, Some(Addressee::Host { .. }));
        let of_caller = of_caller || change.group.is_some();
        let alias = |wanted: bool| change.party.alias.clone().filter(|_| wanted);
        let info = Info {
            session_type: change.group.as_ref().map_or(Some(PRIVATE.into()), |(mode, _)| group::session_type(*mode)),
            calling_group: change.group.as_ref().map(|(_, name)| name.clone()),
            calling_user: self.name(&change.party),
            called_party: self.name(&change.party).filter(|_| !of_caller),
            calling_alias: alias(of_caller),
            connected_alias: alias(!of_caller),
            requested_priority: change
                .priority
                .map(|priority| self.priorities.write(&mut content.headers, priority, state)),
            emergency: change.is_emergency,
            alert: match change.group {
                Some((mode, _)) if !self.takes_alert_in(mode) => None,
                Some(_) => group::alert(change.is_emergency, is_to_host, change.attachments.location().is_some()),
                None => change.is_emergency.filter(|is| *is).map(|_| false),
            },
            // 6.3.3.1.17: an emergency ends imminent peril by itself, and may not come with it.
            imminent_peril: change.is_imminent_peril.filter(|_| state != EmergencyLevel::Emergency),
            ..Info::default()
        };
        content.parts.push(addressee.iter().fold(info, |info, to| self.address(to, info)).to_part());
        self.attach(&mut content, &change.party, &change.attachments, change.is_emergency == Some(true));
        content
    }

    fn declines(&self, status: u16, refusal: &Content) -> bool {
        status == 603 || (status == 480 && warning::codes(&refusal.headers).any(|code| code == warning::DECLINED))
    }

    fn read_end(&self, status: Option<u16>, content: &Content) -> CallEnd<Attachments> {
        let info = Info::read_tolerantly(content);
        let mut reasons = [KEY_FAILURE].into_iter().chain(RELEASE_REASONS);
        let stated = reasons.find(|(_, reason)| info.release_reason.as_deref() == Some(reason));
        let cause = stated.map_or_else(|| warning::read(status, &content.headers), |(kind, _)| kind.into());
        CallEnd { cause, party: self.read_party(info, &content.headers), attachments: read_attachments(content) }
    }

    fn write_end(&self, end: &CallEnd<Cleared>, is_refusal: bool) -> (u16, Content) {
        let mut content = Content::from(cause::write_reason(&end.cause));
        let status = match is_refusal {
            true => warning::write(&mut content.headers, end.cause.kind, self.profile, &self.our_domain),
            false => 0,
        };
        if let Some(target) = end.party.id.as_ref().or(end.party.alias.as_ref()).filter(|_| status == 302) {
            content.headers.push("Contact", format_args!("<{target}>"));
        }
        let reason = RELEASE_REASONS.into_iter().find(|(kind, _)| *kind == end.cause.kind && !is_refusal);
        content.parts.extend(
            reason.map(|(_, reason)| Info { release_reason: Some(reason.into()), ..Info::default() }.to_part()),
        );
        self.attach(&mut content, &Party::default(), &end.attachments, false);
        (status, content)
    }
}
