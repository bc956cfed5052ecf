//! Texts in SIP MESSAGE (RFC 3428): plain, or in CPIM (RFC 3862) with reports by IMDN (RFC 5438).
//!
//! TS 103 792's profile of these was not available.

use jiff::Timestamp;
use memchr::memmem;
use serde::{Deserialize, Serialize};

use super::dialect::{asserted_number, number_in, uri};
use crate::iwf::{Disposition, Party, Text, Wishes};
use crate::leg::{headers, xml};
use crate::sip::{Content, Headers, Method, Outgoing, Part, Request, syntax};

const PLAIN: &str = "text/plain";
const CPIM: &str = "message/cpim";
const IMDN: &str = "message/imdn+xml";
const IMDN_NAMESPACE: &str = "urn:ietf:params:imdn";
const MAX_ID_OCTETS: usize = 128;
pub const ACCEPTED: &str = "text/plain, message/cpim, message/imdn+xml";

/// A network that takes texts by SIP.
#[derive(Clone)]
pub struct Profile {
    pub our_domain: String,
    pub domain: String,
    pub has_cpim: bool,
}

/// What a report names a message by.
#[derive(Clone, Serialize, Deserialize)]
pub struct Label {
    pub id: String,
    pub time: String,
}

pub enum Body {
    Text(Text, Option<Label>, Wishes),
    /// With the message's ID. A report that tells of no end has no disposition.
    Report(String, Option<Disposition>),
}

pub struct InstantMessage {
    pub sender: Party,
    pub addressee: Party,
    pub body: Body,
}

/// The status, and the text of the Warning.
type Refusal = (u16, &'static str);
const UNSUPPORTED: Refusal = (415, "only plain text is passed on");

/// The header lines up to an empty one, and the rest.
fn head(octets: &[u8]) -> Result<(Headers, &[u8]), Refusal> {
    if let Some(rest) = octets.strip_prefix(b"\r\n").or(octets.strip_prefix(b"\n")) {
        return Ok((Headers::default(), rest));
    }
    let ends = [&b"\r\n\r\n"[..], b"\n\n"].map(|blank| memmem::find(octets, blank).map(|at| (at, at + blank.len())));
    let (end, rest) = ends.into_iter().flatten().min().ok_or((400, "the CPIM body lacks an empty line"))?;
    let lines = String::from_utf8_lossy(&octets[..end]);
    // It may be the start of the text, which must not be lost.
    if lines.lines().any(|line| !line.contains(':') && !line.starts_with([' ', '\t'])) {
        return Err((400, "the CPIM body has a line that is no header field"));
    }
    let fields = lines.lines().take(64).filter_map(|line| line.split_once(':'));
    Ok((fields.map(|(name, value)| (name.trim(), value.trim())).collect(), &octets[rest..]))
}

fn read_report(octets: &[u8]) -> Result<Body, Refusal> {
    let document = xml::parse(octets, "imdn").map_err(|_| (400, "the IMDN cannot be read"))?;
    let has = |name| xml::find(document.root(), name).is_some();
    let disposition = match ["delivered", "displayed", "delivery-notification"].map(has) {
        [true, ..] => Some(Disposition::Delivered),
        [_, true, _] => Some(Disposition::Read),
        [.., true] if has("failed") => Some(Disposition::Failed),
        // Neither tells what has become of the text.
        [.., true] if has("error") || has("forbidden") => Some(Disposition::Unobtainable),
        _ => None,
    };
    let id = xml::value(document.root(), "message-id").ok_or((400, "the IMDN names no message"))?;
    Ok(Body::Report(id.into(), disposition))
}

fn read_content(Part { media_type, charset, is_encoded, data: octets, .. }: &Part) -> Result<Body, Refusal> {
    match media_type.as_str() {
        _ if *is_encoded => Err(UNSUPPORTED),
        IMDN => read_report(octets),
        PLAIN => {
            let text = Text::from_charset(charset.as_deref().unwrap_or("utf-8"), octets);
            Ok(Body::Text(text.ok_or((415, "the character set is not known"))?, None, Wishes::default()))
        }
        _ => Err(UNSUPPORTED),
    }
}

fn read_cpim(octets: &[u8]) -> Result<Body, Refusal> {
    let (outer, rest) = head(octets)?;
    // RFC 5438's own examples have the content's fields in the same block.
    let (inner, rest) = if outer.get("Content-Type").is_some() { (outer.clone(), rest) } else { head(rest)? };
    // Only a line's end may lie beyond the length, as anything more would be lost.
    let length = inner.get("Content-Length").and_then(syntax::number).and_then(|length| rest.split_at_checked(length));
    let content = length.filter(|(_, beyond)| beyond.trim_ascii().is_empty()).map_or(rest, |(content, _)| content);
    let body = read_content(&Part::described_by(&inner, content))?;
    let Body::Text(text, ..) = body else { return Ok(body) };
    let prefix = outer.all("NS").find(|it| it.contains(IMDN_NAMESPACE)).and_then(|it| it.split('<').next());
    let name = |name: &str| match prefix.map_or("imdn", str::trim) {
        "" => name.to_owned(),
        prefix => format!("{prefix}.{name}"),
    };
    let is_usable = |text: &&str| text.len() <= MAX_ID_OCTETS && text.bytes().all(|octet| octet.is_ascii_graphic());
    let time = outer.get("DateTime").filter(is_usable).unwrap_or_default().into();
    let label = outer.get(&name("Message-ID")).filter(is_usable).map(|id| Label { id: id.into(), time });
    let asks = |token| label.is_some() && outer.has_token(&name("Disposition-Notification"), token);
    let wishes =
        Wishes { delivery: asks("positive-delivery"), failure: asks("negative-delivery"), read: asks("display") };
    Ok(Body::Text(text, label, wishes))
}

impl InstantMessage {
    /// Of several parts, only the text is read: another may hold a position.
    pub fn read(Request { uri, headers, body, .. }: &Request) -> Result<Self, Refusal> {
        let content = Content::read(headers, body).map_err(|reason| (400, reason))?;
        let is_known = |part: &&Part| [PLAIN, CPIM, IMDN].contains(&part.media_type.as_str());
        let body = match Vec::from_iter(content.parts.iter().filter(is_known))[..] {
            [] => return Err(UNSUPPORTED),
            [part] if part.media_type == CPIM && !part.is_encoded => read_cpim(&part.data)?,
            [part] => read_content(part)?,
            _ => return Err((415, "only one text in a message is passed on")),
        };
        let number = asserted_number(headers).or_else(|| number_in(headers.uri("From")?));
        let sender = Party { number, private: headers::read_privacy(headers), ..Party::default() };
        Ok(Self { sender, addressee: Party { number: number_in(uri), ..Party::default() }, body })
    }
}

impl Label {
    pub fn new(id: String, time: Timestamp) -> Self {
        Self { id, time: time.strftime("%FT%TZ").to_string() }
    }
}

impl Profile {
    fn request(&self, [from, to]: [&Party; 2], body: impl FnOnce(&str) -> Part) -> Outgoing {
        let (from, to) = (uri(from.number.as_ref(), &self.our_domain), uri(to.number.as_ref(), &self.domain));
        let headers = Headers::default().with("P-Asserted-Identity", format_args!("<{from}>"));
        let parts = vec![body(&format!("From: <{from}>\r\nTo: <{to}>\r\nNS: imdn <{IMDN_NAMESPACE}>\r\n"))];
        Outgoing { method: Method::Message, from, to, max_forwards: None, content: Content { headers, parts } }
    }

    /// `Expires` tells a centre that stores it when to give up (RFC 3428 §4).
    pub fn text(&self, parties: [&Party; 2], text: &Text, (label, wishes): (&Label, Wishes), seconds: u64) -> Outgoing {
        const TYPE: &str = "text/plain;charset=utf-8";
        let asked =
            [(wishes.delivery, "positive-delivery"), (wishes.failure, "negative-delivery"), (wishes.read, "display")];
        let asked = Vec::from_iter(asked.into_iter().filter_map(|(is_asked, token)| is_asked.then_some(token)));
        let asked = if asked.is_empty() {
            String::new()
        } else {
            format!("imdn.Disposition-Notification: {}\r\n", asked.join(", "))
        };
        let (Label { id, time }, text) = (label, text.expose());
        let content = format!("Content-Type: {TYPE}\r\nContent-Length: {}\r\n\r\n{text}", text.len());
        let mut request = self.request(parties, |names| match self.has_cpim {
            true => {
                Part::new(CPIM, format!("{names}imdn.Message-ID: {id}\r\nDateTime: {time}\r\n{asked}\r\n{content}"))
            }
            false => Part::new(TYPE, text),
        });
        request.content.headers.push("Expires", seconds);
        request
    }

    /// `own` labels the report itself.
    pub fn report(&self, parties: [&Party; 2], about: &Label, disposition: Disposition, own: &Label) -> Outgoing {
        let (kind, status) = match disposition {
            Disposition::Delivered => ("delivery", "delivered"),
            Disposition::Failed => ("delivery", "failed"),
            Disposition::Read => ("display", "displayed"),
            Disposition::Unobtainable => ("display", "error"),
        };
        let report = format!(
            "{}<imdn xmlns=\"urn:ietf:params:xml:ns:imdn\"><message-id>{}</message-id><datetime>{}</datetime>\
             <{kind}-notification><status><{status}/></status></{kind}-notification></imdn>",
            xml::DECLARATION,
            xml::escape(&about.id),
            xml::escape(if about.time.is_empty() { &own.time } else { &about.time }),
        );
        let fields =
            format!("Content-Type: {IMDN}\r\nContent-Disposition: notification\r\nContent-Length: {}", report.len());
        let Label { id, time } = own;
        self.request(parties, |names| {
            Part::new(CPIM, format!("{names}imdn.Message-ID: {id}\r\nDateTime: {time}\r\n\r\n{fields}\r\n\r\n{report}"))
        })
    }
}
