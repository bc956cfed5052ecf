//! The MCPTT service between servers: its addresses, what marks a request as one for it, and which of
//! our two functions a request is for.

use uuid::Uuid;

use super::group;
use super::info::Info;
use crate::iwf::{Cause, CauseKind, McpttId};
use crate::sip::syntax::{self, SipUri};
use crate::sip::{Content, Headers, Method, Outgoing, Part};

const ICSI: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";
pub(super) const MCPTT_TAG: &str = "+g.3gpp.mcptt";
pub(super) const ICSI_TAG: &str = "+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Function {
    Participating,
    Controlling,
}

impl Function {
    /// Ours in a dialog. Only a controlling function is a focus (4.5).
    pub fn of(is_focus: bool) -> Self {
        if is_focus { Self::Controlling } else { Self::Participating }
    }
}

/// The public service identities of one party's two functions.
#[derive(Clone)]
pub struct Psis {
    pub participating: McpttId,
    pub controlling: McpttId,
    /// The controlling function of its groups.
    pub group: McpttId,
    /// The function that owns its functional aliases.
    pub alias: McpttId,
}

/// What a Request-URI names.
#[derive(Clone, Copy, PartialEq)]
enum Addressed {
    /// A PSI that only the participating function has.
    Participating,
    Controlling,
    /// The invited user or the called group itself, as some servers have it.
    Target,
}

impl Psis {
    pub(super) fn of(&self, function: Function) -> &McpttId {
        match function {
            Function::Participating => &self.participating,
            Function::Controlling => &self.controlling,
        }
    }

    /// The MCPTT client ID under which we affiliate and call (10.1.1.2.1.1 step 14). It follows from the PSI, so
    /// it is the same after a restart and on both nodes of a pair.
    pub fn client_id(&self) -> String {
        Uuid::new_v5(&Uuid::NAMESPACE_URL, self.participating.bare().as_bytes()).urn().to_string()
    }

    /// `info`, with all that a host looks for in any request about `user` and its group or alias `subject`.
    pub(super) fn to_host(&self, subject: &McpttId, user: Option<McpttId>, info: Info) -> Info {
        let client_id = Some(self.client_id());
        Info { request_uri: Some(subject.clone()), calling_user: user, calling_group: None, client_id, ..info }
    }

    /// An IMS core may have put our address in place of our domain.
    fn addressed(&self, request_uri: &str, our_domain: &str, info: &Info) -> Option<Addressed> {
        let uri = SipUri::parse(request_uri)?;
        let is_at = |host: &str| host.eq_ignore_ascii_case(uri.host) || syntax::host_ip(uri.host).is_some();
        let names = |id: &McpttId| SipUri::parse(id.as_str()).is_some_and(|id| id.user == uri.user && is_at(id.host));
        if names(&self.controlling) || names(&self.group) {
            Some(Addressed::Controlling)
        } else if names(&self.participating) {
            Some(Addressed::Participating)
        } else {
            (is_at(our_domain) || info.request_uri.as_ref().is_some_and(names)).then_some(Addressed::Target)
        }
    }

    /// Which of our functions an INVITE is for. A server may know only one URI for us, so what the request
    /// is counts for more than where it was sent.
    pub(super) fn function_for(
        &self,
        request_uri: &str,
        our_domain: &str,
        headers: &Headers,
        info: &Info,
    ) -> Result<Function, Cause> {
        let Self { participating, controlling, .. } = self;
        let is_focus = headers.list("Contact").any(|contact| syntax::param(contact, "isfocus").is_some());
        let is_group_call = group::mode(info).is_some();
        // A host names its group beside the user whom it invites. A member names only the group.
        let is_invitation = info.calling_group.is_some() && info.calling_group != info.request_uri;
        match self.addressed(request_uri, our_domain, info) {
            Some(Addressed::Controlling) if is_group_call && !is_invitation => Ok(Function::Controlling),
            Some(_) if is_focus => Ok(Function::Participating),
            Some(Addressed::Controlling) => Ok(Function::Controlling),
            Some(_) if is_group_call && !is_invitation => Ok(Function::Controlling),
            // 11.1.1.3.1.1: a participating function names the callee in a resource list.
            Some(Addressed::Participating) if info.request_uri.is_none() => Ok(Function::Controlling),
            Some(Addressed::Participating) => Err(Cause::explained(
                CauseKind::NotFocus,
                format!("only a controlling function may call {participating}; call {controlling}"),
            )),
            Some(Addressed::Target) | None => Err(Cause::explained(
                CauseKind::UnknownService,
                format!("the Request-URI must be {participating} or {controlling}"),
            )),
        }
    }

    /// The user or group in a Request-URI that is no PSI.
    pub(super) fn target_in(&self, request_uri: &str, our_domain: &str, info: &Info) -> Option<McpttId> {
        let is_target = self.addressed(request_uri, our_domain, info) == Some(Addressed::Target);
        McpttId::from_wire(request_uri).ok().filter(|_| is_target)
    }
}

/// What each of our requests has, in a dialog or not, to reach the MCPTT service (6.3.2.1.3, 6.3.3.1.2).
pub(super) fn headers(from: &McpttId) -> Headers {
    Headers::default()
        .with("Accept-Contact", format_args!("*;{MCPTT_TAG};require;explicit"))
        .with("Accept-Contact", format_args!("*;{ICSI_TAG};require;explicit"))
        .with("P-Asserted-Service", ICSI)
        .with("P-Asserted-Identity", format_args!("<{from}>"))
}

/// A request outside any call.
pub fn request(method: Method, from: &McpttId, to: &McpttId, parts: Vec<Part>) -> Outgoing {
    let content = Content { headers: headers(from), parts };
    Outgoing { method, from: from.to_string(), to: to.to_string(), max_forwards: None, content }
}

/// 6.3.1.1 wants Accept-Contact. From a configured peer, any mark of the service will do.
pub(super) fn check_marks(headers: &Headers) -> Result<(), Cause> {
    let names_mcptt = |services: &str| {
        percent_encoding::percent_decode_str(services).decode_utf8_lossy().split(',').any(|icsi| icsi.trim() == ICSI)
    };
    let has_tag = |value: &str| {
        syntax::param(value, MCPTT_TAG).is_some() || syntax::param(value, "+g.3gpp.icsi-ref").is_some_and(names_mcptt)
    };
    let is_marked = headers.list("Accept-Contact").chain(headers.list("Contact")).any(has_tag)
        || headers.all("P-Asserted-Service").any(names_mcptt);
    let advice = "Accept-Contact must have the g.3gpp.mcptt tag and the MCPTT ICSI";
    is_marked.then_some(()).ok_or_else(|| Cause::explained(CauseKind::Forbidden, advice))
}
