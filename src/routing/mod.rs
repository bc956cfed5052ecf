//! Who is reached, who may call, and what may be disclosed. These are pure functions of the directory and
//! the settings, so a call and the dry run cannot disagree.

mod authorisation;
mod disclosure;
pub mod groups;
mod memberships;
pub mod readiness;
mod router;
mod speakers;
mod systems;

pub use disclosure::Screened;
pub use groups::{GroupRoute, ParticipantId, Role, Scope};
pub use memberships::Memberships;
pub use router::{Route, Router, Target, count_resolution, network};
pub use systems::{GroupControl, Policy, SystemId, Systems};
