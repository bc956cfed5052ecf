//! The information flows of a private call, as a GSM-R core words them (TS 103 389).

use super::{profile, uui};
use crate::iwf::{
    Attachments, CallEnd, CallRequest, Cause, Cleared, Commencement, Ground, Number, Party, Priority, Reply, Stage,
};
use crate::leg::headers::{self, UuiForm};
use crate::leg::{Dialect, MediaPolicy, cause};
use crate::sip::syntax::{self, SipUri};
use crate::sip::{Contact, Content, Endpoint, Headers, Invitation, Invite, Profile, Refresher};

/// One GSM-R network, and what we are to it.
#[derive(Clone)]
pub struct Network {
    pub our_domain: String,
    pub domain: String,
    /// The levels at which its calls ask for automatic commencement (EIRENE SRS table 10-1).
    pub automatic_levels: Vec<Priority>,
    /// Whether to tell it the commencement mode, for which SIP-R has no header of its own.
    pub send_answer_mode: bool,
    pub session_expires: u32,
    pub uui_form: UuiForm,
    pub setup_uui_octets: usize,
    pub media: MediaPolicy,
}

/// The number in a `sip:` or `tel:` URI, without parameters and visual separators (RFC 3966 §5.1.1).
fn number_in(uri: &str) -> Option<Number> {
    let subscriber = match uri.split_once(':')? {
        (scheme, subscriber) if scheme.eq_ignore_ascii_case("tel") => subscriber.into(),
        _ => SipUri::parse(uri)?.user?,
    };
    subscriber.split(';').next()?.replace(['-', '.', '(', ')'], "").parse().ok()
}

fn asserted_number(headers: &Headers) -> Option<Number> {
    headers.list("P-Asserted-Identity").filter_map(syntax::address_uri).find_map(number_in)
}

fn uri_param(number: &Number) -> &'static str {
    if number.is_e164() { profile::E164_URI_PARAM } else { profile::EIRENE_URI_PARAM }
}

fn uri(number: Option<&Number>, host: &str) -> String {
    number.map_or_else(|| format!("sip:anonymous@{host}"), |number| format!("sip:{number}@{host}{}", uri_param(number)))
}

/// The party that a message speaks for, and what it has attached.
fn read_party(number: Option<Number>, headers: &Headers) -> (Party, Attachments) {
    let uui = headers::read_uui(headers);
    let functional_number = uui.as_ref().and_then(|uui| uui::presented_numbers(uui).into_iter().next());
    (
        Party { number, functional_number, ..Party::default() },
        Attachments { location: uui.as_ref().and_then(uui::location), uui },
    )
}

impl Network {
    fn profile(&self, number: Option<&Number>) -> Profile {
        let contact = number.map(|number| Contact {
            user: number.to_string(),
            uri_params: uri_param(number),
            features: String::new(),
        });
        Profile {
            contact: contact.unwrap_or_default(),
            body_types: &[],
            session_expires: self.session_expires,
            refresher: Some(Refresher::Uac),
        }
    }

    fn assert_identity(&self, headers: &mut Headers, number: Option<&Number>) {
        if number.is_some() {
            headers.push("P-Asserted-Identity", format_args!("<{}>", uri(number, &self.our_domain)));
            headers.push("Privacy", "none");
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

    fn answering_profile(&self, _sip: &mut Endpoint, request_uri: &str) -> Profile {
        self.profile(number_in(request_uri).as_ref())
    }

    fn read_request(&self, request_uri: &str, content: &Content) -> Result<(CallRequest, Attachments), Cause> {
        let headers = &content.headers;
        let called = number_in(request_uri)
            .ok_or_else(|| Cause::explained(Ground::UnknownCallee, "the Request-URI holds no number"))?;
        let line = asserted_number(headers).or_else(|| number_in(headers.uri("From")?));
        let line = line.ok_or_else(|| {
            Cause::explained(Ground::UnknownCaller, "neither P-Asserted-Identity nor From holds a number")
        })?;
        let (caller, attachments) = read_party(Some(line), headers);

        let levels = headers::resource_priorities(headers, profile::PRIORITY_NAMESPACE)
            .filter_map(|level| Priority::try_from(level).ok());
        let priority = levels.max().unwrap_or(Priority::LOWEST);
        let by_priority =
            if self.automatic_levels.contains(&priority) { Commencement::Automatic } else { Commencement::Manual };
        let commencement = headers::read_answer_mode(headers).or(Some(by_priority));
        Ok((
            CallRequest { caller, callee: Party { number: Some(called), ..Party::default() }, commencement, priority },
            attachments,
        ))
    }

    fn write_request(&self, _sip: &mut Endpoint, request: &CallRequest, attachments: &Cleared) -> (Invite, Profile) {
        let line = request.caller.number.as_ref();
        let mut headers = Headers::default();
        self.assert_identity(&mut headers, line);
        headers.push("Resource-Priority", format_args!("{}.{}", profile::PRIORITY_NAMESPACE, request.priority));
        headers::write_answer_mode(&mut headers, request.commencement.filter(|_| self.send_answer_mode));
        self.attach(&mut headers, attachments, request.caller.functional_number.as_ref(), self.setup_uui_octets);
        let (from, to) = (uri(line, &self.our_domain), uri(request.callee.number.as_ref(), &self.domain));
        (
            Invite { uri: to.clone(), from, to, require: profile::REQUIRED.to_vec(), content: headers.into() },
            self.profile(line),
        )
    }

    fn read_reply(&self, content: &Content) -> (Party, Attachments) {
        read_party(asserted_number(&content.headers), &content.headers)
    }

    fn write_reply(&self, _request_uri: &str, _request: &CallRequest, reply: &Reply<Cleared>) -> Content {
        let mut headers = Headers::default();
        if reply.stage == Stage::Answered {
            self.assert_identity(&mut headers, reply.party.number.as_ref().or(reply.party.functional_number.as_ref()));
        }
        // EIRENE SRS 11.5: the called party's number is shown in ALERTING and CONNECT.
        let presented =
            reply.party.functional_number.as_ref().filter(|_| matches!(reply.stage, Stage::Ringing | Stage::Answered));
        self.attach(&mut headers, &reply.attachments, presented, profile::LATER_UUI_OCTETS);
        headers.into()
    }

    fn read_end(&self, status: Option<u16>, content: &Content) -> CallEnd<Attachments> {
        CallEnd { cause: cause::read(status, &content.headers), attachments: read_party(None, &content.headers).1 }
    }

    fn write_end(&self, end: &CallEnd<Cleared>, _is_refusal: bool) -> (u16, Content) {
        let mut headers = cause::write_reason(&end.cause);
        self.attach(&mut headers, &end.attachments, None, profile::LATER_UUI_OCTETS);
        (cause::status(end.cause.ground), headers.into())
    }
}
