//! Gives each party its names on the other side, and picks the systems that the call goes to.
//!
//! A refusal's explanation goes back to the caller, so it holds only names that the caller sent.

use metrics::counter;

use super::authorisation;
use super::authorisation::Caller;
use super::memberships::Memberships;
use super::systems::{SystemId, Systems};
use crate::directory::{Directory, Entry, Kind, RuleName};
use crate::gsmr::{eirene, uui};
use crate::iwf::{CallRequest, Cause, CauseKind, Commencement, McpttId, Number, Party, Side, Urgency, Uui};
use crate::sip::GroupId;
use crate::telemetry;

/// The callees of one first-to-answer call; any beyond are not rung.
const MAX_TARGETS: usize = 16;

pub struct Callee {
    pub entry: Entry,
    pub destination: SystemId,
}

pub struct Target {
    /// With the names of both sides.
    pub request: CallRequest,
    pub destination: SystemId,
    pub rule: Option<RuleName>,
}

pub struct Route {
    pub origin: SystemId,
    /// At least one.
    pub targets: Vec<Target>,
    /// The kind of entry that was called, and whether a rule stands for it.
    called: (Kind, bool),
}

impl Route {
    pub fn urgency(&self) -> Urgency {
        self.targets[0].request.urgency
    }

    /// Each once.
    pub fn systems(&self) -> Vec<SystemId> {
        let mut systems = vec![self.origin];
        for target in &self.targets {
            systems.extend((!systems.contains(&target.destination)).then_some(target.destination));
        }
        systems
    }

    pub fn count_resolution(&self) {
        if let (Kind::Alias, by_rule) = self.called {
            count_resolution(if by_rule { "rule" } else { "listed" });
        }
    }
}

pub fn count_resolution(result: &'static str) {
    counter!(telemetry::RESOLUTIONS, "result" => result).increment(1);
}

/// The GSM-R network of a call between the two. If both are one, the first.
pub fn network(one: SystemId, other: SystemId) -> GroupId {
    if one.side == Side::Gsmr { one.system } else { other.system }
}

#[derive(Clone, Copy)]
pub struct Router<'a> {
    pub directory: &'a Directory,
    pub systems: &'a Systems,
    /// The directory has not been compared with the database for so long that a consent may have been withdrawn.
    pub is_directory_stale: bool,
    pub memberships: &'a Memberships,
}

impl Router<'_> {
    pub fn route(&self, origin: SystemId, request: &CallRequest, uui: Option<&Uui>) -> Result<Route, Cause> {
        let caller = self.caller(origin, request, uui)?;
        let commencement = authorisation::of_caller(&caller, request, self.systems.policy(origin))?;
        // In a first-to-answer call, a callee who cannot be called is just not rung.
        let (mut targets, mut called, mut refusal) = (Vec::new(), None, None);
        for party in std::iter::once(&request.callee).chain(request.rivals.iter().flatten()).take(MAX_TARGETS) {
            let callee = self
                .callee(origin, party)
                .and_then(|callee| authorisation::of_callee(&caller, &callee.entry, request).map(|()| callee));
            match callee {
                Ok(callee) => {
                    called = called.or(Some((callee.entry.kind, callee.entry.rule.is_some())));
                    targets.extend(self.targets(
                        origin,
                        &CallRequest { commencement, ..request.clone() },
                        &caller,
                        &callee,
                        party,
                    ));
                }
                Err(cause) => refusal = refusal.or(Some(cause)),
            }
        }
        let mut seen = Vec::new();
        targets.retain(|target: &Target| {
            let name = (target.request.callee.id.clone(), target.request.callee.number.clone());
            seen.len() < MAX_TARGETS && !seen.contains(&name) && {
                seen.push(name);
                true
            }
        });
        let no_holder = || Cause::explained(CauseKind::NoCalledParty, "none of the alias's holders can be called");
        called
            .filter(|_| !targets.is_empty())
            .map(|called| Route { origin, targets, called })
            .ok_or_else(|| refusal.unwrap_or_else(no_holder))
    }

    /// Whether a call to the alias goes to its holders, rather than to whoever its home finds.
    pub fn knows_holders(&self, alias: &Entry, is_race: bool) -> bool {
        let is_ours_to_find = self.systems.dials_holders && alias.home == Side::Gsmr && alias.holders().len() == 1;
        is_ours_to_find || (is_race && !alias.holders().is_empty())
    }

    /// The callee, or each of the holders that we know.
    pub(super) fn targets(
        &self,
        origin: SystemId,
        request: &CallRequest,
        caller: &Caller,
        callee: &Callee,
        as_requested: &Party,
    ) -> Vec<Target> {
        let is_race = request.rivals.is_some() || callee.entry.is_first_to_answer();
        let target = |called: Party, destination: SystemId| {
            let request = CallRequest {
                caller: self.calling_party(origin, network(destination, origin), caller, &request.caller),
                callee: called,
                rivals: is_race.then(Vec::new),
                // TS 23.379 3.1: nobody wins a race by answering automatically.
                commencement: if is_race { Some(Commencement::Manual) } else { request.commencement },
                ..request.clone()
            };
            Target { request, destination, rule: callee.entry.rule.clone() }
        };
        if !self.knows_holders(&callee.entry, is_race) {
            return vec![target(self.called_party(origin, callee, as_requested), callee.destination)];
        }
        let holders = callee.entry.holders().iter().filter_map(|holder| self.directory.by_id(holder));
        let callable = holders
            .filter(|holder| holder.kind == Kind::User && authorisation::of_callee(caller, holder, request).is_ok());
        let reachable =
            callable.filter_map(|holder| Some((self.destination(callee.entry.home.other(), &holder).ok()?, holder)));
        reachable
            .map(|(to, holder)| target(self.party(network(to, origin), Some(&holder), Some(&callee.entry)), to))
            .take(MAX_TARGETS)
            .collect()
    }

    /// The entry behind an MCPTT identity or a number, whichever `origin` uses.
    pub fn find(&self, origin: SystemId, id: Option<&McpttId>, number: Option<&Number>) -> Option<Entry> {
        match origin.side {
            Side::Mcptt => self.directory.by_id(id?),
            Side::Gsmr => self.directory.by_number(&self.directory.number_from(origin.system.0, number?)),
        }
    }

    /// Whether `origin` may speak for that name. Within the trust domain, aliases are shared and
    /// mobiles roam; a foreign system has only its own.
    pub fn may_assert(&self, origin: SystemId, kind: Kind, id: Option<&McpttId>, number: Option<&Number>) -> bool {
        let (policy, plan) = (self.systems.policy(origin), &self.directory.plan);
        match origin.side {
            Side::Mcptt => id.is_none_or(|id| policy.serves(id) || (kind == Kind::Alias && !policy.is_foreign)),
            Side::Gsmr => number.is_none_or(|number| {
                !policy.is_foreign
                    || plan
                        .locate(&self.directory.number_from(origin.system.0, number))
                        .is_some_and(|(home, _)| home == origin.system.0)
            }),
        }
    }

    /// A name as an explanation shows it: a number comes with its meaning.
    pub fn describe(&self, origin: SystemId, id: Option<&McpttId>, number: Option<&Number>) -> String {
        let Some(number) = number.filter(|_| origin.side == Side::Gsmr) else {
            return id.map_or("without a name".into(), McpttId::to_string);
        };
        let international = self.directory.number_from(origin.system.0, number);
        let national =
            self.directory.plan.locate(&international).map_or(international.as_str(), |(_, national)| national);
        format!(
            "{number} ({})",
            eirene::describe(national).unwrap_or_else(|reason| format!("no EIRENE number: {reason}"))
        )
    }

    /// In an emergency, a name that does not hold up is left out and the call goes on.
    pub fn caller(&self, origin: SystemId, request: &CallRequest, uui: Option<&Uui>) -> Result<Caller, Cause> {
        let party = &request.caller;
        let refuse = |kind: CauseKind, problem: &str| {
            let cause = Cause::explained(
                kind,
                format!("caller {} {problem}", self.describe(origin, party.id.as_ref(), party.number.as_ref())),
            );
            if request.urgency.is_emergency {
                tracing::warn!(problem = cause.text(), "an emergency call goes on regardless");
                return Ok(None);
            }
            Err(cause)
        };
        let overreach =
            if self.systems.policy(origin).is_foreign { CauseKind::ForeignIdentity } else { CauseKind::UnknownCaller };
        let user = match self.find(origin, party.id.as_ref(), party.number.as_ref()) {
            _ if !self.may_assert(origin, Kind::User, party.id.as_ref(), party.number.as_ref()) => {
                refuse(overreach, "does not belong to the system that sent the call")?
            }
            None => refuse(CauseKind::UnknownCaller, "is not in the directory; add a user or a rule for it")?,
            Some(Entry { kind: Kind::Group, .. }) => {
                refuse(CauseKind::UnknownCaller, "is a group; a caller must be a user")?
            }
            Some(Entry { kind: Kind::Alias, .. }) => {
                refuse(CauseKind::UnknownCaller, "is an alias in the directory; a caller must be a user")?
            }
            Some(user) if user.home != origin.side => refuse(
                CauseKind::UnknownCaller,
                &format!("is homed in {}, so cannot call from {}", user.home, origin.side),
            )?,
            user => user,
        };
        // An alias that the directory lacks has no name on the other side; the call goes on without it.
        let mut alias = self.alias_of(origin, party);
        if !self.may_assert(origin, Kind::Alias, party.alias.as_ref(), party.functional_number.as_ref()) {
            alias = refuse(overreach, "presents an alias that does not belong to the system that sent the call")?;
        }
        // UUI passes through, so a number presented in it is a claim too.
        let as_gsmr = SystemId { side: Side::Gsmr, system: origin.network() };
        let presented = uui.map(uui::presented_numbers).unwrap_or_default();
        let mut claimed =
            presented.iter().filter_map(|number| self.find(as_gsmr, None, Some(number))).chain(alias.clone());
        if claimed.any(|alias| !self.may_present(origin, user.as_ref().map(|user| &user.id), &alias)) {
            alias =
                refuse(CauseKind::Forbidden, "is not among the holders of the functional alias or number it presents")?;
        }
        Ok(Caller { user, alias })
    }

    fn calling_party(&self, origin: SystemId, network: GroupId, caller: &Caller, as_given: &Party) -> Party {
        let mut party =
            Party { private: as_given.private, ..self.party(network, caller.user.as_ref(), caller.alias.as_ref()) };
        // A stranger in an emergency is named after their line, so that the callee sees something.
        let line = as_given
            .number
            .as_ref()
            .filter(|number| caller.user.is_none() && self.may_assert(origin, Kind::User, None, Some(number)));
        if let Some(line) = line.map(|line| self.directory.plan.international_from(network.0, line)) {
            party.id = format!("sip:{line}@{}", self.systems.our_mcptt_domain).parse().ok();
            (party.number, party.is_unknown) = (Some(line), true);
        }
        party
    }

    pub fn alias_of(&self, origin: SystemId, party: &Party) -> Option<Entry> {
        self.find(origin, party.alias.as_ref(), party.functional_number.as_ref())
            .filter(|entry| entry.kind == Kind::Alias)
    }

    /// Table 10.4.1.2-1, note 1: if there is an ID as well as an alias, the ID routes.
    pub fn callee(&self, origin: SystemId, party: &Party) -> Result<Callee, Cause> {
        let id = party.id.as_ref().or(party.alias.as_ref());
        let entry = self
            .find(origin, id, party.number.as_ref())
            .ok_or("is not in the directory; add a user, an alias or a rule for it".to_owned());
        entry.and_then(|entry| Ok(Callee { destination: self.destination(origin.side, &entry)?, entry })).map_err(
            |problem| {
                Cause::explained(
                    CauseKind::UnknownCallee,
                    format!("callee {} {problem}", self.describe(origin, id, party.number.as_ref())),
                )
            },
        )
    }

    /// A number of no configured network is sent to the first.
    pub fn network_of(&self, number: &Number) -> SystemId {
        SystemId {
            side: Side::Gsmr,
            system: GroupId(self.directory.plan.locate(number).map_or(0, |(network, _)| network)),
        }
    }

    pub(super) fn destination(&self, from: Side, entry: &Entry) -> Result<SystemId, String> {
        let system = match entry.home {
            _ if entry.kind == Kind::Group => return Err("is a group, and takes group calls only".into()),
            home if home == from => return Err(format!("is homed in {home}, where the call came from")),
            Side::Mcptt => {
                self.systems.serving(&entry.id).ok_or("is in a domain that no configured MCPTT system serves")?
            }
            Side::Gsmr => self.network_of(&entry.number).system,
        };
        Ok(SystemId { side: entry.home, system })
    }

    /// A party with all its names, the numbers as `network` is to be sent them.
    pub fn party(&self, network: GroupId, user: Option<&Entry>, alias: Option<&Entry>) -> Party {
        let number = |entry: &Entry| self.directory.plan.dialled_in(network.0, &entry.number);
        let id = |entry: &Entry| entry.id.clone();
        Party {
            id: user.map(id),
            alias: alias.map(id),
            number: user.map(number),
            functional_number: alias.map(number),
            ..Party::default()
        }
    }

    pub fn party_of(&self, network: GroupId, entry: &Entry) -> Party {
        let is_user = entry.kind == Kind::User;
        self.party(network, is_user.then_some(entry), (!is_user).then_some(entry))
    }

    pub fn called_party(&self, origin: SystemId, callee: &Callee, as_requested: &Party) -> Party {
        let network = network(callee.destination, origin);
        match callee.entry.kind {
            Kind::User => self.party(network, Some(&callee.entry), self.alias_of(origin, as_requested).as_ref()),
            Kind::Alias | Kind::Group => {
                let party = self.party(network, None, Some(&callee.entry));
                Party { number: party.functional_number.clone(), ..party }
            }
        }
    }
}
