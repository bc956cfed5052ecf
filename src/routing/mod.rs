//! Who is reached, who may call, and what may be disclosed. These are pure functions of the directory and
//! the settings, so a call and the dry run cannot disagree.

mod ad_hoc;
mod ad_hoc_groups;
mod authorisation;
mod disclosure;
mod diversions;
pub mod groups;
mod memberships;
pub mod readiness;
mod router;
mod speakers;
mod systems;
mod texts;

pub use ad_hoc_groups::AdHocGroup;
pub use disclosure::Screened;
pub use groups::{GroupRoute, Hosting, ParticipantId, Role, Scope};
pub use memberships::Memberships;
pub use router::{Route, Router, count_resolution, network};
pub use systems::{Connector, Gms, GroupControl, Policy, SystemId, Systems, TextLimits};
pub use texts::{TextRoute, TextTarget};
