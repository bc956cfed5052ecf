//! The key that two servers share, for floor control, RTCP and XML (TS 33.180 5.5), and its file.

use jiff::civil::Date;
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use serde::Deserialize;

use super::derivation::{Material, Purpose};
use super::secret::{Key, hmac};

/// By then, the 31 bits of SRTCP's index are nearly used up.
const LIFETIME: SignedDuration = SignedDuration::from_hours(24 * 770);

#[derive(Clone)]
pub struct Spk {
    pub material: Material,
    /// Its indices are counted from then, so that must never change.
    pub valid_from: Timestamp,
    /// Every node that sends under it. Each has indices of its own, by its place here.
    pub nodes: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    key: String,
    id: String,
    rand: String,
    valid_from: toml::Value,
    nodes: Vec<String>,
}

impl Spk {
    pub fn random(valid_from: Timestamp, nodes: Vec<String>) -> Self {
        Self { material: Material::random(Purpose::Spk), valid_from, nodes }
    }

    pub fn read(text: &str) -> Result<Self, String> {
        // The parser's own message could quote the key.
        let file: File = toml::from_str(text).map_err(|_| "must be TOML with key, id, rand, valid_from and nodes")?;
        let id = hex::decode(file.id.trim()).ok().and_then(|id| id.try_into().ok()).ok_or("id must be 8 hex digits")?;
        let material = Material {
            key: Key::from_hex(&file.key).ok_or("key must be 32 hex digits")?,
            id: u32::from_be_bytes(id),
            rand: Key::from_hex(&file.rand).ok_or("rand must be 32 hex digits")?.expose().into(),
        };
        let time =
            file.valid_from.as_str().map(str::to_owned).or(file.valid_from.as_datetime().map(ToString::to_string));
        let at_midnight = |text: &str| {
            TimeZone::UTC.to_timestamp(text.parse::<Date>().ok().filter(|_| text.len() == 10)?.into()).ok()
        };
        let valid_from = time.and_then(|text| text.parse().ok().or_else(|| at_midnight(&text)));
        let valid_from = valid_from.filter(|time| (0..1 << 32).contains(&time.as_second()));
        Ok(Self {
            material,
            valid_from: valid_from.ok_or("valid_from must be a date, or a time with its zone")?,
            nodes: file.nodes,
        })
    }

    pub fn to_text(&self) -> String {
        let Material { key, id, rand } = &self.material;
        format!(
            "# An SPK. The partner is given key, id and rand.\nkey = \"{}\"\nid = \"{id:08x}\"\nrand = \"{}\"\n\
             # Never change this date.\nvalid_from = {}\n\
             # Every node that is given this file, of all pairs. Add new ones at the end.\nnodes = {}\n",
            hex::encode(key.expose()),
            hex::encode(rand),
            self.valid_from,
            toml::Value::from(self.nodes.clone())
        )
    }

    pub fn valid_to(&self) -> Timestamp {
        self.valid_from + LIFETIME
    }

    /// Tells two apart, and nothing else.
    pub fn fingerprint(&self) -> String {
        hex::encode(&hmac(self.material.key.expose(), &[b"fingerprint"])[..8])
    }
}
