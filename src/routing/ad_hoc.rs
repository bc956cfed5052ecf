//! Which GSM-R groups an MCPTT server means by an ad hoc group: those that its criteria name (TS 23.283 10.17.3).

use super::groups::find_group;
use super::router::Router;
use super::systems::SystemId;
use crate::directory::{Entry, MAX_AREAS};
use crate::iwf::{Criteria, McpttId};

impl Router<'_> {
    /// The groups that `ids` stand for, as far as `origin` may call them.
    pub fn groups_among<'a>(&self, origin: SystemId, ids: impl IntoIterator<Item = &'a McpttId>) -> Vec<Entry> {
        self.callable_from(origin, ids.into_iter().take(MAX_AREAS).filter_map(|id| find_group(*self, id)))
    }

    /// Those whose own criteria match, and those whose `gateway_id` stands in the text (TS 103 792 clause 7).
    pub fn groups_named_by(&self, origin: SystemId, criteria: &Criteria) -> Vec<Entry> {
        let matched = self.directory.groups_named_by(criteria, &self.systems.policy(origin).criteria_matching);
        let words = criteria.as_str().split([',', '=', ';', '|', ' ', '<', '>', '"', '[', ']', '(', ')']);
        let ids = words.filter(|word| word.starts_with("sip:")).filter_map(|word| word.parse::<McpttId>().ok());
        let by_id = ids.take(MAX_AREAS).filter_map(|id| {
            find_group(*self, &id).filter(|group| group.gateway_id(&self.systems.our_mcptt_domain) == id)
        });
        self.callable_from(origin, matched.into_iter().chain(by_id))
    }

    /// For a request that names no group of the directory.
    pub fn picked_groups(&self, origin: SystemId, name: Option<&McpttId>, criteria: Option<&Criteria>) -> Vec<Entry> {
        let remembered = name.and_then(|name| self.memberships.ad_hoc.get(origin, name)).into_iter();
        let remembered = remembered.flat_map(|it| &it.groups).filter_map(|id| self.directory.group(id));
        let named = criteria.into_iter().flat_map(|criteria| self.groups_named_by(origin, criteria));
        self.callable_from(origin, remembered.chain(named))
    }

    fn callable_from(&self, origin: SystemId, groups: impl Iterator<Item = Entry>) -> Vec<Entry> {
        let (policy, mut callable) = (self.systems.policy(origin), Vec::<Entry>::new());
        for group in groups.filter(|group| !policy.is_foreign || policy.serves(&group.id)) {
            let is_new = callable.len() < MAX_AREAS && callable.iter().all(|known| known.id != group.id);
            callable.extend(is_new.then_some(group));
        }
        callable
    }
}
