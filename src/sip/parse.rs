//! Bytes to a message whose mandatory parts are known to be sound (RFC 3261 §7, §8.1.1, §18.3).

use std::borrow::Cow;
use std::sync::LazyLock;

use memchr::memmem::Finder;

use super::message::{Headers, Message, Request, Response, USUAL_FIELDS};
use super::syntax;
use crate::sip::Method;

/// The largest UDP datagram, which §18.1.1 has every element accept; the same holds for TCP.
pub const MAX_MESSAGE_OCTETS: usize = 65_535;
const MAX_HEADERS: usize = 256;
/// The empty line after the header fields.
pub(super) static HEAD_END: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(b"\r\n\r\n"));
static LINE_END: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(b"\r\n"));
/// For what is added to a message's fields, such as the address in its Via.
const SPARE_OCTETS: usize = 64;

pub struct Malformed {
    pub status: u16,
    pub reason: &'static str,
    /// Present for a request that may be answered; responses and ACKs never are.
    pub headers: Option<Headers>,
}

type Fault = (u16, &'static str);

/// Reads one datagram, or one frame of a stream.
pub fn parse(bytes: &[u8]) -> Result<Message, Malformed> {
    let unanswerable = |reason| Malformed { status: 400, reason, headers: None };
    let (head, rest) = split_head(bytes.trim_ascii_start());
    // The strict check is many times as fast.
    let head = str::from_utf8(head).map_or_else(|_| String::from_utf8_lossy(head), Into::into);
    let (start_line, fields) = head.split_once("\r\n").ok_or(unanswerable("no header fields"))?;
    let mut headers = parse_fields(fields).ok_or(unanswerable("too many header fields"))?;

    let body = check_mandatory(&headers).and_then(|()| body(&headers, rest));
    headers.remove("Content-Length");
    if start_line.starts_with("SIP/") {
        let status = status(start_line).ok_or(unanswerable("bad status line"))?;
        let body = body.map_err(|(_, reason)| unanswerable(reason))?;
        return Ok(Message::Response(Response { status, headers, body }));
    }
    match body.and_then(|body| Ok((request_line(start_line, &headers)?, body))) {
        Ok(((method, uri), body)) => Ok(Message::Request(Request { method, uri: uri.to_owned(), headers, body })),
        Err((status, reason)) => {
            Err(Malformed { status, reason, headers: (!start_line.starts_with("ACK ")).then_some(headers) })
        }
    }
}

fn split_head(bytes: &[u8]) -> (&[u8], Option<&[u8]>) {
    match HEAD_END.find(bytes) {
        Some(end) => (&bytes[..end], Some(&bytes[end + 4..])),
        None => (bytes.trim_ascii_end(), None),
    }
}

/// Reads a block of header fields: a message's or a body part's. A line without a colon is passed over.
pub(super) fn parse_fields(block: &str) -> Option<Headers> {
    let ends = LINE_END.find_iter(block.as_bytes()).chain([block.len()]);
    let lines = ends.scan(0, |start, end| Some(&block[std::mem::replace(start, end + 2)..end]));
    let mut lines = lines.take_while(|line| !line.is_empty()).peekable();
    let is_folded = |line: &&str| line.starts_with([' ', '\t']);
    let mut headers = Headers::with_capacity(block.len() + SPARE_OCTETS, 2 * USUAL_FIELDS);
    while let Some(line) = lines.next() {
        let Some((name, value)) = syntax::field(line).filter(|_| !is_folded(&line)) else { continue };
        let mut value = Cow::from(value);
        while let Some(more) = lines.next_if(is_folded) {
            value.to_mut().extend([" ", more.trim_ascii()]);
        }
        headers.push(syntax::full_name(name), value.trim_ascii());
    }
    (headers.len() <= MAX_HEADERS).then_some(headers)
}

fn check_mandatory(headers: &Headers) -> Result<(), Fault> {
    let require = |holds: bool, reason| holds.then_some(()).ok_or((400, reason));
    let once = |name| headers.all(name).count() == 1;
    let is_address = |name| once(name) && headers.get(name).and_then(syntax::address_uri).is_some();
    let via_is_whole =
        headers.list("Via").next().is_some_and(|via| syntax::split(via, b';').all(|item| !item.is_empty()));
    require(via_is_whole && headers.top_via().is_some(), "Via is missing or malformed")?;
    require(is_address("From"), "From is missing, repeated or malformed")?;
    require(is_address("To"), "To is missing, repeated or malformed")?;
    require(once("Call-ID") && !headers.call_id().is_empty(), "Call-ID is missing or repeated")?;
    require(once("CSeq") && headers.cseq().is_some(), "CSeq is missing, repeated or malformed")
}

/// The Content-Length, if there is one.
pub(super) fn content_length(headers: &Headers) -> Result<Option<usize>, &'static str> {
    let mut lengths = headers.all("Content-Length").map(syntax::number::<usize>);
    match lengths.next() {
        None => Ok(None),
        Some(Some(length)) if lengths.all(|other| other == Some(length)) => Ok(Some(length)),
        Some(_) => Err("Content-Length is not one number"),
    }
}

fn body(headers: &Headers, rest: Option<&[u8]>) -> Result<Vec<u8>, Fault> {
    let rest = rest.ok_or((400, "no empty line after the header fields"))?;
    let length = content_length(headers).map_err(|reason| (400, reason))?.unwrap_or(rest.len());
    Ok(rest.get(..length).ok_or((400, "the body is shorter than Content-Length"))?.to_vec())
}

fn status(line: &str) -> Option<u16> {
    let code = line.strip_prefix("SIP/2.0 ")?.split(' ').next()?;
    syntax::number(code).filter(|status| code.len() == 3 && (100..700).contains(status))
}

fn request_line<'a>(line: &'a str, headers: &Headers) -> Result<(Method, &'a str), Fault> {
    let &[name, uri, version] = line.split_ascii_whitespace().collect::<Vec<_>>().as_slice() else {
        return Err((400, "the request line is malformed"));
    };
    if !version.eq_ignore_ascii_case("SIP/2.0") {
        return Err((505, "only SIP/2.0 is spoken here"));
    }
    let method = Method::named(name).ok_or((501, "the method is unknown"))?;
    if headers.cseq().is_none_or(|(_, cseq_method)| cseq_method != name) {
        return Err((400, "CSeq names another method"));
    }
    if !syntax::is_uri(uri) {
        return Err((400, "the Request-URI is malformed"));
    }
    Ok((method, uri))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const OPTIONS: &[u8] = b"OPTIONS sip:a@b SIP/2.0\r\nSubject: caf\xE9\r\nv:SIP/2.0/UDP h;branch=z9hG4bK1\r\n\
        f: <sip:c@d>;tag=1\r\nt: sip:a@b\r\ni: x\r\nCSeq: 1 OPTIONS\r\nl: 2\r\n\r\n\0\xFFrest";

    #[test]
    fn a_latin_1_header_does_not_hide_the_headers_after_it() {
        let Ok(Message::Request(request)) = parse(OPTIONS) else { panic!("refused") };
        assert_eq!(request.headers.call_id(), "x");
        assert_eq!(request.body, b"\0\xFF");
    }

    #[test]
    fn fields_are_unfolded_and_get_their_full_names() {
        let headers =
            parse_fields(" a: 0\r\nTO\t:\r\n x\r\n\ty \r\nno colon\r\n a: 0\r\nA:1\nb: 2\r\nx-y:\r\n\r\nv: 0").unwrap();
        assert_eq!(headers.fields().collect::<Vec<_>>(), [("TO", "x y"), ("Accept-Contact", "1 b: 2"), ("x-y", "")]);
    }

    #[test]
    fn a_request_uri_is_written_as_it_was_given() {
        let uri = "sip:a%40b;x@[::1]:5070;transport=tcp;LR";
        let bytes = Request::new(Method::Bye, uri, Headers::default().with("Subject", "a\r\nb: c")).to_bytes();
        assert_eq!(bytes, format!("BYE {uri} SIP/2.0\r\nSubject: a  b: c\r\nContent-Length: 0\r\n\r\n").as_bytes());
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(2000))]

        #[test]
        fn what_is_accepted_survives_being_written_and_read_again(bytes in crate::testing::damaged(OPTIONS)) {
            if let Ok(Message::Request(first)) = parse(&bytes) {
                let Ok(Message::Request(second)) = parse(&first.to_bytes()) else { panic!("our own output was refused") };
                prop_assert_eq!((first.uri, first.body), (second.uri, second.body));
            }
        }
    }
}
