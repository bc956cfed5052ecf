//! Value types whose errors say what would be accepted.

use std::net::SocketAddr;
use std::ops::RangeInclusive;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::sip::{PeerName, syntax};

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "i64")]
pub struct Bounded<const MIN: u32, const MAX: u32>(pub u32);

impl<const MIN: u32, const MAX: u32> TryFrom<i64> for Bounded<MIN, MAX> {
    type Error = String;

    fn try_from(value: i64) -> Result<Self, String> {
        let bounded = u32::try_from(value).ok().filter(|value| (MIN..=MAX).contains(value));
        bounded.map(Self).ok_or_else(|| format!("{value} is out of range; use {MIN} to {MAX}"))
    }
}

/// Cannot be printed, and no error quotes it.
#[derive(Clone)]
pub struct Secret(pub(super) String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer).map(Self).map_err(|_| D::Error::custom("write this as text in double quotes"))
    }
}

#[derive(Clone, Deserialize)]
#[serde(try_from = "Vec<i64>")]
pub struct PortRange(pub RangeInclusive<u16>);

impl TryFrom<Vec<i64>> for PortRange {
    type Error = &'static str;

    fn try_from(ports: Vec<i64>) -> Result<Self, Self::Error> {
        match ports[..] {
            [first @ 1024..=65_535, last @ 1024..=65_535] if (first + 1) / 2 * 2 + 3 <= last => {
                Ok(Self(first as u16..=last as u16))
            }
            _ => Err(
                "write [FIRST, LAST], from 1024 to 65535 and with room for one call: two even ports and the odd one after each",
            ),
        }
    }
}

/// A host name or address, as it stands in a SIP URI.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Domain(pub String);

impl TryFrom<String> for Domain {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match syntax::host_port(&text) {
            Some(_) => Ok(Self(text.trim().to_ascii_lowercase())),
            None => Err(format!("{text:?} is not a domain; write it like \"mc.example.org\"")),
        }
    }
}

pub fn socket_address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SocketAddr, D::Error> {
    let text = String::deserialize(deserializer)?;
    let fix = "write an IP address and a port, like \"192.0.2.20:5060\" or \"[2001:db8::20]:5060\"";
    text.trim().parse().map_err(|_| D::Error::custom(format!("{text:?} is not an address to listen on; {fix}")))
}

/// `HOST:PORT`, where the port may have been left out.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct HostPort<const USUAL: u16>(pub String);

impl<const USUAL: u16> TryFrom<String> for HostPort<USUAL> {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let (host, port) = syntax::host_port(&text)
            .ok_or_else(|| format!("{text:?} is not an address; write it like \"host.example.org:{USUAL}\""))?;
        Ok(Self(format!("{host}:{}", port.unwrap_or(USUAL))))
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct Peer(pub PeerName);

impl TryFrom<String> for Peer {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse().map(Self)
    }
}

#[derive(Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct InternationalCode(pub String);

impl TryFrom<toml::Value> for InternationalCode {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        let code = value.as_str().filter(|code| code.len() == 3 && syntax::number::<u16>(code).is_some());
        code.map(|code| Self(code.into())).ok_or("write three digits in quotes, like \"049\"")
    }
}

/// DTMF keys, as the event codes of RFC 4733.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct Keys(pub Vec<u8>);

impl TryFrom<String> for Keys {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let codes: Option<Vec<u8>> =
            text.chars().map(|key| "0123456789*#ABCD".find(key).map(|code| code as u8)).collect();
        codes
            .filter(|codes| (1..=8).contains(&codes.len()))
            .map(Self)
            .ok_or("write 1 to 8 of the keys 0-9, *, # and A-D")
    }
}
