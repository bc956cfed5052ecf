//! What a peer or a file can give to the code for keys. Nothing but the sound inputs may be taken for genuine.

use std::sync::{Arc, LazyLock};

use jiff::Timestamp;

use crate::keys::mikey::{self, KeyParameters, Message};
use crate::keys::xml::{self, XmlKey};
use crate::keys::{Certificate, Domain, KeySet, MasterSecrets, Material, Purpose, Secret, Spk, exchange};
use crate::mcptt::gktp;
use crate::media::srtp::{Master, Suite};
use crate::scenarios::prelude::*;

const TIME: Timestamp = Timestamp::constant(1_800_000_000, 0);
const RTP: &[u8] = b"\x90\x08\x00\x01\x00\x00\x00\xA0\x00\x00\x00\x07\xBE\xDE\x00\x01\x10\x01\x00\x00speech";
const RTCP: &[u8] = b"\x80\xCC\x00\x02\x00\x00\x00\x07MCPT";

static DOMAIN: LazyLock<Arc<Domain>> =
    LazyLock::new(|| Domain::own(MasterSecrets::random(), "kms", 86_400, "example.org").into());

fn material() -> Material {
    Material { key: Secret::new([1; 16]), id: 0x1000_0001, rand: vec![2; 16] }
}

/// MIKEY, in octets and as text.
pub fn i_message(bytes: &[u8]) {
    let _ = (mikey::from_text(&String::from_utf8_lossy(bytes)), KeyParameters::open(bytes, &material().key, 1));
    let Ok(message) = Message::read(bytes) else { return };
    let _ = Purpose::name_of(message.csb_id);
    if let Ok(opened) =
        exchange::open(&message, std::slice::from_ref(&DOMAIN.certificate), std::slice::from_ref(&DOMAIN), TIME)
    {
        assert!(opened.material.key == material().key && opened.initiator.is(ANN) && opened.responder.is(BOB));
    }
}

pub fn i_message_seeds() -> Vec<Vec<u8>> {
    let stated = KeyParameters { is_revoked: false, activation: Some(TIME), expiry: None, groups: vec![OURS.into()] };
    let make = |parameters| {
        let (initiator, responder) = ((ANN.into(), DOMAIN.clone()), (BOB.into(), DOMAIN.certificate.clone()));
        exchange::Draft { material: material(), parameters, initiator, responder, time: TIME }.make().unwrap()
    };
    vec![make(None), make(Some(stated)), hex::encode(make(None)).into()]
}

fn masters() -> [Master; 3] {
    Suite::ALL.map(|suite| Master::new(suite, &[3; 30], vec![0, 0, 0, 9]))
}

pub fn srtp(bytes: &[u8]) {
    for master in masters() {
        let (rtp, rtcp) = (master.for_rtp(), master.for_rtcp());
        assert!(rtp.open_rtp(bytes, 1).is_none_or(|opened| opened == RTP), "a forged packet opens");
        assert!(rtcp.open_rtcp(bytes).is_none_or(|(opened, _)| opened == RTCP), "a forged report opens");
        assert!(rtp.protect_rtp(bytes.into(), 1).is_none_or(|sent| rtp.open_rtp(&sent, 1).as_deref() == Some(bytes)));
    }
}

pub fn srtp_seeds() -> Vec<Vec<u8>> {
    let both = |key: Master| [key.for_rtp().protect_rtp(RTP.into(), 1), key.for_rtcp().protect_rtcp(RTCP.into(), 1)];
    masters().into_iter().flat_map(both).flatten().collect()
}

/// Encrypted and signed XML, GKTPs, and the files of keys.
pub fn key_documents(bytes: &[u8]) {
    let keys = [XmlKey::new(&material(), ANN)];
    let _ = (xml::decrypt(bytes, &keys), xml::encrypt(bytes, &keys[0]), gktp::read(bytes));
    assert!(xml::verify(bytes, &keys).is_none_or(|covered| !covered.are(&[("a", b"<forged/>")])));
    let text = String::from_utf8_lossy(bytes);
    let _ = (KeySet::read_all(&text), MasterSecrets::read(&text), Spk::read(&text).map(|spk| spk.valid_to()));
    for certificate in Certificate::read_all(&text).unwrap_or_default() {
        let _ = (certificate.fault(TIME), certificate.uids(ANN, TIME), certificate.may_serve(ANN));
    }
}

pub fn key_document_seeds() -> Vec<Vec<u8>> {
    let (key, body) = (XmlKey::new(&material(), ANN), info(&about(OURS, ANN)));
    let gktp = "<xcap-diff><element sel='byGroupID/sip%3Aa%40b/~~/x'><GMK-GKTPs><GKTP>011A</GKTP></GMK-GKTPs></element></xcap-diff>";
    let texts = [DOMAIN.certificate.to_xml(), Spk::random(TIME, vec!["a".into()]).to_text(), gktp.into()];
    let protected = [xml::encrypt(body.as_bytes(), &key).unwrap(), xml::sign(&[("a", body.as_bytes())], &key)];
    texts.map(Vec::from).into_iter().chain(protected).collect()
}
