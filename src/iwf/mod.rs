//! The vocabulary in which the two sides meet: the information flows of TS 23.283 clause 10.4.1
//! and their elements.
//!
//! Each flow is generic over what it carries beside its signalling. A leg *reads* flows with
//! [`Attachments`] and can only *write* flows with [`Cleared`], and the one way from the first to
//! the second is [`privacy::screen`].

mod cause;
mod identity;
mod location;
mod priority;
pub mod privacy;
mod uui;

pub use cause::{Cause, Ground};
pub use identity::{McpttId, Number, Party, Side};
pub use location::Location;
pub use priority::Priority;
pub use privacy::{Attachments, Cleared};
pub use uui::{Element, Uui};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Commencement {
    Automatic,
    /// Automatic, whatever the callee has set (RFC 5373 `Priv-Answer-Mode`).
    Forced,
    Manual,
}

/// IWF private call request (table 10.4.1.2-1), apart from its attachments and media.
#[derive(Clone, Debug)]
pub struct CallRequest {
    pub caller: Party,
    pub callee: Party,
    /// `None` leaves it to the callee.
    pub commencement: Option<Commencement>,
    pub priority: Priority,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    Progress,
    Forwarded,
    Ringing,
    Answered,
}

/// IWF ringing, or an IWF private call response of success (table 10.4.1.3-1).
pub struct Reply<A> {
    pub stage: Stage,
    /// Who rings or has answered, as far as the message says.
    pub party: Party,
    pub attachments: A,
}

/// IWF call end request (table 10.4.1.5-1), or a call response of failure.
pub struct CallEnd<A> {
    pub cause: Cause,
    pub attachments: A,
}

impl<A: Default> From<Cause> for CallEnd<A> {
    fn from(cause: Cause) -> Self {
        Self { cause, attachments: A::default() }
    }
}
