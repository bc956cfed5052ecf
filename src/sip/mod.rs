//! A sans-IO SIP user agent (RFC 3261) that knows nothing of railways.
//!
//! An [`Endpoint`] is one listening address. It admits configured peers, runs every transaction
//! and retransmission, and probes its peers. A [`Session`] is one INVITE usage, owned by whoever
//! made it: the endpoint turns bytes into [`Input`]s addressed to a session, and the session
//! turns those into [`SessionEvent`]s.

mod body;
mod dialog;
mod endpoint;
mod framing;
mod glance;
mod message;
mod parse;
mod peers;
mod session;
mod start_line;
pub mod syntax;
mod transaction;
mod transport;

pub use body::{Content, Part};
pub use endpoint::{
    BodyProtection, Endpoint, Event, Input, Invitation, Outgoing, RETRY_AFTER, SessionId, Standalone, Subscription,
};
pub use framing::{Frame, Framer};
pub use glance::Glance;
pub use message::{Headers, Message, Request};
pub use parse::{MAX_MESSAGE_OCTETS, parse};
pub use peers::{GroupId, PeerGroup, PeerName, PeerStatus};
pub use session::{Contact, Endurance, Failure, Invite, Negotiator, Profile, Refresher, Session, SessionEvent};
pub use start_line::Method;
pub use transaction::{ClientKey, TIMEOUT};
pub use transport::{Hop, Transmit, Transport};
