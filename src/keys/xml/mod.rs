//! XML that servers encrypt and sign for each other (TS 33.180 9.3, TS 24.379 6.6).

mod canonical;
mod encryption;
mod signature;

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD};
use roxmltree::{Document, Node, ParsingOptions};

use super::derivation::{Material, xml_keys};
use super::secret::Key;

pub use encryption::{decrypt, encrypt, is_encrypted};
pub use signature::{sign, verify};

/// An encrypted element has eight. It also bounds the parser's recursion.
const MAX_NODES: u32 = 1024;

/// What one server protects XML with, under one SPK.
pub struct XmlKey {
    id: [u8; 4],
    confidentiality: Key,
    integrity: Key,
}

impl XmlKey {
    pub fn new(spk: &Material, identity: &str) -> Self {
        let [confidentiality, integrity] = xml_keys(&spk.key, spk.id, identity);
        Self { id: spk.id.to_be_bytes(), confidentiality, integrity }
    }

    fn name(&self) -> String {
        BASE64_STANDARD.encode(self.id)
    }

    /// Without a name, any key may be meant.
    fn goes_by(&self, name: Option<&str>) -> bool {
        name.is_none_or(|name| from_base64(name).is_some_and(|id| id == self.id))
    }
}

pub(super) fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn parse(body: &[u8]) -> Option<Document<'_>> {
    let options = ParsingOptions { nodes_limit: MAX_NODES, ..ParsingOptions::default() };
    Document::parse_with_options(str::from_utf8(body.trim_ascii()).ok()?, options).ok()
}

fn named<'a, 'input>(below: Node<'a, 'input>, name: &'static str) -> impl Iterator<Item = Node<'a, 'input>> {
    below.descendants().filter(move |node| node.is_element() && node.tag_name().name() == name)
}

fn text_of<'a>(below: Node<'a, '_>, name: &'static str) -> Option<&'a str> {
    named(below, name).next()?.text()
}

/// In either alphabet, padded or not, with any line breaks.
fn from_base64(text: &str) -> Option<Vec<u8>> {
    let letters = text.split_whitespace().collect::<String>().replace('-', "+").replace('_', "/");
    BASE64_STANDARD_NO_PAD.decode(letters.trim_end_matches('=')).ok()
}
