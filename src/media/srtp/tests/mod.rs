mod indices;
mod libsrtp;
mod packets;

use super::*;
use crate::media::Packet;

const KEY: [u8; 30] = [0x5A; 30];
const SSRC: u32 = 0x1234_5678;
const GROUP_MKI: [u8; 8] = [0, 1, 2, 3, 4, 5, 6, 7];
const FLOOR: &[u8] = b"\x80\xcc\x00\x03\x12\x34\x56\x78MCPT\x00\x02\x05\x00";

fn start() -> Instant {
    "2026-06-15T12:00:00Z".parse::<jiff::Timestamp>().unwrap().into()
}

fn after(milliseconds: u64) -> Instant {
    start() + Duration::from_millis(milliseconds)
}

/// One key, whoever talks.
struct Fixed(Master);

impl KeySource for Fixed {
    fn for_sending(&self, _: &str, _: Instant) -> Option<(Master, u64)> {
        Some((self.0.clone(), start().time_of_day().as_second() as u64 - 86_400))
    }

    fn for_receiving(&self, mki: &[u8], _: &str, _: Instant) -> Option<Master> {
        (mki == self.0.mki).then(|| self.0.clone())
    }
}

fn process(lane: u8, began: Instant) -> Arc<Shared> {
    let shared = Shared::default();
    shared.numbering.begin(lane, began);
    shared.into()
}

fn session(speech: Speech, process: &Arc<Shared>) -> Session {
    let spk = Fixed(Master::new(Suite::AesGcm, &KEY, GROUP_MKI[..4].into()));
    Session::new(Protection { speech, server_keys: Some(Arc::new(spk)), shared: process.clone() }.into())
}

fn group() -> Speech {
    let keys = Arc::new(Fixed(Master::new(Suite::AesGcm, &KEY, GROUP_MKI.into())));
    Speech::Group { keys, talker: String::new(), peers_talker: String::new() }
}

fn own_keys(suite: Suite, mki: &[u8], peers_ssrc: PeersSsrc, is_resumed: bool) -> Speech {
    let master = Master::new(suite, &KEY, mki.into());
    Speech::OwnKeys { ours: master.clone(), theirs: vec![master], covers_rtcp: true, peers_ssrc, is_resumed }
}

fn rtp(sequence: u16) -> Vec<u8> {
    Packet { payload_type: 96, marker: false, sequence, timestamp: 320, ssrc: SSRC, payload: b"some speech" }.to_bytes()
}
