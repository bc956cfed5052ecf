//! A text message's words, and the reports on it (TS 23.283 10.8).

use serde::{Deserialize, Serialize};

/// It implements neither `Debug` nor `Display`, so it cannot be logged.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Text {
    characters: String,
    /// How many of them stand for something that could not be read.
    pub replaced: u32,
}

impl Text {
    pub fn expose(&self) -> &str {
        &self.characters
    }

    pub fn append(&mut self, other: &Self) {
        self.characters += &other.characters;
        self.replaced += other.replaced;
    }

    pub fn from_utf8(octets: &[u8]) -> Self {
        let chunks = octets.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(octets).utf8_chunks();
        chunks.flat_map(|it| it.valid().chars().map(Some).chain(it.invalid().first().map(|_| None))).collect()
    }

    /// Big-endian, unless it begins with the mark of the other order.
    pub fn from_utf16(octets: &[u8]) -> Self {
        let (units, odd) = octets.as_chunks();
        let (units, read): (_, fn([u8; 2]) -> u16) = match units {
            [[0xFF, 0xFE], rest @ ..] => (rest, u16::from_le_bytes),
            [[0xFE, 0xFF], rest @ ..] | rest => (rest, u16::from_be_bytes),
        };
        char::decode_utf16(units.iter().copied().map(read)).map(Result::ok).chain(odd.iter().map(|_| None)).collect()
    }

    pub fn from_latin1(octets: &[u8]) -> Self {
        octets.iter().map(|octet| Some(char::from(*octet))).collect()
    }

    pub fn from_ascii(octets: &[u8]) -> Self {
        octets.iter().map(|octet| octet.is_ascii().then_some(char::from(*octet))).collect()
    }

    /// `None` for a character set that is not known. `name` is IANA's.
    pub fn from_charset(name: &str, octets: &[u8]) -> Option<Self> {
        Some(match name.to_ascii_lowercase().as_str() {
            "utf-8" => Self::from_utf8(octets),
            "utf-16" | "utf-16be" => Self::from_utf16(octets),
            "utf-16le" => Self::from_utf16(&[&[0xFF, 0xFE], octets].concat()),
            "iso-8859-1" => Self::from_latin1(octets),
            "us-ascii" => Self::from_ascii(octets),
            _ => return None,
        })
    }
}

/// `None` is something that cannot be read. A control character could end the text on a display, or hide part of it.
impl FromIterator<Option<char>> for Text {
    fn from_iter<I: IntoIterator<Item = Option<char>>>(characters: I) -> Self {
        let mut text = Self::default();
        for character in characters {
            let shown = character.filter(|it| !it.is_control() || "\t\n\x0C\r".contains(*it));
            text.replaced += u32::from(shown.is_none());
            text.characters.push(shown.unwrap_or(char::REPLACEMENT_CHARACTER));
        }
        text
    }
}

/// The reports that are asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Wishes {
    pub delivery: bool,
    pub failure: bool,
    pub read: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Disposition {
    Delivered,
    Read,
    Failed,
    /// The other network cannot give the report that was asked for.
    Unobtainable,
}
