//! An MCPTT system with a KMS, a GMS and an SPK of its own.

use std::net::SocketAddr;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jiff::{SignedDuration, Timestamp};

use crate::keys::exchange::{self, Opened};
use crate::keys::mikey::{self, Message};
use crate::keys::{Domain, MasterSecrets, Material, Partner, Purpose, Settings, Spk, Stream};
use crate::media::Channel;
use crate::media::srtp::{Master, Suite};
use crate::scenarios::harness::audio::Rtp;
use crate::scenarios::prelude::*;

pub const GMS: &str = "sip:gms@mc.example.org";
pub const OUR_GMS: &str = "sip:gms@iwf.example.org";
pub const REQUIRED: &str = "policy = 'required', emergency_in_the_clear = false";
/// Only speech is protected.
pub const NO_SPK: &str = "floor_control = false, xml = 'clear'";
const MONTH: u64 = 2_592_000;

pub struct Server {
    pub folder: tempfile::TempDir,
    pub keys: Settings,
    pub spk: Material,
}

impl Server {
    pub fn new() -> Self {
        let (folder, gateways) = (tempfile::tempdir().unwrap(), MasterSecrets::random());
        let domain = Domain::own(MasterSecrets::random(), "kms.mc.example.org", MONTH, "mc.example.org");
        let spk = Spk::random(Timestamp::now() - SignedDuration::from_hours(24), vec!["a".into(), "b".into()]);
        for (name, text) in
            [("secrets", gateways.to_text()), ("kms.xml", domain.certificate.to_xml()), ("spk", spk.to_text())]
        {
            std::fs::write(folder.path().join(name), text).unwrap();
        }
        let certificates = vec![gateways.certificate("kms.iwf.example.org", MONTH, "iwf.example.org").into()];
        let partner = Partner { certificates, gms: Some(OUR_GMS.into()), heeds_gmk_status: true, ..Partner::default() };
        let keys =
            Settings { domains: vec![Arc::new(domain)], partners: vec![partner], gms: GMS.into(), gmk_lifetime: None };
        Self { folder, keys, spk: spk.material }
    }

    pub fn file(&self, name: &str) -> String {
        format!("'{}'", self.folder.path().join(name).display())
    }

    /// The lines of `[security]` on the node `a`, and of the system with these keys in its `protection`.
    pub fn lines(&self, protection: &str) -> [String; 2] {
        let (secrets, certificate, spk) = (self.file("secrets"), self.file("kms.xml"), self.file("spk"));
        [
            format!("kms_uri = 'kms.iwf.example.org'\nsecrets_file = {secrets}\nnodes = ['a', 'b']\nnode = 'a'"),
            format!("protection = {{ certificates = [{certificate}], spks = [{spk}], gms = '{GMS}', {protection} }}"),
        ]
    }

    /// A gateway that has been up for a minute.
    pub fn world(&self, protection: &str, settings: &[(&str, &str)]) -> World {
        let [security, system] = self.lines(protection);
        let mut world = World::with(&[&[("[security]", &*security), (SYSTEM, &system)], settings].concat());
        world.run(60_000);
        world
    }

    /// A new PCK, and its I_MESSAGE in base64.
    pub fn pck(&self, parties: [&str; 2], time: Timestamp) -> (Material, String) {
        let pck = Material::random(Purpose::Pck);
        (pck.clone(), BASE64_STANDARD.encode(self.keys.draft(0, parties, pck, time).unwrap().make().unwrap()))
    }

    /// The PCK in a message of the gateway's, which must be between these parties.
    #[track_caller]
    pub fn open(&self, message: &Msg, [from, to]: [&str; 2]) -> Material {
        let octets = mikey::from_text(message.sdp_line("a=key-mgmt:mikey ").expect("an I_MESSAGE")).unwrap();
        let (message, partners) = (Message::read(&octets).unwrap(), &self.keys.partners[0].certificates);
        let Opened { material, initiator, responder, .. } =
            exchange::open(&message, partners, &self.keys.domains, Timestamp::now()).unwrap();
        assert!(initiator.is(from) && responder.is(to) && Purpose::Pck.tags(material.id));
        material
    }

    pub fn control_key(&self) -> Master {
        master(&self.spk, Stream::Control, &[self.spk.id])
    }
}

/// The last of `ids` is the CSB ID.
pub fn master(material: &Material, stream: Stream, ids: &[u32]) -> Master {
    let mki = ids.iter().flat_map(|id| id.to_be_bytes()).collect();
    Master::new(Suite::AesGcm, material.srtp_master(stream, *ids.last().unwrap()).expose(), mki)
}

impl Msg {
    pub fn savp(self) -> Self {
        self.replace("RTP/AVP", "RTP/SAVP")
    }

    pub fn keyed(self, i_message: &str) -> Self {
        self.savp().replace("t=0 0\r\n", &format!("t=0 0\r\na=key-mgmt:mikey {i_message}\r\n"))
    }

    pub fn is_savp(&self) -> bool {
        self.body.contains(" RTP/SAVP ")
    }
}

pub fn speech(nth: usize) -> Vec<u8> {
    Rtp::nth(8, nth, 160, vec![0x2A; 160]).bytes()
}

pub fn index_of(packet: &[u8], rollovers: u32) -> u64 {
    u64::from(rollovers) << 16 | u64::from(u16::from_be_bytes([packet[2], packet[3]]))
}

pub fn protected(key: &Master, nth: usize) -> Vec<u8> {
    key.for_rtp().protect_rtp(speech(nth), index_of(&speech(nth), 0)).unwrap()
}

impl World {
    /// Whether `side` is sent the speech of this packet of the other side's. It comes under `key`, or in the clear.
    pub fn is_heard(&mut self, packet: &[u8], side: Side, key: Option<&Master>) -> bool {
        self.datagrams(side, Channel::Rtp);
        self.send_rtp(side.other(), packet);
        let open = |sent: Sent| match key {
            Some(key) => key.for_rtp().open_rtp(&sent.bytes, index_of(&sent.bytes, 0)),
            None => Some(sent.bytes),
        };
        self.datagrams(side, Channel::Rtp).into_iter().filter_map(open).any(|it| it[12..] == [0x2A; 160])
    }

    /// That speech crosses both ways in a private call with this PCK. `nth` numbers the packets.
    #[track_caller]
    pub fn assert_talk(&mut self, pck: &Material, caller: Side, nth: usize) {
        let mut keys = [Stream::FromCaller, Stream::FromCallee].map(|stream| master(pck, stream, &[pck.id]));
        keys.rotate_left(usize::from(caller == Gsmr));
        assert!(self.is_heard(&protected(&keys[0], nth), Gsmr, None), "GSM-R hears nothing");
        assert!(self.is_heard(&speech(nth), Mcptt, Some(&keys[1])), "MCPTT hears nothing");
    }

    /// Sends a floor message from a slot, under `key`.
    pub fn protected_floor_from(&mut self, slot: u16, key: &Master, index: u32, packet: Vec<u8>) {
        let source = SocketAddr::new(peer_address(Mcptt).ip(), 40_002 + 4 * slot);
        self.send_media(Mcptt, Channel::Floor, source, &key.for_rtcp().protect_rtcp(packet, index).unwrap());
    }

    /// The subtypes of the floor messages that have been sent, all of which must be under `key`.
    pub fn protected_floor(&mut self, key: &Master) -> Vec<u8> {
        let sent = self.datagrams(Mcptt, Channel::Floor);
        sent.iter().map(|sent| key.for_rtcp().open_rtcp(&sent.bytes).unwrap().0[0] & 15).collect()
    }

    /// How each leg of the last call was protected, by its record.
    pub fn protections(&mut self) -> Vec<String> {
        let record = self.last_record();
        record["legs"]
            .as_array()
            .unwrap()
            .iter()
            .filter_map(|leg| Some(leg["protection"]["speech"].as_str()?.into()))
            .collect()
    }
}
