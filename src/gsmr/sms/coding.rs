//! The characters of an SMS (TS 23.038), and how many fit into one (TS 23.040 9.2.3.24).

use serde::Deserialize;

use crate::iwf::Text;

const ESCAPE: u8 = 0x1B;
const BASIC: &str = "@£$¥èéùìòÇ\nØø\rÅåΔ_ΦΓΛΩΠΨΣΘΞ\x1BÆæßÉ !\"#¤%&'()*+,-./0123456789:;<=>?\
                     ¡ABCDEFGHIJKLMNOPQRSTUVWXYZÄÖÑÜ§¿abcdefghijklmnopqrstuvwxyzäöñüà";
const EXTENSION: [(u8, char); 10] = [
    (0x0A, '\x0C'),
    (0x14, '^'),
    (0x28, '{'),
    (0x29, '}'),
    (0x2F, '\\'),
    (0x3C, '['),
    (0x3D, '~'),
    (0x3E, ']'),
    (0x40, '|'),
    (0x65, '€'),
];
const UCS2: u8 = 8;

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Alphabet {
    /// One septet in each octet.
    Gsm,
    Latin1,
    Ascii,
}

#[derive(Clone, Copy)]
pub struct Rules {
    /// What `data_coding` 0 and 1 mean on this link.
    pub default: Alphabet,
    pub ia5: Alphabet,
    /// Whether the mobiles can show UCS-2.
    pub has_unicode: bool,
    /// In one SMS, where the network allows fewer than fit.
    pub max_characters: usize,
}

/// A text, cut into the user data of its parts.
pub struct Encoded {
    pub data_coding: u8,
    pub parts: Vec<Vec<u8>>,
    pub replaced: u32,
}

impl Alphabet {
    fn decode(self, octets: &[u8]) -> Text {
        let mut codes = octets.iter().copied();
        let next = || match codes.next()? {
            ESCAPE => Some(codes.next().and_then(|code| EXTENSION.iter().find(|it| it.0 == code)).map(|it| it.1)),
            code => Some(BASIC.chars().nth(code.into())),
        };
        match self {
            Self::Gsm => std::iter::from_fn(next).collect(),
            Self::Latin1 => Text::from_latin1(octets),
            Self::Ascii => Text::from_ascii(octets),
        }
    }

    fn encode(self, character: char) -> Option<Vec<u8>> {
        let basic = || BASIC.chars().position(|it| it == character).map(|code| vec![code as u8]);
        match self {
            Self::Gsm => basic().or_else(|| EXTENSION.iter().find(|it| it.1 == character).map(|it| vec![ESCAPE, it.0])),
            Self::Latin1 => u8::try_from(character).ok().map(|code| vec![code]),
            Self::Ascii => character.is_ascii().then(|| vec![character as u8]),
        }
    }
}

impl Rules {
    /// `None` for what is no text.
    pub fn decode(&self, data_coding: u8, octets: &[u8]) -> Option<Text> {
        Some(match data_coding {
            0 => self.default.decode(octets),
            1 => self.ia5.decode(octets),
            3 => Text::from_latin1(octets),
            // The higher values add a message class.
            UCS2 | 0x18..=0x1B => Text::from_utf16(octets),
            0x10..=0x13 | 0xF0..=0xF3 => Alphabet::Gsm.decode(octets),
            _ => return None,
        })
    }

    /// No character is cut in two. One that the mobile cannot show becomes a question mark.
    pub fn encode(&self, text: &Text) -> Encoded {
        let characters = || text.expose().chars();
        // What is known to be lost already is not worth a change of alphabet, which halves the room.
        let lacking =
            characters().filter(|it| *it != char::REPLACEMENT_CHARACTER && self.default.encode(*it).is_none());
        let lacking = lacking.count() as u32;
        let in_utf16 = |it: char| it.encode_utf16(&mut [0; 2]).iter().flat_map(|unit| unit.to_be_bytes()).collect();
        let is_unicode = lacking > 0 && self.has_unicode;
        let encode = |it| if is_unicode { in_utf16(it) } else { self.default.encode(it).unwrap_or(vec![b'?']) };
        let codes: Vec<Vec<u8>> = characters().map(encode).collect();
        let [alone, beside_header] =
            if is_unicode || self.default == Alphabet::Latin1 { [140, 134] } else { [160, 153] };
        let fits = codes.len() <= self.max_characters && codes.iter().map(Vec::len).sum::<usize>() <= alone;
        let (mut parts, mut count) = (vec![Vec::new()], 0);
        for code in codes {
            if !fits && (count == self.max_characters || parts[parts.len() - 1].len() + code.len() > beside_header) {
                parts.push(Vec::new());
                count = 0;
            }
            parts.last_mut().into_iter().for_each(|part| part.extend(&code));
            count += 1;
        }
        Encoded {
            data_coding: if is_unicode { UCS2 } else { 0 },
            parts,
            replaced: if is_unicode { 0 } else { lacking },
        }
    }
}
