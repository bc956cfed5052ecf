//! The demo's private calls, and what each must come to.

use std::error::Error;
use std::time::Duration;

use super::lab::Lab;
use super::rest::Rest;
use crate::iwf::{
    Attachments, CallEnd, CallRequest, Cause, CauseKind, Commencement, Location, McpttId, Party, Priority, Reply, Side,
    Stage,
};
use crate::leg::LegEvent;
use crate::mcptt::floor::Kind;
use crate::sim::PeerEvent;

pub type Result<T> = std::result::Result<T, Box<dyn Error>>;

pub const ANN: &str = "sip:ann@mc.example.org";
pub const SIGNALLER: &str = "sip:signaller@mc.example.org";
pub const CAB_17: &str = "sip:cab17@iwf.example.org";
pub const CAB_18: &str = "sip:cab18@iwf.example.org";
/// Long enough for an ACK or PRACK to be drawn before what the script does next.
pub const BEAT: Duration = Duration::from_millis(50);

pub struct Script {
    pub title: &'static str,
    from: Side,
    request: CallRequest,
    /// Whether the position that the caller sends is to arrive.
    caller_shares: bool,
    /// Who answers, and whether their position is to arrive. Without one, the call is to be refused.
    answer: Option<(Party, bool)>,
    twist: Twist,
}

impl Script {
    /// One that is answered, and in which no position crosses.
    pub fn plain(title: &'static str, from: Side, request: CallRequest) -> Self {
        Self { title, from, request, caller_shares: false, answer: Some((Party::default(), false)), twist: Twist::None }
    }
}

#[derive(PartialEq)]
enum Twist {
    None,
    /// The MCPTT server insists on floor control.
    FloorControl,
    /// The call is left up, for the next one to pre-empt.
    StaysUp,
    Preempts,
}

pub fn mcptt(id: Option<&str>, alias: Option<&str>) -> Result<Party> {
    Ok(Party { id: id.map(str::parse).transpose()?, alias: alias.map(str::parse).transpose()?, ..Party::default() })
}

pub fn gsmr(line: &str, functional: Option<&str>) -> Result<Party> {
    Ok(Party {
        number: Some(line.parse()?),
        functional_number: functional.map(str::parse).transpose()?,
        ..Party::default()
    })
}

pub fn scripts() -> Result<Vec<Script>> {
    let request = |caller, callee, commencement, level: u8| {
        Ok::<_, String>(CallRequest {
            commencement,
            ..CallRequest::new(caller, callee, Priority::try_from(level)?.into())
        })
    };
    let (signaller, driver, manual) =
        (mcptt(Some(ANN), Some(SIGNALLER))?, gsmr("04981230017", Some("04921234501"))?, Some(Commencement::Manual));
    Ok(vec![
        Script {
            title: "a signaller on MCPTT calls the driver of train 12345 on GSM-R",
            from: Side::Mcptt,
            request: request(signaller.clone(), mcptt(None, Some("sip:driver.12345@iwf.example.org"))?, manual, 3)?,
            caller_shares: false,
            answer: Some((driver.clone(), true)),
            twist: Twist::None,
        },
        Script {
            title: "the driver calls the signaller's functional number, and MCPTT says who holds it",
            from: Side::Gsmr,
            request: request(driver.clone(), gsmr("71234501", None)?, None, 3)?,
            caller_shares: true,
            answer: Some((Party::default(), false)),
            twist: Twist::None,
        },
        Script {
            title: "an urgent call, answered automatically, from a driver who does not share their position",
            from: Side::Gsmr,
            request: request(gsmr("81230018", Some("20031101"))?, gsmr("81110001", None)?, None, 2)?,
            caller_shares: false,
            answer: Some((Party::default(), false)),
            twist: Twist::None,
        },
        Script {
            title: "a call to someone who is not in the directory",
            from: Side::Mcptt,
            request: request(signaller, mcptt(Some("sip:cab99@iwf.example.org"), None)?, manual, 4)?,
            caller_shares: false,
            answer: None,
            twist: Twist::None,
        },
        Script {
            title: "MCPTT insists on floor control, so the driver's voice stands in for a talk button",
            from: Side::Gsmr,
            request: request(driver.clone(), gsmr("81110001", None)?, None, 3)?,
            caller_shares: true,
            answer: Some((Party::default(), false)),
            twist: Twist::FloorControl,
        },
        Script {
            title: "a routine call takes the only place that this gateway has",
            from: Side::Mcptt,
            request: request(mcptt(Some(ANN), None)?, mcptt(Some(CAB_18), None)?, manual, 4)?,
            caller_shares: false,
            answer: Some((Party::default(), false)),
            twist: Twist::StaysUp,
        },
        Script {
            title: "an emergency call pre-empts it",
            from: Side::Gsmr,
            request: request(driver, gsmr("81110001", None)?, None, 0)?,
            caller_shares: true,
            answer: Some((Party::default(), false)),
            twist: Twist::Preempts,
        },
    ])
}

/// Every party sends its position. The gateway decides whose arrives.
pub fn position() -> Attachments {
    Attachments { location: Location::new(48.1402, 11.56, Some(520)), uui: None }
}

fn expect_position(received: &Attachments, expected: bool, whose: &str) -> Result<()> {
    match (received.location.is_some(), expected) {
        (true, false) => Err(format!("the {whose}'s position crossed without permission").into()),
        (false, true) => Err(format!("the {whose}'s position was lost").into()),
        _ => Ok(()),
    }
}

pub fn unexpected(side: Side, event: PeerEvent) -> Box<dyn Error> {
    match event {
        PeerEvent::Leg(LegEvent::End(end)) => format!("it ended early on the {side} side: {}", end.cause).into(),
        _ => format!("the {side} side got a message out of turn").into(),
    }
}

pub async fn play(lab: &mut Lab, rest: &Rest, script: &Script) -> Result<()> {
    let (from, to) = (script.from, script.from.other());
    let caller = lab.peer(from).dial(script.request.clone(), position(), None).map_err(|cause| cause.to_string())?;
    let Some((answerer, callee_shares)) = &script.answer else {
        expect_end(lab, from, CauseKind::UnknownCallee).await?;
        return Ok(lab.settle().await?);
    };

    if script.twist == Twist::Preempts {
        expect_end(lab, from, CauseKind::Preempted).await?;
        expect_end(lab, to, CauseKind::Preempted).await?;
    }
    let (callee, request) = receive(lab, to, script).await?;
    if !request.is_automatic() {
        reply(
            lab,
            (to, callee),
            Reply { stage: Stage::Ringing, party: answerer.clone(), attachments: Attachments::default() },
        )
        .await?;
    }
    let received =
        reply(lab, (to, callee), Reply { stage: Stage::Answered, party: answerer.clone(), attachments: position() })
            .await?;
    expect_position(&received, *callee_shares, "callee")?;
    let calls = rest.get("calls").await?;
    for role in ["caller", "callee"] {
        let leg = &calls["items"][0][role];
        let (id, decision) =
            leg["id"].as_str().zip(leg["location"].as_str()).ok_or("the call is not among the live calls")?;
        lab.ladder.remark(&format!("privacy: the position of {id} was {decision}"));
    }

    let calls = if from == Side::Mcptt { [caller, callee] } else { [callee, caller] };
    match script.twist {
        Twist::StaysUp => return Ok(()),
        Twist::FloorControl => take_turns(lab, calls).await?,
        Twist::None | Twist::Preempts => lab.talk(calls, &Side::BOTH).await?,
    }
    lab.peer(from).release(caller, CallEnd::from(Cause::from(CauseKind::Normal)));
    expect_end(lab, to, CauseKind::Normal).await?;
    Ok(lab.settle().await?)
}

/// The caller has the floor to begin with, and loses it by falling silent. Then the callee talks.
async fn take_turns(lab: &mut Lab, calls: [u64; 2]) -> Result<()> {
    let mcptt = calls[Side::Mcptt.index()];
    lab.await_floor(Kind::Taken).await?;
    lab.talk(calls, &[Side::Gsmr]).await?;
    lab.await_floor(Kind::Idle).await?;
    lab.send_floor(mcptt, Kind::Request.into()).await?;
    if let Some(ack) = lab.await_floor(Kind::Granted).await?.ack(0) {
        lab.send_floor(mcptt, ack).await?;
    }
    lab.talk(calls, &[Side::Mcptt]).await?;
    lab.send_floor(mcptt, Kind::Release.into()).await?;
    Ok(lab.await_floor(Kind::Idle).await.map(drop)?)
}

/// Waits for the call at the callee's side, where the simulated server knows who holds an alias.
async fn receive(lab: &mut Lab, side: Side, script: &Script) -> Result<(u64, CallRequest)> {
    loop {
        let (call, request, attachments) = match lab.next_event(side).await? {
            (call, PeerEvent::Request(request, attachments)) => (call, request, attachments),
            (_, other) => return Err(unexpected(side, other)),
        };
        expect_position(&attachments, script.caller_shares, "caller")?;
        if side == Side::Mcptt && request.callee.id.is_none() {
            lab.peer(side).resolve(call, ANN.parse::<McpttId>()?);
        } else if script.twist == Twist::FloorControl && !lab.peer(side).offers_floor(call) {
            lab.peer(side).release(call, Cause::from(CauseKind::FloorRequired).into());
        } else {
            return Ok((call, *request));
        }
    }
}

/// Sends a reply from the callee, and gives what arrives with it at the caller.
pub async fn reply(lab: &mut Lab, (side, call): (Side, u64), reply: Reply<Attachments>) -> Result<Attachments> {
    let stage = reply.stage;
    lab.peer(side).reply(call, reply);
    match lab.next_event(side.other()).await?.1 {
        PeerEvent::Leg(LegEvent::Reply(reply)) if reply.stage == stage => {
            lab.pause(BEAT).await;
            Ok(reply.attachments)
        }
        other => Err(unexpected(side.other(), other)),
    }
}

pub async fn expect_end(lab: &mut Lab, side: Side, kind: CauseKind) -> Result<()> {
    let cause = lab.next_end(side).await?;
    if cause.kind == kind { Ok(()) } else { Err(format!("it ended on the {side} side with: {cause}").into()) }
}
