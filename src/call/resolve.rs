//! The dry run: how a call would be routed, by the very code that routes calls.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::Context;
use super::routing::{Origin, Router};
use crate::directory::Kind;
use crate::iwf::privacy::Consent;
use crate::iwf::{Cause, McpttId, Number, Party, Side};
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
    let networks = &context.systems.names[Side::Gsmr.index()];
    let network = query.network.as_ref().map_or(Some(0), |wanted| networks.iter().position(|name| name == wanted));
    let network = network.ok_or_else(|| format!("network: use one of {}", networks.join(", ")))?;

    let (id, number) = read_name(side, "callee", Some(&query.callee))?;
    let callee = Party { id, number, ..Party::default() };
    let (id, number) = read_name(side, "caller", query.caller.as_ref())?;
    let (alias, functional_number) = read_name(side, "caller_alias", query.caller_alias.as_ref())?;
    let caller = query.caller.is_some().then_some(Party { id, alias, number, functional_number });

    let mut resolution =
        Resolution { explanation: vec![format!("The call comes from {side}.")], ..Resolution::default() };
    match walk(context, Origin { side, system: GroupId(network) }, caller, &callee, &mut resolution) {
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
    caller: Option<Party>,
    called: &Party,
    resolution: &mut Resolution,
) -> Result<(), Cause> {
    let (router, steps) = (context.router(), &mut resolution.explanation);
    let found = caller.as_ref().map(|party| router.caller(origin, party, None)).transpose()?;
    if let (Some(party), Some(caller)) = (&caller, &found) {
        steps.push(format!("The caller is {}.", caller.user));
        match &caller.alias {
            Some(alias) => steps.push(format!("They call under {alias}.")),
            None if party.alias.is_some() || party.functional_number.is_some() => {
                steps.push("Their alias is not in the directory, so the call goes on without it.".into());
            }
            None => {}
        }
        steps.push(match context.directory.consent(Some(&caller.user.id)) {
            Consent::Given => "Their location is shared.".into(),
            Consent::Lacking => "Their location is withheld, as they lack share_location.".into(),
        });
    }

    let callee = router.callee(origin, called)?;
    let (to, party) = (callee.entry.home, router.called_party(origin, &callee, called));
    let system = context.systems.name(to, callee.system);
    steps.push(format!("{} is {}.", router.describe(origin, called.id.as_ref(), called.number.as_ref()), callee.entry));
    let dialled = router.describe(
        Origin { side: Side::Gsmr, system: callee.system },
        None,
        party.number.as_ref().filter(|_| to == Side::Gsmr),
    );
    steps.push(match (to, callee.entry.kind) {
        (Side::Gsmr, Kind::User) => format!("Network {system} is sent their designated number, {dialled}."),
        (Side::Gsmr, Kind::Alias) => format!("Network {system} is sent {dialled}, and finds the holder."),
        (Side::Mcptt, Kind::User) => format!("System {system} is invited, with the gateway as controlling function."),
        (Side::Mcptt, Kind::Alias) => {
            format!("System {system} is asked who holds the alias, and that user is invited.")
        }
    });
    for peer in context.interfaces[to.index()].sip.peer_status().iter().filter(|peer| peer.group == callee.system) {
        steps.push(format!("Its peer {} is {}.", peer.name, if peer.up { "up" } else { "down" }));
    }

    let network = Router::network(origin, &callee);
    resolution.caller = found.map(|caller| router.party(network, Some(&caller.user), caller.alias.as_ref()));
    resolution.rule = callee.entry.rule.as_ref().map(ToString::to_string);
    (resolution.to, resolution.system, resolution.callee) = (Some(to), Some(system.to_owned()), Some(party));
    Ok(())
}
