//! Whom a text message reaches (TS 23.283 10.8). The names and the permissions are those of calls.

use super::authorisation::{self, Caller};
use super::groups::find_group;
use super::router::{Router, network};
use super::systems::SystemId;
use crate::directory::{Entry, Kind};
use crate::iwf::{CallRequest, Cause, CauseKind, McpttId, Number, Party, Priority, Side};

/// Each party has the names that `system` is sent: in GSM-R, `number` is the address. A `to` with no name is the
/// group's host.
pub struct TextTarget {
    pub system: SystemId,
    pub from: Party,
    pub to: Party,
}

pub struct TextRoute {
    pub sender: Party,
    pub group: Option<Entry>,
    /// At least one.
    pub targets: Vec<TextTarget>,
}

fn require(holds: bool, kind: CauseKind, explanation: &str) -> Result<(), Cause> {
    holds.then_some(()).ok_or_else(|| Cause::explained(kind, explanation))
}

impl Router<'_> {
    /// `group` is the one that MCData names. If it names an addressee too, the text is from that group's host.
    pub fn route_text(
        &self,
        origin: SystemId,
        [sender, addressee]: [&Party; 2],
        group: Option<&McpttId>,
    ) -> Result<TextRoute, Cause> {
        let request = CallRequest::new(sender.clone(), addressee.clone(), Priority::LOWEST.into());
        let named = addressee.id.as_ref().or(addressee.alias.as_ref());
        let called = self.find(origin, named, addressee.number.as_ref());
        let is_for_user = called.as_ref().is_some_and(|entry| entry.kind != Kind::Group);
        let group = match group {
            Some(id) => {
                find_group(*self, id).map(Some).or(is_for_user.then_some(None)).ok_or(CauseKind::UnknownGroup)?
            }
            None => called.filter(|_| !is_for_user),
        };
        let mut route = match group {
            Some(group) if !is_for_user => self.route_to_group(origin, &request, group)?,
            group => TextRoute { group, ..self.route_to_one(origin, &request)? },
        };
        for TextTarget { system, from, .. } in &mut route.targets {
            let policy = self.systems.policy(*system);
            let lacking = format!("network {} takes no texts; set its smsc or texts", policy.name);
            require(system.side == Side::Mcptt || policy.texts.is_some(), CauseKind::NotImplemented, &lacking)?;
            if sender.private
                && system.side == Side::Mcptt
                && !route.group.as_ref().is_some_and(|it| it.home == Side::Mcptt)
            {
                *from = Party { id: McpttId::anonymous(&self.systems.our_mcptt_domain), ..Party::default() };
            }
            // A reply then reaches whoever has the function by that time.
            from.number = from.functional_number.clone().or(from.number.take());
        }
        Ok(route)
    }

    /// An SMS may come from a functional number (TS 103 418).
    fn text_sender(&self, origin: SystemId, request: &CallRequest) -> Result<Caller, Cause> {
        let number =
            request.caller.number.as_ref().filter(|number| self.may_assert(origin, Kind::Alias, None, Some(number)));
        let caller = match self.find(origin, None, number).filter(|it| (it.kind, it.home) == (Kind::Alias, Side::Gsmr))
        {
            Some(alias) => {
                let holder = <&[McpttId; 1]>::try_from(alias.holders()).ok().and_then(|[id]| self.directory.by_id(id));
                Caller { user: holder.filter(|it| (it.kind, it.home) == (Kind::User, Side::Gsmr)), alias: Some(alias) }
            }
            None => self.caller(origin, request, None)?,
        };
        authorisation::of_caller(&caller, request, self.systems.policy(origin)).map(|_| caller)
    }

    /// MCData needs an ID, for which the alias will do.
    fn named_sender(&self, to: SystemId, origin: SystemId, Caller { user, alias }: &Caller) -> Party {
        let party = self.party(network(to, origin), user.as_ref(), alias.as_ref());
        Party { id: party.id.or(party.alias.clone()), ..party }
    }

    fn route_to_one(&self, origin: SystemId, request: &CallRequest) -> Result<TextRoute, Cause> {
        let (sender, callee) = (self.text_sender(origin, request)?, self.callee(origin, &request.callee)?);
        authorisation::of_callee(&sender, &callee.entry, request)?;
        let targets =
            self.targets(origin, request, &sender, &callee, &request.callee).into_iter().map(|it| TextTarget {
                system: it.destination,
                from: self.named_sender(it.destination, origin, &sender),
                to: it.request.callee,
            });
        let route =
            TextRoute { sender: self.named_sender(origin, origin, &sender), group: None, targets: targets.collect() };
        require(!route.targets.is_empty(), CauseKind::NoCalledParty, "none of the alias's holders can be reached")
            .map(|()| route)
    }

    /// As in a group call, its sender need not be in the directory.
    fn route_to_group(&self, origin: SystemId, request: &CallRequest, group: Entry) -> Result<TextRoute, Cause> {
        let (given, policy, domain) = (&request.caller, self.systems.policy(origin), &self.systems.our_mcptt_domain);
        let sender = match self.text_sender(origin, request) {
            Err(cause) if cause.kind == CauseKind::UnknownCaller => None,
            sender => Some(sender?),
        };
        let is_member = |id: &&McpttId| policy.serves(id) && group.members().contains(id);
        match (origin.side, group.home) {
            (Side::Gsmr, _) => {
                let is_own = !policy.is_foreign || self.network_of(&group.number) == origin;
                require(is_own, CauseKind::ForeignIdentity, "the group is not of the network that sent the text")?;
            }
            (Side::Mcptt, Side::Mcptt) => {
                require(
                    policy.serves(&group.id),
                    CauseKind::ForeignIdentity,
                    "the group is not of the system that sent the text",
                )?;
            }
            (Side::Mcptt, Side::Gsmr) => {
                let member = given.id.as_ref().filter(is_member).ok_or(CauseKind::NotMember)?;
                self.memberships.is_affiliated(&group, member).then_some(()).ok_or(CauseKind::NotAffiliated)?;
            }
        }
        let from = |to: SystemId| match &sender {
            Some(sender) => self.named_sender(to, origin, sender),
            None => {
                let by_number = given.number.as_ref().and_then(|number| format!("sip:{number}@{domain}").parse().ok());
                let number = given
                    .number
                    .clone()
                    .unwrap_or(self.directory.plan.dialled_in(network(to, origin).0, &group.number));
                Party {
                    id: given.id.clone().or(by_number).or(McpttId::anonymous(domain)),
                    number: Some(number),
                    ..Party::default()
                }
            }
        };
        let own = given.number.as_ref().map(|number| self.directory.number_from(origin.system.0, number));
        let mobiles = group
            .text_numbers()
            .iter()
            .filter_map(|number| self.listed_for_texts(number, own.as_ref(), sender.as_ref()));
        let mut targets = Vec::from_iter(mobiles.map(|(system, to)| TextTarget { system, from: from(system), to }));
        require(
            origin.side == Side::Gsmr || !targets.is_empty(),
            CauseKind::NoParticipants,
            "the group lists no text_numbers that can be reached",
        )?;
        let members = group.members().iter().filter(|id| group.home == Side::Gsmr && given.id.as_ref() != Some(id));
        for member in members.filter(|id| self.memberships.is_affiliated(&group, id)) {
            let to = Party { id: Some(member.clone()), ..Party::default() };
            targets.extend(self.systems.home_of(member).map(|system| TextTarget { system, from: from(system), to }));
        }
        if let Some(system) =
            self.systems.home_of(&group.id).filter(|_| (origin.side, group.home) == (Side::Gsmr, Side::Mcptt))
        {
            // The host knows GSM-R as one member.
            let alias = from(system).alias.filter(|_| !given.private);
            let member = Party { id: Some(group.gateway_id(domain)), alias, ..Party::default() };
            targets.push(TextTarget { system, from: member, to: Party::default() });
        }
        require(!targets.is_empty(), CauseKind::NoParticipants, "the group has nobody else who could be sent a text")?;
        Ok(TextRoute { sender: from(origin), group: Some(group.clone()), targets })
    }

    /// `None` for the sender's own, for one that may not be reached, and for one that would lead back to us.
    fn listed_for_texts(
        &self,
        number: &Number,
        own: Option<&Number>,
        sender: Option<&Caller>,
    ) -> Option<(SystemId, Party)> {
        let number = self.directory.plan.international(number);
        let (system, entry) = (self.network_of(&number), self.directory.by_number(&number));
        let is_senders =
            |entry: &Entry| sender.iter().flat_map(|it| [&it.user, &it.alias]).flatten().any(|it| it.id == entry.id);
        let is_reached = |it: &Entry| {
            it.home == Side::Gsmr && it.kind != Kind::Group && it.permissions().may_be_called && !is_senders(it)
        };
        let known = entry.as_ref().map(|entry| self.party_of(system.system, entry)).unwrap_or_default();
        let party = Party { number: Some(self.directory.plan.dialled_in(system.system.0, &number)), ..known };
        (own != Some(&number) && entry.as_ref().is_none_or(is_reached)).then_some((system, party))
    }
}
