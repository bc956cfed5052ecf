//! The body that signs the other bodies of a message (TS 33.180 9.3.5, TS 24.379 F.6).

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use roxmltree::Node;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::canonical::{Method, canonical};
use super::{XmlKey, escape, from_base64, named, parse, text_of};
use crate::keys::secret::hmac;

const XMLDSIG: &str = "http://www.w3.org/2000/09/xmldsig#";
const INCLUSIVE: &str = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315";
const EXCLUSIVE: &str = "http://www.w3.org/2001/10/xml-exc-c14n#";
const HMAC_SHA256: &str = "http://www.w3.org/2001/04/xmldsig-more#hmac-sha256";
const SHA256: &str = "http://www.w3.org/2001/04/xmlenc#sha256";

/// The Content-IDs that good signatures name, each with the digest of its body.
pub struct Covered(Vec<(String, Vec<u8>)>);

impl Covered {
    /// Whether these are the very bodies that were signed: none is added, changed or taken away.
    pub fn are(&self, bodies: &[(&str, &[u8])]) -> bool {
        let digests: Vec<_> = bodies.iter().map(|(id, body)| (id.to_string(), Sha256::digest(body).to_vec())).collect();
        digests.iter().all(|it| self.0.contains(it)) && self.0.iter().all(|it| digests.contains(it))
    }
}

/// Each body comes with its Content-ID. `SignedInfo` is written in its canonical form, which is the same by both
/// methods.
pub fn sign(bodies: &[(&str, &[u8])], key: &XmlKey) -> Vec<u8> {
    let signature = |(id, body): &(&str, &[u8])| {
        let signed = format!(
            "<SignedInfo xmlns=\"{XMLDSIG}\"><CanonicalizationMethod Algorithm=\"{INCLUSIVE}\"></CanonicalizationMethod>\
             <SignatureMethod Algorithm=\"{HMAC_SHA256}\"></SignatureMethod><Reference URI=\"cid:{}\">\
             <DigestMethod Algorithm=\"{SHA256}\"></DigestMethod><DigestValue>{}</DigestValue></Reference></SignedInfo>",
            escape(id),
            BASE64_STANDARD.encode(Sha256::digest(body))
        );
        format!(
            "<Signature xmlns=\"{XMLDSIG}\">{signed}<SignatureValue>{}</SignatureValue>\
             <KeyInfo><KeyName>{}</KeyName></KeyInfo></Signature>",
            BASE64_STANDARD.encode(hmac(key.integrity.expose(), &[signed.as_bytes()])),
            key.name()
        )
    };
    let all: String = bodies.iter().map(signature).collect();
    format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<signatures xmlns=\"urn:3gpp:ns:mcpttSignedDoc:1.0\">{all}</signatures>").into()
}

fn algorithm<'a>(below: Node<'a, '_>, name: &'static str) -> Option<&'a str> {
    named(below, name).next()?.attribute("Algorithm")
}

/// Anyone can send one, and the work on its canonical form grows with the product of these sizes.
fn is_small(signed: Node<'_, '_>, prefixes: &str) -> bool {
    prefixes.len() <= 256
        && signed.descendants().nth(256).is_none()
        && signed.descendants().all(|it| it.namespaces().len() <= 16)
}

/// `None` unless every signature is good.
pub fn verify(signatures: &[u8], keys: &[XmlKey]) -> Option<Covered> {
    let (document, mut covered) = (parse(signatures)?, Vec::new());
    for signature in named(document.root(), "Signature") {
        let signed = named(signature, "SignedInfo").next()?;
        let prefixes = named(signed, "InclusiveNamespaces").next().and_then(|it| it.attribute("PrefixList"));
        is_small(signed, prefixes.unwrap_or_default()).then_some(())?;
        let method = match (algorithm(signed, "CanonicalizationMethod")?, algorithm(signed, "SignatureMethod")?) {
            (INCLUSIVE, HMAC_SHA256) => Method::Inclusive,
            (EXCLUSIVE, HMAC_SHA256) => Method::Exclusive(prefixes.unwrap_or_default()),
            _ => return None,
        };
        let (text, value) = (canonical(signed, &method), from_base64(text_of(signature, "SignatureValue")?)?);
        let has_signed = |key: &&XmlKey| hmac(key.integrity.expose(), &[text.as_bytes()])[..].ct_eq(&value).into();
        keys.iter().filter(|key| key.goes_by(text_of(signature, "KeyName"))).find(has_signed)?;
        for reference in named(signed, "Reference") {
            let id = percent_encoding::percent_decode_str(reference.attribute("URI")?.strip_prefix("cid:")?);
            algorithm(reference, "DigestMethod").filter(|method| *method == SHA256)?;
            covered.push((id.decode_utf8().ok()?.into(), from_base64(text_of(reference, "DigestValue")?)?));
        }
    }
    Some(Covered(covered))
}
