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

/// The first four bits in either packing (§4.3.1): 15 lifts the `current` request, and a mode
/// outside the mode-set leaves it as it is.
pub fn mode_request(params: AmrParams, payload: &[u8], current: Option<u8>) -> Option<u8> {
    match payload.first().map(|octet| octet >> 4) {
        Some(15) => None,
        Some(mode) if params.modes.contains(mode) => Some(mode),
        _ => current,
    }
}
