//! The RFCs' examples, and what three vendors have published.

use serde_json::Value;

use super::*;
use crate::keys::derivation::{self, Uid};
use crate::keys::mikey::{self, KeyParameters, Message};
use crate::keys::secret::Key;
use crate::keys::xml::{self, XmlKey};
use crate::keys::{Certificate, IdentityForm, KeySet, Material, Stream, eccsi, exchange, sakke, salted_id};
use crate::testing::{octets, vectors};

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn key(value: &Value) -> Key {
    Key::from_hex(text(value)).unwrap()
}

fn id(value: &Value) -> u32 {
    u32::from_str_radix(text(value), 16).unwrap()
}

fn each(value: &Value) -> &Vec<Value> {
    value.as_array().filter(|all| !all.is_empty()).unwrap()
}

#[track_caller]
fn assert_srtp_master(material: &Material, case: &Value) {
    let stream = [Stream::FromCaller, Stream::FromCallee, Stream::Group, Stream::Control].into_iter();
    let stream = stream.into_iter().find(|it| *it as u64 == case["cs_id"]).unwrap();
    let expected = [octets(&case["master_key"]), octets(&case["master_salt"])].concat();
    assert_eq!(material.srtp_master(stream, material.id).expose()[..], expected);
}

#[test]
#[ignore = "needs the reference folder"]
fn sakke_gives_the_example_of_rfc_6508_and_keeps_leading_zeros() {
    let all = vectors("security/sakke-eccsi.json");
    let (example, master) =
        (&all["rfc6508_appendix_a"], sakke::MasterKey::new(&octets(&all["rfc6508_appendix_a"]["z"])));
    let public = master.public_key().unwrap();
    assert_eq!(public.to_octets(), octets(&example["Z"]));
    for case in each(&all["computed_leading_zero_cases"]["cases"]).iter().chain([example]) {
        let (identity, ssv, mut encapsulated) = (octets(&case["b"]), key(&case["ssv"]), octets(&case["encapsulated"]));
        let rsk = master.receiver_key(&identity).unwrap();
        assert_eq!(rsk.to_octets(), octets(&case["rsk"]));
        assert!(public.has_issued(&rsk, &identity) && !public.has_issued(&rsk, &identity[2..]));
        assert_eq!(public.encapsulate(&ssv, &identity).unwrap(), encapsulated);
        assert!(public.open(&encapsulated, &identity, &rsk) == Some(ssv));
        encapsulated[272] ^= 1;
        assert!(public.open(&encapsulated, &identity, &rsk).is_none());
    }
}

#[test]
#[ignore = "needs the reference folder"]
fn eccsi_gives_the_example_of_rfc_6507() {
    let example = &vectors("security/sakke-eccsi.json")["rfc6507_appendix_a"];
    let [identity, message, ssk, pvt] = ["id", "message", "ssk", "pvt"].map(|name| octets(&example[name]));
    let fixed =
        |name: &str| *crate::keys::Secret::from_hex(&format!("{:0>64}", text(&example[name]))).unwrap().expose();
    let master = eccsi::MasterKey::new(&octets(&example["ksak"])).unwrap();
    let (public, signer) = (master.public_key(), master.signing_key(&identity, || fixed("v")));
    assert_eq!((public.to_octets(), signer.to_octets()), (octets(&example["kpak"]), [ssk.clone(), pvt.clone()]));
    assert!(public.signing_key(&identity, &ssk, &pvt).is_some() && public.signing_key(b"other", &ssk, &pvt).is_none());
    let signature = signer.sign(&message, || fixed("j"));
    assert_eq!(signature, octets(&example["signature"]));
    assert!(public.verifies(&identity, &message, signature[..].try_into().unwrap()));
    for zeroed in [0..32, 32..64, 0..64, 65..129] {
        let mut forged: [u8; 129] = signature[..].try_into().unwrap();
        forged[zeroed].fill(0);
        assert!(!public.verifies(&identity, &message, &forged));
    }
}

#[test]
#[ignore = "needs the reference folder"]
fn the_derivations_are_the_vendors() {
    let all = vectors("security/derivations.json");
    for case in each(&all["uid"]) {
        let period = ["period", "offset", "period_no"].map(|name| case[name].as_u64().unwrap());
        assert_eq!(Uid::new(text(&case["uri"]), text(&case["kms_uri"]), period).0[..], octets(&case["uid"]));
    }
    for case in each(&all["guk_id"]) {
        assert_eq!(salted_id(&key(&case["gmk"]), id(&case["gmk_id"]), text(&case["uri"])), id(&case["guk_id"]));
    }
    for case in each(&all["srtp_master"]) {
        assert_srtp_master(
            &Material { key: key(&case["key"]), id: id(&case["csb_id"]), rand: octets(&case["rand"]) },
            case,
        );
    }
    for case in each(&all["dpck"]) {
        assert!(derivation::dpck(&key(&case["key"]), id(&case["key_id"])) == key(&case["dpck"]));
    }
}

#[test]
#[ignore = "needs the reference folder"]
fn the_messages_of_three_vendors_verify_and_open() {
    let all = vectors("security/mikey.json");
    for case in each(&all["messages"]) {
        let (kms, expected) = (&all["kms"][text(&case["kms"])], &case["expect"]);
        let certificate = Arc::new(Certificate {
            kms_uri: text(&kms["uri"]).into(),
            period: kms["period"].as_u64().unwrap(),
            encryption: sakke::PublicKey::read(&octets(&kms["Z"])).unwrap(),
            authentication: eccsi::PublicKey::read(&octets(&kms["kpak"])).unwrap(),
            ..MasterSecrets::random().certificate("", 1, "")
        });
        let message = Message::read(&mikey::from_text(text(&case["i_message"])).unwrap()).unwrap();
        assert_eq!(serde_json::json!(message.payloads), expected["payloads"]);
        let verified = exchange::verify(&message, std::slice::from_ref(&certificate), now()).unwrap();
        assert_eq!(verified.covers_header, case["signature_covers"] == "with_sign_header");
        assert_eq!(verified.initiator.form == IdentityForm::Raw, case["signer_id"] == "raw");

        let rsk = sakke::ReceiverKey::read(&octets(&case["responder_rsk"])).unwrap();
        let opened = exchange::open_with(&message, &verified, &certificate, |_, _| vec![rsk.clone()]).unwrap();
        let [initiator, responder] = ["initiator", "responder"].map(|name| text(&case[name]));
        assert!(opened.initiator.is(initiator) && opened.responder.is(responder) && !opened.responder.is(initiator));
        assert!(
            opened.material
                == Material {
                    key: key(&expected["key"]),
                    id: id(&expected["csb_id"]),
                    rand: octets(&expected["rand"])
                }
        );
        each(&expected["srtp"]).iter().for_each(|srtp| assert_srtp_master(&opened.material, srtp));
        if expected["key_parameters_plain"].is_string() {
            assert_eq!(opened.parameters, Ok(KeyParameters::read(&octets(&expected["key_parameters_plain"]))));
        }
        if expected["gmk_id"].is_string() {
            let (gmk, _) = crate::keys::group_keys::GroupKey::from_message(&opened, responder, true).unwrap();
            assert_eq!((gmk.material.id, gmk.is_revoked, gmk.expiry), (id(&expected["gmk_id"]), false, None));
        }
    }
}

#[test]
#[ignore = "needs the reference folder"]
fn the_key_set_of_a_kms_that_deviates_is_taken_as_it_is() {
    let read =
        |name: &str| std::fs::read_to_string(crate::testing::reference(&format!("vectors/security/{name}"))).unwrap();
    let issued =
        |keys: &str| Domain::issued(Certificate::read_all(&read("kms-init.xml"))?.remove(0), KeySet::read_all(keys)?);
    let (domain, then) = (issued(&read("kms-keyprov.xml")).unwrap(), "2021-05-17T13:25:16Z".parse().unwrap());
    assert!(domain.signing_key("alice@org.com", then, IdentityForm::Raw).is_some());
    assert_eq!((domain.users_without_keys(then), domain.users_without_keys(now())), (vec![], vec!["alice@org.com"]));
    let refusal = issued(&read("kms-keyprov.xml").replace("alice@", "eve@")).err();
    assert_eq!(refusal.unwrap(), "the key set of eve@org.com does not fit localhost:8080");
}

#[test]
#[ignore = "needs the reference folder"]
fn protected_xml_opens_and_verifies() {
    let all = vectors("security/xml.json");
    let spk = Material { key: key(&all["spk"]), id: id(&all["spk_id"]), rand: Vec::new() };
    let (keys, body) =
        ([XmlKey::new(&spk, "sip:other"), XmlKey::new(&spk, text(&all["p0_identity"]))], text(&all["element"]["body"]));
    let decrypted = |body: &str, keys| xml::decrypt(body.as_bytes(), keys).map(|it| String::from_utf8(it).unwrap());
    assert!(
        decrypted(body, &keys).unwrap().contains(&format!("type=\"Normal\">{}<", text(&all["element"]["plaintext"])))
    );
    assert_eq!(decrypted(body, &keys[..1]), None);
    for form in ["inclusive", "exclusive"] {
        let signatures = text(&all["signatures"][form]["body"]).as_bytes();
        assert!(xml::verify(signatures, &keys).unwrap().are(&[(text(&all["content_id"]), body.as_bytes())]));
        assert!(xml::verify(signatures, &keys[..1]).is_none());
    }
    let uri = text(&all["uri"]["encrypted"]);
    for uri in [uri.into(), uri.replace('/', "_").replace('+', "-").replace("==;", ";")] {
        assert_eq!(decrypted(&format!("<entry uri='{uri}'/>"), &keys).unwrap(), "<entry uri='sip:bob@mcptt.example'/>");
    }
}
