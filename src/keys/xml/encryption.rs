//! Encrypted elements and URIs (TS 33.180 9.3.4). The text around them stays as it is.

use std::ops::Range;

use aes_gcm::aead::Aead;
use aes_gcm::{Aes128Gcm, KeyInit};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use memchr::memmem;
use roxmltree::{Document, Node};

use super::{XmlKey, escape, from_base64, named, parse, text_of};

const URI_DOMAIN: &str = "@mc1-encryption.3gppnetwork.org";
/// TS 24.379 4.8.
const ELEMENTS: &str = "mcptt-request-uri mcptt-calling-user-id mcptt-called-party-id mcptt-calling-group-id \
    mcptt-client-id mcptt-access-token originated-by associated-group-id emergency-ind alert-ind imminentperil-ind \
    CurrentServingEcgi NeighbouringEcgi longitude latitude altitude";
const ATTRIBUTES: [(&str, &str); 5] = [
    ("entry", "uri"),
    ("presence", "entity"),
    ("affiliation", "group"),
    ("functionalAlias", "functionalAliasID"),
    ("user", "entity"),
];

type Edit = (Range<usize>, String);

/// `None` if two overlap.
fn edited(document: &Document<'_>, mut edits: Vec<Edit>) -> Option<Vec<u8>> {
    edits.sort_by_key(|(place, _)| place.start);
    let (text, mut result, mut done) = (document.input_text(), String::new(), 0);
    for (place, replacement) in edits {
        result.extend([text.get(done..place.start)?, &replacement]);
        done = place.end;
    }
    Some((result + text.get(done..)?).into())
}

fn retyped(element: Node<'_, '_>, to: &str) -> Option<Edit> {
    element.attribute_node("type").map(|attribute| (attribute.range_value(), to.into()))
}

impl XmlKey {
    fn cipher(&self) -> Aes128Gcm {
        Aes128Gcm::new(self.confidentiality.expose().into())
    }

    /// The IV, and the ciphertext with its tag.
    fn seal(&self, plain: &str) -> Option<([u8; 12], Vec<u8>)> {
        let iv: [u8; 12] = rand::random();
        Some((iv, self.cipher().encrypt(&iv.into(), plain.as_bytes()).ok()?))
    }

    fn encrypted_data(&self, plain: &str) -> Option<String> {
        let (iv, sealed) = self.seal(plain)?;
        Some(format!(
            "<EncryptedData xmlns=\"http://www.w3.org/2001/04/xmlenc#\" Type=\"http://www.w3.org/2001/04/xmlenc#Content\">\
             <EncryptionMethod Algorithm=\"http://www.w3.org/2009/xmlenc11#aes128-gcm\"/>\
             <ds:KeyInfo xmlns:ds=\"http://www.w3.org/2000/09/xmldsig#\"><ds:KeyName>{}</ds:KeyName></ds:KeyInfo>\
             <CipherData><CipherValue>{}</CipherValue></CipherData></EncryptedData>",
            self.name(),
            BASE64_STANDARD.encode([&iv[..], &sealed].concat())
        ))
    }

    fn encrypted_uri(&self, uri: &str) -> Option<String> {
        let (iv, sealed) = self.seal(uri)?;
        let [iv, sealed] = [&iv[..], &sealed].map(|octets| BASE64_STANDARD.encode(octets));
        Some(format!("sip:{sealed};iv={iv};key-id={};alg=128-aes-gcm{URI_DOMAIN}", self.name()))
    }
}

/// `None` for a body that is not XML.
pub fn encrypt(body: &[u8], key: &XmlKey) -> Option<Vec<u8>> {
    let (document, mut edits) = (parse(body)?, Vec::new());
    for element in document.descendants().filter(Node::is_element) {
        let (name, children) = (element.tag_name().name(), element.first_child().zip(element.last_child()));
        if let Some((first, last)) = children.filter(|_| ELEMENTS.split(' ').any(|listed| listed == name)) {
            let content = first.range().start..last.range().end;
            edits.extend(retyped(element, "Encrypted"));
            edits.push((content.clone(), key.encrypted_data(&document.input_text()[content])?));
        }
        for attribute in element.attributes().filter(|it| ATTRIBUTES.contains(&(name, it.name()))) {
            // A resource list may also name a document.
            if attribute.value().contains('@') && !attribute.value().starts_with("org.3gpp.") {
                edits.push((attribute.range_value(), key.encrypted_uri(attribute.value())?));
            }
        }
    }
    edited(&document, edits)
}

pub fn is_encrypted(body: &[u8]) -> bool {
    ["EncryptedData", URI_DOMAIN].iter().any(|mark| memmem::find(body, mark.as_bytes()).is_some())
}

fn open(keys: &[XmlKey], name: Option<&str>, iv: &[u8], sealed: &[u8]) -> Option<String> {
    let mut named_keys = keys.iter().filter(|key| key.goes_by(name));
    String::from_utf8(named_keys.find_map(|key| key.cipher().decrypt(iv.try_into().ok()?, sealed).ok())?).ok()
}

fn open_uri(keys: &[XmlKey], user: &str) -> Option<String> {
    let user = percent_encoding::percent_decode_str(user.strip_prefix("sip:")?).decode_utf8().ok()?;
    let parameter = |name: &str| user.split(';').find_map(|item| item.strip_prefix(name));
    open(keys, parameter("key-id="), &from_base64(parameter("iv=")?)?, &from_base64(user.split(';').next()?)?)
}

/// `None` unless all that is encrypted opens.
pub fn decrypt(body: &[u8], keys: &[XmlKey]) -> Option<Vec<u8>> {
    let (document, mut edits) = (parse(body)?, Vec::new());
    for data in named(document.root(), "EncryptedData") {
        let octets = from_base64(text_of(data, "CipherValue")?)?;
        let (iv, sealed) = octets.split_at_checked(12)?;
        edits.extend(retyped(data.parent_element()?, "Normal"));
        edits.push((data.range(), open(keys, text_of(data, "KeyName"), iv, sealed)?));
    }
    for attribute in document.descendants().flat_map(|node| node.attributes()) {
        if let Some(user) = attribute.value().strip_suffix(URI_DOMAIN) {
            edits.push((attribute.range_value(), escape(&open_uri(keys, user)?).replace('\'', "&apos;")));
        }
    }
    edited(&document, edits)
}
