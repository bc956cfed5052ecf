//! What all calls of a node share.

use std::sync::Arc;
use std::time::Duration;

use crate::affiliation::Rosters;
use crate::clock::Instant;
use crate::directory::Directory;
use crate::iwf::Side;
use crate::leg::Interface;
use crate::media::{Control, EndId};
use crate::record::{CallId, Journal};
use crate::routing::{Router, Systems};

#[derive(Clone, Copy, PartialEq)]
pub enum Port {
    /// RTP, with RTCP on the next.
    Speech,
    Floor,
}

/// What calls need of whoever owns the media sockets. No method may wait.
pub trait MediaPlane: Send {
    /// `None` if no port is left.
    fn open(&mut self, call: CallId, end: EndId, side: Side, purpose: Port) -> Option<u16>;
    /// Like `open`, for the port that a call had before a restart.
    fn reopen(&mut self, call: CallId, end: EndId, side: Side, purpose: Port, port: u16) -> bool;
    fn control(&mut self, call: CallId, control: Control);
    /// The pairs of ports that no call holds.
    fn free_pairs(&self) -> usize;
    /// Frees one end's ports, or the whole call's.
    fn close(&mut self, call: CallId, end: Option<EndId>);
}

#[derive(Clone)]
pub struct Limits {
    pub max_calls: usize,
    pub max_transcoded: usize,
    /// Whether a call counts towards that from its request on, rather than from its first speech.
    pub reserves_transcoding: bool,
    pub ring_timeout: Duration,
    pub max_duration: Option<Duration>,
    /// How long the floor may stay idle.
    pub inactivity: Option<Duration>,
    pub media_timeout: Option<Duration>,
    pub hang_time: Option<Duration>,
    pub affiliation_refresh: Duration,
    pub max_talk: Duration,
    /// That of a GSM-R party, and of a request that states none; and the most that we offer.
    pub floor_priority: u8,
    pub highest_floor_priority: u8,
}

/// What all calls share.
pub struct Context {
    /// By [`Side::index`].
    pub interfaces: [Interface; 2],
    pub media: Box<dyn MediaPlane>,
    pub directory: Arc<Directory>,
    /// It has not been compared with the database for so long that a consent may have been withdrawn.
    pub is_directory_stale: bool,
    pub systems: Systems,
    pub limits: Limits,
    pub rosters: Rosters,
    pub journal: Journal,
}

impl Context {
    pub fn interface(&mut self, side: Side) -> &mut Interface {
        &mut self.interfaces[side.index()]
    }

    pub fn now(&self) -> Instant {
        self.interfaces[0].sip.now()
    }

    pub fn router(&self) -> Router<'_> {
        Router { directory: &self.directory, systems: &self.systems }
    }
}
