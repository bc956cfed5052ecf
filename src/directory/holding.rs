//! Who may take a functional number, and give it up (EIRENE SRS 11.3).

use imbl::ordmap::DiffItem;
use jiff::Timestamp;

use super::found::Source;
use super::{Alias, Directory, Entry, Kind};
use crate::iwf::{FollowMeAction, FollowMeOutcome, FollowMeRequest, McpttId, Number, Side};

/// 11.3.5: train, engine, coach and team numbers.
const CALL_TYPES: [char; 4] = ['2', '3', '4', '6'];

impl Directory {
    /// The alias behind a number that `network` has sent, and what it is like while nobody holds it.
    pub fn registrable(&self, network: usize, number: &Number) -> Result<(McpttId, Alias), FollowMeOutcome> {
        let number = self.plan.international_from(network, number);
        let (owner, national) = self.plan.locate(&number).ok_or(FollowMeOutcome::UnknownNumber)?;
        if !national.starts_with(CALL_TYPES) {
            return Err(FollowMeOutcome::InvalidNumber);
        }
        let entry = self.by_number(&number).filter(|entry| entry.kind == Kind::Alias);
        let entry = entry.ok_or(FollowMeOutcome::UnknownNumber)?;
        // Another network keeps the registrations of its own numbers.
        if entry.home != Side::Gsmr || owner != network {
            return Err(FollowMeOutcome::NotAuthorised);
        }
        let (allowed_callers, allowed_callees, first_to_answer) = entry.alias_settings();
        let unheld = Alias {
            home: entry.home,
            number: entry.number.clone(),
            holders: Vec::new(),
            holders_expire_at: None,
            temporary: !matches!(&entry.source, Source::Alias(listed) if !listed.temporary),
            allowed_callers: allowed_callers.clone(),
            allowed_callees: allowed_callees.clone(),
            first_to_answer,
            name: None,
            note: None,
        };
        Ok((entry.id, unheld))
    }

    /// Applies `user`'s request to `alias`. A registration lasts until `expires_at`.
    pub fn follow_me(
        &self,
        network: usize,
        user: &Entry,
        request: &FollowMeRequest,
        alias: &mut Alias,
        expires_at: Option<Timestamp>,
    ) -> FollowMeOutcome {
        let is_holder = alias.holders.contains(&user.id);
        let leaver = match &request.action {
            _ if user.home != Side::Gsmr => return FollowMeOutcome::NotSubscribed,
            FollowMeAction::Register if alias.holders.is_empty() => {
                (alias.holders, alias.holders_expire_at) = (vec![user.id.clone()], expires_at);
                return FollowMeOutcome::Registered;
            }
            FollowMeAction::Register if is_holder => {
                // Asking again renews a registration that would expire.
                alias.holders_expire_at = alias.holders_expire_at.and(expires_at.max(alias.holders_expire_at));
                return FollowMeOutcome::AlreadyRegistered;
            }
            FollowMeAction::Register => return FollowMeOutcome::HeldByAnother,
            _ if alias.holders.is_empty() => return FollowMeOutcome::NotRegistered,
            FollowMeAction::Interrogate => {
                let holder = self.by_id(&alias.holders[0]);
                return FollowMeOutcome::HeldBy(holder.map(|holder| self.plan.msisdn(&holder.number)));
            }
            // 11.3.10.
            FollowMeAction::Deregister => Some(user.id.clone()),
            FollowMeAction::Force(_) if !user.permissions().may_take_over => return FollowMeOutcome::NotAuthorised,
            FollowMeAction::Force(msisdn) => self.subscriber(network, msisdn).map(|holder| holder.id),
        };
        if alias.holders.extract_if(.., |holder| Some(&*holder) == leaver.as_ref()).count() == 0 {
            return FollowMeOutcome::HeldByAnother;
        }
        alias.holders_expire_at.take_if(|_| alias.holders.is_empty());
        FollowMeOutcome::Deregistered
    }

    /// Each alias with a user who has ceased or begun to hold it, in that order. Without `before`, all holders.
    pub fn holdings_changed_since(&self, before: Option<&Self>) -> Vec<(McpttId, McpttId)> {
        let (nothing, mut changed) = (imbl::OrdMap::new(), Vec::new());
        for item in before.map_or(&nothing, |before| &before.held).diff(&self.held) {
            let (id, old, new): (_, &[McpttId], &[McpttId]) = match item {
                DiffItem::Add(id, new) => (id, &[], &new.holders),
                DiffItem::Update { old: (id, old), new: (_, new) } => (id, &old.holders, &new.holders),
                DiffItem::Remove(id, old) => (id, &old.holders, &[]),
            };
            let users = old.iter().chain(new).filter(|user| old.contains(user) != new.contains(user));
            changed.extend(users.map(|user| (id.clone(), user.clone())));
        }
        changed
    }

    /// USSD has no plus sign, so an MSISDN may come as bare digits.
    fn subscriber(&self, network: usize, number: &Number) -> Option<Entry> {
        let forms = format!("+{number}").parse().into_iter().chain([number.clone()]);
        forms.into_iter().find_map(|form| self.by_number(&self.plan.international_from(network, &form)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::directory::{Change, dial_plan};

    #[test]
    fn a_number_is_registered_only_in_its_own_network() {
        let mut directory = Directory::new(dial_plan::tests::plan().into());
        let alias = serde_json::from_str(r#"{"home": "gsmr", "number": "04321234501"}"#).unwrap();
        directory.apply(Change::Alias("sip:driver@at.example".parse().unwrap(), Some(alias)));
        let refusal = |network| directory.registrable(network, &"04321234501".parse().unwrap()).err();
        assert!(matches!([0, 1].map(refusal), [Some(FollowMeOutcome::NotAuthorised), None]));
    }
}
