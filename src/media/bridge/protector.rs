//! SRTP on one end's three channels.

use std::sync::Arc;

use super::types::{Channel, Counters, Discard};
use crate::clock::Instant;
use crate::media::srtp::{CONTROL_INTERVAL, NoIndex, Protection, Rejected, Session};

/// Floor messages that wait for an index.
const MAX_WAITING: usize = 8;

pub struct Protector {
    pub session: Session,
    waiting: Vec<Vec<u8>>,
    pub retry_at: Option<Instant>,
}

impl Protector {
    pub fn new(protection: Arc<Protection>) -> Box<Self> {
        Box::new(Self { session: Session::new(protection), waiting: Vec::new(), retry_at: None })
    }

    /// `None` if it cannot go now. A floor message is then kept for [`Self::take_due`], and a report is not missed.
    pub fn protect(
        &mut self,
        channel: Channel,
        bytes: Vec<u8>,
        counters: &mut Counters,
        now: Instant,
    ) -> Option<Vec<u8>> {
        let protected = match channel {
            Channel::Rtp => {
                let protected = self.session.protect_rtp(bytes, now);
                counters.withheld += u64::from(protected.is_none());
                return protected;
            }
            Channel::Rtcp => self.session.protect_rtcp(&bytes, now),
            Channel::Floor if !self.waiting.is_empty() => Err(NoIndex::NotYet),
            Channel::Floor => self.session.protect_floor(&bytes, now),
        };
        match (&protected, channel) {
            (Ok(_), _) | (Err(NoIndex::NotYet), Channel::Rtcp) => {}
            (Err(NoIndex::NotYet), _) => {
                // The latest tells how the floor stands.
                counters.withheld +=
                    self.waiting.drain(..self.waiting.len().saturating_sub(MAX_WAITING - 1)).count() as u64;
                self.waiting.push(bytes);
                self.retry_at.get_or_insert(now + CONTROL_INTERVAL / 5);
            }
            (Err(NoIndex::Never), _) => counters.withheld += 1,
        }
        protected.ok()
    }

    /// The floor messages to try again, in their order.
    pub fn take_due(&mut self, now: Instant) -> Vec<Vec<u8>> {
        self.retry_at.take_if(|at| *at <= now).map(|_| std::mem::take(&mut self.waiting)).unwrap_or_default()
    }

    pub fn open(&mut self, channel: Channel, bytes: &[u8], now: Instant) -> Result<Vec<u8>, Discard> {
        let opened = match channel {
            Channel::Rtp => self.session.open_rtp(bytes, now),
            Channel::Rtcp => self.session.open_rtcp(bytes, now),
            Channel::Floor => self.session.open_floor(bytes, now),
        };
        opened.map_err(|why| if why == Rejected::Forged { Discard::NotAuthentic } else { Discard::Replayed })
    }
}
