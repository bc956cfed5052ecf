//! Who may call whom, and how (TS 23.283 10.4.2.1 step 2). An emergency call is never refused here.

use super::systems::Policy;
use crate::directory::{Entry, Kind};
use crate::iwf::{CallRequest, Cause, CauseKind, Commencement};

pub struct Caller {
    /// Only an emergency call may lack one.
    pub user: Option<Entry>,
    pub alias: Option<Entry>,
}

fn require(holds: bool, kind: CauseKind, explanation: &str) -> Result<(), Cause> {
    holds.then_some(()).ok_or_else(|| Cause::explained(kind, explanation))
}

/// Gives the commencement mode that the call goes on with.
pub fn of_caller(caller: &Caller, request: &CallRequest, system: &Policy) -> Result<Option<Commencement>, Cause> {
    let Some(may) = caller.user.as_ref().map(Entry::permissions).filter(|_| !request.urgency.is_emergency) else {
        return Ok(request.commencement);
    };
    require(may.may_call, CauseKind::MayNotCall, "the caller lacks the permission may_call")?;
    let limit = format!("the caller's highest_priority is eMLPP {}", may.highest_priority);
    require(request.urgency.priority <= may.highest_priority, CauseKind::PriorityNotAllowed, &limit)?;
    let lacking = "the caller lacks the permission automatic_commencement; call with manual commencement";
    match request.commencement {
        Some(Commencement::Automatic) => require(may.automatic_commencement, CauseKind::AutomaticNotAllowed, lacking)?,
        Some(Commencement::Forced) => {
            require(may.automatic_commencement, CauseKind::ForcedNotAllowed, lacking)?;
            require(
                !system.is_foreign,
                CauseKind::ForcedNotAllowed,
                "a foreign system cannot force a call to be answered",
            )?;
        }
        // The caller did not ask for it, so they are not refused over it.
        Some(Commencement::Implied) if !may.automatic_commencement => return Ok(Some(Commencement::Manual)),
        _ => {}
    }
    Ok(request.commencement)
}

pub fn of_callee(caller: &Caller, callee: &Entry, request: &CallRequest) -> Result<(), Cause> {
    if request.urgency.is_emergency {
        return Ok(());
    }
    require(
        callee.permissions().may_be_called,
        CauseKind::MayNotBeCalled,
        "the callee lacks the permission may_be_called",
    )?;
    let alias = caller.alias.as_ref();
    let may_call = callee.kind == Kind::User || alias.is_none_or(|alias| alias.may_call(&callee.id));
    require(may_call, CauseKind::AliasMayNotCall, "the callee is not among the allowed_callees of the caller's alias")?;
    let may_be_called = callee.may_be_called_by(alias.map(|alias| &alias.id));
    require(
        may_be_called,
        CauseKind::AliasMayNotBeCalled,
        "the caller has no alias that is among the callee's allowed_callers",
    )
}
