//! What a system may learn about a party on the other side: their position, and their name.

use super::router::Router;
use super::systems::SystemId;
use crate::directory::Kind;
use crate::iwf::privacy::{self, Consent, Decision};
use crate::iwf::{Attachments, Cleared, Party, Side};

impl Router<'_> {
    /// The most particular wish counts: the user's, then a rule's, then the default of their system.
    /// Only a known user has any; for an alias or a stranger, the answer is no.
    pub fn consent(&self, party: &Party, from: SystemId, to: SystemId, is_raiser: bool) -> Consent {
        let (source, destination) = (self.systems.policy(from), self.systems.policy(to));
        let id = party.id.as_ref().filter(|_| !party.is_unknown && !self.is_directory_stale);
        let user = id.and_then(|id| self.directory.by_id(id)).filter(|entry| entry.kind == Kind::User);
        let is_given = user.is_some_and(|user| {
            let (by_name, in_general) = self.directory.location_wishes(&user, &destination.name);
            by_name.unwrap_or(destination.receives_location && in_general.unwrap_or(source.share_location))
        });
        match is_given {
            true => Consent::Given,
            false if is_raiser && source.emergency_location_override && destination.receives_location => {
                Consent::Overridden
            }
            false => Consent::Lacking,
        }
    }

    /// Applies `party`'s consent as it stands now, so that a withdrawal holds in a call that is up.
    pub fn screen(
        &self,
        party: &Party,
        from: SystemId,
        to: SystemId,
        is_raiser: bool,
        attachments: Attachments,
    ) -> (Cleared, Option<Decision>) {
        let (cleared, decision) = privacy::screen(attachments, self.consent(party, from, to, is_raiser));
        // A GSM-R network hands UUI to the other party's radio, whatever the Privacy header says.
        let must_not_name = party.private && (to.side == Side::Gsmr || self.systems.policy(to).is_foreign);
        (if must_not_name { cleared.anonymous() } else { cleared }, decision)
    }

    /// RFC 3325 §5: a private identity is asserted within the trust domain, and removed at its edge.
    pub fn present(&self, party: &Party, to: SystemId) -> Party {
        match party.private && self.systems.policy(to).is_foreign {
            true => Party { private: true, ..Party::default() },
            false => party.clone(),
        }
    }
}

/// What each system may have of the same attachments, so that it is decided once however many listen there.
#[derive(Default)]
pub struct Screened(Vec<(SystemId, Cleared)>);

impl Screened {
    pub fn for_system(&mut self, to: SystemId, screen: impl FnOnce() -> Cleared) -> Cleared {
        let known = self.0.iter().position(|(system, _)| *system == to).unwrap_or_else(|| {
            self.0.push((to, screen()));
            self.0.len() - 1
        });
        self.0[known].1.clone()
    }
}
