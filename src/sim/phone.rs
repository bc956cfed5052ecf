//! The microphone and earpiece of a simulated party.

use std::time::Instant;

use rand::rngs::StdRng;

use crate::media::{AmrBackend, Decoder, Encoder, Format, Packet, Pcm, Sender};

const AMR_12_65: u8 = 2;

pub struct Phone {
    format: Format,
    sender: Sender,
    timestamp: u32,
    encoder: Encoder,
    decoder: Decoder,
    /// At [`Self::rate`], in order of arrival.
    pub heard: Vec<i16>,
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

    pub fn hear(&mut self, datagram: &[u8]) {
        if let Some(packet) = Packet::parse(datagram).filter(|packet| packet.payload_type == self.format.payload_type) {
            self.heard.extend(self.decoder.decode_payload(packet.payload));
        }
    }
}
