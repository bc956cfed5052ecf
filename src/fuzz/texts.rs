//! Text messages into the call core: each line of the input is an SMPP PDU, or a body for either side.

use crate::gsmr::sms::pdu::{self, Address, Pdu, Sms};
use crate::messaging::SmscInput;
use crate::scenarios::prelude::*;

const SEPARATOR: u8 = 0xFB;
const MCDATA: &str = "application/vnd.3gpp.mcdata-";

pub fn messages(bytes: &[u8]) {
    let connector = ["smsc = { address = 'a', system_id = 'a', password = 'a' }", "texts = 'cpim'"];
    let mut world = World::with(&[(NETWORK, connector[bytes.len() % 2])]);
    world.switch.handle_smsc(0, SmscInput::Connected);
    world.switch.handle_smsc(
        0,
        SmscInput::Pdu(Pdu { command: pdu::RESPONSE | 9, status: 0, sequence: 1, body: &[] }.to_octets()),
    );
    let info = format!(
        "<mcdatainfo><mcdata-request-uri>{CAB_17}</mcdata-request-uri><mcdata-calling-user-id>{ANN}</mcdata-calling-user-id></mcdatainfo>"
    );
    for (first, line) in
        bytes.split(|octet| *octet == SEPARATOR).take(16).filter_map(|line| Some((*line.first()?, line)))
    {
        let sds = |signalling: &[u8], payload: &[u8]| {
            let request = request(Mcptt, "MESSAGE", "sip:iwf-part@iwf.example.org", ANN)
                .part(&format!("{MCDATA}info+xml"), &*info);
            request.part(&format!("{MCDATA}signalling"), signalling).part(&format!("{MCDATA}payload"), payload)
        };
        match first {
            0 => world.switch.handle_smsc(0, SmscInput::Pdu(line.into())),
            1 | 5 => world.send(&sds(line, b"\x03\x01\x78\x00\x03\x01Hi")),
            3 => world.send(&sds(&[&[1; 38][..], &[0x83]].concat(), line)),
            _ => world.send(&request(Gsmr, "MESSAGE", "sip:81110001@a", "sip:81230017@a").part("message/cpim", line)),
        }
        world.run(u64::from(line[line.len() - 1]) * 10);
    }
    world.run(900_000);
    assert!(world.metric("texts_waiting") == 0.0 && world.checkpoints.is_empty(), "a text is left");
}

pub fn seeds() -> Vec<Vec<u8>> {
    let address = |text: &str| Address { ton: 0, npi: 1, text: text.into() };
    let deliver = |esm_class, data: &[u8]| {
        let sms = Sms {
            source: address("81230017"),
            destination: address("81110001"),
            esm_class,
            data: data.into(),
            ..Sms::default()
        };
        Pdu { command: pdu::DELIVER_SM, status: 0, sequence: 1, body: &sms.to_body().unwrap() }.to_octets()
    };
    let accepted = Pdu { command: pdu::RESPONSE | pdu::SUBMIT_SM, status: 0, sequence: 2, body: b"1a\0" }.to_octets();
    let cpim = "NS: imdn <urn:ietf:params:imdn>\r\nimdn.Message-ID: a\r\nimdn.Disposition-Notification: negative-delivery\r\n\r\n";
    let scripts = [
        vec![deliver(0x40, b"\x05\x00\x03\x07\x02\x01a\x1B"), deliver(0x40, b"\x05\x00\x03\x07\x02\x02\x65")],
        vec![
            b"\x03\x02\x78\x00\x04\x0A\x00\x6Aa\x78\x00\x02\x05\x00".into(),
            accepted,
            deliver(4, b"id:26 stat:DELIVRD"),
        ],
        vec![[&[1; 38][..], b"\x81\x7E\x00\x01a"].concat(), [&[5, 2][..], &[1; 37]].concat()],
        vec![format!("{cpim}Content-Type: text/plain\r\n\r\nHi").into()],
        vec![
            format!("{cpim}Content-Type: message/imdn+xml\r\n\r\n<imdn><message-id>1</message-id><delivered/></imdn>")
                .into(),
        ],
    ];
    scripts.iter().map(|lines| lines.join(&SEPARATOR)).flat_map(|it| [[&it[..], &[SEPARATOR]].concat(), it]).collect()
}
