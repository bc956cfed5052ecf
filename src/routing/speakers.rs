//! Who a message speaks for, once a call is under way.

use super::groups::ParticipantId;
use super::router::Router;
use super::systems::SystemId;
use crate::directory::{Entry, Kind};
use crate::gsmr::uui;
use crate::iwf::{Attachments, McpttId, Number, Party, Side, Uui};
use crate::sip::GroupId;

impl Router<'_> {
    /// Whether a message from `from` that has `said` so speaks for someone other than `known`.
    pub fn names_another(&self, from: SystemId, known: &Party, said: &Party) -> bool {
        let international = |number: &Number| self.directory.number_from(from.system.0, number);
        said.is_unknown
            || match from.side {
                Side::Mcptt => said.id.is_some() && said.id != known.id,
                Side::Gsmr => {
                    said.number.is_some()
                        && said.number.as_ref().map(international) != known.number.as_ref().map(international)
                        // A user may have several numbers.
                        && (known.id.is_none() || self.find(from, None, said.number.as_ref()).map(|user| user.id) != known.id)
                }
            }
    }

    /// Who a message speaks for: the `known` party, unless it has `said` otherwise.
    pub fn speaker(&self, from: SystemId, network: GroupId, known: &Party, said: &Party) -> Party {
        let mut party = Party { private: known.private || said.private, ..known.clone() };
        if self.names_another(from, known, said) {
            let is_theirs = |entry: &Entry| {
                entry.home == from.side
                    && entry.kind != Kind::Group
                    && self.may_assert(from, entry.kind, said.id.as_ref(), said.number.as_ref())
            };
            let entry = self.find(from, said.id.as_ref(), said.number.as_ref()).filter(is_theirs);
            let of_kind = |kind| entry.as_ref().filter(|entry| entry.kind == kind);
            party = Party { private: said.private, ..self.party(network, of_kind(Kind::User), of_kind(Kind::Alias)) };
            // Whoever answers a call to an alias answers as that alias.
            if known.id.is_none() && party.alias.is_none() {
                (party.alias, party.functional_number) = (known.alias.clone(), known.functional_number.clone());
            }
        }
        let may_assert = self.may_assert(from, Kind::Alias, said.alias.as_ref(), said.functional_number.as_ref());
        if let Some(alias) =
            self.alias_of(from, said).filter(|alias| may_assert && alias.may_be_used_by(party.id.as_ref()))
        {
            let named = self.party(network, None, Some(&alias));
            (party.alias, party.functional_number) = (named.alias, named.functional_number);
        }
        party
    }

    /// Someone in a group call. They need not be in the directory, as their group is.
    pub fn group_party(&self, from: SystemId, said: &Party) -> Party {
        let party = self.speaker(from, from.network(), &Party::default(), said);
        match (from.side, &party.id) {
            (Side::Mcptt, None) => {
                Party { id: said.id.clone().filter(|id| self.may_assert(from, Kind::User, Some(id), None)), ..party }
            }
            // The anchor names the originator by their functional number alone.
            (Side::Gsmr, None) => {
                let alias = self
                    .alias_of(from, said)
                    .filter(|_| self.may_assert(from, Kind::Alias, None, said.functional_number.as_ref()));
                Party { private: said.private, ..self.party(from.system, None, alias.as_ref()) }
            }
            _ => party,
        }
    }

    /// Who a host or a GSM-R core speaks for now. Unless it says, that is the `known` party.
    pub fn group_speaker(&self, id: &ParticipantId, known: &Party, said: &Party) -> Party {
        let mut party = self.group_party(id.system, said);
        party.private |= known.private && (party.id.is_none() || party.id == known.id);
        let stand_in = || id.group.as_ref().map(|group| group.gateway_id(&self.systems.our_mcptt_domain));
        match (&party.id, &party.alias) {
            (Some(_), _) => party,
            (None, None) if !self.names_another(id.system, known, said) => known.clone(),
            (None, _) => Party { id: stand_in().filter(|_| id.system.side == Side::Gsmr), ..party },
        }
    }

    /// The party with its numbers as `system` is to be sent them.
    pub fn as_known_in(&self, system: SystemId, party: &Party) -> Party {
        let entries = [&party.id, &party.alias].map(|id| id.as_ref().and_then(|id| self.directory.by_id(id)));
        let Party { number, functional_number, .. } =
            self.party(system.network(), entries[0].as_ref(), entries[1].as_ref());
        Party { number, functional_number, ..party.clone() }
    }

    /// Whether `from` may present this alias for `user`.
    pub fn may_present(&self, from: SystemId, user: Option<&McpttId>, entry: &Entry) -> bool {
        entry.may_be_used_by(user) && self.may_assert(from, Kind::Alias, Some(&entry.id), Some(&entry.number))
    }

    /// UUI passes through, so a functional number in it is a claim too. One from MCPTT that does not
    /// hold up is cut out. GSM-R checks its own, except for what a foreign network may not assert.
    pub fn vouched(&self, from: SystemId, party: &Party, attachments: Attachments) -> Attachments {
        let network = SystemId { side: Side::Gsmr, system: from.network() };
        let holds_up = |entry: Entry| match from.side {
            Side::Mcptt => self.may_present(from, party.id.as_ref(), &entry),
            Side::Gsmr => self.may_assert(from, Kind::Alias, None, Some(&entry.number)),
        };
        let presented = attachments.uui.as_ref().map(uui::presented_numbers).unwrap_or_default();
        match presented.iter().all(|number| self.find(network, None, Some(number)).is_none_or(holds_up)) {
            true => attachments,
            false => Attachments { uui: attachments.uui.as_ref().and_then(Uui::without_identity), ..attachments },
        }
    }
}
