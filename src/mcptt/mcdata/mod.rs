//! Standalone SDS on the signalling plane, between servers (TS 24.282 9.2.2, 12.2).
//!
//! As in a call, a request has two forms. One goes to the controlling function, with a single recipient in a resource
//! list. The other goes from there to the recipient's participating function.

mod binary;
#[cfg(test)]
mod tests;

use jiff::Timestamp;

use super::info::{self, plain, wrapped};
use super::{Psis, warning};
use crate::iwf::{Cause, CauseKind, Disposition, McpttId, Party, Text, Wishes};
use crate::leg::xml;
use crate::sip::{Content, Headers, Method, Outgoing, Part};

pub use binary::{Fault, Ids, Notification, Payloads, Signalling};

const ICSI: &str = "urn:urn-7:3gpp-service.ims.icsi.mcdata.sds";
const FAMILY: &str = "application/vnd.3gpp.mcdata-";
const INFO: &str = "application/vnd.3gpp.mcdata-info+xml";
const SIGNALLING: &str = "application/vnd.3gpp.mcdata-signalling";
const PAYLOAD: &str = "application/vnd.3gpp.mcdata-payload";
const ONE_TO_ONE: &str = "one-to-one-sds";
const GROUP: &str = "group-sds";
pub const UNCORRELATED: &str = "216 unable to correlate the disposition notification";

/// The status, and the text of the Warning.
pub type Refusal = (u16, String);

/// The MCData service of one system.
#[derive(Clone)]
pub struct Service {
    /// Ours, and its own.
    pub psis: [Psis; 2],
    /// Where its users' MCData IDs are not their MCPTT IDs: what stands before and after the user's name, and the
    /// domain of the MCPTT IDs that are written so.
    pub id_forms: Vec<[String; 3]>,
    pub charset: String,
}

/// Whom a request is from and for. Users have their MCPTT IDs here.
#[derive(Clone, Default)]
pub struct Envelope {
    pub sender: Party,
    /// Nobody, in a request to the host of `group`.
    pub addressee: Party,
    pub group: Option<McpttId>,
    pub is_for_controlling: bool,
}

pub enum Request {
    Sds { ids: Ids, wishes: Wishes, text: Text, has_location: bool },
    Notifications(Vec<Notification>),
}

pub fn is_meant(headers: &Headers, body: &[u8]) -> bool {
    headers.all("P-Asserted-Service").any(|service| service.contains(ICSI))
        || Content::read_partly(headers, body).parts.iter().any(|part| part.media_type.starts_with(FAMILY))
}

/// The same before it is parsed, for any of its octets.
pub fn seems_meant(message: &[u8]) -> bool {
    // A body that is compressed shows nothing.
    [FAMILY, ICSI].iter().any(|mark| memchr::memmem::find(message, mark.as_bytes()).is_some())
}

fn refused(fault: Fault) -> Refusal {
    match fault {
        Fault::Malformed(reason) => (400, reason.into()),
        // As a client that lacks the key does.
        Fault::Protected => (606, "the message is protected, and the gateway has no MCData key".into()),
    }
}

/// For a text that routing or the other network does not take.
pub fn refusal(cause: &Cause) -> Refusal {
    let (status, text) = match cause.kind {
        CauseKind::UnknownCaller => (404, "141 user unknown to the participating function"),
        CauseKind::MayNotCall => (403, "200 user not authorised to transmit data"),
        CauseKind::AliasMayNotCall => (403, "229 one-to-one MCData communication not authorised to the targeted user"),
        CauseKind::MayNotBeCalled | CauseKind::AliasMayNotBeCalled => {
            (403, "230 one-to-one MCData communication not authorised from this originating user")
        }
        CauseKind::UnknownGroup => (404, "113 group document does not exist"),
        CauseKind::NotMember => (403, "116 user is not part of the MCData group"),
        CauseKind::NoParticipants => (403, "198 no users are affiliated to this group"),
        CauseKind::TooLong => (403, "218 user not authorised for one-to-one SDS communications due to message size"),
        CauseKind::NotAffiliated | CauseKind::NoCalledParty | CauseKind::ForeignIdentity => {
            (403, warning::text(cause.kind).unwrap_or_default())
        }
        CauseKind::Overloaded => (500, cause.text()),
        kind => (crate::leg::cause::status(kind), cause.text()),
    };
    (status, text.into())
}

impl Service {
    pub fn mcptt_id(&self, id: McpttId) -> McpttId {
        let mapped = self.id_forms.iter().find_map(|[before, after, domain]| {
            format!("sip:{}@{domain}", id.bare().strip_prefix(before.as_str())?.strip_suffix(after.as_str())?)
                .parse()
                .ok()
        });
        mapped.unwrap_or(id)
    }

    fn mcdata_id(&self, id: Option<&McpttId>) -> Option<McpttId> {
        let (id, mut forms) = (id?, self.id_forms.iter());
        let form = forms.find(|[.., domain]| domain == id.domain());
        form.and_then(|[before, after, _]| format!("{before}{}{after}", id.user()).parse().ok()).or(Some(id.clone()))
    }

    /// Gives the type of request too.
    fn envelope(&self, content: &Content) -> Result<(Envelope, Option<String>), Refusal> {
        let missing = || (403, "199 expected MIME bodies not in the request".to_owned());
        // A 300 may name the type without its suffix.
        let body = content.part(INFO).or(content.part(INFO.trim_end_matches("+xml"))).ok_or_else(missing)?;
        let document = xml::parse(body, "mcdatainfo").map_err(|reason| (400, reason))?;
        let listed = info::read_list(content).map_err(|cause| match cause.kind {
            CauseKind::CannotDecrypt => (403, warning::CANNOT_DECRYPT.into()),
            _ => (400, cause.text().to_owned()),
        });
        if document.descendants().any(xml::is_encrypted) {
            return Err((403, warning::CANNOT_DECRYPT.into()));
        }
        let (text, listed) = (|name| xml::value(document.root(), name), listed?);
        let id = |name| McpttId::from_wire(text(name)?).ok();
        let user = |id: Option<McpttId>| id.map(|id| self.mcptt_id(id));
        let (kind, target, group) = (text("request-type"), id("mcdata-request-uri"), id("mcdata-calling-group-id"));
        let is_for_host = kind == Some(GROUP) && (group.is_none() || group == target);
        let called = match listed.as_slice() {
            _ if is_for_host => None,
            [only] => Some(only.clone()),
            [] => target.clone(),
            _ => None,
        };
        let addressee = match matches!(text("call-to-functional-alias-ind"), Some("true" | "1")) {
            true => Party { alias: called, ..Party::default() },
            false => Party { id: user(called), alias: id("called-functional-alias-URI"), ..Party::default() },
        };
        let sender =
            Party { id: user(id("mcdata-calling-user-id")), alias: id("functional-alias-URI"), ..Party::default() };
        let (group, is_for_controlling) = (if is_for_host { target } else { group }, is_for_host || !listed.is_empty());
        Ok((Envelope { sender, addressee, group, is_for_controlling }, kind.map(str::to_owned)))
    }

    pub fn read(&self, content: &Content) -> Result<(Envelope, Request), Refusal> {
        let missing = || (403, "199 expected MIME bodies not in the request".to_owned());
        if content.parts.iter().any(|part| part.media_type.ends_with("-signed+xml")) {
            return Err((403, warning::NOT_INTACT.into()));
        }
        let (envelope, kind) = self.envelope(content)?;
        if kind.is_some_and(|kind| ![ONE_TO_ONE, GROUP].contains(&kind.as_str())) {
            return Err((488, "only one-to-one and group SDS are passed on".into()));
        }
        let mut notifications = Vec::new();
        for part in content.parts.iter().filter(|part| part.media_type == SIGNALLING) {
            let (ids, wishes, has_location) = match Signalling::read(&part.data).map_err(refused)? {
                Signalling::Notification(it) => {
                    let notifier = it.notifier.map(|id| self.mcptt_id(id)).or(envelope.sender.id.clone());
                    notifications.push(Notification { notifier, ..it });
                    continue;
                }
                Signalling::Sds { is_for_program: true, .. } => {
                    return Err((488, "an SDS for a program is not passed on".into()));
                }
                Signalling::Sds { ids, wishes, has_location, .. } => (ids, wishes, has_location),
            };
            let payloads =
                Payloads::read(content.part(PAYLOAD).ok_or_else(missing)?, &self.charset).map_err(refused)?;
            if envelope.group.is_none() && envelope.addressee.names().next().is_none() {
                return Err((403, "204 unable to determine targeted user for one-to-one SDS".into()));
            }
            let has_location = has_location
                || payloads.has_location
                || content.parts.iter().any(|it| it.media_type.contains("location"));
            let text = payloads.text.ok_or((488, "only text is passed on, and this SDS has none".into()))?;
            return Ok((envelope, Request::Sds { ids, wishes, text, has_location }));
        }
        (!notifications.is_empty()).then_some((envelope, Request::Notifications(notifications))).ok_or_else(missing)
    }

    /// Whom a 300 names as the holder of an alias.
    pub fn read_holder(&self, content: &Content) -> Option<McpttId> {
        self.envelope(content).ok()?.0.addressee.id
    }

    /// `controlling` is the function that has carried the message which this is about.
    fn request(
        &self,
        envelope: &Envelope,
        kind: Option<&str>,
        controlling: Option<&McpttId>,
        more: Vec<Part>,
    ) -> Outgoing {
        let (Envelope { sender, addressee, group, is_for_controlling }, [ours, theirs]) = (envelope, &self.psis);
        let uri = |name, id: Option<&McpttId>| wrapped(name, "mcdataURI", id);
        let (user, alias) = (self.mcdata_id(addressee.id.as_ref()), addressee.alias.as_ref());
        let listed = user.as_ref().or(alias).filter(|_| *is_for_controlling);
        let is_for_host = *is_for_controlling && listed.is_none();
        let extensions = [
            uri("functional-alias-URI", sender.alias.as_ref()),
            plain("call-to-functional-alias-ind", alias.filter(|_| user.is_none()).map(|_| true)),
            uri("called-functional-alias-URI", alias.filter(|_| user.is_some())),
        ]
        .concat();
        let params = [
            plain("request-type", kind),
            uri(
                "mcdata-request-uri",
                if is_for_host { group.as_ref() } else { user.as_ref().filter(|_| listed.is_none()) },
            ),
            uri("mcdata-calling-user-id", self.mcdata_id(sender.id.as_ref()).as_ref()),
            uri("mcdata-calling-group-id", group.as_ref().filter(|_| !is_for_host)),
            wrapped("mcdata-client-id", "mcdataString", is_for_host.then(|| ours.client_id())),
            if extensions.is_empty() { extensions } else { format!("<anyExt>{extensions}</anyExt>") },
        ]
        .concat();
        let info = format!(
            "<mcdatainfo xmlns=\"urn:3gpp:ns:mcdataInfo:1.0\"><mcdata-Params>{params}</mcdata-Params></mcdatainfo>"
        );
        let list = listed.map(|id| info::write_list(std::slice::from_ref(id)));
        let parts =
            [Part::new(INFO, xml::DECLARATION.to_owned() + &info)].into_iter().chain(list).chain(more).collect();
        let (from, to) = match (is_for_controlling, group) {
            (false, _) => (&ours.controlling, &theirs.participating),
            (true, Some(_)) => (&ours.participating, controlling.unwrap_or(&theirs.group)),
            (true, None) => (&ours.participating, controlling.unwrap_or(&theirs.controlling)),
        };
        let headers = Headers::default()
            .with("Accept-Contact", "*;+g.3gpp.mcdata.sds;require;explicit")
            .with(
                "Accept-Contact",
                format_args!("*;+g.3gpp.icsi-ref=\"{}\";require;explicit", ICSI.replace(':', "%3A")),
            )
            .with("P-Asserted-Service", ICSI)
            .with("P-Asserted-Identity", format_args!("<{from}>"));
        let content = Content { headers, parts };
        Outgoing { method: Method::Message, from: from.to_string(), to: to.to_string(), max_forwards: None, content }
    }

    /// `author` is who has written it, if that is not the envelope's sender.
    pub fn sds(
        &self,
        envelope: &Envelope,
        (ids, time): (Ids, Timestamp),
        text: &Text,
        wishes: Wishes,
        author: Option<&McpttId>,
    ) -> Outgoing {
        let bodies = vec![
            Part::new(SIGNALLING, ids.sds(time, wishes, self.mcdata_id(author).as_ref())),
            Part::new(PAYLOAD, binary::payload(text, &self.charset)),
        ];
        self.request(envelope, Some(if envelope.group.is_some() { GROUP } else { ONE_TO_ONE }), None, bodies)
    }

    /// It is from the envelope's sender.
    pub fn notification(
        &self,
        envelope: &Envelope,
        (ids, time): (Ids, Timestamp),
        disposition: Disposition,
        controlling: Option<&McpttId>,
    ) -> Outgoing {
        let body = ids.notification(time, disposition, self.mcdata_id(envelope.sender.id.as_ref()).as_ref());
        self.request(envelope, None, controlling, vec![Part::new(SIGNALLING, body)])
    }
}
