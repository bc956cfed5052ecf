//! The demo's railway emergency calls: one raised on each side, in a group that MCPTT hosts.

use super::calls::{ANN, BEAT, Result, SIGNALLER, expect_end, gsmr, mcptt, position, reply, unexpected};
use super::lab::Lab;
use crate::iwf::{
    Attachments, CallEnd, CallRequest, Cause, CauseKind, GroupRequest, Party, Reply, Side, Stage, Urgency,
};
use crate::leg::FloorParams;
use crate::mcptt::floor::{Kind, Message};
use crate::sim::PeerEvent;

pub const GROUP: &str = "sip:emergency.12345@mc.example.org";
pub const ADDRESS: &str = "5012345299";
const STAND_IN: &str = "sip:0495012345299@iwf.example.org";

pub const TITLES: [(Side, &str); 2] = [
    (Side::Gsmr, "the driver of train 12345 raises a railway emergency call, and MCPTT gets it"),
    (Side::Mcptt, "the signaller raises one on MCPTT, and ends it for everyone"),
];

pub fn from_anchor(address: &str) -> Result<CallRequest> {
    Ok(CallRequest::new(gsmr(address, Some("04921234501"))?, gsmr("79999901", None)?, Urgency::EMERGENCY))
}

pub async fn play(lab: &mut Lab, from: Side) -> Result<()> {
    let group = GroupRequest { from_host: true, name: Some(GROUP.parse()?), ..GroupRequest::default() };
    let request =
        CallRequest::new(mcptt(Some(ANN), Some(SIGNALLER))?, mcptt(Some(STAND_IN), None)?, Urgency::EMERGENCY);
    let request =
        if from == Side::Gsmr { from_anchor(ADDRESS)? } else { CallRequest { group: Some(group), ..request } };
    converse(lab, from, request, ANN).await
}

/// Whoever raises it talks, and ends it. In MCPTT that is `signaller`.
pub async fn converse(lab: &mut Lab, from: Side, request: CallRequest, signaller: &str) -> Result<()> {
    let to = from.other();
    let floor = (from == Side::Mcptt).then(FloorParams::default);
    let caller = lab.peer(from).dial(request, position(), floor).map_err(|cause| cause.to_string())?;
    let callee = match lab.next_event(to).await? {
        (callee, PeerEvent::Request(request, _)) if request.urgency == Urgency::EMERGENCY => callee,
        (_, other) => return Err(unexpected(to, other)),
    };
    reply(
        lab,
        (to, callee),
        Reply { stage: Stage::Answered, party: Party::default(), attachments: Attachments::default() },
    )
    .await?;

    let calls = if from == Side::Mcptt { [caller, callee] } else { [callee, caller] };
    let host = calls[Side::Mcptt.index()];
    if from == Side::Gsmr {
        lab.send_floor(host, Kind::Granted.into()).await?;
        lab.talk(calls, &[from]).await?;
        lab.await_floor(Kind::Release).await?;
        lab.send_floor(host, Kind::Idle.into()).await?;
    } else {
        lab.send_floor(host, Message { granted_party: Some(signaller.parse()?), ..Kind::Taken.into() }).await?;
        lab.await_keys("###", "unmute").await?;
        lab.talk(calls, &[from]).await?;
        lab.send_floor(host, Kind::Idle.into()).await?;
        lab.await_keys("#**", "mute").await?;
    }
    lab.peer(from).release(caller, CallEnd::from(Cause::from(CauseKind::Normal)));
    if from == Side::Mcptt {
        lab.await_keys("***", "kill").await?;
    }
    expect_end(lab, to, CauseKind::Normal).await?;
    lab.pause(BEAT).await;
    Ok(lab.settle().await?)
}
