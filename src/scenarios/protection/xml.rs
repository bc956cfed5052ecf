//! XML under the SPK.

use super::server::*;
use crate::keys::xml::{self, XmlKey};
use crate::scenarios::prelude::*;
use crate::sip::{Content, Headers};

const SIGNED: &str = "application/vnd.3gpp.mcptt-signed+xml";
const XML_ONLY: &str = "policy = 'off'";

impl Msg {
    fn encrypted(mut self, key: &XmlKey) -> Self {
        let bodies = self.parts.iter_mut().filter(|(headers, _)| headers.ends_with("xml"));
        bodies.for_each(|(_, data)| *data = xml::encrypt(data, key).unwrap());
        self
    }

    fn signed(mut self, key: &XmlKey) -> Self {
        let mut bodies = Vec::new();
        for ((headers, data), id) in
            self.parts.iter_mut().filter(|(headers, _)| headers.ends_with("xml")).zip(["a", "b"])
        {
            *headers += &format!("\r\nContent-ID: <{id}>");
            bodies.push((id, &data[..]));
        }
        let signatures = xml::sign(&bodies, key);
        self.part(SIGNED, signatures)
    }

    /// Of a message from the gateway, whose every XML body must be signed.
    #[track_caller]
    fn opened(&self, server: &Server) -> Self {
        let keys = [XmlKey::new(&server.spk, self.header("P-Asserted-Identity").trim_matches(['<', '>']))];
        let content =
            Content::read(&Headers::default().with("Content-Type", self.header("Content-Type")), self.body.as_bytes())
                .unwrap();
        let bodies = content.parts.iter().filter(|part| part.media_type.ends_with("xml") && part.media_type != SIGNED);
        let bodies: Vec<(&str, &[u8])> = bodies.map(|part| (part.id.as_deref().unwrap(), &part.data[..])).collect();
        assert!(xml::verify(content.part(SIGNED).unwrap(), &keys).unwrap().are(&bodies));
        let body =
            bodies.iter().map(|(_, data)| String::from_utf8(xml::decrypt(data, &keys).unwrap()).unwrap()).collect();
        Self { body, ..self.clone() }
    }
}

fn servers_key(server: &Server) -> XmlKey {
    XmlKey::new(&server.spk, "sip:private-ctrl@mc.example.org")
}

#[test]
fn a_call_crosses_each_way_with_no_name_flag_or_position_in_the_clear() {
    let server = Server::new();
    let (key, mut world) = (servers_key(&server), server.world(XML_ONLY, &[]));
    let invite = world.place(&gsmr_invite("81230018", "81110002").emergency().uui(&format!("00{POSITION}")));
    assert!(
        ["cab18", "bob@", "threebytes", "mcpttBoolean"].iter().all(|it| !invite.body.contains(it)),
        "{}",
        invite.body
    );
    let plain = invite.opened(&server);
    assert_eq!((plain.target(), plain.xml("emergency-ind")), (BOB, Some("true")));
    assert!(plain.body.contains("<threebytes>"));

    let answer = invite.answer().part(LOCATION, LOCATION_XML);
    world.send(&answer);
    assert_eq!(world.metric("sip_rejected_total{side=\"mcptt\",reason=\"xml_protection\"}"), 1.0);
    world.expect_silence(Gsmr);
    assert!(world.complete(&invite, &answer.encrypted(&key).signed(&key)).answer.uui_data().contains("060E"));

    let onward = world.place(&mcptt_invite(ANN, DRIVER).encrypted(&key).signed(&key));
    assert!(onward.uri().contains("21234501"));
    world.send(&onward.answer().asserting("81230017"));
    assert_eq!(world.pick(Mcptt, "200").opened(&server).xml("mcptt-called-party-id"), Some(CAB_17));
}

#[test]
fn the_uris_in_a_list_and_in_an_affiliation_are_encrypted_too() {
    let server = Server::new();
    let mut world = server.world(XML_ONLY, &[]);
    let asking = world.place(&gsmr_invite("81230017", "71234501"));
    assert!(!asking.body.contains("signaller") && asking.opened(&server).listed() == [SIGNALLER]);
    world.group(THEIRS, json!({"home": "mcptt", "number": THEIR_ADDRESS}));
    world.run(0);
    let publish = world.pick(Mcptt, "PUBLISH");
    assert!(!publish.body.contains("yard") && publish.opened(&server).attribute("entity") == Some(THEIRS));
}

#[test]
fn what_is_not_intact_is_refused_with_139_and_what_does_not_open_with_140() {
    let server = Server::new();
    let (key, other, mut world) = (servers_key(&server), servers_key(&Server::new()), server.world(XML_ONLY, &[]));
    let invite = || invite_from(Mcptt).emergency();
    let with_position = || invite().part(LOCATION, LOCATION_XML).signed(&key);
    for (request, warning) in [
        (invite(), 139),
        (invite().encrypted(&key), 139),
        (invite().signed(&other), 139),
        (invite().signed(&key).replace("cab17", "cab18"), 139),
        (invite().signed(&key).part(LOCATION, LOCATION_XML), 139),
        (with_position().without_part(LOCATION), 139),
        (invite().replace(INFO, "text/plain"), 139),
        (invite().encrypted(&other).signed(&key), 140),
    ] {
        assert_eq!(world.refused(&request, 403).warning(), Some(warning));
    }
    let mut call = world.connect(&with_position());
    world.send(&call.caller.request("BYE").part(LOCATION, LOCATION_XML));
    assert_eq!((world.expect(Mcptt, "403 BYE").warning(), world.switch.active_calls()), (Some(139), 1));
}

#[test]
fn a_signature_that_would_be_slow_to_check_is_not_checked() {
    let (key, body) = (servers_key(&Server::new()), [("a", &b"<a/>"[..])]);
    let signed = String::from_utf8(xml::sign(&body, &key)).unwrap();
    let declared: String = (0..2000).map(|nth| format!(" xmlns:n{nth}='u'")).collect();
    let prefixes =
        format!("<InclusiveNamespaces PrefixList='{}'/>{}<SignatureMethod", "p ".repeat(15_000), "<a/>".repeat(900));
    let costly =
        signed.replace("TR/2001/REC-xml-c14n-20010315", "2001/10/xml-exc-c14n#").replace("<SignatureMethod", &prefixes);
    assert!(xml::verify(costly.replace("<signatures", &format!("<signatures{declared}")).as_bytes(), &[key]).is_none());
}

#[test]
fn an_emergency_that_may_be_in_the_clear_may_be_unsigned_but_not_forged() {
    let server = Server::new();
    let mut world = server.world("policy = 'required', emergency_in_the_clear = true", &[]);
    world.refused(&invite_from(Mcptt), 403);
    world.refused(&invite_from(Mcptt).emergency().signed(&servers_key(&Server::new())), 403);
    world.place(&invite_from(Mcptt).emergency());
    for (invite, crosses) in [(invite_from(Gsmr).emergency(), true), (invite_from(Gsmr), false)] {
        let onward = world.place(&invite);
        world.send(&onward.answer().savp().part(INFO, info("")));
        assert_eq!([world.drain(Gsmr).len(), world.drain(Mcptt).len()], [usize::from(crosses); 2]);
    }
}

#[test]
fn under_overload_an_emergency_is_known_though_its_flag_and_its_group_are_encrypted() {
    let server = Server::new();
    let (key, mut world) = (servers_key(&server), server.world(XML_ONLY, &[]));
    world.group(OURS, json!({"home": "gsmr", "number": REC, "members": [ANN]}));
    let ordinary = invite_from(Mcptt).stating(&flag("emergency-ind", false));
    for (invite, is_emergency) in
        [(ordinary, false), (invite_from(Mcptt).emergency(), true), (member_invite(ANN, OURS, 0), true)]
    {
        let invite = invite.encrypted(&key).signed(&key);
        world.switch.sort_message(Mcptt, invite.hop, invite.bytes());
        assert_eq!(world.switch.is_emergency_waiting(), is_emergency);
        world.switch.take_waiting_call();
    }
}
