//! The grammar of header fields and their values (RFC 3261 §25.1).
//!
//! These types borrow the text they describe. Route sets and targets must go back to a peer as
//! they came (§12.1), and the SIP crates' typed headers re-spell escapes and parameters.

use std::borrow::Cow;
use std::net::IpAddr;

/// The fields that have a compact form (§7.3.3, and IANA's registry), as far as we read them.
const COMPACT_FORMS: [(&str, &str); 15] = [
    ("a", "Accept-Contact"),
    ("b", "Referred-By"),
    ("r", "Refer-To"),
    ("c", "Content-Type"),
    ("e", "Content-Encoding"),
    ("f", "From"),
    ("i", "Call-ID"),
    ("k", "Supported"),
    ("l", "Content-Length"),
    ("m", "Contact"),
    ("o", "Event"),
    ("s", "Subject"),
    ("t", "To"),
    ("v", "Via"),
    ("x", "Session-Expires"),
];

/// The name and the value on one line.
pub(super) fn field(line: &str) -> Option<(&str, &str)> {
    let colon = line.bytes().position(|byte| byte == b':')?;
    Some((line[..colon].trim_ascii_end(), line[colon + 1..].trim_ascii()))
}

pub(super) fn full_name(name: &str) -> &str {
    COMPACT_FORMS.iter().find(|(compact, _)| name.eq_ignore_ascii_case(compact)).map_or(name, |(_, full)| full)
}

/// Splits at each `separator` that is outside quotes and angle brackets, and trims the pieces.
pub fn split(text: &str, separator: u8) -> impl Iterator<Item = &str> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let end = find_bare(text, separator);
        rest = end.map(|at| &text[at + 1..]);
        Some(text[..end.unwrap_or(text.len())].trim())
    })
}

fn find_bare(text: &str, wanted: u8) -> Option<usize> {
    let (mut quoted, mut escaped, mut bracketed) = (false, false, false);
    text.bytes().position(|byte| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' if quoted => escaped = true,
            b'"' if !bracketed => quoted = !quoted,
            _ if quoted => {}
            _ if byte == wanted && !bracketed => return true,
            b'<' => bracketed = true,
            b'>' => bracketed = false,
            _ => {}
        }
        false
    })
}

/// What stands before the first parameter.
pub fn bare_value(text: &str) -> &str {
    split(text, b';').next().unwrap_or_default()
}

/// The value of `;name=value` without its quotes; empty for a flag such as `;lr`.
pub fn param<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    split(text, b';').skip(1).find_map(|item| {
        let (key, value) = item.split_once('=').unwrap_or((item, ""));
        key.trim().eq_ignore_ascii_case(name).then(|| unquote(value.trim()))
    })
}

pub fn unquote(text: &str) -> &str {
    text.strip_prefix('"').and_then(|inner| inner.strip_suffix('"')).unwrap_or(text)
}

/// Makes a quoted string that stays one, whatever `text` holds.
pub fn quote(text: &str) -> String {
    let mut quoted = String::from('"');
    for character in text.chars() {
        match character {
            '"' | '\\' => quoted.extend(['\\', character]),
            _ if character.is_control() => quoted.push(' '),
            _ => quoted.push(character),
        }
    }
    quoted + "\""
}

pub fn is_token(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.!%*_+`'~".contains(&byte))
}

/// Reads `1*DIGIT`. `str::parse` alone would also take a sign.
pub fn number<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok())?
}

/// The URI of a From, To, Contact or Route value, with or without angle brackets (§20.10).
pub fn address_uri(value: &str) -> Option<&str> {
    let uri = match find_bare(value, b'<') {
        Some(open) => value[open + 1..].split_once('>')?.0.trim(),
        None => bare_value(value),
    };
    is_uri(uri).then_some(uri)
}

pub fn is_uri(text: &str) -> bool {
    let is_scheme = |scheme: &str| scheme.starts_with(|first: char| first.is_ascii_alphabetic()) && is_token(scheme);
    text.split_once(':').is_some_and(|(scheme, rest)| is_scheme(scheme) && !rest.is_empty())
        && text.bytes().all(|byte| byte.is_ascii_graphic() && !b"<>\"".contains(&byte))
}

/// Splits `host[:port]`, where the host may be a bracketed IPv6 address.
pub fn host_port(text: &str) -> Option<(&str, Option<u16>)> {
    let host_end = match text.starts_with('[') {
        true => text.find(']')? + 1,
        false => text.find(':').unwrap_or(text.len()),
    };
    let (host, rest) = (text[..host_end].trim(), text[host_end..].trim());
    let port = match rest {
        "" => None,
        _ => Some(number(rest.strip_prefix(':')?.trim())?),
    };
    let is_name = !host.is_empty() && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    (is_name || host_ip(host).is_some()).then_some((host, port))
}

pub fn host_ip(host: &str) -> Option<IpAddr> {
    host.strip_prefix('[').and_then(|inner| inner.strip_suffix(']')).unwrap_or(host).parse().ok()
}

/// A `sip:` or `sips:` URI (§19.1.1).
pub struct SipUri<'a> {
    /// With its escapes resolved.
    pub user: Option<Cow<'a, str>>,
    pub host: &'a str,
    pub port: Option<u16>,
    host_and_params: &'a str,
}

impl<'a> SipUri<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (scheme, rest) = text.split_once(':')?;
        if !scheme.eq_ignore_ascii_case("sip") && !scheme.eq_ignore_ascii_case("sips") {
            return None;
        }
        // The user part may hold `;` and `?`, so the `@` is looked for first.
        let (user, rest) = rest.split_once('@').map_or((None, rest), |(user, rest)| (user.split(':').next(), rest));
        let host_and_params = rest.split('?').next()?;
        let (host, port) = host_port(bare_value(host_and_params))?;
        let user = user.map(|user| percent_encoding::percent_decode_str(user).decode_utf8_lossy());
        Some(Self { user, host, port, host_and_params })
    }

    pub fn param(&self, name: &str) -> Option<&'a str> {
        param(self.host_and_params, name)
    }
}

/// One Via value (§20.42).
pub struct Via<'a> {
    pub host: &'a str,
    pub port: Option<u16>,
    pub branch: Option<&'a str>,
    /// RFC 3581: the response goes to the port that the request came from.
    pub rport: bool,
}

impl<'a> Via<'a> {
    pub fn parse(value: &'a str) -> Option<Self> {
        let after_protocol = bare_value(value).splitn(3, '/').nth(2)?.trim_start();
        let (_transport, sent_by) = after_protocol.split_once([' ', '\t'])?;
        let (host, port) = host_port(sent_by.trim())?;
        Some(Self { host, port, branch: param(value, "branch"), rport: param(value, "rport").is_some() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn separators_inside_quotes_and_brackets_do_not_split() {
        let list = r#""Bell, \"A\"" <sip:a,b@x;lr>;tag=1 , <sip:c@y>"#;
        assert_eq!(split(list, b',').collect::<Vec<_>>(), [r#""Bell, \"A\"" <sip:a,b@x;lr>;tag=1"#, "<sip:c@y>"]);
        assert_eq!(param("<sip:a@x;tag=inner> ; TAG = outer", "tag"), Some("outer"));
        assert_eq!(address_uri(r#""<sip:not@this>" <sip:a@x;lr>;p"#), Some("sip:a@x;lr"));
        assert_eq!(address_uri("sip:a@x;tag=1"), Some("sip:a@x"));
        assert_eq!(address_uri(r#""unbalanced <sip:a@x>"#), None);
    }

    #[test]
    fn a_uri_may_have_parameters_in_its_user_part_and_an_ipv6_host() {
        let uri = SipUri::parse("sip:%2B4930;npdi@[2001:db8::1]:5070;transport=TCP?x=y").unwrap();
        assert_eq!(uri.user.as_deref(), Some("+4930;npdi"));
        assert_eq!((host_ip(uri.host), uri.port), ("2001:db8::1".parse().ok(), Some(5070)));
        assert_eq!(uri.param("transport"), Some("TCP"));
    }

    #[test]
    fn quoted_text_cannot_end_its_string_or_its_line() {
        assert_eq!(quote("a\"b\\\r\nVia: x"), r#""a\"b\\  Via: x""#);
    }
}
