//! Which groups a call is for, whether the caller may take part, and who is to be invited.

use serde::{Deserialize, Serialize};

use super::authorisation;
use super::router::Router;
use super::systems::SystemId;
use crate::directory::{AddressKind, Entry, Kind, MAX_MEMBERS};
use crate::iwf::{
    CallRequest, Cause, CauseKind, EmergencyLevel, GroupMode, GroupRequest, McpttId, Number, Party, Priority, Side,
    Urgency,
};
use crate::leg::protection::GroupKeyNames;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Role {
    /// Our one leg into a GSM-R group call.
    Dispatcher,
    /// A single GSM-R party.
    Subscriber,
    /// An MCPTT user, for whom we are the controlling function.
    Member,
    /// An MCPTT controlling function.
    Host,
}

impl Role {
    /// Whether it reaches many.
    pub fn is_network(self) -> bool {
        matches!(self, Self::Dispatcher | Self::Host)
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Dispatcher => "dispatcher",
            Self::Subscriber => "subscriber",
            Self::Member => "member",
            Self::Host => "host",
        }
    }
}

/// Who a participant is. They have one leg at a time.
#[derive(Clone, Serialize, Deserialize)]
pub struct ParticipantId {
    pub role: Role,
    /// The group for a dispatcher or a host, and otherwise the user.
    pub name: McpttId,
    pub system: SystemId,
    /// Through which they are in the call.
    #[serde(skip)]
    pub group: Option<Entry>,
}

impl PartialEq for ParticipantId {
    fn eq(&self, other: &Self) -> bool {
        (self.role, &self.name) == (other.role, &other.name)
    }
}

/// Which MCPTT controlling functions have a part in a call.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Hosting {
    #[default]
    OfEachGroup,
    /// This system has picked the groups, and hosts them all under the name of the scope.
    One(SystemId),
    /// A member's criteria have picked them, and the call is ours.
    Nobody,
}

/// What a call is for.
#[derive(Clone, Serialize, Deserialize)]
pub struct Scope {
    /// Of the group or the temporary group. An ad hoc call has none until it is made.
    pub name: Option<McpttId>,
    pub groups: Vec<Entry>,
    pub is_regroup: bool,
    pub mode: GroupMode,
    pub is_broadcast: bool,
    #[serde(default)]
    pub hosting: Hosting,
}

pub struct GroupRoute {
    pub scope: Scope,
    pub caller: ParticipantId,
    pub party: Party,
    /// Whether the caller is a GSM-R group call itself, rather than someone who dials its address.
    pub is_anchor: bool,
    pub level: EmergencyLevel,
    /// The priority outside an emergency and peril.
    pub priority: Priority,
    /// Those whom an ad hoc call names beside groups.
    pub guests: Vec<ParticipantId>,
}

pub fn urgency(level: EmergencyLevel, priority: Priority) -> Urgency {
    match level {
        EmergencyLevel::Emergency => Urgency::EMERGENCY,
        EmergencyLevel::ImminentPeril => priority.max(Priority::SAFETY).into(),
        EmergencyLevel::None => priority.into(),
    }
}

impl Scope {
    /// A group that is part of a temporary group is called as that.
    pub fn of(router: Router<'_>, group: Entry) -> Self {
        let kind = router.directory.address_kind(&group);
        // As a chat, any talk would raise a railway emergency.
        let mode = Some(group.mode())
            .filter(|mode| (*mode, kind) != (GroupMode::Chat, AddressKind::Emergency))
            .unwrap_or_default();
        let is_broadcast = kind == AddressKind::Broadcast;
        match router.directory.regroup(&group.id) {
            Some((name, groups)) => {
                let mode = if groups.iter().all(|group| group.mode() == GroupMode::Chat) {
                    mode
                } else {
                    GroupMode::Prearranged
                };
                Self { is_regroup: true, is_broadcast, ..Self::new(Some(name), groups, mode) }
            }
            None => Self { is_broadcast, ..Self::new(Some(group.id.clone()), vec![group], mode) },
        }
    }

    fn new(name: Option<McpttId>, groups: Vec<Entry>, mode: GroupMode) -> Self {
        Self { name, groups, is_regroup: false, mode, is_broadcast: false, hosting: Hosting::OfEachGroup }
    }

    fn picked(router: Router<'_>, name: Option<McpttId>, groups: Vec<Entry>, hosting: Hosting) -> Self {
        let is_broadcast = groups.iter().all(|group| router.directory.address_kind(group) == AddressKind::Broadcast);
        Self { hosting, is_broadcast, ..Self::new(name, groups, GroupMode::Adhoc) }
    }

    /// The dispatchers and hosts, each of which reaches many.
    pub fn networks(&self, router: Router<'_>) -> Vec<ParticipantId> {
        let dispatchers = self.groups.iter().map(|group| ParticipantId::dispatcher(router, group));
        let hosts = match (self.hosting, self.name.clone()) {
            (Hosting::OfEachGroup, _) => {
                self.groups.iter().filter_map(|group| ParticipantId::host(router, group)).collect()
            }
            (Hosting::One(system), Some(name)) => {
                vec![ParticipantId { role: Role::Host, name, system, group: self.groups.first().cloned() }]
            }
            (Hosting::One(_) | Hosting::Nobody, _) => Vec::new(),
        };
        dispatchers.chain(hosts).collect()
    }

    /// The networks come first. Members of a chat group are invited only in an emergency or in peril.
    pub fn participants(&self, router: Router<'_>, level: EmergencyLevel) -> Vec<ParticipantId> {
        let mut ids = self.networks(router);
        let is_invited = |group: &&Entry| {
            group.home == Side::Gsmr && (group.mode() != GroupMode::Chat || level != EmergencyLevel::None)
        };
        for group in self.groups.iter().filter(is_invited) {
            let affiliated = group.members().iter().filter(|user| router.memberships.is_affiliated(group, user));
            ids.extend(affiliated.filter_map(|user| ParticipantId::member(router, user, Some(group))));
        }
        ids
    }
}

impl ParticipantId {
    /// A checkpoint has each group once, in the scope, and not again for each member.
    pub fn find_group_in(&mut self, scope: &Scope) {
        let is_theirs = |group: &&Entry| match self.role {
            Role::Dispatcher | Role::Host => group.id == self.name,
            Role::Member => group.members().contains(&self.name),
            Role::Subscriber => false,
        };
        // A host that goes by an ad hoc group's ID knows us as the first.
        self.group =
            scope.groups.iter().find(is_theirs).or(scope.groups.first().filter(|_| self.role == Role::Host)).cloned();
    }

    /// Whose GMK protects their leg. `called` is the ID under which a host has the call.
    pub fn key_names(&self, router: Router<'_>, scope: &Scope, called: Option<&McpttId>) -> GroupKeyNames {
        if self.system.side == Side::Gsmr || router.systems.policy(self.system).protection.is_none() {
            return GroupKeyNames::default();
        }
        // A member has the key of their own group, and a guest that of none.
        let of_scope = scope.groups.iter().filter(|_| self.group.is_none() && scope.name.is_some());
        let listed = self.group.iter().chain(of_scope).map(|group| (group.id.to_string(), group.home == Side::Gsmr));
        let called = called.filter(|id| self.role == Role::Host && self.group.as_ref().is_none_or(|it| it.id != **id));
        let domain = &router.systems.our_mcptt_domain;
        let talker = self.group.iter().chain(&scope.groups).map(|group| group.gateway_id(domain)).next();
        GroupKeyNames {
            groups: called.map(|id| (id.to_string(), false)).into_iter().chain(listed).collect(),
            talker: talker.or_else(|| McpttId::anonymous(domain)).map(|id| id.to_string()).unwrap_or_default(),
            peers_talker: self.name.to_string(),
        }
    }

    pub fn dispatcher(router: Router<'_>, group: &Entry) -> Self {
        Self {
            role: Role::Dispatcher,
            name: group.id.clone(),
            system: router.network_of(&group.number),
            group: Some(group.clone()),
        }
    }

    pub fn host(router: Router<'_>, group: &Entry) -> Option<Self> {
        let called =
            router.memberships.regrouped_into(&group.id).or((group.home == Side::Mcptt).then_some(&group.id))?;
        Some(Self {
            role: Role::Host,
            name: group.id.clone(),
            system: router.systems.home_of(called)?,
            group: Some(group.clone()),
        })
    }

    pub fn member(router: Router<'_>, user: &McpttId, group: Option<&Entry>) -> Option<Self> {
        Some(Self {
            role: Role::Member,
            name: user.clone(),
            system: router.systems.home_of(user)?,
            group: group.cloned(),
        })
    }

    pub fn subscriber(router: Router<'_>, entry: &Entry) -> Self {
        Self { role: Role::Subscriber, name: entry.id.clone(), system: router.network_of(&entry.number), group: None }
    }
}

/// The group that has this ID, or whose GSM-R side goes by it.
pub fn find_group(router: Router<'_>, id: &McpttId) -> Option<Entry> {
    let (directory, domain) = (&router.directory, &router.systems.our_mcptt_domain);
    let is_it = |group: &Entry| group.kind == Kind::Group && group.gateway_id(domain) == *id;
    let by_number = || directory.by_number(&id.user().parse().ok()?).filter(is_it);
    // Several groups may go by one ID, which then does not say which is meant.
    let by_setting = || {
        <[Entry; 1]>::try_from(directory.listed_groups().filter(is_it).collect::<Vec<_>>()).ok().map(|[group]| group)
    };
    let in_regroup = || directory.regroup(id)?.1.into_iter().next();
    directory.group(id).or_else(by_number).or_else(in_regroup).or_else(by_setting)
}

/// `None` for a request that is no group call.
pub fn route(router: Router<'_>, origin: SystemId, request: &CallRequest) -> Option<Result<GroupRoute, Cause>> {
    let mut route = match (&request.group, origin.side) {
        (_, Side::Gsmr) => from_gsmr(router, origin, request)?,
        (Some(group), _) if group.from_host => from_host(router, origin, request, group),
        (Some(group), _) => from_member(router, origin, request, group),
        (None, _) => return None,
    };
    if let Ok(GroupRoute { scope, level, .. }) = &mut route {
        scope.is_broadcast |= request.group.as_ref().is_some_and(|group| group.is_broadcast);
        if router.is_for_emergencies(&scope.groups) {
            *level = EmergencyLevel::Emergency;
        }
    }
    Some(route)
}

impl Router<'_> {
    /// A stranger who has called us may have no name that leads back to them.
    pub fn can_call(&self, id: &ParticipantId) -> bool {
        match id.role {
            Role::Dispatcher | Role::Host => true,
            Role::Member => self.systems.home_of(&id.name).is_some(),
            Role::Subscriber => self.directory.by_id(&id.name).is_some_and(|entry| entry.kind != Kind::Group),
        }
    }
    pub fn is_for_emergencies(&self, groups: &[Entry]) -> bool {
        groups.iter().any(|group| self.directory.address_kind(group) == AddressKind::Emergency)
    }
}

fn routed(router: Router<'_>, scope: Scope, caller: ParticipantId, request: &CallRequest) -> GroupRoute {
    let mut party = router.group_party(caller.system, &request.caller);
    if let Some(group) = caller.group.as_ref().filter(|_| caller.role == Role::Dispatcher && party.id.is_none()) {
        party.id = Some(group.gateway_id(&router.systems.our_mcptt_domain));
    }
    let priority = if request.urgency.is_emergency { Priority::LOWEST } else { request.urgency.priority };
    GroupRoute {
        scope,
        caller,
        party,
        is_anchor: false,
        level: request.emergency_level(),
        priority,
        guests: Vec::new(),
    }
}

/// The anchor calls its dispatchers from the group's address; a dispatcher calls that address.
fn from_gsmr(router: Router<'_>, origin: SystemId, request: &CallRequest) -> Option<Result<GroupRoute, Cause>> {
    let as_group = |party: &Party| {
        let entry = router.find(origin, None, party.number.as_ref());
        entry.filter(|entry| entry.kind == Kind::Group)
    };
    let calling = as_group(&request.caller);
    let is_anchor = calling.is_some();
    let Some(group) = calling.or_else(|| as_group(&request.callee)) else {
        return unlisted_address(router, origin, request).map(Err);
    };
    let caller = ParticipantId::dispatcher(router, &group);
    if router.systems.policy(origin).is_foreign && caller.system != origin {
        return Some(Err(Cause::explained(
            CauseKind::ForeignIdentity,
            "the group is not of the network that sent the call",
        )));
    }
    Some(Ok(GroupRoute {
        is_anchor,
        ..routed(router, Scope::of(router, group), ParticipantId { system: origin, ..caller }, request)
    }))
}

/// A call from or to a group address that nothing covers. If its callee is known, it may still go on as a private call.
fn unlisted_address(router: Router<'_>, origin: SystemId, request: &CallRequest) -> Option<Cause> {
    let is_address =
        |number: &&Number| router.directory.is_group_address(&router.directory.number_from(origin.system.0, number));
    let address =
        [&request.caller, &request.callee].into_iter().filter_map(|party| party.number.as_ref()).find(is_address);
    let address = address.filter(|_| router.find(origin, None, request.callee.number.as_ref()).is_none())?;
    let named = router.describe(origin, None, Some(address));
    Some(Cause::explained(
        CauseKind::UnknownGroup,
        format!("group {named} is not in the directory; add a group or a group rule for it"),
    ))
}

fn from_host(
    router: Router<'_>,
    origin: SystemId,
    request: &CallRequest,
    stated: &GroupRequest,
) -> Result<GroupRoute, Cause> {
    let (policy, called) = (router.systems.policy(origin), request.callee.id.as_ref());
    let named = [called, stated.constituent.as_ref(), stated.name.as_ref()];
    let subscriber = called
        .and_then(|id| router.directory.by_id(id))
        .filter(|entry| entry.kind != Kind::Group && entry.home == Side::Gsmr);
    let (scope, group, guests) = match (named.into_iter().flatten().find_map(|id| find_group(router, id)), subscriber) {
        (Some(group), _) if policy.is_foreign && !policy.serves(&group.id) => {
            return Err(Cause::explained(CauseKind::ForeignIdentity, "a foreign system can host only its own groups"));
        }
        (Some(group), _) => (Scope::of(router, group.clone()), Some(group), Vec::new()),
        (None, Some(entry)) if !entry.permissions().may_be_called && !request.urgency.is_emergency => {
            return Err(Cause::explained(CauseKind::MayNotBeCalled, "the callee lacks the permission may_be_called"));
        }
        (None, Some(entry)) => (
            Scope::new(stated.name.clone(), Vec::new(), stated.mode),
            None,
            vec![ParticipantId::subscriber(router, &entry)],
        ),
        (None, None) => return by_hosts_criteria(router, origin, request, stated),
    };
    let name = group
        .as_ref()
        .map(|group| &group.id)
        .or(stated.name.as_ref())
        .or(called)
        .cloned()
        .ok_or_else(|| unknown_group(None))?;
    Ok(GroupRoute {
        guests,
        ..routed(router, scope, ParticipantId { role: Role::Host, name, system: origin, group }, request)
    })
}

/// TS 23.283 10.17.3.1: the host invites the gateway as a whole, and not one of its groups.
fn by_hosts_criteria(
    router: Router<'_>,
    origin: SystemId,
    request: &CallRequest,
    stated: &GroupRequest,
) -> Result<GroupRoute, Cause> {
    let name = stated.name.as_ref().or(request.callee.id.as_ref());
    let groups = router.picked_groups(origin, name, stated.criteria.as_ref());
    let Some(first) = groups.first().cloned() else {
        return Err(if stated.criteria.is_some() { unmatched_criteria() } else { unknown_group(name) });
    };
    let (scope, name) = match groups.len() {
        1 => (Scope::of(router, first.clone()), first.id.clone()),
        _ => {
            let name = name.unwrap_or(&first.id).clone();
            (Scope::picked(router, Some(name.clone()), groups, Hosting::One(origin)), name)
        }
    };
    Ok(routed(router, scope, ParticipantId { role: Role::Host, name, system: origin, group: Some(first) }, request))
}

fn unmatched_criteria() -> Cause {
    Cause::explained(CauseKind::NoParticipants, "the criteria name no group of the directory")
}

fn unknown_group(id: Option<&McpttId>) -> Cause {
    let explanation = id.map_or("the request names no group".into(), |id| {
        format!("group {id} is not in the directory; add a group or a rule for it")
    });
    Cause::explained(CauseKind::UnknownGroup, explanation)
}

fn from_member(
    router: Router<'_>,
    origin: SystemId,
    request: &CallRequest,
    stated: &GroupRequest,
) -> Result<GroupRoute, Cause> {
    let called = request.callee.id.as_ref();
    let (scope, guests) = match called.and_then(|id| find_group(router, id)) {
        Some(group) => (Scope::of(router, group), Vec::new()),
        None if stated.mode == GroupMode::Adhoc => match by_members_criteria(router, origin, request, stated)? {
            Some(scope) => (scope, Vec::new()),
            None => ad_hoc(router, origin, request, &stated.invitees)?,
        },
        None => return Err(unknown_group(called)),
    };
    let is_emergency = request.urgency.is_emergency || router.is_for_emergencies(&scope.groups);
    // Criteria may also name a group by its ID, which makes nobody a member.
    let is_picked = |group: &Entry| scope.hosting == Hosting::Nobody && (is_emergency || group.criteria.is_some());
    if !scope.is_regroup
        && let Some(group) = scope.groups.iter().find(|group| group.home == Side::Mcptt && !is_picked(group))
    {
        return Err(Cause::explained(
            CauseKind::UnknownGroup,
            format!("group {} is homed in MCPTT; call its controlling function", group.id),
        ));
    }
    let user = request.caller.id.as_ref().filter(|id| router.systems.policy(origin).serves(id));
    let is_member = |group: &&Entry| user.is_some_and(|user| group.members().contains(user));
    let group = scope.groups.iter().find(is_member);
    let is_allowed = if scope.is_regroup {
        group.is_some()
    } else {
        scope.groups.iter().all(|group| is_member(&group) || is_picked(group))
    };
    if !is_allowed && !is_emergency {
        return Err(Cause::explained(CauseKind::NotMember, "the caller is not among the group's members"));
    }
    // 10.6.2.3.1.2.1 and 10.6.2.6: joining a chat, or raising an emergency or peril, affiliates.
    let must_be_affiliated =
        scope.mode == GroupMode::Prearranged && request.emergency_level() == EmergencyLevel::None && !is_emergency;
    if must_be_affiliated && group.zip(user).is_some_and(|(group, user)| !router.memberships.is_affiliated(group, user))
    {
        return Err(Cause::explained(CauseKind::NotAffiliated, "the caller has de-affiliated from the group"));
    }
    let anonymous = || McpttId::anonymous(&router.systems.our_mcptt_domain).ok_or(CauseKind::UnknownCaller);
    let caller = ParticipantId {
        role: Role::Member,
        name: user.cloned().map_or_else(anonymous, Ok)?,
        system: origin,
        group: group.cloned(),
    };
    let mut route = GroupRoute { guests, ..routed(router, scope, caller, request) };
    if let Some(user) = user.and_then(|id| router.directory.by_id(id)) {
        route.priority = route.priority.min(user.permissions().highest_priority);
    }
    Ok(route)
}

/// TS 24.379 17.4.2.2: the request has criteria, or is for the group of an alert. `None` if it has only a list.
fn by_members_criteria(
    router: Router<'_>,
    origin: SystemId,
    request: &CallRequest,
    stated: &GroupRequest,
) -> Result<Option<Scope>, Cause> {
    let name = request.callee.id.as_ref();
    let groups = router.picked_groups(origin, name, stated.criteria.as_ref());
    let is_emergency = request.urgency.is_emergency || router.is_for_emergencies(&groups);
    match (&stated.criteria, groups.is_empty(), stated.invitees.is_empty()) {
        (Some(_), _, false) if !is_emergency => {
            Err(Cause::explained(CauseKind::NoParticipants, "the request has both criteria and a list"))
        }
        (Some(_), true, true) => Err(unmatched_criteria()),
        (_, true, _) => Ok(None),
        (_, false, _) => {
            if !is_emergency {
                authorisation::of_caller(
                    &router.caller(origin, request, None)?,
                    request,
                    router.systems.policy(origin),
                )?;
            }
            Ok(Some(Scope::picked(router, name.cloned(), groups, Hosting::Nobody)))
        }
    }
}

/// TS 24.379 17.4.2.2: the request lists groups and users. A user is invited if the caller could
/// call them in private.
fn ad_hoc(
    router: Router<'_>,
    origin: SystemId,
    request: &CallRequest,
    invitees: &[McpttId],
) -> Result<(Scope, Vec<ParticipantId>), Cause> {
    let caller = router.caller(origin, request, None)?;
    authorisation::of_caller(&caller, request, router.systems.policy(origin))?;
    let mut scope = Scope::new(None, Vec::new(), GroupMode::Adhoc);
    let mut guests = Vec::new();
    for id in invitees.iter().take(MAX_MEMBERS) {
        match (find_group(router, id), router.directory.by_id(id)) {
            (Some(group), _) => {
                scope.groups.extend(scope.groups.iter().all(|known| known.id != group.id).then_some(group))
            }
            (None, Some(entry)) if authorisation::of_callee(&caller, &entry, request).is_err() => {}
            (None, Some(entry)) if entry.home == Side::Gsmr => guests.push(ParticipantId::subscriber(router, &entry)),
            (None, _) => {
                let may_reach = |id: &ParticipantId| id.system == origin || !router.systems.policy(origin).is_foreign;
                guests.extend(ParticipantId::member(router, id, None).filter(may_reach));
            }
        }
    }
    if scope.groups.is_empty() && guests.is_empty() {
        return Err(Cause::explained(CauseKind::NoCalledParty, "resource-lists names nobody who can be invited"));
    }
    Ok((scope, guests))
}
