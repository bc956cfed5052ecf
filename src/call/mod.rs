//! Joins MCPTT and GSM-R legs into calls: routing, authorisation, location privacy,
//! admission, the floor, and the call's life.
//!
//! Sans-IO: the [`Switch`] takes bytes and the time, and gives bytes and a deadline.

mod admission;
mod any_call;
mod authorisation;
mod disclosure;
mod ending;
mod floor;
mod group_call;
mod group_routing;
mod journal;
mod participant;
mod private_call;
mod resolve;
mod rosters;
mod routing;
mod speakers;
mod switch;
mod systems;
mod view;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use floor::{Floor, Presence};
pub use journal::{CallKind, CallRecord, Journal, LegRecord, Trace, masked, wording};
pub use resolve::{Resolution, ResolveQuery};
pub use switch::{MAX_OUTAGE, MAX_WAITING_CONFIRMATIONS, Policies, Switch};
pub use systems::{GroupControl, Policy, Systems, TalkKeys};
#[cfg(any(test, feature = "fuzzing"))]
pub use view::{CallView, GroupCallView};
pub use view::{LiveCall, PeerView};

use crate::directory::Directory;
use crate::iwf::Side;
use crate::leg::Interface;
use crate::media::{Control, EndId};

/// Names a call in the log and the API, across both its legs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CallId(pub u64);

impl CallId {
    /// As it is written.
    pub const DIGITS: usize = 16;
}

impl fmt::Display for CallId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl std::str::FromStr for CallId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u64::from_str_radix(text, 16).map(Self).map_err(|_| "a call's ID is 16 hexadecimal digits")
    }
}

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
    pub rosters: rosters::Rosters,
    pub journal: Journal,
}

impl Context {
    fn interface(&mut self, side: Side) -> &mut Interface {
        &mut self.interfaces[side.index()]
    }

    fn now(&self) -> crate::clock::Instant {
        self.interfaces[0].sip.now()
    }

    fn router(&self) -> routing::Router<'_> {
        routing::Router { directory: &self.directory, systems: &self.systems }
    }
}

fn direction(origin: Side) -> &'static str {
    match origin {
        Side::Mcptt => "mcptt_to_gsmr",
        Side::Gsmr => "gsmr_to_mcptt",
    }
}
