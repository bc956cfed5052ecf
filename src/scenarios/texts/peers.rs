//! A message centre and an MCData server.

use crate::messaging::SmscInput;
use crate::scenarios::prelude::*;
use crate::sip::{self, Content};

pub const SIGNALLING: &str = "application/vnd.3gpp.mcdata-signalling";
pub const PAYLOAD: &str = "application/vnd.3gpp.mcdata-payload";
pub const MCDATA_INFO: &str = "application/vnd.3gpp.mcdata-info+xml";
pub const DELIVERY: &[u8] = &[0x81];
pub const CAB: &str = "81230017";
pub const ANNS_NUMBER: &str = "81110001";

pub fn smsc(more: &str) -> String {
    format!("smsc = {{ address = '198.51.100.30', system_id = 'iwf', password = 'secret'{more} }}")
}

pub fn pdu(command: u32, status: u32, sequence: u32, body: &[u8]) -> Vec<u8> {
    [[16 + body.len() as u32, command, status, sequence].map(u32::to_be_bytes).as_flattened(), body].concat()
}

pub fn word(pdu: &[u8], nth: usize) -> u32 {
    u32::from_be_bytes(pdu[4 * nth..][..4].try_into().unwrap())
}

#[derive(Clone, Debug, Default)]
pub struct Sm {
    pub sequence: u32,
    pub source: String,
    pub destination: String,
    pub esm_class: u8,
    pub validity: String,
    pub registered: u8,
    pub coding: u8,
    pub data: Vec<u8>,
    pub tlvs: Vec<u8>,
}

impl Sm {
    pub fn new(source: &str, destination: &str, data: &[u8]) -> Self {
        Self { source: source.into(), destination: destination.into(), data: data.into(), ..Self::default() }
    }

    pub fn part(total: u8, number: u8, data: &[u8]) -> Self {
        Self { esm_class: 0x40, ..Self::new(CAB, ANNS_NUMBER, &[&[5, 0, 3, 9, total, number], data].concat()) }
    }

    pub fn receipt(&self, text: &str) -> Self {
        Self { esm_class: 4, ..Self::new(&self.destination, &self.source, text.as_bytes()) }
    }

    fn read(pdu: &[u8]) -> Self {
        assert_eq!(word(pdu, 1), 4, "no submit_sm");
        let mut rest = &pdu[16..];
        let mut field = |skipped: usize| {
            let fixed = rest.split_off(..skipped).unwrap().to_vec();
            let text = rest.split_off(..=rest.iter().position(|it| *it == 0).unwrap()).unwrap();
            (fixed, String::from_utf8(text[..text.len() - 1].into()).unwrap())
        };
        let (_, (_, source), (_, destination), (flags, _), (_, validity)) =
            (field(0), field(2), field(2), field(3), field(0));
        assert_eq!(usize::from(rest[4]), rest.len() - 5);
        let (sequence, esm_class, registered, coding) = (word(pdu, 3), flags[0], rest[0], rest[2]);
        Self {
            sequence,
            source,
            destination,
            esm_class,
            validity,
            registered,
            coding,
            data: rest[5..].into(),
            tlvs: Vec::new(),
        }
    }

    pub fn deliver_sm(&self) -> Vec<u8> {
        let addresses = format!("\0\0\x01{}\0\0\x01{}\0", self.source, self.destination);
        let flags = [self.esm_class, 0, 0, 0, 0, self.registered, 0, self.coding, 0, self.data.len() as u8];
        pdu(5, 0, 77, &[addresses.as_bytes(), &flags, &self.data, &self.tlvs].concat())
    }
}

pub fn id(name: &str, uri: &str) -> String {
    format!("<{name} type=\"Normal\"><mcdataURI>{uri}</mcdataURI></{name}>")
}

pub fn mcdata(params: &str) -> Msg {
    let info = format!(
        "<mcdatainfo xmlns=\"urn:3gpp:ns:mcdataInfo:1.0\"><mcdata-Params>{params}</mcdata-Params></mcdatainfo>"
    );
    let message = request(Mcptt, "MESSAGE", "sip:iwf-part@iwf.example.org", "sip:data-ctrl@mc.example.org");
    message.with("P-Asserted-Identity", "<sip:data-ctrl@mc.example.org>").part(MCDATA_INFO, info)
}

pub fn payload(kind: u8, data: &[u8]) -> Vec<u8> {
    [&[0x78][..], &(data.len() as u16 + 1).to_be_bytes(), &[kind], data].concat()
}

/// As the controlling function sends it. Its Message ID is 16 times `nth`, and its Conversation ID is not UTF-8.
pub fn sds_with(params: &str, nth: u8, elements: &[u8], text: &str) -> Msg {
    let signalling = [&[1, 0, 0x6A, 0xB6, 0x62, 0x40][..], &[0xFF; 8], &[0; 8], &[nth; 16], elements].concat();
    mcdata(params).part(SIGNALLING, signalling).part(PAYLOAD, [vec![3, 1], payload(1, text.as_bytes())].concat())
}

pub fn one_to_one(from: &str, to: &str) -> String {
    "<request-type>one-to-one-sds</request-type>".to_owned()
        + &id("mcdata-request-uri", to)
        + &id("mcdata-calling-user-id", from)
}

pub fn sds(nth: u8, elements: &[u8], text: &str) -> Msg {
    sds_with(&one_to_one(ANN, CAB_17), nth, elements, text)
}

impl World {
    pub fn bound(more: &str, settings: &[(&str, &str)]) -> Self {
        let mut world = Self::with(&[&[(NETWORK, &*smsc(more))], settings].concat());
        world.bind();
        world
    }

    pub fn smsc_does(&mut self, input: SmscInput) {
        self.switch.handle_smsc(0, input);
        self.run(0);
    }

    pub fn bind(&mut self) {
        self.texts.to_centre.clear();
        self.smsc_does(SmscInput::Connected);
        let bind = self.texts.to_centre.pop_front().unwrap();
        assert_eq!((word(&bind, 1), &bind[16..]), (9, &b"iwf\0secret\0\0\x34\0\0\0"[..]));
        self.smsc_does(SmscInput::Pdu(pdu(0x8000_0009, 0, word(&bind, 3), b"centre\0")));
    }

    /// Lets time pass with a centre that answers enquire_link and nothing else.
    pub fn idle(&mut self, seconds: u64) {
        for _ in 0..seconds {
            self.run(1000);
            while let Some(enquiry) = self.texts.to_centre.pop_back_if(|it| it.get(7) == Some(&0x15)) {
                self.smsc_does(SmscInput::Pdu(pdu(0x8000_0015, 0, word(&enquiry, 3), &[])));
            }
        }
    }

    pub fn submitted(&mut self) -> Vec<Sm> {
        self.run(0);
        let all = Vec::from_iter(
            self.texts.to_centre.iter().filter(|it| it.get(4..8) == Some(&[0, 0, 0, 4])).map(|it| Sm::read(it)),
        );
        self.texts.to_centre.retain(|it| it.get(4..8) != Some(&[0, 0, 0, 4]));
        all
    }

    pub fn respond(&mut self, to: &Sm, status: u32, id: &str) {
        let body = if id.is_empty() { String::new() } else { format!("{id}\0") };
        self.smsc_does(SmscInput::Pdu(pdu(0x8000_0004, status, to.sequence, body.as_bytes())));
    }

    /// Has the centre take each part under one of `ids`.
    #[track_caller]
    pub fn pass(&mut self, sds: &Msg, ids: &[&str]) -> Vec<Sm> {
        self.send(sds);
        let parts = self.submitted();
        assert_eq!(parts.len(), ids.len());
        parts.iter().zip(ids).for_each(|(part, id)| self.respond(part, 0, id));
        self.expect(Mcptt, "200 MESSAGE");
        parts
    }

    pub fn deliver(&mut self, sms: &Sm) {
        self.smsc_does(SmscInput::Pdu(sms.deliver_sm()));
    }

    /// The statuses of the deliver_sm_resp that have been sent.
    pub fn statuses(&mut self) -> Vec<u32> {
        self.texts
            .to_centre
            .drain(..)
            .filter(|it| !it.is_empty() && word(it, 1) == 0x8000_0005)
            .map(|it| word(&it, 2))
            .collect()
    }

    pub fn body(&self, message: &Msg, media_type: &str) -> Vec<u8> {
        let Ok(sip::Message::Request(it)) = sip::parse(&self.texts.octets[message.header("Call-ID")]) else { panic!() };
        Content::read(&it.headers, &it.body).unwrap().part(media_type).unwrap().into()
    }

    pub fn text_of(&self, sds: &Msg) -> String {
        String::from_utf8(self.body(sds, PAYLOAD)[6..].into()).unwrap()
    }

    /// Accepts each notification, and gives its type with the first octet of its Message ID.
    pub fn notified(&mut self) -> Vec<(u8, u8)> {
        let mut all = Vec::new();
        while let (_, Some(it)) = (self.run(0), self.drain(Mcptt).into_iter().find(|it| it.kind() == "MESSAGE")) {
            let body = self.body(&it, SIGNALLING);
            assert_eq!(body[0], 5);
            all.push((body[1], body[23]));
            self.send(&it.reply(202));
        }
        all
    }

    pub fn notification(&self, sds: &Msg, kind: u8) -> Msg {
        let about = self.body(sds, SIGNALLING);
        let parties = id("mcdata-calling-user-id", sds.xml("mcdata-request-uri").unwrap_or(ANN));
        mcdata(&parties).part(SIGNALLING, [&[5, kind], &about[1..38]].concat())
    }

    pub fn outcomes(&mut self) -> Vec<String> {
        self.run(100);
        self.texts.records.iter().map(|record| record["outcome"].as_str().unwrap().into()).collect()
    }
}
