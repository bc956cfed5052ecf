//! The XML bodies between us and a server that shares an SPK with us (TS 24.379 6.6). They are encrypted and then
//! signed.

use std::sync::Arc;

use memchr::memmem;
use serde::Deserialize;

use super::protection::SIGNATURE_MEDIA_TYPE;
use super::warning::{CANNOT_DECRYPT, NOT_INTACT};
use crate::clock::Instant;
use crate::keys::xml::{self, XmlKey};
use crate::leg::protection::ProtectionPolicy;
use crate::sip::{BodyProtection, Content, Part};

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum XmlForm {
    #[default]
    Clear,
    Encrypted,
    Signed,
    EncryptedAndSigned,
}

impl XmlForm {
    pub fn label(self) -> &'static str {
        ["clear", "encrypted", "signed", "encrypted-and-signed"][self as usize]
    }

    pub fn is_signed(self) -> bool {
        matches!(self, Self::Signed | Self::EncryptedAndSigned)
    }
}

pub struct XmlProtection {
    /// Of what we send. If that is signed, what we receive must be.
    pub form: XmlForm,
    /// What goes into our keys, if not the PSI that a message asserts; and if it asserts none.
    pub our_identity: Option<String>,
    pub our_psi: String,
    /// What may have gone into the server's.
    pub their_identities: Vec<String>,
    pub policy: Arc<ProtectionPolicy>,
}

/// An emergency is read from whatever looks like mcptt-info, so that counts too.
fn is_xml(part: &Part) -> bool {
    let has = |text: &str| memmem::find(&part.data, text.as_bytes()).is_some();
    part.media_type != SIGNATURE_MEDIA_TYPE && (part.media_type.ends_with("xml") || (has("</") && has("mcptt-")))
}

fn named_bodies(content: &Content) -> Vec<(&str, &[u8])> {
    let bodies = content.parts.iter().filter(|part| is_xml(part));
    bodies.map(|part| (part.id.as_deref().unwrap_or_default(), &part.data[..])).collect()
}

impl XmlProtection {
    fn their_keys(&self) -> Vec<XmlKey> {
        let keys = self.policy.with_partner(|partner| {
            let spks = partner.spks.iter().map(|spk| &spk.material);
            Some(spks.flat_map(|spk| self.their_identities.iter().map(|identity| XmlKey::new(spk, identity))).collect())
        });
        keys.unwrap_or_default()
    }
}

/// False if something does not open.
fn decrypt(content: &mut Content, keys: &[XmlKey]) -> bool {
    let mut encrypted = content.parts.iter_mut().filter(|part| is_xml(part) && xml::is_encrypted(&part.data));
    encrypted.all(|part| xml::decrypt(&part.data, keys).map(|plain| part.data = plain).is_some())
}

fn is_encrypted(content: &Content) -> bool {
    content.parts.iter().any(|part| is_xml(part) && xml::is_encrypted(&part.data))
}

impl BodyProtection for XmlProtection {
    fn protect(&self, content: &mut Content, now: Instant) {
        // MCData has keys of its own.
        let is_mcdata = content.parts.iter().any(|part| part.media_type.contains(".mcdata-"));
        if self.form == XmlForm::Clear || is_mcdata || !content.parts.iter().any(is_xml) {
            return;
        }
        let asserted = content.headers.uri("P-Asserted-Identity");
        let identity = self.our_identity.as_deref().or(asserted).unwrap_or(&self.our_psi);
        // XML has no index that could run out, so an SPK that is past its time is better than none.
        let key = self.policy.with_partner(|partner| {
            let spk = partner.spk(now.time_of_day()).or(partner.spks.iter().max_by_key(|spk| spk.valid_from))?;
            Some(XmlKey::new(&spk.material, identity))
        });
        let Some(key) = key else { return content.parts.retain(|part| !is_xml(part)) };
        for (nth, part) in content.parts.iter_mut().filter(|part| is_xml(part)).enumerate() {
            if self.form != XmlForm::Signed {
                part.data = xml::encrypt(&part.data, &key).unwrap_or_default();
            }
            part.id = self.form.is_signed().then(|| format!("{nth}.{:016x}@railbridge", rand::random::<u64>()));
        }
        if self.form.is_signed() {
            content.parts.push(Part::new(SIGNATURE_MEDIA_TYPE, xml::sign(&named_bodies(content), &key)));
        }
    }

    fn open(&self, content: Option<Content>, is_urgent: bool) -> Result<Option<Content>, &'static str> {
        let must_be_signed = self.form.is_signed() && !(is_urgent && self.policy.emergency_in_the_clear);
        let Some(mut content) = content else { return if must_be_signed { Err(NOT_INTACT) } else { Ok(None) } };
        let signatures = content.part(SIGNATURE_MEDIA_TYPE);
        if signatures.is_none() && must_be_signed && content.parts.iter().any(is_xml) {
            return Err(NOT_INTACT);
        }
        if signatures.is_none() && !is_encrypted(&content) {
            return Ok(must_be_signed.then_some(content));
        }
        let keys = self.their_keys();
        let is_intact = |signatures| xml::verify(signatures, &keys).is_some_and(|it| it.are(&named_bodies(&content)));
        signatures.is_none_or(is_intact).then_some(()).ok_or(NOT_INTACT)?;
        content.parts.retain(|part| part.media_type != SIGNATURE_MEDIA_TYPE);
        decrypt(&mut content, &keys).then_some(Some(content)).ok_or(CANNOT_DECRYPT)
    }

    fn peek(&self, content: &mut Content) -> bool {
        is_encrypted(content) && decrypt(content, &self.their_keys())
    }
}
