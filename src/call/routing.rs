//! Gives each party its names on the other side, and picks the system that the call goes to.
//!
//! A refusal's explanation goes back to the caller, so it holds only names that the caller sent.

use crate::directory::{Directory, Entry, Kind};
use crate::gsmr::{eirene, uui};
use crate::iwf::{CallRequest, Cause, Ground, McpttId, Number, Party, Side, Uui};
use crate::sip::GroupId;

/// The configured systems of both sides, in the order of their [`GroupId`]s.
#[derive(Clone)]
pub struct Systems {
    /// By [`Side::index`].
    pub names: [Vec<String>; 2],
    pub mcptt_domains: Vec<Vec<String>>,
}

impl Systems {
    pub fn name(&self, side: Side, system: GroupId) -> &str {
        &self.names[side.index()][system.0]
    }

    pub fn serving(&self, id: &McpttId) -> Option<GroupId> {
        self.mcptt_domains
            .iter()
            .position(|domains| domains.iter().any(|domain| domain.eq_ignore_ascii_case(id.domain())))
            .map(GroupId)
    }
}

/// The side, and the system on it, that names come from.
#[derive(Clone, Copy)]
pub struct Origin {
    pub side: Side,
    pub system: GroupId,
}

pub struct Caller {
    pub user: Entry,
    pub alias: Option<Entry>,
}

pub struct Callee {
    pub entry: Entry,
    pub system: GroupId,
}

pub struct Router<'a> {
    pub directory: &'a Directory,
    pub systems: &'a Systems,
}

impl Router<'_> {
    /// The entry behind an MCPTT identity or a number, whichever `origin` uses.
    fn find(&self, origin: Origin, id: Option<&McpttId>, number: Option<&Number>) -> Option<Entry> {
        match origin.side {
            Side::Mcptt => self.directory.by_id(id?),
            Side::Gsmr => self.directory.by_number(&self.directory.plan.international_from(origin.system.0, number?)),
        }
    }

    /// A name as an explanation shows it: a number comes with its meaning.
    pub fn describe(&self, origin: Origin, id: Option<&McpttId>, number: Option<&Number>) -> String {
        let Some(number) = number.filter(|_| origin.side == Side::Gsmr) else {
            return id.map(McpttId::to_string).unwrap_or_default();
        };
        let international = self.directory.plan.international_from(origin.system.0, number);
        let national =
            self.directory.plan.locate(&international).map_or(international.as_str(), |(_, national)| national);
        format!(
            "{number} ({})",
            eirene::describe(national).unwrap_or_else(|reason| format!("no EIRENE number: {reason}"))
        )
    }

    pub fn caller(&self, origin: Origin, party: &Party, uui: Option<&Uui>) -> Result<Caller, Cause> {
        let refuse = |problem: &str| {
            let name = self.describe(origin, party.id.as_ref(), party.number.as_ref());
            Cause::explained(Ground::UnknownCaller, format!("caller {name} {problem}"))
        };
        let user = match self.find(origin, party.id.as_ref(), party.number.as_ref()) {
            None => return Err(refuse("is not in the directory; add a user or a rule for it")),
            Some(Entry { kind: Kind::Alias, .. }) => {
                return Err(refuse("is an alias in the directory; a caller must be a user"));
            }
            Some(user) if user.home != origin.side => {
                return Err(refuse(&format!("is homed in {}, so cannot call from {}", user.home, origin.side)));
            }
            Some(user) => user,
        };
        // An alias that the directory lacks has no name on the other side; the call goes on without it.
        let alias = self.alias_of(origin, party);
        // UUI passes through, so a number presented in it is a claim too.
        let as_gsmr =
            Origin { side: Side::Gsmr, system: if origin.side == Side::Gsmr { origin.system } else { GroupId(0) } };
        let presented = uui.map(uui::presented_numbers).unwrap_or_default();
        let mut claimed =
            presented.iter().filter_map(|number| self.find(as_gsmr, None, Some(number))).chain(alias.clone());
        if claimed.any(|alias| !alias.may_be_used_by(Some(&user.id))) {
            return Err(Cause {
                ground: Ground::Forbidden,
                ..refuse("is not among the holders of the functional alias or number it presents")
            });
        }
        Ok(Caller { user, alias })
    }

    fn alias_of(&self, origin: Origin, party: &Party) -> Option<Entry> {
        self.find(origin, party.alias.as_ref(), party.functional_number.as_ref())
            .filter(|entry| entry.kind == Kind::Alias)
    }

    /// Table 10.4.1.2-1, note 1: if there is an ID as well as an alias, the ID routes.
    pub fn callee(&self, origin: Origin, party: &Party) -> Result<Callee, Cause> {
        let id = party.id.as_ref().or(party.alias.as_ref());
        let refuse = |problem: &str| {
            Cause::explained(
                Ground::UnknownCallee,
                format!("callee {} {problem}", self.describe(origin, id, party.number.as_ref())),
            )
        };
        let entry = self.find(origin, id, party.number.as_ref());
        let entry = entry.ok_or_else(|| refuse("is not in the directory; add a user, an alias or a rule for it"))?;
        let system = match entry.home {
            home if home == origin.side => {
                return Err(refuse(&format!("is homed in {home}, where the call came from")));
            }
            Side::Mcptt => self
                .systems
                .serving(&entry.id)
                .ok_or_else(|| refuse("is in a domain that no configured MCPTT system serves"))?,
            Side::Gsmr => GroupId(self.directory.plan.locate(&entry.number).map_or(0, |(network, _)| network)),
        };
        Ok(Callee { entry, system })
    }

    /// A party with all its names, the numbers as `network` is to be sent them.
    pub fn party(&self, network: GroupId, user: Option<&Entry>, alias: Option<&Entry>) -> Party {
        let number = |entry: &Entry| self.directory.plan.dialled_in(network.0, &entry.number);
        Party {
            id: user.map(|user| user.id.clone()),
            alias: alias.map(|alias| alias.id.clone()),
            number: user.map(number),
            functional_number: alias.map(number),
        }
    }

    /// The GSM-R network of a call.
    pub fn network(origin: Origin, callee: &Callee) -> GroupId {
        if origin.side == Side::Gsmr { origin.system } else { callee.system }
    }

    pub fn called_party(&self, origin: Origin, callee: &Callee, as_requested: &Party) -> Party {
        let network = Self::network(origin, callee);
        match callee.entry.kind {
            Kind::User => self.party(network, Some(&callee.entry), self.alias_of(origin, as_requested).as_ref()),
            Kind::Alias => {
                let party = self.party(network, None, Some(&callee.entry));
                Party { number: party.functional_number.clone(), ..party }
            }
        }
    }

    /// The request as the other side is to get it.
    pub fn onward(&self, origin: Origin, request: &CallRequest, caller: &Caller, callee: &Callee) -> CallRequest {
        CallRequest {
            caller: self.party(Self::network(origin, callee), Some(&caller.user), caller.alias.as_ref()),
            callee: self.called_party(origin, callee, &request.callee),
            ..request.clone()
        }
    }

    /// Who rings or has answered: the one who was `called`, unless the reply has `said` otherwise.
    pub fn connected(&self, from: Origin, network: GroupId, called: &Party, said: &Party) -> Party {
        let international = |number: &Number| self.directory.plan.international_from(network.0, number);
        let names_another = match from.side {
            Side::Mcptt => said.id.is_some() && said.id != called.id,
            Side::Gsmr => {
                said.number.is_some()
                    && said.number.as_ref().map(international) != called.number.as_ref().map(international)
            }
        };
        let mut party = called.clone();
        if names_another {
            let entry = self.find(from, said.id.as_ref(), said.number.as_ref()).filter(|entry| entry.home == from.side);
            let of_kind = |kind| entry.as_ref().filter(|entry| entry.kind == kind);
            party = self.party(network, of_kind(Kind::User), of_kind(Kind::Alias));
            // Whoever answers a call to an alias answers as that alias.
            if called.id.is_none() && party.alias.is_none() {
                (party.alias, party.functional_number) = (called.alias.clone(), called.functional_number.clone());
            }
        }
        match self.alias_of(from, said).filter(|alias| alias.may_be_used_by(party.id.as_ref())) {
            Some(alias) => Party { id: party.id, number: party.number, ..self.party(network, None, Some(&alias)) },
            None => party,
        }
    }
}
