//! Who is in which group, as far as that is not in the directory.

use std::collections::{HashMap, HashSet};

use super::ad_hoc_groups::AdHocGroups;
use crate::directory::Entry;
use crate::iwf::McpttId;
use crate::mcptt::affiliation::Membership;

/// Groups that are part of an MCPTT system's temporary group.
const MAX_REGROUPED: usize = 10_000;

#[derive(Clone, Default)]
pub struct Memberships {
    /// A listed member counts as affiliated until they say otherwise.
    pub deaffiliated: HashSet<Membership>,
    /// The temporary group that each has been made part of.
    regrouped: HashMap<McpttId, McpttId>,
    pub ad_hoc: AdHocGroups,
}

impl Memberships {
    pub fn is_affiliated(&self, group: &Entry, user: &McpttId) -> bool {
        self.deaffiliated.is_empty()
            || !self.deaffiliated.contains(&Membership { group: group.id.clone(), user: user.clone() })
    }

    pub fn regrouped_into(&self, group: &McpttId) -> Option<&McpttId> {
        self.regrouped.get(group)
    }

    /// With no groups, the temporary group is dissolved.
    pub fn regroup(&mut self, name: &McpttId, groups: impl IntoIterator<Item = McpttId>) {
        self.regrouped.retain(|_, into| into != name);
        let room = MAX_REGROUPED - self.regrouped.len();
        self.regrouped.extend(groups.into_iter().take(room).map(|group| (group, name.clone())));
    }
}
