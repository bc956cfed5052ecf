//! What a system may learn about a party on the other side: their position, and their name.

use metrics::counter;

use super::router::Origin;
use crate::call::Context;
use crate::directory::Kind;
use crate::gsmr::uui;
use crate::iwf::privacy::{self, Consent, Decision};
use crate::iwf::{Attachments, Cleared, Party, Side};
use crate::telemetry;

/// The most particular wish counts: the user's, then a rule's, then the default of their system.
/// Only a known user has any; for an alias or a stranger, the answer is no.
pub fn consent(context: &Context, party: &Party, from: Origin, to: Origin, is_emergency: bool) -> Consent {
    let (source, destination) = (context.systems.policy(from), context.systems.policy(to));
    let user = party
        .id
        .as_ref()
        .filter(|_| !party.is_unknown && !context.is_directory_stale)
        .and_then(|id| context.directory.by_id(id))
        .filter(|entry| entry.kind == Kind::User);
    let is_given = user.is_some_and(|user| {
        let (by_name, in_general) = context.directory.location_wishes(&user, &destination.name);
        by_name.unwrap_or(destination.receives_location && in_general.unwrap_or(source.share_location))
    });
    match is_given {
        true => Consent::Given,
        false if is_emergency && source.emergency_location_override && destination.receives_location => {
            Consent::Overridden
        }
        false => Consent::Lacking,
    }
}

/// Applies `party`'s consent as it stands now, so that a withdrawal holds in a call that is up.
pub fn screen(
    context: &Context,
    party: &Party,
    from: Origin,
    to: Origin,
    is_emergency: bool,
    attachments: Attachments,
) -> (Cleared, Option<Decision>) {
    if attachments == Attachments::default() {
        return Default::default();
    }
    if let Some(uui) = &attachments.uui {
        tracing::debug!(from = from.side.key(), uui = uui::describe(uui).join("; "), "user-to-user information");
    }
    let (cleared, decision) = privacy::screen(attachments, consent(context, party, from, to, is_emergency));
    if let Some(decision) = decision {
        counter!(telemetry::PRIVACY_DECISIONS, "side" => from.side.key(), "decision" => decision.label()).increment(1);
        let to = context.systems.policy(to).name.as_str();
        let why = if context.is_directory_stale { "; the directory is too old to show consent" } else { "" };
        context.journal.note(&format!("Privacy: the position of {party} is {} {to}{why}", decision.plain_words()));
        match decision {
            Decision::EmergencyOverride => {
                tracing::warn!(of = %party, to, decision = decision.label(), "location sent without consent")
            }
            _ => tracing::info!(of = %party, to, decision = decision.label(), "location"),
        }
    }
    // A GSM-R network hands UUI to the other party's radio, whatever the Privacy header says.
    let must_not_name = party.private && (to.side == Side::Gsmr || context.systems.policy(to).is_foreign);
    (if must_not_name { cleared.anonymous() } else { cleared }, decision)
}

/// What each system may have of the same attachments, so that it is decided once however many listen there.
#[derive(Default)]
pub struct Screened(Vec<(Origin, Cleared)>);

impl Screened {
    pub fn for_system(&mut self, to: Origin, screen: impl FnOnce() -> Cleared) -> Cleared {
        let known = self.0.iter().position(|(system, _)| *system == to).unwrap_or_else(|| {
            self.0.push((to, screen()));
            self.0.len() - 1
        });
        self.0[known].1.clone()
    }
}

/// RFC 3325 §5: a private identity is asserted within the trust domain, and removed at its edge.
pub fn present(context: &Context, party: &Party, to: Origin) -> Party {
    match party.private && context.systems.policy(to).is_foreign {
        true => Party { private: true, ..Party::default() },
        false => party.clone(),
    }
}
