//! Where a call goes when it is forwarded or transferred. The party who is moved calls the target, and needs the
//! permission for that.
//!
//! A cause may go back to that party, who has not sent the target's names, so it quotes none.

use super::authorisation::{self, Caller};
use super::router::{Callee, Router, Target};
use super::systems::SystemId;
use crate::directory::{Entry, Kind};
use crate::iwf::{CallRequest, Cause, CauseKind, McpttId, Party, Side};

impl Router<'_> {
    /// The user or alias whom `from` has named. The holder of an alias need not be in the directory.
    pub fn diversion_target(&self, from: SystemId, named: &Party) -> Result<Entry, Cause> {
        let (id, number) = (named.id.as_ref(), named.number.as_ref());
        let entry = self
            .find(from, id, number)
            .or_else(|| self.alias_of(from, named))
            .filter(|entry| entry.kind != Kind::Group);
        let unknown = "the call is passed on to someone who is not in the directory";
        let entry = entry.ok_or_else(|| Cause::explained(CauseKind::Unavailable, unknown).with_q850(31))?;
        let is_its_own = entry.home == from.side
            && self.may_assert(from, entry.kind, id, number)
            && self.may_assert(from, entry.kind, Some(&entry.id), None);
        match is_its_own || !self.systems.policy(from).is_foreign {
            true => Ok(entry),
            false => {
                Err(Cause::explained(CauseKind::ForeignIdentity, "a foreign system can pass a call on only to its own"))
            }
        }
    }

    /// The caller of `request` is in a call already, and has the names of both sides. A driver who was called by the
    /// train's number may have no other.
    fn moved_party(&self, request: &CallRequest) -> Caller {
        let listed = |id: &Option<McpttId>, kind| self.directory.by_id(id.as_ref()?).filter(|entry| entry.kind == kind);
        Caller { user: listed(&request.caller.id, Kind::User), alias: listed(&request.caller.alias, Kind::Alias) }
    }

    /// Gives the request as it may go on. Too high a priority is cut down, as it may have been the other party's.
    pub fn authorise_diversion(
        &self,
        origin: SystemId,
        request: &CallRequest,
        target: &Entry,
    ) -> Result<CallRequest, Cause> {
        let (caller, mut request) = (self.moved_party(request), request.clone());
        let is_stranger = request.caller.id.is_some() && caller.user.is_none() && !request.urgency.is_emergency;
        if is_stranger && [origin.side, target.home].contains(&Side::Gsmr) {
            return Err(Cause::explained(CauseKind::UnknownCaller, "the party who is moved is not in the directory"));
        }
        if [&request.caller.id, &request.caller.alias].contains(&&Some(target.id.clone())) {
            return Err(Cause::explained(
                CauseKind::RoutingLoop,
                "the call is passed on to the very party who is moved",
            ));
        }
        if let Some(user) = caller.user.as_ref().filter(|_| !request.urgency.is_emergency) {
            request.urgency.priority = request.urgency.priority.min(user.permissions().highest_priority);
        }
        request.commencement = authorisation::of_caller(&caller, &request, self.systems.policy(origin))?;
        authorisation::of_callee(&caller, target, &request)?;
        Ok(request)
    }

    /// At least one. A party in GSM-R may be put through to another there, but one in MCPTT calls such a target itself.
    pub fn divert(
        &self,
        origin: SystemId,
        request: &CallRequest,
        entry: Entry,
        named: &Party,
    ) -> Result<Vec<Target>, Cause> {
        let request = self.authorise_diversion(origin, request, &entry)?;
        let unreachable = || {
            Cause::explained(
                CauseKind::UnknownCallee,
                "the party to whom the call is passed on cannot be called from here",
            )
        };
        let seen_from = if origin.side == Side::Gsmr { entry.home.other() } else { origin.side };
        let destination = self.destination(seen_from, &entry).map_err(|_| unreachable())?;
        let holder = named
            .id
            .clone()
            .filter(|id| *id != entry.id && entry.home == Side::Mcptt && self.directory.by_id(id).is_none());
        let holder = holder.and_then(|id| Some((self.systems.home_of(&id)?, id)));
        let callee = Callee { entry, destination };
        let mut targets = self.targets(origin, &request, &self.moved_party(&request), &callee, &Party::default());
        for target in &mut targets {
            if request.caller.id.is_none() {
                (target.request.caller.id, target.request.caller.is_unknown) = (None, false);
            }
            if let Some((home, id)) = holder.clone().filter(|_| target.request.callee.id.is_none()) {
                (target.destination, target.request.callee.id) = (home, Some(id));
            }
            target.request.callee.private = named.private;
        }
        Some(targets).filter(|targets| !targets.is_empty()).ok_or_else(unreachable)
    }
}
