//! A quick look at a message's bytes, for traces and for the order in which to take calls.
//! Nothing is checked, so nothing else may be decided by it.

use super::message::Headers;
use super::parse::HEAD_END;
use super::syntax;

/// The To tag of every answer that no transaction remembers.
pub(super) const STATELESS_TAG: &str = "stateless";
/// The fields that a response copies, and their compact forms.
const ENVELOPE: [[&str; 2]; 5] = [["Via", "v"], ["From", "f"], ["To", "t"], ["Call-ID", "i"], ["CSeq", "CSeq"]];

fn is_one_of(name: &str, names: [&str; 2]) -> bool {
    names.iter().any(|known| known.eq_ignore_ascii_case(name))
}

pub struct Glance<'a> {
    /// The method of a request, or the status and reason phrase of a response.
    pub title: &'a str,
    pub is_request: bool,
    pub start_line: &'a str,
    fields: &'a str,
    pub body: &'a [u8],
}

impl<'a> Glance<'a> {
    pub fn at(bytes: &'a [u8]) -> Option<Self> {
        let bytes = bytes.trim_ascii_start();
        let (head, body) = bytes.split_at(HEAD_END.find(bytes)?);
        let head = std::str::from_utf8(head).ok().or_else(|| Some(head.utf8_chunks().next()?.valid()))?;
        let (start, fields) = head.split_once('\n')?;
        let status = start.strip_prefix("SIP/2.0 ");
        let title = status.or(start.split(' ').next())?.trim();
        Some(Self { title, is_request: status.is_none(), start_line: start, fields, body: &body[4..] })
    }

    /// Names and values, as they stand. A folded value is cut short.
    pub fn fields(&self) -> impl Iterator<Item = (&'a str, &'a str)> + use<'a> {
        self.lines().filter_map(syntax::field)
    }

    fn lines(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        let text = self.fields;
        let ends = memchr::memchr_iter(b'\n', text.as_bytes()).chain([text.len()]);
        ends.scan(0, move |start, end| Some(&text[std::mem::replace(start, end + 1)..end]))
    }

    /// `names` are a field's full and compact ones.
    pub fn field(&self, names: [&str; 2]) -> Option<&'a str> {
        self.fields().find(|(name, _)| is_one_of(name, names)).map(|(_, value)| value)
    }

    /// The fields that `keep` gives a name.
    pub fn headers(&self, keep: impl Fn(&str) -> Option<&'static str>) -> Headers {
        self.fields().filter_map(|(name, value)| Some((keep(name)?, value))).collect()
    }

    pub(super) fn envelope(&self) -> Headers {
        self.headers(|name| ENVELOPE.into_iter().find(|names| is_one_of(name, *names)).map(|[full, _]| full))
    }

    pub fn call_id(&self) -> Option<&'a str> {
        self.field(["Call-ID", "i"])
    }

    pub fn recipient_tag(&self) -> Option<&'a str> {
        syntax::param(self.field(["To", "t"])?, "tag")
    }

    pub fn opens_dialog(&self) -> bool {
        self.title == "INVITE" && self.recipient_tag().is_none()
    }

    pub fn acknowledges_stateless_answer(&self) -> bool {
        self.title == "ACK" && self.recipient_tag() == Some(STATELESS_TAG)
    }

    /// That of the request, for a response too.
    pub fn method(&self) -> &'a str {
        self.field(["CSeq"; 2]).and_then(|value| value.split_ascii_whitespace().nth(1)).unwrap_or_default()
    }
}
