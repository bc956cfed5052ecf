//! The dry run: how a call would be routed, by the very code that routes calls.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::affiliation::AffiliationClient;
use crate::call::Context;
use crate::directory::Kind;
use crate::iwf::privacy::Consent;
use crate::iwf::{
    CallRequest, Cause, CauseKind, Criteria, EmergencyLevel, GroupMode, GroupRequest, McpttId, Number, Party, Priority,
    Side,
};
use crate::messaging::Messenger;
use crate::routing::readiness::{Finding, Inspector, Links, Severity, summarised};
use crate::routing::{Connector, GroupRoute, Role, SystemId, TextTarget, groups};
use crate::sip::GroupId;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ResolveQuery {
    /// A number, for a call from GSM-R, or an MCPTT ID or alias, for a call from MCPTT.
    /// With `criteria`, it is the ad hoc group, in the domain of the system that calls.
    #[param(example = "sip:driver.12345@iwf.example.org")]
    #[serde(default)]
    #[param(required = false)]
    pub callee: String,
    /// Those of an ad hoc call from MCPTT. `callee` may then be left out.
    pub criteria: Option<String>,
    /// The calling line or MCPTT ID. Without it, only the callee is checked.
    pub caller: Option<String>,
    /// The caller's functional number or alias.
    pub caller_alias: Option<String>,
    /// The name of the network that a call from GSM-R comes from. The first, unless set.
    pub network: Option<String>,
    /// The eMLPP level. 4, unless set.
    #[param(value_type = Option<u8>, maximum = 4)]
    pub priority: Option<Priority>,
    /// A call, unless set. A text needs its `caller`.
    #[param(inline)]
    pub service: Option<Service>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Service {
    Call,
    Text,
}

#[derive(Default, Serialize, ToSchema)]
pub struct Resolution {
    pub routable: bool,
    /// Whether no peer of the callee's system is up, so that the call would probably fail.
    pub peers_down: bool,
    /// Why a call that is routed might still not work, as readiness words it.
    pub warnings: Vec<Finding>,
    /// Each step of the decision, in words.
    pub explanation: Vec<String>,
    /// The side that the call would go to.
    pub to: Option<Side>,
    pub system: Option<String>,
    /// The rule that stands for the callee, unless the callee is listed.
    pub rule: Option<String>,
    pub caller: Option<Party>,
    pub callee: Option<Party>,
    /// The outcome that the refusal would be counted under.
    pub refusal: Option<&'static str>,
}

/// Reads a name of `side` into the matching one of the two slots.
fn read_name(side: Side, key: &str, text: Option<&String>) -> Result<(Option<McpttId>, Option<Number>), String> {
    let Some(text) = text else { return Ok((None, None)) };
    let name = match side {
        Side::Mcptt => text.parse().map(|id| (Some(id), None)),
        // An unescaped + arrives as a space.
        Side::Gsmr => text
            .strip_prefix(' ')
            .map_or(text.clone(), |digits| format!("+{digits}"))
            .parse()
            .map(|number| (None, Some(number))),
    };
    name.map_err(|reason| format!("{key}: {reason}"))
}

/// The error is about the query; a call that would be refused is a result.
pub fn resolve(
    context: &Context,
    (affiliations, messenger): (&AffiliationClient, &Messenger),
    links: &Links,
    query: &ResolveQuery,
) -> Result<Resolution, String> {
    let criteria: Option<Criteria> =
        query.criteria.as_deref().map(str::parse).transpose().map_err(|it| format!("criteria: {it}"))?;
    let side = if query.callee.contains([':', '@']) || criteria.is_some() { Side::Mcptt } else { Side::Gsmr };
    let networks: Vec<&str> =
        context.systems.policies[Side::Gsmr.index()].iter().map(|policy| policy.name.as_str()).collect();
    let network = query.network.as_ref().map_or(Some(0), |wanted| networks.iter().position(|name| name == wanted));
    let network = GroupId(network.ok_or_else(|| format!("network: use one of {}", networks.join(", ")))?);

    let (id, number) =
        read_name(side, "callee", Some(&query.callee).filter(|it| criteria.is_none() || !it.is_empty()))?;
    let callee = Party { id, number, ..Party::default() };
    let (id, number) = read_name(side, "caller", query.caller.as_ref())?;
    let (alias, functional_number) = read_name(side, "caller_alias", query.caller_alias.as_ref())?;
    let system = if side == Side::Gsmr {
        network
    } else {
        let in_frmcs = context.systems.policies[side.index()].iter().position(|it| it.is_frmcs && criteria.is_some());
        let names = id.iter().chain(callee.id.iter().filter(|_| criteria.is_some()));
        { names }.find_map(|id| context.systems.serving(id)).unwrap_or(GroupId(in_frmcs.unwrap_or(0)))
    };
    let caller = Party { id, alias, number, functional_number, ..Party::default() };
    let mut request = CallRequest::new(caller, callee, query.priority.unwrap_or(Priority::LOWEST).into());
    let called_group = request.callee.id.as_ref().and_then(|id| groups::find_group(context.router(), id));
    // A group that is homed in MCPTT is called through its host. So is any, for want of a caller to check.
    request.group = called_group.map(|group| GroupRequest {
        from_host: group.home == Side::Mcptt || query.caller.is_none(),
        ..GroupRequest::default()
    });

    if criteria.is_some() {
        let name = request.callee.id.clone();
        request.group =
            Some(GroupRequest { mode: GroupMode::Adhoc, from_host: true, name, criteria, ..GroupRequest::default() });
    }
    if query.service == Some(Service::Text) {
        query.caller.as_ref().ok_or("caller: name who sends the text")?;
        return Ok(describe_text(context, SystemId { side, system }, &request, |to| {
            messenger.is_link_down(to)
                || (links.down.contains_key(&to)
                    && !matches!(context.systems.policy(to).texts, Some(Connector::Smsc(_))))
        }));
    }
    let mut resolution =
        Resolution { explanation: vec![format!("The call comes from {side}.")], ..Resolution::default() };
    let (origin, inspector) = (SystemId { side, system }, Inspector { router: context.router(), links });
    let outcome = match groups::route(context.router(), origin, &request) {
        Some(route) => route.map(|route| {
            describe_group_call(context, affiliations, &route, &mut resolution);
            let participants = route.scope.participants(inspector.router, route.level);
            resolution.peers_down =
                participants.iter().any(|id| id.system.side != side && links.down.contains_key(&id.system));
            resolution.warnings = summarised(route.scope.groups.iter().flat_map(|group| inspector.group(group)));
        }),
        None => walk(context, origin, &request, query.caller.is_some(), &mut resolution).map(|to| {
            resolution.warnings.extend(inspector.peers(to, Severity::Warning, query.callee.trim()));
        }),
    };
    resolution.explanation.extend(
        resolution
            .warnings
            .iter()
            .filter(|it| it.severity == Severity::Critical)
            .map(|it| format!("But it would not reach everyone. {}", it.problem)),
    );
    match outcome {
        Ok(()) => resolution.routable = true,
        Err(cause) => {
            resolution.explanation.push(format!("Refused: {cause}."));
            resolution.refusal = Some(cause.kind.label());
        }
    }
    Ok(resolution)
}

fn describe_text(
    context: &Context,
    origin: SystemId,
    request: &CallRequest,
    is_down: impl Fn(SystemId) -> bool,
) -> Resolution {
    const MAX_NAMED: usize = 20;
    let mut explanation = vec![format!("The text comes from {}.", origin.side)];
    let route = context
        .systems
        .carry_texts()
        .then(|| context.router().route_text(origin, [&request.caller, &request.callee], None));
    let route = match route.unwrap_or(Err(Cause::explained(CauseKind::NotImplemented, "no network has smsc or texts")))
    {
        Ok(route) => route,
        Err(cause) => {
            explanation.push(format!("Refused: {}.", cause.plain_words()));
            return Resolution { explanation, refusal: Some(cause.kind.label()), ..Resolution::default() };
        }
    };
    explanation.push(format!("The sender is {}. No position crosses with it.", route.sender));
    explanation
        .extend(route.group.iter().map(|group| format!("It is for {group}. Recipients: {}.", route.targets.len())));
    for TextTarget { system, from, to } in route.targets.iter().take(MAX_NAMED) {
        let (policy, wait) =
            (context.systems.policy(*system), if is_down(*system) { " That is down, so it would wait." } else { "" });
        let [source, destination] = [from, to].map(|party| party.number.as_ref().map_or("", Number::as_str));
        let how = match &policy.texts {
            Some(Connector::Smsc(smsc)) => format!("an SMS from {source} to {destination}, through {}", smsc.address),
            Some(Connector::Sip(_)) => format!("a SIP MESSAGE from {source} to {destination}"),
            None if to.names().next().is_none() => format!("an SDS for the group, from {from}"),
            None if to.id.is_none() => format!("an SDS for whoever holds {to}"),
            None => format!("an SDS for {to}"),
        };
        explanation.push(format!("{} is sent {how}.{wait}", policy.name));
    }
    let first = &route.targets[0];
    Resolution {
        routable: true,
        peers_down: route.targets.iter().any(|target| is_down(target.system)),
        explanation,
        to: Some(origin.side.other()),
        system: Some(context.systems.policy(first.system).name.clone()),
        callee: Some(first.to.clone()).filter(|_| route.group.is_none()),
        caller: Some(route.sender),
        ..Resolution::default()
    }
}

fn describe_group_call(
    context: &Context,
    affiliations: &AffiliationClient,
    route: &GroupRoute,
    resolution: &mut Resolution,
) {
    let (scope, steps) = (&route.scope, &mut resolution.explanation);
    steps.extend(
        scope.name.iter().filter(|_| scope.is_regroup).map(|name| format!("It is for the temporary group {name}.")),
    );
    steps.extend(scope.groups.iter().map(|group| format!("It is for {group}.")));
    steps.extend((route.level == EmergencyLevel::Emergency).then(|| "It is an emergency call.".into()));
    let ids: Vec<_> =
        scope.participants(context.router(), route.level).into_iter().filter(|id| *id != route.caller).collect();
    for id in &ids {
        let system = &context.systems.policy(id.system).name;
        let alerts = route.level == EmergencyLevel::Emergency && context.systems.policy(id.system).is_frmcs;
        match (id.role, id.group.as_ref().and_then(|group| group.criteria.as_ref()).map(Criteria::as_str)) {
            (Role::Dispatcher, _) => steps.push(format!("Network {system} is called, with the gateway as a dispatcher.")),
            (Role::Host, Some(criteria)) if alerts => steps.extend([
                format!("System {system} is sent an ad hoc alert with the criteria {criteria}, and the group that it makes is called."),
                "If it refuses the alert, or is silent for a second, it is called by those criteria.".into(),
            ]),
            (Role::Host, Some(criteria)) => steps.push(format!("System {system} is called by the criteria {criteria}.")),
            (Role::Host, None) => steps.push(format!("System {system} is asked for the call.")),
            (Role::Member | Role::Subscriber, _) => {}
        }
    }
    let states = scope.groups.iter().filter_map(|group| Some((&group.id, affiliations.state(&group.id)?)));
    steps.extend(states.map(|(group, state)| format!("The gateway's affiliation to {group}: {state}.")));
    let members = ids.iter().filter(|id| id.role == Role::Member).count();
    steps.extend(
        scope
            .groups
            .iter()
            .any(|group| group.home == Side::Gsmr)
            .then(|| format!("Members who are invited: {members}.")),
    );
    resolution.to = Some(route.caller.system.side.other());
    resolution.rule = scope.groups.first().and_then(|group| group.rule.as_ref()).map(ToString::to_string);
}

/// Gives the callee's system.
fn walk(
    context: &Context,
    origin: SystemId,
    request: &CallRequest,
    has_caller: bool,
    resolution: &mut Resolution,
) -> Result<SystemId, Cause> {
    let (router, steps, called) = (context.router(), &mut resolution.explanation, &request.callee);
    if let Some(caller) = has_caller.then(|| router.caller(origin, request, None)).transpose()? {
        steps.extend(caller.user.map(|user| format!("The caller is {user}.")));
        match caller.alias {
            Some(alias) => steps.push(format!("They call under {alias}.")),
            None if request.caller.alias.is_some() || request.caller.functional_number.is_some() => {
                steps.push("Their alias is not in the directory, so the call goes on without it.".into());
            }
            None => {}
        }
    }

    let callee = router.callee(origin, called)?;
    let (to, party) = (callee.destination, router.called_party(origin, &callee, called));
    let system = &context.systems.policy(to).name;
    steps.push(format!("{} is {}.", router.describe(origin, called.id.as_ref(), called.number.as_ref()), callee.entry));
    if has_caller {
        let caller = router.route(origin, request, None)?.targets.swap_remove(0).request.caller;
        steps.push(match context.router().consent(&caller, origin, to, false) {
            Consent::Given => format!("The caller's location is shared with {system}."),
            _ => format!("The caller's location is withheld from {system}."),
        });
        resolution.caller = Some(caller);
    }
    let dialled = router.describe(to, None, party.number.as_ref());
    steps.push(match (to.side, callee.entry.kind) {
        _ if callee.entry.is_first_to_answer() => {
            format!("All its holders in {system} are rung, and the first to answer gets the call.")
        }
        _ if router.knows_holders(&callee.entry, false) => {
            format!("Its holder {} is dialled, as Follow Me is on.", callee.entry.holders()[0])
        }
        (Side::Gsmr, Kind::User) => format!("Network {system} is sent their designated number, {dialled}."),
        (Side::Gsmr, _) => format!("Network {system} is sent {dialled}, and finds the holder."),
        (Side::Mcptt, Kind::User) => format!("System {system} is invited, with the gateway as controlling function."),
        (Side::Mcptt, _) => {
            format!("System {system} is asked who holds the alias, and that user is invited.")
        }
    });
    resolution.peers_down = true;
    for peer in context.interfaces[to.side.index()].sip.peer_status().iter().filter(|peer| peer.group == to.system) {
        resolution.peers_down &= !peer.up;
        steps.push(format!("Its peer {} is {}.", peer.name, if peer.up { "up" } else { "down" }));
    }
    resolution.rule = callee.entry.rule.as_ref().map(ToString::to_string);
    (resolution.to, resolution.system, resolution.callee) = (Some(to.side), Some(system.clone()), Some(party));
    Ok(to)
}
