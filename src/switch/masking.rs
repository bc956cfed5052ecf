//! A copy of a SIP message that may be stored, or leave for a capture server. A position can hide in any field
//! or body, so only what is known to hold none is kept.

use std::sync::LazyLock;

use crate::iwf::Uui;
use crate::leg::headers;
use crate::sip::{Content, Headers, Message, Part, parse};

const MASK: &str = "masked";
const HARMLESS_FIELDS: &str = "Accept Accept-Contact Accept-Encoding Allow Answer-Mode Call-ID Contact CSeq Date Diversion Event \
    Expires From History-Info Info-Package Max-Forwards Min-Expires Min-SE P-Answer-State P-Asserted-Identity \
    P-Asserted-Service Priv-Answer-Mode Privacy RAck Reason Record-Route Recv-Info Referred-By Require Resource-Priority \
    Retry-After Route RSeq Server Session-Expires SIP-ETag Subscription-State Supported To Unsupported User-Agent Via Warning";
static HARMLESS_NAMES: LazyLock<Vec<&str>> = LazyLock::new(|| HARMLESS_FIELDS.split(' ').collect());
const HARMLESS_BODIES: [&str; 3] =
    ["application/sdp", "application/resource-lists+xml", "application/vnd.3gpp.mcptt-info+xml"];
const HARMLESS_DISPOSITIONS: &str =
    "session early-session render recipient-list info-package signal handling=optional handling=required";
/// The criteria of an ad hoc call may put a place into mcptt-info.
const SUSPECT_WORDS: [&str; 6] = ["location", "coordinate", "latitude", "longitude", "criteria", "access-token"];

/// `None` for a message that cannot be parsed.
pub fn masked(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut message = parse(bytes).ok()?;
    let (headers, body) = match &mut message {
        Message::Request(request) => {
            request.uri.truncate(request.uri.find('?').unwrap_or(request.uri.len()));
            (&mut request.headers, &mut request.body)
        }
        Message::Response(response) => (&mut response.headers, &mut response.body),
    };
    let mut parts = Content::read_tolerantly(headers, body).parts;
    parts.iter_mut().for_each(mask_part);
    let kept = masked_fields(headers);
    *headers = Headers::default();
    *body = Content { headers: kept, parts }.write(headers);
    Some(message.to_bytes())
}

fn mask_part(part: &mut Part) {
    let is_known = |word: &str| HARMLESS_DISPOSITIONS.split(' ').any(|it| it.eq_ignore_ascii_case(word.trim()));
    part.disposition = part.disposition.take().map(|it| if it.split(';').all(is_known) { it } else { MASK.into() });
    part.id = None;
    if !is_harmless(part) {
        part.data = MASK.into();
    } else if part.media_type == HARMLESS_BODIES[0] {
        part.data = without_keys(&part.data);
    }
}

/// RFC 4568, RFC 4567 and RFC 8866 §5.12.
fn without_keys(sdp: &[u8]) -> Vec<u8> {
    let mut kept = Vec::with_capacity(sdp.len());
    for line in sdp.split_inclusive(|byte| *byte == b'\n') {
        let letters = || line.iter().filter(|byte| !byte.is_ascii_whitespace()).map(u8::to_ascii_lowercase);
        let starts_it = |start: &&str| letters().take(start.len()).eq(start.bytes());
        match ["a=crypto:", "a=key-mgmt:", "k="].into_iter().find(starts_it) {
            Some(start) => kept.extend_from_slice(format!("{start}{MASK}\r\n").as_bytes()),
            None => kept.extend_from_slice(line),
        }
    }
    kept
}

/// Only plain text can be looked through: not UTF-16, say, or base64.
fn is_harmless(part: &Part) -> bool {
    let text = std::str::from_utf8(&part.data).unwrap_or_default().trim_start().to_lowercase();
    HARMLESS_BODIES.contains(&part.media_type.as_str())
        && (text.starts_with('<') || text.starts_with("v=0"))
        && !text.contains('\0')
        && !SUSPECT_WORDS.iter().any(|word| text.contains(word))
}

fn masked_fields(headers: &Headers) -> Headers {
    let mut kept = Headers::default();
    for (name, value) in headers.fields() {
        let is = |known: &str| known.eq_ignore_ascii_case(name);
        if is("User-to-User") {
            let uui = headers::parse_uui(value).as_ref().and_then(Uui::masked);
            kept.push(name, uui.map_or(MASK.into(), |uui| format!("{};encoding=hex", hex::encode_upper(uui.octets()))));
        } else if !is("Content-Type") {
            // A URI can carry any field, and UUI above all (RFC 7433 §4.1).
            kept.push(
                name,
                if HARMLESS_NAMES.iter().copied().any(is) && (is("Call-ID") || !value.contains('?')) {
                    value
                } else {
                    MASK
                },
            );
        }
    }
    kept
}

#[cfg(test)]
mod tests {
    #[test]
    fn keys_on_odd_lines_and_a_parts_own_parameters_are_masked() {
        let sdp =
            "v=0\r\n a=crypto:2 inline:SECRET\r\nA = Key-Mgmt:mikey SECRET\nk=clear:SECRET\r\nm=audio 9 RTP/AVP 8\r\n";
        for (disposition, is_kept) in [("session; handling=optional", true), ("render;filename=\"SECRET\"", false)] {
            let message = format!(
                "INVITE sip:a@x SIP/2.0\r\nVia: SIP/2.0/UDP x;branch=z9hG4bK1\r\nFrom: <sip:b@x>;tag=1\r\nTo: <sip:a@x>\r\n\
                 Call-ID: 1\r\nCSeq: 1 INVITE\r\nContent-Type: application/sdp\r\nContent-Disposition: {disposition}\r\n\
                 Content-Length: {}\r\n\r\n{sdp}",
                sdp.len()
            );
            let copy = String::from_utf8(super::masked(message.as_bytes()).unwrap()).unwrap();
            assert!(
                !copy.contains("SECRET") && copy.contains("m=audio") && copy.contains(disposition) == is_kept,
                "{copy}"
            );
        }
    }
}
