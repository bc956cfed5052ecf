//! The ad hoc groups that MCPTT servers have told us of outside a call.

use std::collections::VecDeque;

use super::systems::SystemId;
use crate::clock::Instant;
use crate::directory::{Entry, MAX_AREAS};
use crate::iwf::{Criteria, McpttId};

/// Beyond that, the oldest is forgotten.
const MAX_REMEMBERED: usize = 1024;

#[derive(Clone)]
pub struct AdHocGroup {
    pub name: McpttId,
    pub system: SystemId,
    pub groups: Vec<McpttId>,
    pub has_alert: bool,
    /// The criteria for which the server has been given a list of users, and when.
    pub listed: Option<(Criteria, Instant)>,
}

#[derive(Clone, Default)]
pub struct AdHocGroups(pub VecDeque<AdHocGroup>);

impl AdHocGroups {
    pub fn get(&self, system: SystemId, name: &McpttId) -> Option<&AdHocGroup> {
        self.0.iter().find(|group| group.system == system && group.name == *name)
    }

    /// One that is left with neither an alert nor a list is forgotten.
    pub fn change(&mut self, system: SystemId, name: &McpttId, change: impl FnOnce(&mut AdHocGroup)) {
        let known = self.0.iter().position(|group| group.system == system && group.name == *name);
        let new = || AdHocGroup { name: name.clone(), system, groups: Vec::new(), has_alert: false, listed: None };
        let mut group = known.and_then(|index| self.0.remove(index)).unwrap_or_else(new);
        change(&mut group);
        if group.has_alert || group.listed.is_some() {
            self.0.drain(..self.0.len().saturating_sub(MAX_REMEMBERED - 1));
            self.0.push_back(group);
        }
    }
}

impl AdHocGroup {
    pub fn add(&mut self, groups: &[Entry]) {
        for group in groups {
            let is_new = self.groups.len() < MAX_AREAS && !self.groups.contains(&group.id);
            self.groups.extend(is_new.then(|| group.id.clone()));
        }
    }
}
