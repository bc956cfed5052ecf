//! What we make is judged by wolfSSL, xmlsec1 and xmllint, and we open what they make.

use std::path::Path;
use std::process::Command;

use super::wolfssl::WolfSsl;
use super::*;
use crate::keys::exchange::{self, Draft};
use crate::keys::mikey::Message;
use crate::keys::xml::{self, XmlKey};
use crate::keys::{Certificate, IdentityForm, Material, Purpose, derivation};

fn judge_of(domain: &Domain) -> WolfSsl {
    WolfSsl::new(&domain.certificate.encryption.to_octets(), &domain.certificate.authentication.to_octets())
}

#[test]
fn wolfssl_opens_and_verifies_our_message_and_we_its() {
    let (ours, theirs, material) =
        (domain("iwf.example.org"), domain("mc.example.org"), Material::random(Purpose::Pck));
    let (initiator, responder) = ((CAB.into(), ours.clone()), (ANN.into(), theirs.certificate.clone()));
    let draft = Draft { material: material.clone(), parameters: None, initiator, responder, time: now() };
    let message = Message::read(&draft.make().unwrap()).unwrap();
    let [cab, ann] = [(&ours, CAB), (&theirs, ANN)].map(|(domain, uri)| domain.certificate.uids(uri, now())[0]);

    let (signed, signature) = message.signed_part().unwrap();
    assert!(judge_of(&ours).verifies(signed, &cab.0, signature));
    assert!(!judge_of(&ours).verifies(&signed[1..], &cab.0, signature));
    let rsk = theirs.receiver_key(ann, IdentityForm::Raw).unwrap().to_octets();
    assert_eq!(judge_of(&theirs).open(&message.encapsulated, &ann.0, &rsk).as_ref(), Some(material.key.expose()));

    let signed = Message { encapsulated: judge_of(&theirs).encapsulate([7; 16], &ann.0), ..message }.to_be_signed();
    let pair = ours.signing_key(CAB, now(), IdentityForm::Raw).unwrap().to_octets();
    let message = Message::read(&[signed.clone(), judge_of(&ours).sign(&signed, &cab.0, &pair)].concat()).unwrap();
    let opened = exchange::open(&message, std::slice::from_ref(&ours.certificate), &[theirs], now()).unwrap();
    assert_eq!(opened.material.key.expose(), &[7; 16]);
}

/// Runs in `folder`, which is given `files` first. `None` if it fails.
fn run(folder: &Path, files: &[(&str, &[u8])], command: &str) -> Option<String> {
    files.iter().for_each(|(name, content)| std::fs::write(folder.join(name), content).unwrap());
    let mut words = command.split(' ');
    let output = Command::new(words.next().unwrap()).args(words).current_dir(folder).output().unwrap();
    output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
}

const BODY: &str = "<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"><mcptt-Params><mcptt-request-uri type=\"Normal\">\
    <mcpttURI>sip:jörg&amp;co@mc.example.org</mcpttURI></mcptt-request-uri></mcptt-Params></mcpttinfo>";

fn xml_key(folder: &Path) -> [XmlKey; 1] {
    let spk = Material { id: 0x3000_0001, ..Material::random(Purpose::Spk) };
    let keys = derivation::xml_keys(&spk.key, spk.id, CAB);
    ["aes", "hmac"].iter().zip(keys).for_each(|(name, key)| std::fs::write(folder.join(name), key.expose()).unwrap());
    [XmlKey::new(&spk, CAB)]
}

#[test]
fn xmlsec1_decrypts_our_elements_and_we_its() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, keys) = (folder.path(), xml_key(folder.path()));
    let ours = String::from_utf8(xml::encrypt(BODY.as_bytes(), &keys[0]).unwrap()).unwrap();
    assert!(!ours.contains("mc.example.org") && ours.contains("type=\"Encrypted\""));
    let opened = run(folder, &[("ours", ours.as_bytes())], "xmlsec1 decrypt --aeskey:MAAAAQ== aes ours").unwrap();
    assert!(opened.contains("rg&amp;co@mc.example.org</mcpttURI></mcptt-request-uri>"), "{opened}");

    let [start, value, end] =
        ["<EncryptedData", "<CipherValue>", "</CipherValue>"].map(|mark| ours.find(mark).unwrap());
    let template =
        [&ours[start..value], "<CipherValue>", &ours[end..ours.find("</mcptt-request-uri>").unwrap()]].concat();
    let command = "xmlsec1 encrypt --aeskey:MAAAAQ== aes --xml-data body --node-name urn:3gpp:ns:mcpttInfo:1.0:mcptt-request-uri template";
    let theirs = run(folder, &[("body", BODY.as_bytes()), ("template", template.as_bytes())], command).unwrap();
    let opened = String::from_utf8(xml::decrypt(theirs.as_bytes(), &keys).unwrap()).unwrap();
    assert!(xml::is_encrypted(theirs.as_bytes()) && opened.contains("rg&amp;co@mc.example.org</mcpttURI>"), "{opened}");
}

#[test]
fn xmlsec1_verifies_our_signatures_and_we_its_in_both_canonical_forms() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, keys, bodies) = (folder.path(), xml_key(folder.path()), [("info@iwf", BODY.as_bytes())]);
    let (ours, options) = (xml::sign(&bodies, &keys[0]), "--hmackey:MAAAAQ== hmac --url-map:cid:info@iwf body");
    let verify = |body: &str| {
        run(folder, &[("ours", &ours), ("body", body.as_bytes())], &format!("xmlsec1 verify {options} ours"))
    };
    assert!(verify(&BODY.replace("co@", "ca@")).is_none() && verify(BODY).is_some());

    for method in ["TR/2001/REC-xml-c14n-20010315", "2001/10/xml-exc-c14n#"] {
        let template = format!(
            "<signatures xmlns='urn:3gpp:ns:mcpttSignedDoc:1.0' xmlns:z='urn:unused' xmlns:a='http://www.w3.org/2000/09/xmldsig#'>\n\
             <a:Signature>\n <a:SignedInfo Id='a &amp; \"b\"'>\n  <!-- no part of it -->\
             <a:CanonicalizationMethod Algorithm='http://www.w3.org/{method}' />\n\
             <a:SignatureMethod Algorithm='http://www.w3.org/2001/04/xmldsig-more#hmac-sha256'/>\
             <Reference xmlns='http://www.w3.org/2000/09/xmldsig#' URI='cid:info@iwf' Id='r'>\
             <DigestMethod Algorithm='http://www.w3.org/2001/04/xmlenc#sha256'/><DigestValue/></Reference></a:SignedInfo>\
             <a:SignatureValue/><a:KeyInfo><a:KeyName>MAAAAQ==</a:KeyName></a:KeyInfo></a:Signature></signatures>"
        );
        let theirs =
            run(folder, &[("template", template.as_bytes())], &format!("xmlsec1 sign {options} template")).unwrap();
        let covered = xml::verify(theirs.as_bytes(), &keys).expect(method);
        assert!(covered.are(&bodies) && !covered.are(&[]) && !covered.are(&[("info@iwf", b"<other/>")]));
        assert!(xml::verify(theirs.replace("Id=\"r\"", "Id=\"s\"").as_bytes(), &keys).is_none());
    }
}

#[test]
#[ignore = "needs the reference folder"]
fn our_certificate_is_valid_against_the_schema() {
    let schema = std::fs::read_to_string(crate::testing::reference("vectors/security/kms-interface.xsd")).unwrap();
    // The schemas that it imports are not to be had, and a certificate uses none of them.
    let part = |from: &str, to: &str| &schema[schema.find(from).unwrap()..schema.find(to).unwrap()];
    let certificate = part(
        "<xsd:element name=\"KmsCertificate\" type=\"KmsCertificateType\" />\n    <xsd:complexType",
        "<xsd:element name=\"SignedKmsCertificate\" type=\"SignedKmsCertificateType\" />\n    <xsd:complexType",
    );
    let schema = [part("<xsd:schema", "<xsd:import"), certificate, "</xsd:schema>"].concat();
    let (folder, ours) = (tempfile::tempdir().unwrap(), domain("iwf.example.org").certificate.to_xml());
    let check = |xml: &str| {
        run(folder.path(), &[("xsd", schema.as_bytes()), ("xml", xml.as_bytes())], "xmllint --noout --schema xsd xml")
    };
    assert!(check(&ours).is_some() && check(&ours.replace("UserIdFormat", "Other")).is_none());
    assert_eq!(Certificate::read_all(&ours).unwrap()[0].to_xml(), ours);
}
