//! Bodies that are protected from hop to hop. Above the endpoint they are always in the clear.

use std::sync::Arc;

use super::Endpoint;
use crate::clock::Instant;
use crate::sip::body::Content;
use crate::sip::message::{Headers, Message};
use crate::sip::parse::parse;
use crate::sip::peers::GroupId;
use crate::sip::transport::Hop;

/// With the peers of one group.
pub trait BodyProtection: Send + Sync {
    fn protect(&self, content: &mut Content, now: Instant);

    /// `content` is `None` for a body that cannot be read. Gives `None` if there is nothing to change, and for a
    /// body that is refused the text of the Warning.
    fn open(&self, content: Option<Content>, is_urgent: bool) -> Result<Option<Content>, &'static str>;

    /// Decrypts what it can, and verifies nothing. False if there is nothing to decrypt.
    fn peek(&self, content: &mut Content) -> bool;
}

fn replace_body(headers: &mut Headers, body: &mut Vec<u8>, content: Content) {
    ["Content-Type", "Content-Disposition", "Content-ID"].into_iter().for_each(|name| headers.remove(name));
    *body = Content { headers: Headers::default(), ..content }.write(headers);
}

impl Endpoint {
    /// One for each group.
    pub fn set_body_protections(&mut self, protections: Vec<Option<Arc<dyn BodyProtection>>>) {
        self.body_protections = protections;
    }

    fn body_protection(&self, group: GroupId) -> Option<&dyn BodyProtection> {
        self.body_protections.get(group.0)?.as_deref()
    }

    pub(in crate::sip) fn protected(&self, group: GroupId, mut content: Content) -> Content {
        self.body_protection(group).into_iter().for_each(|it| it.protect(&mut content, self.now));
        content
    }

    /// Opens the body in place, and leaves of `groups` those as whose it may have been sent.
    pub(super) fn open_body(
        &self,
        groups: &mut Vec<GroupId>,
        (headers, body): (&mut Headers, &mut Vec<u8>),
        is_urgent: bool,
    ) -> Result<(), &'static str> {
        if body.is_empty() || groups.iter().all(|group| self.body_protection(*group).is_none()) {
            return Ok(());
        }
        let (content, mut opened, mut refusal) = (Content::read(headers, body).ok(), None, None);
        groups.retain(|group| {
            let outcome = self.body_protection(*group).map_or(Ok(None), |it| it.open(content.clone(), is_urgent));
            refusal = refusal.or(outcome.as_ref().err().copied());
            outcome.map(|content| opened = opened.take().or(content)).is_ok()
        });
        opened.into_iter().for_each(|content| replace_body(headers, body, content));
        match refusal.filter(|_| groups.is_empty()) {
            Some(warning) => {
                self.count_discarded("xml_protection");
                Err(warning)
            }
            None => Ok(()),
        }
    }

    /// A request from `source` as it would read in the clear, to tell how urgent it is. `None` if it is so already.
    pub fn peek(&self, source: Hop, bytes: &[u8]) -> Option<Vec<u8>> {
        let mut protections = self.groups_of(source).filter_map(|group| self.body_protection(group)).peekable();
        protections.peek()?;
        let Message::Request(mut request) = parse(bytes).ok()? else { return None };
        let mut content = Content::read(&request.headers, &request.body).ok()?;
        protections.any(|it| it.peek(&mut content)).then(|| {
            replace_body(&mut request.headers, &mut request.body, content);
            request.to_bytes()
        })
    }
}
