//! The microphone and earpiece of a simulated party.

use rand::rngs::StdRng;

use crate::clock::Instant;
use crate::media::{AmrBackend, Decoder, Encoder, Format, Packet, Pcm, Sender};

const AMR_12_65: u8 = 2;
const LONGEST_PAUSE_SECONDS: u32 = 60;
/// -45 dBov. Comfort noise and a line's hiss are below it.
const AUDIBLE_RMS: f64 = 184.0;

pub struct Phone {
    pub format: Format,
    sender: Sender,
    timestamp: u32,
    encoder: Encoder,
    decoder: Decoder,
    /// At [`Self::rate`], in order of arrival, with silence where the sender has paused.
    pub heard: Vec<i16>,
    /// The SSRC last heard, and the timestamp at which its speech ended.
    last_heard: Option<(u32, u32)>,
    has_heard: bool,
    /// How much of what was heard is more than silence, and when the last of that came.
    audible_samples: usize,
    pub last_audible: Option<Instant>,
    /// The dialler's timestamp of the key that is being pressed, and ours.
    key: Option<(u32, u32)>,
}

impl Phone {
    pub fn new(format: Format, backend: AmrBackend, rng: &mut StdRng, now: Instant) -> Self {
        let sender = Sender::new(format.encoding.clock_rate(), rng, now);
        Self {
            format,
            timestamp: sender.timestamp_at(now),
            sender,
            encoder: Encoder::new(format.encoding, backend, AMR_12_65, true),
            decoder: Decoder::new(format.encoding, backend),
            heard: Vec::new(),
            last_heard: None,
            has_heard: false,
            audible_samples: 0,
            last_audible: None,
            key: None,
        }
    }

    pub fn rate(&self) -> u32 {
        self.format.encoding.clock_rate()
    }

    /// The packet for the next 20 ms of `speech`, which is silence once that runs out.
    pub fn say(&mut self, speech: &mut impl Iterator<Item = i16>, now: Instant) -> Option<Vec<u8>> {
        let next = |_| speech.next().unwrap_or(0);
        let pcm = if self.rate() == 8000 {
            Pcm::Narrow(std::array::from_fn(next))
        } else {
            Pcm::Wide(std::array::from_fn(next))
        };
        self.timestamp = self.timestamp.wrapping_add(self.format.encoding.ticks_per_frame());
        let coded = self.encoder.encode(&pcm)?;
        Some(self.sender.send(self.sender.packet(self.format.payload_type, false, self.timestamp, &coded.payload), now))
    }

    /// One report of a key (RFC 4733).
    pub fn press(&mut self, payload_type: u8, key_time: u32, report: &[u8], now: Instant) -> Vec<u8> {
        let is_new = self.key.is_none_or(|(known, _)| known != key_time);
        let (_, timestamp) =
            *if is_new { self.key.insert((key_time, self.timestamp)) } else { self.key.get_or_insert_default() };
        self.sender.send(self.sender.packet(payload_type, is_new, timestamp, report), now)
    }

    pub fn audible_seconds(&self) -> f32 {
        self.audible_samples as f32 / self.rate() as f32
    }

    pub fn hear(&mut self, datagram: &[u8]) {
        let packet = Packet::parse(datagram).filter(|packet| packet.payload_type == self.format.payload_type);
        let has_room = self.heard.len() < (self.rate() * super::wav::MAX_SECONDS) as usize;
        let Some(packet) = packet.filter(|_| has_room) else { return };
        let same_source = self.last_heard.filter(|(ssrc, _)| *ssrc == packet.ssrc);
        let pause = same_source.map(|(_, end)| packet.timestamp.wrapping_sub(end));
        let pause = pause.filter(|ticks| *ticks < self.rate() * LONGEST_PAUSE_SECONDS).unwrap_or(0);
        let speech = self.decoder.decode_payload(packet.payload);
        if speech.iter().map(|sample| f64::from(*sample).powi(2)).sum::<f64>()
            > AUDIBLE_RMS.powi(2) * speech.len() as f64
        {
            (self.audible_samples, self.last_audible) = (self.audible_samples + speech.len(), Some(Instant::now()));
        }
        (self.last_heard, self.has_heard) =
            (Some((packet.ssrc, packet.timestamp.wrapping_add(speech.len() as u32))), true);
        self.heard.extend(std::iter::repeat_n(0, pause as usize).chain(speech));
    }

    /// Whether a packet has come since this was last asked.
    pub fn take_has_heard(&mut self) -> bool {
        std::mem::take(&mut self.has_heard)
    }
}
