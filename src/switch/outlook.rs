//! A copy of what the switch knows and the directory does not, so that groups can be inspected on another thread.

use crate::directory::Directory;
use crate::routing::readiness::{Inspector, Links};
use crate::routing::{Memberships, Router, Systems};

pub struct Outlook {
    pub systems: Systems,
    pub memberships: Memberships,
    pub links: Links,
    pub is_directory_stale: bool,
}

impl Outlook {
    /// On a standby, which knows nothing of its peers.
    pub fn from_settings(systems: Systems) -> Self {
        Self { systems, memberships: Memberships::default(), links: Links::default(), is_directory_stale: false }
    }

    pub fn inspector<'a>(&'a self, directory: &'a Directory) -> Inspector<'a> {
        let Self { systems, memberships, links, is_directory_stale } = self;
        Inspector { router: Router { directory, systems, is_directory_stale: *is_directory_stale, memberships }, links }
    }
}
