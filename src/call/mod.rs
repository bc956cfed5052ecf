//! Joins an MCPTT leg and a GSM-R leg into a call: routing, location privacy, admission, and the
//! call's life. Sans-IO: the [`Switch`] takes bytes and the time, and gives bytes and a deadline.

mod private_call;
mod resolve;
mod routing;
mod switch;
mod view;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

pub use resolve::{Resolution, ResolveQuery};
pub use routing::Systems;
pub use switch::Switch;
pub use view::CallView;

use crate::directory::Directory;
use crate::iwf::Side;
use crate::leg::Interface;
use crate::media::StreamPlan;

/// Names a call in the log and the API, across both its legs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CallId(pub u64);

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

/// What calls need of whoever owns the media sockets. No method may wait.
pub trait MediaPlane: Send {
    /// The call's RTP port on each side, or `None` if there are none left.
    fn open(&mut self, call: CallId) -> Option<[u16; 2]>;
    fn configure(&mut self, call: CallId, side: Side, plan: StreamPlan);
    fn close(&mut self, call: CallId);
}

#[derive(Clone)]
pub struct Limits {
    pub max_calls: usize,
    pub ring_timeout: Duration,
}

/// What all calls share.
pub struct Context {
    /// By [`Side::index`].
    pub interfaces: [Interface; 2],
    pub media: Box<dyn MediaPlane>,
    pub directory: Arc<Directory>,
    pub systems: Systems,
    pub limits: Limits,
}

impl Context {
    fn interface(&mut self, side: Side) -> &mut Interface {
        &mut self.interfaces[side.index()]
    }

    fn now(&self) -> std::time::Instant {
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
