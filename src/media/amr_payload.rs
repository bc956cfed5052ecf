//! AMR-WB frames in RTP payloads, in both packings (RFC 4867 §4.3, §4.4).

use codec_core::codecs::amr::{AmrPacket, AmrPayloadCodec, AmrPayloadConfig, AmrVariant};

use super::format::AmrParams;

/// 240 ms, the usual `maxptime` (TS 26.114).
const MAX_FRAMES: usize = 12;

fn codec(params: AmrParams) -> Option<AmrPayloadCodec> {
    let config = AmrPayloadConfig::bandwidth_efficient(AmrVariant::WideBand);
    AmrPayloadCodec::new(AmrPayloadConfig { octet_aligned: params.octet_aligned, ..config }).ok()
}

pub fn unpack(params: AmrParams, payload: &[u8]) -> Option<AmrPacket> {
    codec(params)?.unpack(payload).ok().filter(|packet| packet.frames.len() <= MAX_FRAMES)
}

pub fn pack(params: AmrParams, packet: &AmrPacket) -> Option<Vec<u8>> {
    codec(params)?.pack(packet).ok()
}

/// 0 for a payload that cannot be read. One frame, the usual case, shows in the first entry's F bit.
pub fn count_frames(params: AmrParams, payload: &[u8]) -> u32 {
    let more_follow = if params.octet_aligned {
        payload.get(1).map(|toc| toc & 0x80)
    } else {
        payload.first().map(|head| head & 0x08)
    };
    if more_follow == Some(0) { 1 } else { unpack(params, payload).map_or(0, |packet| packet.frames.len() as u32) }
}

/// The first four bits in either packing (§4.3.1): 15 lifts the `current` request, and a mode
/// outside the mode-set leaves it as it is.
pub fn mode_request(params: AmrParams, payload: &[u8], current: Option<u8>) -> Option<u8> {
    match payload.first().map(|octet| octet >> 4) {
        Some(15) => None,
        Some(mode) if params.modes.contains(mode) => Some(mode),
        _ => current,
    }
}
