//! The demo's call in a group that the gateway controls.

use super::calls::{ANN, Result, expect_end, mcptt, reply, unexpected};
use super::lab::Lab;
use crate::iwf::{
    Attachments, CallEnd, CallRequest, Cause, CauseKind, GroupRequest, Party, Priority, Reply, Side, Stage,
};
use crate::leg::FloorParams;
use crate::mcptt::floor::Kind;
use crate::sim::PeerEvent;

pub const GROUP: &str = "sip:shunting.12345@iwf.example.org";
pub const ADDRESS: &str = "5012345500";
pub const TITLE: &str = "a member on MCPTT calls a shunting group, and the gateway gives her the floor";

pub async fn play(lab: &mut Lab) -> Result<()> {
    let request = CallRequest::new(mcptt(Some(ANN), None)?, mcptt(Some(GROUP), None)?, Priority::LOWEST.into());
    let request = CallRequest { group: Some(GroupRequest::default()), ..request };
    let floor = FloorParams { implicit_request: true, ..FloorParams::default() };
    let member =
        lab.peer(Side::Mcptt).dial(request, Attachments::default(), Some(floor)).map_err(|cause| cause.to_string())?;
    let dispatcher = match lab.next_event(Side::Gsmr).await? {
        (call, PeerEvent::Request(..)) => call,
        (_, other) => return Err(unexpected(Side::Gsmr, other)),
    };
    let answer = Reply { stage: Stage::Answered, party: Party::default(), attachments: Attachments::default() };
    reply(lab, (Side::Gsmr, dispatcher), answer).await?;
    if let Some(ack) = lab.await_floor(Kind::Granted).await?.ack(0) {
        lab.send_floor(member, ack).await?;
    }
    lab.await_keys("###", "unmute").await?;
    lab.talk([member, dispatcher], &[Side::Mcptt]).await?;
    lab.send_floor(member, Kind::Release.into()).await?;
    lab.await_keys("#**", "mute").await?;
    lab.peer(Side::Mcptt).release(member, CallEnd::from(Cause::from(CauseKind::Normal)));
    expect_end(lab, Side::Gsmr, CauseKind::Normal).await?;
    Ok(lab.settle().await?)
}
