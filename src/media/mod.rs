//! Speech between RTP streams, sans-IO.
//!
//! A [`Bridge`] joins the ends of a call. Speech is relayed between ends that share a codec, and
//! otherwise goes through a jitter buffer, a decoder, a resampler and an encoder.

mod amr_payload;
mod backlog;
mod bridge;
mod capacity;
mod codec;
mod control_tones;
mod dialler;
mod dtmf;
mod echo;
mod format;
mod gate;
mod pause;
mod playout;
mod reception;
mod relay;
mod repack;
mod resample;
mod rtcp;
mod rtp;
mod settings;
pub mod srtp;
mod transcode;
mod voice;

pub use bridge::{
    Bridge, Channel, Control, Counters, Datagram, Discard, EndId, EndSetup, Notice, Output, Quality, SENDING_INTERVAL,
    Sensing, Silence, Talker,
};
pub use capacity::transcoded_calls_per_core;
pub use codec::{AmrBackend, Decoder, Encoder, Pcm};
pub use dialler::{Dialler, KEY_INTERVAL, Signal};
pub use format::{AmrParams, Codec, Encoding, Format, ModeSet, PacketTime, StreamPlan};
pub use rtp::{Packet, Sender};
pub use settings::{Settings, SourceCheck};

/// One frame of speech, in every codec here.
pub const FRAME: std::time::Duration = std::time::Duration::from_millis(20);
