//! Requests and responses, over rsipstack's message types.

use std::fmt::Display;

use rsipstack::sip as wire;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
pub use wire::Method;

use super::syntax::{self, Via};

/// Header fields in wire order. Names compare without case; compact forms are already expanded.
#[derive(Clone, Default, PartialEq)]
pub struct Headers(pub(super) Vec<wire::Header>);

impl Serialize for Headers {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.fields())
    }
}

impl<'de> Deserialize<'de> for Headers {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let fields = Vec::<(String, String)>::deserialize(deserializer)?;
        Ok(fields.iter().fold(Self::default(), |headers, (name, value)| headers.with(name, value)))
    }
}

impl Headers {
    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.0.iter().filter(move |header| header.name().eq_ignore_ascii_case(name)).map(wire::Header::value)
    }

    pub fn fields(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|header| (header.name(), header.value()))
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
        let mut value = value.to_string();
        if value.contains(['\r', '\n']) {
            value = value.replace(['\r', '\n'], " ");
        }
        self.0.push(wire::Header::Other(name.to_owned(), value));
    }

    pub fn with(mut self, name: &str, value: impl Display) -> Self {
        self.push(name, value);
        self
    }

    pub fn append(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    pub fn remove(&mut self, name: &str) {
        self.0.retain(|header| !header.name().eq_ignore_ascii_case(name));
    }

    pub(super) fn copy_of(&self, names: &[&str]) -> Self {
        let wanted = |header: &&wire::Header| names.iter().any(|name| header.name().eq_ignore_ascii_case(name));
        Self(self.0.iter().filter(wanted).cloned().collect())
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
        if let Some(header) = self.0.iter_mut().find(|header| header.name() == name) {
            *header = wire::Header::Other(name.to_owned(), format!("{};tag={tag}", header.value()));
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

    /// The URI of the first address in a header such as `Contact`.
    pub fn uri(&self, name: &str) -> Option<&str> {
        syntax::address_uri(self.list(name).next()?)
    }

    fn to_wire(&self, body: &[u8]) -> wire::Headers {
        wire::Headers(self.clone().with("Content-Length", body.len()).0)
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
        // A URI that is all "host" is written untouched; a parsed one would be escaped twice.
        let host_with_port = wire::uri::Domain(self.uri.clone()).into();
        let uri = wire::Uri { host_with_port, ..Default::default() };
        let headers = self.headers.to_wire(&self.body);
        wire::Request { method: self.method, uri, version: wire::Version::V2, headers, body: self.body.clone() }
            .to_bytes()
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
        wire::Response {
            status_code: self.status.into(),
            wire_reason: None,
            version: wire::Version::V2,
            headers: self.headers.to_wire(&self.body),
            body: self.body.clone(),
        }
        .to_bytes()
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
