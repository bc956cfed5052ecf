//! Carries RFC 4733 events from one stream's clock to another's.

use super::rtp::{Packet, ticks_between};

pub(super) const END: u8 = 0x80;
/// §2.5.1.3: a longer event goes on in a new segment, with a new timestamp.
const SEGMENT: u32 = 0xFFFF;

/// One packet to send.
pub struct Report {
    pub marker: bool,
    pub timestamp: u32,
    pub payload: [u8; 4],
}

struct Event {
    code: u8,
    ended: bool,
    /// The timestamp of the current incoming segment, and the length of those before it.
    segment_in: u32,
    earlier_ticks_in: u64,
    start_out: u32,
    segments_out: u32,
}

#[derive(Default)]
pub struct EventTranslator {
    current: Option<Event>,
}

impl EventTranslator {
    /// `start` is the outgoing timestamp for the case that this packet begins an event. Gives two
    /// reports where a segment ends, and none for a packet of an event that is already past.
    pub fn translate(&mut self, packet: &Packet<'_>, rate_in: u32, rate_out: u32, start: u32) -> Vec<Report> {
        let Some(&[code, flags, high, low]) = packet.payload.first_chunk() else { return Vec::new() };
        let mut marker = false;
        let event = match &mut self.current {
            Some(event) if event.segment_in == packet.timestamp && event.code == code => event,
            Some(event) if ticks_between(packet.timestamp, event.segment_in) < 0 => return Vec::new(),
            Some(event)
                if event.code == code && !event.ended && packet.timestamp == event.segment_in.wrapping_add(SEGMENT) =>
            {
                event.segment_in = packet.timestamp;
                event.earlier_ticks_in += u64::from(SEGMENT);
                event
            }
            slot => {
                marker = true;
                // Two digits that arrive together must not become one.
                let after_last = slot.as_ref().map(|last| last.start_out.wrapping_add(rate_out / 50));
                let start_out = after_last
                    .filter(|after| (0..=rate_out as i32).contains(&ticks_between(*after, start)))
                    .unwrap_or(start);
                slot.insert(Event {
                    code,
                    ended: false,
                    segment_in: packet.timestamp,
                    earlier_ticks_in: 0,
                    start_out,
                    segments_out: 0,
                })
            }
        };
        event.ended |= flags & END != 0;

        // §2.3.5: the duration is in timestamp units, so it is scaled to last equally long.
        let total = (event.earlier_ticks_in + u64::from(u16::from_be_bytes([high, low]))) * u64::from(rate_out)
            / u64::from(rate_in);
        let mut reports = Vec::new();
        while let Some(duration) = total.checked_sub(u64::from(event.segments_out) * u64::from(SEGMENT)) {
            let timestamp = event.start_out.wrapping_add(event.segments_out.wrapping_mul(SEGMENT));
            let (flags, [high, low]) =
                u16::try_from(duration).map_or((flags & !END, [0xFF; 2]), |fits| (flags, fits.to_be_bytes()));
            reports.push(Report { marker: std::mem::take(&mut marker), timestamp, payload: [code, flags, high, low] });
            if duration <= u64::from(SEGMENT) {
                break;
            }
            event.segments_out += 1;
        }
        reports
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn translate(
        translator: &mut EventTranslator,
        timestamp: u32,
        payload: [u8; 4],
        rates: (u32, u32),
    ) -> Vec<(bool, u32, [u8; 4])> {
        let packet = Packet { payload_type: 101, marker: false, sequence: 0, timestamp, ssrc: 1, payload: &payload };
        let reports = translator.translate(&packet, rates.0, rates.1, 1000);
        reports.into_iter().map(|report| (report.marker, report.timestamp, report.payload)).collect()
    }

    #[test]
    fn a_digit_that_outgrows_16_bits_at_the_faster_clock_is_segmented() {
        let (mut translator, up) = (EventTranslator::default(), (8000, 16_000));
        assert_eq!(translate(&mut translator, 7, [5, 10, 0x7F, 0xFF], up), [(true, 1000, [5, 10, 0xFF, 0xFE])]);
        assert_eq!(
            translate(&mut translator, 7, [5, END | 10, 0x80, 0x10], up),
            [(false, 1000, [5, 10, 0xFF, 0xFF]), (false, 1000 + 0xFFFF, [5, END | 10, 0, 0x21])]
        );
    }

    #[test]
    fn segments_are_joined_at_the_slower_clock() {
        let (mut translator, down) = (EventTranslator::default(), (16_000, 8000));
        translate(&mut translator, 7, [5, 10, 0xFF, 0xFF], down);
        assert_eq!(
            translate(&mut translator, 7 + 0xFFFF, [5, END | 10, 0, 0x21], down),
            [(false, 1000, [5, END | 10, 0x80, 0x10])]
        );
    }

    #[test]
    fn the_same_digit_twice_stays_two_and_a_straggler_makes_no_third() {
        let (mut translator, same) = (EventTranslator::default(), (8000, 8000));
        assert_eq!(translate(&mut translator, 0, [1, END, 1, 0], same), [(true, 1000, [1, END, 1, 0])]);
        assert_eq!(translate(&mut translator, 800, [1, END, 1, 0], same), [(true, 1160, [1, END, 1, 0])]);
        assert_eq!(translate(&mut translator, 0, [1, END, 1, 0], same), []);
    }
}
