//! The dry run: how a call would be routed, by the very code that routes calls.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::Context;
use super::disclosure;
use super::routing::Origin;
use crate::directory::Kind;
use crate::iwf::privacy::Consent;
use crate::iwf::{CallRequest, Cause, McpttId, Number, Party, Priority, Side};
use crate::sip::GroupId;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ResolveQuery {
    /// A number, for a call from GSM-R, or an MCPTT ID or alias, for a call from MCPTT.
    #[param(example = "sip:driver.12345@iwf.example.org")]
    pub callee: String,
    /// The calling line or MCPTT ID. Without it, only the callee is checked.
    pub caller: Option<String>,
    /// The caller's functional number or alias.
    pub caller_alias: Option<String>,
    /// The name of the network that a call from GSM-R comes from. The first, unless set.
    pub network: Option<String>,
    /// The eMLPP level. 4, unless set.
    #[param(value_type = Option<u8>, maximum = 4)]
    pub priority: Option<Priority>,
}

#[derive(Default, Serialize, ToSchema)]
pub struct Resolution {
    pub routable: bool,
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
pub fn resolve(context: &Context, query: &ResolveQuery) -> Result<Resolution, String> {
    let side = if query.callee.contains([':', '@']) { Side::Mcptt } else { Side::Gsmr };
    let networks: Vec<&str> =
        context.systems.policies[Side::Gsmr.index()].iter().map(|policy| policy.name.as_str()).collect();
    let network = query.network.as_ref().map_or(Some(0), |wanted| networks.iter().position(|name| name == wanted));
    let network = GroupId(network.ok_or_else(|| format!("network: use one of {}", networks.join(", ")))?);

    let (id, number) = read_name(side, "callee", Some(&query.callee))?;
    let callee = Party { id, number, ..Party::default() };
    let (id, number) = read_name(side, "caller", query.caller.as_ref())?;
    let (alias, functional_number) = read_name(side, "caller_alias", query.caller_alias.as_ref())?;
    let system = if side == Side::Gsmr {
        network
    } else {
        id.as_ref().and_then(|id| context.systems.serving(id)).unwrap_or(GroupId(0))
    };
    let caller = Party { id, alias, number, functional_number, ..Party::default() };
    let request = CallRequest::new(caller, callee, query.priority.unwrap_or(Priority::LOWEST).into());

    let mut resolution =
        Resolution { explanation: vec![format!("The call comes from {side}.")], ..Resolution::default() };
    match walk(context, Origin { side, system }, &request, query.caller.is_some(), &mut resolution) {
        Ok(()) => resolution.routable = true,
        Err(cause) => {
            resolution.explanation.push(format!("Refused: {cause}."));
            resolution.refusal = Some(cause.ground.label());
        }
    }
    Ok(resolution)
}

fn walk(
    context: &Context,
    origin: Origin,
    request: &CallRequest,
    has_caller: bool,
    resolution: &mut Resolution,
) -> Result<(), Cause> {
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
        steps.push(match disclosure::consent(context, &caller, origin, to, false) {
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
        (Side::Gsmr, Kind::User) => format!("Network {system} is sent their designated number, {dialled}."),
        (Side::Gsmr, Kind::Alias) => format!("Network {system} is sent {dialled}, and finds the holder."),
        (Side::Mcptt, Kind::User) => format!("System {system} is invited, with the gateway as controlling function."),
        (Side::Mcptt, Kind::Alias) => {
            format!("System {system} is asked who holds the alias, and that user is invited.")
        }
    });
    for peer in context.interfaces[to.side.index()].sip.peer_status().iter().filter(|peer| peer.group == to.system) {
        steps.push(format!("Its peer {} is {}.", peer.name, if peer.up { "up" } else { "down" }));
    }
    resolution.rule = callee.entry.rule.as_ref().map(ToString::to_string);
    (resolution.to, resolution.system, resolution.callee) = (Some(to.side), Some(system.clone()), Some(party));
    Ok(())
}
