//! RTCP reports for one end (RFC 3550 §6). They are made here, never passed through.

use std::time::{Duration, SystemTime};

use rand::RngExt;
use rand::rngs::StdRng;
use rtcp_types::{
    Bye, Compound, Packet, ReceiverReport, ReportBlock, RtcpPacketWriterExt, Sdes, SdesChunk, SdesItem, SenderReport,
};

use super::reception::Reception;
use super::rtp::{Sender, ticks};
use crate::clock::Instant;

/// §6.2.
const INTERVAL: Duration = Duration::from_secs(5);
const SECONDS_FROM_1900_TO_1970: u64 = 2_208_988_800;

pub struct Reporter {
    /// Random, so that it names no host (RFC 7022).
    cname: String,
    pub due: Instant,
    /// The sender's packet count at the last two reports, older first.
    packets_reported: [u32; 2],
    /// The middle of the peer's last NTP timestamp, and when it came.
    peer_report: Option<(u32, Instant)>,
}

impl Reporter {
    pub fn new(rng: &mut StdRng, now: Instant) -> Self {
        let cname = hex::encode(rng.random::<[u8; 12]>());
        Self { cname, due: now + randomised(INTERVAL / 2, rng), packets_reported: [0; 2], peer_report: None }
    }

    /// False if `bytes` are not RTCP.
    pub fn receive(&mut self, bytes: &[u8], now: Instant) -> bool {
        let Ok(compound) = Compound::parse(bytes) else { return false };
        for packet in compound.map_while(Result::ok) {
            if let Packet::Sr(report) = packet {
                self.peer_report = Some(((report.ntp_timestamp() >> 16) as u32, now));
            }
        }
        true
    }

    pub fn schedule(&mut self, rng: &mut StdRng, now: Instant) {
        self.due = now + randomised(INTERVAL, rng);
    }

    pub fn report(
        &mut self,
        sender: &Sender,
        reception: Option<&mut Reception>,
        bye: bool,
        now: Instant,
        wall: SystemTime,
    ) -> Vec<u8> {
        let block = reception.map(|reception| {
            let (last_report, delay) = self.peer_report.map_or((0, 0), |(ntp, at)| (ntp, ticks(now - at, 65_536)));
            ReportBlock::builder(reception.ssrc)
                .fraction_lost(reception.take_fraction_lost())
                .cumulative_lost(reception.lost().min(0x7F_FFFF))
                .extended_sequence_number(reception.highest_sequence)
                .interarrival_jitter(reception.jitter_ticks())
                .last_sender_report_timestamp(last_report)
                .delay_since_last_sender_report_timestamp(delay)
        });
        // §6.4: we are a sender if we have sent since the report before last.
        let mut compound = if sender.packets == self.packets_reported[0] {
            let report = ReceiverReport::builder(sender.ssrc);
            Compound::builder()
                .add_packet(block.into_iter().fold(report, |report, block| report.add_report_block(block)))
        } else {
            let report = SenderReport::builder(sender.ssrc)
                .ntp_timestamp(ntp(wall))
                .rtp_timestamp(sender.timestamp_at(now))
                .packet_count(sender.packets)
                .octet_count(sender.octets);
            Compound::builder()
                .add_packet(block.into_iter().fold(report, |report, block| report.add_report_block(block)))
        };
        self.packets_reported = [self.packets_reported[1], sender.packets];

        let cname = SdesChunk::builder(sender.ssrc).add_item(SdesItem::builder(SdesItem::CNAME, &self.cname));
        compound = compound.add_packet(Sdes::builder().add_chunk(cname));
        if bye {
            compound = compound.add_packet(Bye::builder().add_source(sender.ssrc));
        }
        let mut buffer = [0; 128];
        let length = compound.write_into(&mut buffer).expect("a report, a CNAME and a BYE take 96 octets");
        buffer[..length].to_vec()
    }
}

/// §6.3.1: so that the reports of many calls do not fall into step.
fn randomised(interval: Duration, rng: &mut StdRng) -> Duration {
    interval.mul_f64(rng.random_range(0.5..1.5))
}

fn ntp(time: SystemTime) -> u64 {
    let since_1970 = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let fraction = (u64::from(since_1970.subsec_nanos()) << 32) / 1_000_000_000;
    ((since_1970.as_secs() + SECONDS_FROM_1900_TO_1970) << 32) | fraction
}
