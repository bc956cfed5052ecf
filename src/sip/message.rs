//! Requests and responses.

use std::fmt::{Arguments, Display, Write};

use super::start_line::{Method, reason_phrase};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::syntax::{self, Via};

/// Header fields in wire order. Names compare without case; compact forms are already expanded.
#[derive(Clone, Default, PartialEq)]
pub struct Headers {
    /// As they are sent, so that a field costs no allocation of its own.
    text: String,
    /// The lengths of each field's name and value.
    lengths: Vec<(u32, u32)>,
}

/// RFC 3261 §8.1.1.6.
pub(super) const MAX_FORWARDS: u8 = 70;
/// Enough for most messages.
const USUAL_OCTETS: usize = 384;
pub(super) const USUAL_FIELDS: usize = 12;

impl Serialize for Headers {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.fields())
    }
}

impl<'de> Deserialize<'de> for Headers {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let fields = Vec::<(String, String)>::deserialize(deserializer)?;
        Ok(fields.iter().map(|(name, value)| (name.as_str(), value)).collect())
    }
}

impl Headers {
    pub(super) fn with_capacity(octets: usize, fields: usize) -> Self {
        Self { text: String::with_capacity(octets), lengths: Vec::with_capacity(fields) }
    }

    pub(super) fn len(&self) -> usize {
        self.lengths.len()
    }

    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.fields().filter(move |(field, _)| field.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    pub fn fields(&self) -> impl Iterator<Item = (&str, &str)> {
        self.lengths.iter().scan(0, |start, &(name, value)| {
            let (colon, line) = (*start + name as usize, *start);
            *start = colon + value as usize + 4;
            Some((&self.text[line..colon], &self.text[colon + 2..*start - 2]))
        })
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).next()
    }

    /// The items of a comma-separated header, across all its lines (RFC 3261 §7.3.1).
    pub fn list<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.all(name).flat_map(|line| syntax::split(line, b',')).filter(|item| !item.is_empty())
    }

    pub fn has_token(&self, name: &str, token: &str) -> bool {
        self.list(name).any(|item| syntax::bare_value(item).eq_ignore_ascii_case(token))
    }

    /// Line breaks become spaces, so no value can start a header of its own.
    pub fn push(&mut self, name: &str, value: impl Display) {
        if self.lengths.capacity() == 0 {
            *self = Self::with_capacity(USUAL_OCTETS, USUAL_FIELDS);
        }
        self.text.extend([name, ": "]);
        let start = self.text.len();
        write!(self.text, "{value}").expect("a String takes any amount");
        if memchr::memchr2(b'\r', b'\n', &self.text.as_bytes()[start..]).is_some() {
            let on_one_line = self.text.split_off(start).replace(['\r', '\n'], " ");
            self.text += &on_one_line;
        }
        self.lengths.push((name.len() as u32, (self.text.len() - start) as u32));
        self.text += "\r\n";
    }

    pub fn with(mut self, name: &str, value: impl Display) -> Self {
        self.push(name, value);
        self
    }

    pub fn append(&mut self, other: Self) {
        self.text += &other.text;
        self.lengths.extend(other.lengths);
    }

    pub fn remove(&mut self, name: &str) {
        let mut start = 0;
        self.lengths.retain(|&(name_length, value_length)| {
            let end = start + (name_length + value_length) as usize + 4;
            let stays = !self.text[start..][..name_length as usize].eq_ignore_ascii_case(name);
            if stays {
                start = end;
            } else {
                self.text.drain(start..end);
            }
            stays
        });
    }

    pub(super) fn copy_of(&self, names: &[&str]) -> Self {
        let spelt = |field: &str| names.iter().copied().find(|name| field.eq_ignore_ascii_case(name));
        self.fields().filter_map(|(field, value)| Some((spelt(field)?, value))).collect()
    }

    pub(super) fn top_via(&self) -> Option<Via<'_>> {
        Via::parse(self.list("Via").next()?)
    }

    pub(super) fn call_id(&self) -> &str {
        self.get("Call-ID").unwrap_or_default()
    }

    /// The tag of `From` or `To`.
    pub(super) fn tag(&self, name: &str) -> Option<&str> {
        syntax::param(self.get(name)?, "tag")
    }

    pub(super) fn add_tag(&mut self, name: &str, tag: &str) {
        let mut end = 0;
        for (name_length, value_length) in &mut self.lengths {
            let line = end;
            end += (*name_length + *value_length) as usize + 4;
            if self.text[line..][..*name_length as usize].eq_ignore_ascii_case(name) {
                let param = format!(";tag={tag}");
                *value_length += param.len() as u32;
                return self.text.insert_str(end - 2, &param);
            }
        }
    }

    pub fn cseq(&self) -> Option<(u32, &str)> {
        let (number, method) = self.get("CSeq")?.split_once([' ', '\t'])?;
        Some((syntax::number(number)?, method.trim()))
    }

    /// Every message that leaves the parser has a CSeq.
    pub(super) fn sequence(&self) -> u32 {
        self.cseq().map_or(0, |(number, _)| number)
    }

    /// The Max-Forwards of a request that passes this one on (RFC 7332 §3). `None` if it may go no further.
    pub fn onward_max_forwards(&self) -> Option<u8> {
        match self.get("Max-Forwards").and_then(syntax::number::<u32>) {
            Some(given) => given.checked_sub(1).map(|left| left.min(MAX_FORWARDS.into()) as u8),
            None => Some(MAX_FORWARDS),
        }
    }

    pub(super) fn limit_forwards(&mut self, max_forwards: Option<u8>) {
        if let Some(left) = max_forwards {
            self.remove("Max-Forwards");
            self.push("Max-Forwards", left);
        }
    }

    /// In seconds (RFC 3261 §20.33).
    pub(super) fn retry_after(&self) -> Option<u64> {
        syntax::number(self.get("Retry-After")?.split([' ', ';', '(']).next()?)
    }

    /// The URI of the first address in a header such as `Contact`.
    pub fn uri(&self, name: &str) -> Option<&str> {
        syntax::address_uri(self.list(name).next()?)
    }

    fn to_bytes(&self, start_line: Arguments<'_>, body: &[u8]) -> Vec<u8> {
        let mut head = String::with_capacity(self.text.len() + body.len() + USUAL_OCTETS);
        write!(head, "{start_line}\r\n{}Content-Length: {}\r\n\r\n", self.text, body.len())
            .expect("a String takes any amount");
        let mut bytes = head.into_bytes();
        bytes.extend(body);
        bytes
    }
}

impl<'a, V: Display> FromIterator<(&'a str, V)> for Headers {
    fn from_iter<I: IntoIterator<Item = (&'a str, V)>>(fields: I) -> Self {
        let mut headers = Self::default();
        fields.into_iter().for_each(|(name, value)| headers.push(name, value));
        headers
    }
}

#[derive(Clone)]
pub struct Request {
    pub method: Method,
    /// As on the wire.
    pub uri: String,
    pub headers: Headers,
    pub body: Vec<u8>,
}

impl Request {
    pub(super) fn new(method: Method, uri: &str, headers: Headers) -> Self {
        Self { method, uri: uri.to_owned(), headers, body: Vec::new() }
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        self.headers.to_bytes(format_args!("{} {} SIP/2.0", self.method, self.uri), &self.body)
    }
}

#[derive(Clone)]
pub struct Response {
    pub status: u16,
    pub headers: Headers,
    pub body: Vec<u8>,
}

impl Response {
    pub(super) fn to_bytes(&self) -> Vec<u8> {
        self.headers.to_bytes(format_args!("SIP/2.0 {} {}", self.status, reason_phrase(self.status)), &self.body)
    }
}

pub enum Message {
    Request(Request),
    Response(Response),
}

impl Message {
    pub fn to_bytes(&self) -> Vec<u8> {
        match self {
            Self::Request(request) => request.to_bytes(),
            Self::Response(response) => response.to_bytes(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removing_takes_every_field_of_that_name_and_no_other() {
        let mut headers = Headers::from_iter([("A", "1"), ("a", "é"), ("B", "2"), ("A", ""), ("AB", "3")]);
        headers.remove("A");
        assert!(headers == Headers::from_iter([("B", "2"), ("AB", "3")]));
    }
}
