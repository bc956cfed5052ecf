//! The information flows of a call, as a GSM-R core words them (TS 103 389).

use super::{group_control, history, profile, uui};
use crate::iwf::{
    Attachments, CallEnd, CallRequest, Cause, CauseKind, Change, Cleared, Commencement, GroupCommand, Number, Party,
    Priority, Reply, Stage, Urgency, Uui,
};
use crate::leg::headers::{self, UuiForm};
use crate::leg::{Addressee, Dialect, MediaPolicy, cause, dtmf_info, geolocation};
use crate::sip::syntax::{self, SipUri};
use crate::sip::{Contact, Content, Endpoint, Glance, Headers, Invitation, Invite, Profile, Refresher, Request};

/// One GSM-R network, and what we are to it.
#[derive(Clone)]
pub struct Network {
    pub our_domain: String,
    pub domain: String,
    /// The levels at which its calls ask for automatic commencement (EIRENE SRS table 10-1).
    pub automatic_levels: Vec<Priority>,
    /// The levels at which its calls are emergency calls.
    pub emergency_levels: Vec<Priority>,
    pub imminent_peril_levels: Vec<Priority>,
    /// Whether group calls are controlled by INFO.
    pub offers_info: bool,
    /// Whether to tell it the commencement mode, for which SIP-R has no header of its own.
    pub send_answer_mode: bool,
    pub session_expires: u32,
    pub uui_form: UuiForm,
    pub setup_uui_octets: usize,
    pub media: MediaPolicy,
}

/// The number in a `sip:` or `tel:` URI, without parameters and visual separators (RFC 3966 §5.1.1).
pub(super) fn number_in(uri: &str) -> Option<Number> {
    let subscriber = match uri.split_once(':')? {
        (scheme, subscriber) if scheme.eq_ignore_ascii_case("tel") => subscriber.into(),
        _ => SipUri::parse(uri)?.user?,
    };
    subscriber.split(';').next()?.replace(['-', '.', '(', ')'], "").parse().ok()
}

pub(super) fn asserted_number(headers: &Headers) -> Option<Number> {
    headers.list("P-Asserted-Identity").filter_map(syntax::address_uri).find_map(number_in)
}

fn uri_param(number: &Number) -> &'static str {
    if number.is_e164() { profile::E164_URI_PARAM } else { profile::EIRENE_URI_PARAM }
}

pub(super) fn uri(number: Option<&Number>, host: &str) -> String {
    number.map_or_else(
        || "sip:anonymous@anonymous.invalid".into(),
        |number| format!("sip:{number}@{host}{}", uri_param(number)),
    )
}

/// The party that a message speaks for, and what it has attached.
fn read_party(content: &Content) -> (Party, Attachments) {
    let headers = &content.headers;
    let (number, uui, private) = (asserted_number(headers), headers::read_uui(headers), headers::read_privacy(headers));
    let is_whole = |uui: &&Uui| uui.elements().is_some() || uui.ia5_digits().is_some();
    let functional_number =
        uui.as_ref().filter(is_whole).and_then(|uui| uui::presented_numbers(uui).into_iter().next());
    let is_asserted = headers.list("P-Asserted-Identity").next().is_some();
    let is_unknown = number.is_none() && (is_asserted || history::read(headers).forwarded.is_some());
    let location = uui.as_ref().and_then(uui::location).or_else(|| geolocation::read(content));
    (Party { number, functional_number, private, is_unknown, ..Party::default() }, Attachments { location, uui })
}

fn read_priority(headers: &Headers) -> Option<Priority> {
    headers::resource_priorities(headers, profile::PRIORITY_NAMESPACE)
        .filter_map(|level| Priority::try_from(level).ok())
        .max()
}

fn write_priority(headers: &mut Headers, priority: Priority) {
    headers.push("Resource-Priority", format_args!("{}.{priority}", profile::PRIORITY_NAMESPACE));
}

/// UUI goes to the other party's display, so it must not name someone who is private.
fn presented(party: &Party) -> Option<&Number> {
    party.functional_number.as_ref().filter(|_| !party.private)
}

impl Network {
    fn profile(&self, number: Option<&Number>) -> Profile {
        let contact = number.map(|number| Contact {
            user: number.to_string(),
            uri_params: uri_param(number).into(),
            features: String::new(),
        });
        Profile {
            contact: contact.unwrap_or_default(),
            body_types: &[geolocation::MEDIA_TYPE],
            info_package: profile::GROUP_CONTROL_PACKAGE,
            legacy_info_types: dtmf_info::MEDIA_TYPES,
            before_repeating: headers::strip_position,
            objection: |_| None,
            session_expires: self.session_expires,
            refresher: Some(Refresher::Uac),
        }
    }

    /// RFC 3325: the network is told who it is, and whether to show that.
    fn assert_identity(&self, party: &Party) -> Headers {
        let number = party.number.as_ref().or(party.functional_number.as_ref());
        let asserted = number.map(|_| {
            Headers::default().with("P-Asserted-Identity", format_args!("<{}>", uri(number, &self.our_domain)))
        });
        asserted.unwrap_or_default().with("Privacy", if party.private || number.is_none() { "id" } else { "none" })
    }

    fn offer_info(&self, headers: &mut Headers, request: &CallRequest) {
        if self.offers_info && request.group.is_some() {
            headers.push("Recv-Info", profile::GROUP_CONTROL_PACKAGE);
        }
    }

    fn attach(&self, headers: &mut Headers, attachments: &Cleared, functional_number: Option<&Number>, limit: usize) {
        headers::write_uui(headers, uui::compose(attachments, functional_number, limit).as_ref(), self.uui_form);
    }
}

impl Dialect for Network {
    fn media(&self) -> &MediaPolicy {
        &self.media
    }

    fn recognises(&self, invitation: &Invitation) -> bool {
        invitation
            .request
            .headers
            .uri("From")
            .and_then(SipUri::parse)
            .is_some_and(|from| from.host.eq_ignore_ascii_case(&self.domain))
    }

    fn guess_urgency(&self, invite: &Glance<'_>) -> Urgency {
        let priority = read_priority(&headers::priority_fields(invite)).unwrap_or(Priority::LOWEST);
        let names = [Some(invite.start_line), invite.field(["From", "f"]), invite.field(["P-Asserted-Identity"; 2])];
        let mut numbers = names.into_iter().flatten().flat_map(|name| name.split(|it: char| !it.is_ascii_digit()));
        match self.emergency_levels.contains(&priority) || numbers.any(super::eirene::ends_in_emergency_group) {
            true => Urgency::EMERGENCY,
            false => priority.into(),
        }
    }

    fn answering_profile(&self, _sip: &mut Endpoint, invite: Option<&Request>) -> Profile {
        self.profile(invite.and_then(|invite| number_in(&invite.uri)).as_ref())
    }

    fn read_request(&self, request_uri: &str, content: &Content) -> Result<(CallRequest, Attachments), Cause> {
        let headers = &content.headers;
        let called = number_in(request_uri)
            .ok_or_else(|| Cause::explained(CauseKind::UnknownCallee, "the Request-URI holds no number"))?;
        let (mut caller, attachments) = read_party(content);
        (caller.number, caller.is_unknown) = (caller.number.or_else(|| number_in(headers.uri("From")?)), false);
        let priority = read_priority(headers).unwrap_or(Priority::LOWEST);
        let urgency = if self.emergency_levels.contains(&priority) { Urgency::EMERGENCY } else { priority.into() };
        let by_priority =
            if self.automatic_levels.contains(&priority) { Commencement::Implied } else { Commencement::Manual };
        let request = CallRequest {
            commencement: headers::read_answer_mode(headers).or(Some(by_priority)),
            history: history::read(headers),
            forwardings: history::read_forwardings(headers),
            is_imminent_peril: self.imminent_peril_levels.contains(&priority),
            ..CallRequest::new(caller, Party { number: Some(called), ..Party::default() }, urgency)
        };
        Ok((request, attachments))
    }

    /// The anchor's call belongs to the group that it comes from, whatever it calls us.
    fn read_emergency_request(&self, invitation: &Invitation, content: &Content) -> Option<(CallRequest, Attachments)> {
        let headers = &invitation.request.headers;
        let mut names = headers.list("P-Asserted-Identity").filter_map(syntax::address_uri).chain(headers.uri("From"));
        let is_group =
            |uri: &&str| number_in(uri).is_some_and(|it| super::eirene::ends_in_emergency_group(&it.to_string()));
        let called = headers.uri("To").filter(|uri| number_in(uri).is_some());
        self.read_request(names.find(is_group).or(called)?, content).ok()
    }

    fn write_request(&self, _sip: &mut Endpoint, request: &CallRequest, attachments: &Cleared) -> (Invite, Profile) {
        let shown = request.caller.number.as_ref().filter(|_| !request.caller.private);
        let (from, to) = (uri(shown, &self.our_domain), uri(request.callee.number.as_ref(), &self.domain));
        let mut headers = self.assert_identity(&request.caller);
        write_priority(&mut headers, request.urgency.priority);
        headers::write_answer_mode(&mut headers, request.commencement.filter(|_| self.send_answer_mode));
        history::write(&mut headers, request.history, request.forwardings.count, &to);
        self.offer_info(&mut headers, request);
        self.attach(&mut headers, attachments, presented(&request.caller), self.setup_uui_octets);
        (Invite { require: profile::REQUIRED.to_vec(), ..Invite::new(from, to, headers.into()) }, self.profile(shown))
    }

    fn read_reply(&self, content: &Content) -> (Party, Attachments) {
        read_party(content)
    }

    fn write_reply(&self, _is_focus: bool, request: &CallRequest, reply: &Reply<Cleared>) -> Content {
        let mut headers =
            if reply.stage == Stage::Answered { self.assert_identity(&reply.party) } else { Headers::default() };
        self.offer_info(&mut headers, request);
        // EIRENE SRS 11.5: the called party's number is shown in ALERTING and CONNECT.
        let presented = presented(&reply.party).filter(|_| matches!(reply.stage, Stage::Ringing | Stage::Answered));
        self.attach(&mut headers, &reply.attachments, presented, profile::LATER_UUI_OCTETS);
        headers.into()
    }

    fn read_forwarding(&self, status: u16, content: &Content) -> Option<Party> {
        let contacts = content.headers.list("Contact").filter(|_| (300..=302).contains(&status));
        let number = contacts.filter_map(syntax::address_uri).find_map(number_in)?;
        Some(Party { number: Some(number), private: headers::read_privacy(&content.headers), ..Party::default() })
    }

    fn read_transfer(&self, refer: &Content) -> Option<Party> {
        let target = refer.headers.uri("Refer-To")?;
        let is_call = SipUri::parse(target).and_then(|uri| uri.param("method")).is_none_or(|method| method == "INVITE");
        let (number, private) = (number_in(target).filter(|_| is_call)?, headers::read_privacy(&refer.headers));
        Some(Party { number: Some(number), private, ..Party::default() })
    }

    fn read_command(&self, content: &Content) -> Option<GroupCommand> {
        group_control::read_info(content)
    }

    fn read_change(&self, content: &Content) -> Change<Attachments> {
        let ((party, attachments), priority) = (read_party(content), read_priority(&content.headers));
        Change {
            party,
            priority,
            is_emergency: priority.map(|priority| self.emergency_levels.contains(&priority)),
            is_imminent_peril: priority.map(|priority| self.imminent_peril_levels.contains(&priority)),
            group: None,
            attachments,
        }
    }

    fn write_change(&self, change: &Change<Cleared>, _of_caller: bool, _addressee: Option<&Addressee>) -> Content {
        let mut headers = self.assert_identity(&change.party);
        change.priority.into_iter().for_each(|priority| write_priority(&mut headers, priority));
        self.attach(&mut headers, &change.attachments, presented(&change.party), profile::LATER_UUI_OCTETS);
        headers.into()
    }

    fn read_end(&self, status: Option<u16>, content: &Content) -> CallEnd<Attachments> {
        let (party, attachments) = read_party(content);
        CallEnd { cause: cause::read(status, &content.headers), party, attachments }
    }

    fn write_end(&self, end: &CallEnd<Cleared>, _is_refusal: bool) -> (u16, Content) {
        let mut headers = cause::write_reason(&end.cause);
        if end.cause.kind == CauseKind::Redirected {
            headers.push("Contact", format_args!("<{}>", uri(end.party.number.as_ref(), &self.domain)));
        }
        self.attach(&mut headers, &end.attachments, None, profile::LATER_UUI_OCTETS);
        (cause::status(end.cause.kind), headers.into())
    }
}
