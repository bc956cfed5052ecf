//! Message bodies as a list of typed parts (RFC 5621, RFC 2046 §5.1). Parts are octets throughout.

use std::hash::{DefaultHasher, Hasher};

use memchr::memmem;

use super::message::Headers;
use super::parse::{HEAD_END, parse_fields};
use super::syntax;

pub const SDP: &str = "application/sdp";
const DEFAULT_TYPE: &str = "text/plain";
const MAX_PARTS: usize = 16;
const MAX_NESTING: usize = 3;

#[derive(Clone, PartialEq)]
pub struct Part {
    /// Lower case, without parameters.
    pub media_type: String,
    pub disposition: Option<String>,
    /// Its Content-ID, without the angle brackets.
    pub id: Option<String>,
    /// These two are only read. The second says that the data is in a transfer encoding, such as base64.
    pub charset: Option<String>,
    pub is_encoded: bool,
    pub data: Vec<u8>,
}

impl Part {
    pub fn new(media_type: &str, data: impl Into<Vec<u8>>) -> Self {
        let (disposition, id, charset) = Default::default();
        Self { media_type: media_type.to_owned(), disposition, id, charset, is_encoded: false, data: data.into() }
    }

    pub fn described_by(headers: &Headers, data: &[u8]) -> Self {
        let content_type = headers.get("Content-Type").unwrap_or(DEFAULT_TYPE);
        let is_plain = |coding: &str| ["7bit", "8bit", "binary"].iter().any(|it| it.eq_ignore_ascii_case(coding));
        Self {
            media_type: syntax::bare_value(content_type).to_ascii_lowercase(),
            disposition: headers.get("Content-Disposition").map(str::to_owned),
            id: headers.get("Content-ID").map(|id| id.trim_matches(['<', '>']).to_owned()),
            charset: syntax::param(content_type, "charset").map(str::to_owned),
            is_encoded: !headers.get("Content-Transfer-Encoding").is_none_or(is_plain),
            data: data.to_vec(),
        }
    }

    /// An SDP part of another disposition, such as `early-session`, is not the offer or answer.
    fn is_session_description(&self) -> bool {
        let is_session = |value| syntax::bare_value(value).eq_ignore_ascii_case("session");
        self.media_type == SDP && self.disposition.as_deref().is_none_or(is_session)
    }

    fn is_optional(&self) -> bool {
        let handling = self.disposition.as_deref().and_then(|value| syntax::param(value, "handling"));
        handling.is_some_and(|value| value.eq_ignore_ascii_case("optional"))
    }
}

/// What a message says beyond its routing: header fields and body parts.
#[derive(Clone, Default)]
pub struct Content {
    pub headers: Headers,
    pub parts: Vec<Part>,
}

impl From<Headers> for Content {
    fn from(headers: Headers) -> Self {
        Self { headers, parts: Vec::new() }
    }
}

impl Content {
    pub fn read(headers: &Headers, body: &[u8]) -> Result<Self, &'static str> {
        let mut parts = Vec::new();
        if !body.is_empty() {
            headers.get("Content-Type").ok_or("a body has no Content-Type")?;
            collect(headers, body, 0, &mut parts)?;
        }
        Ok(Self { headers: headers.clone(), parts })
    }

    /// For responses, BYE and CANCEL, which take effect whatever their body is like.
    pub fn read_tolerantly(headers: &Headers, body: &[u8]) -> Self {
        Self::read(headers, body).unwrap_or_else(|_| headers.clone().into())
    }

    /// The parts before the first that cannot be read, and the offer wherever it stands.
    pub fn read_partly(headers: &Headers, body: &[u8]) -> Self {
        let mut content = Self::from(headers.clone());
        let _ = collect(headers, body, 0, &mut content.parts);
        let from_offer = memmem::find(body, b"v=0").map(|start| &body[start..]).filter(|_| content.sdp().is_none());
        let offer = from_offer.map(|rest| rest[..memmem::find(rest, b"\n--").unwrap_or(rest.len())].to_vec());
        content.with_sdp(offer)
    }

    pub fn part(&self, media_type: &str) -> Option<&[u8]> {
        self.parts.iter().find(|part| part.media_type == media_type).map(|part| part.data.as_slice())
    }

    pub fn sdp(&self) -> Option<&[u8]> {
        self.parts.iter().find(|part| part.is_session_description()).map(|part| part.data.as_slice())
    }

    pub(super) fn with_sdp(mut self, sdp: Option<Vec<u8>>) -> Self {
        self.parts.splice(..0, sdp.map(|sdp| Part::new(SDP, sdp)));
        self
    }

    /// RFC 5621 §8: a part that is neither understood nor optional makes the request a 415.
    pub(super) fn is_understood(&self, other_types: &[&str]) -> bool {
        let known = |part: &Part| part.is_session_description() || other_types.contains(&part.media_type.as_str());
        self.parts.iter().all(|part| known(part) || part.is_optional())
    }

    /// Adds the header fields to `headers` and gives the body.
    pub fn write(mut self, headers: &mut Headers) -> Vec<u8> {
        headers.append(self.headers);
        if self.parts.len() > 1 {
            return write_multipart(&self.parts, headers);
        }
        let Some(part) = self.parts.pop() else { return Vec::new() };
        headers.push("Content-Type", part.media_type);
        if let Some(disposition) = part.disposition {
            headers.push("Content-Disposition", disposition);
        }
        part.data
    }
}

fn write_multipart(parts: &[Part], headers: &mut Headers) -> Vec<u8> {
    let (mut boundary, mut digest) = (String::from("part"), DefaultHasher::new());
    while parts.iter().any(|part| memmem::find(&part.data, format!("--{boundary}").as_bytes()).is_some()) {
        // No text can foresee its own hash, so this does not go round again and again.
        parts.iter().for_each(|part| digest.write(&part.data));
        boundary = format!("part{:x}", digest.finish());
    }
    headers.push("Content-Type", format_args!("multipart/mixed;boundary={boundary}"));
    let mut body = Vec::new();
    for part in parts {
        body.extend(format!("--{boundary}\r\nContent-Type: {}\r\n", part.media_type).bytes());
        if let Some(disposition) = &part.disposition {
            body.extend(format!("Content-Disposition: {disposition}\r\n").bytes());
        }
        if let Some(id) = &part.id {
            body.extend(format!("Content-ID: <{id}>\r\n").bytes());
        }
        body.extend([b"\r\n", part.data.as_slice(), b"\r\n"].concat());
    }
    body.extend(format!("--{boundary}--\r\n").bytes());
    body
}

fn collect(headers: &Headers, data: &[u8], depth: usize, parts: &mut Vec<Part>) -> Result<(), &'static str> {
    let content_type = headers.get("Content-Type").unwrap_or(DEFAULT_TYPE);
    let media_type = syntax::bare_value(content_type).to_ascii_lowercase();
    if !media_type.starts_with("multipart/") {
        parts.push(Part::described_by(headers, data));
        return if parts.len() > MAX_PARTS { Err("the body has more than 16 parts") } else { Ok(()) };
    }
    if depth == MAX_NESTING {
        return Err("multipart bodies are nested more than 3 deep");
    }
    let boundary = syntax::param(content_type, "boundary").filter(|boundary| !boundary.is_empty());
    let first = parts.len();
    for entity in entities(data, boundary.ok_or("a multipart body has no boundary")?)? {
        let (fields, data) = match entity.strip_prefix(b"\r\n") {
            Some(data) => (&b""[..], data),
            None => HEAD_END.find(entity).map_or((entity, &b""[..]), |end| (&entity[..end], &entity[end + 4..])),
        };
        let headers = parse_fields(&String::from_utf8_lossy(fields)).ok_or("a body part has too many header fields")?;
        collect(&headers, data, depth + 1, parts)?;
    }
    // RFC 5621 §8.2: one understood alternative is enough, and an optional whole has optional parts.
    let handling = headers.get("Content-Disposition").and_then(|value| syntax::param(value, "handling"));
    if media_type == "multipart/alternative" || handling.is_some_and(|value| value.eq_ignore_ascii_case("optional")) {
        for part in parts[first..].iter_mut().filter(|part| !part.is_session_description()) {
            part.disposition = Some("render;handling=optional".into());
        }
    }
    Ok(())
}

/// What lies between the delimiter lines. The CRLF before a delimiter belongs to the delimiter.
fn entities<'a>(data: &'a [u8], boundary: &str) -> Result<Vec<&'a [u8]>, &'static str> {
    let delimiter = format!("--{boundary}");
    let (mut entities, mut start) = (Vec::new(), None);
    for at in memmem::find_iter(data, &delimiter).filter(|at| *at == 0 || data[..*at].ends_with(b"\r\n")) {
        let after = &data[at + delimiter.len()..];
        let padding = after.iter().take_while(|byte| matches!(byte, b' ' | b'\t')).count();
        let closes = after.starts_with(b"--");
        if !closes && !after[padding..].starts_with(b"\r\n") {
            continue;
        }
        entities.extend(start.and_then(|start| data.get(start..at.saturating_sub(2))));
        if closes {
            return Ok(entities);
        }
        start = Some(at + delimiter.len() + padding + 2);
    }
    Err("a multipart body has no closing delimiter")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const NESTED: &[u8] = b"preamble\r\n--b \r\nc:application/SDP\r\n\r\nv=0\r\n--bb\r\n--b\r\n\
        Content-Type: multipart/alternative;boundary=i\r\n\r\n--i\r\n\r\nplain\r\n--i--\r\n--b--";

    fn multipart() -> Headers {
        Headers::default().with("Content-Type", "Multipart/Mixed; boundary=\"b\"")
    }

    #[test]
    fn preamble_padding_nesting_and_lookalike_delimiters_are_read() {
        let content = Content::read(&multipart(), NESTED).unwrap();
        assert_eq!(content.sdp(), Some(&b"v=0\r\n--bb"[..]));
        assert_eq!(content.part("text/plain"), Some(&b"plain"[..]));
        assert!(content.is_understood(&[]));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(500))]

        #[test]
        fn any_octets_survive_as_parts(
            bodies in prop::collection::vec(prop_oneof![any::<Vec<u8>>(), Just(b"\r\n--part--\r\n".to_vec())], 2..5),
        ) {
            let parts: Vec<_> = bodies.into_iter().map(|data| Part::new("a/b", data)).collect();
            let mut headers = Headers::default();
            let body = Content { headers: Headers::default(), parts: parts.clone() }.write(&mut headers);
            prop_assert!(Content::read(&headers, &body).unwrap().parts == parts);
        }

        #[test]
        fn a_damaged_body_yields_no_more_than_it_holds(body in crate::testing::damaged(NESTED)) {
            let parts = Content::read_tolerantly(&multipart(), &body).parts;
            prop_assert!(parts.iter().map(|part| part.data.len()).sum::<usize>() <= body.len());
        }
    }
}
