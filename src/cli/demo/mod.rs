//! `railbridge demo`: the real gateway and database on loopback, between two simulated peers.

mod calls;
mod emergency;
mod frmcs;
mod group;
mod lab;
mod protected;
mod rest;
mod texts;

use std::net::SocketAddr;

use serde_json::json;
use tokio::net::TcpListener;

use super::{Outcome, StopSignals, logging, put, start_metrics};
use crate::gsmr::sms::Smsc;
use crate::node::{Node, StopMode};
use crate::sim::Centre;
use crate::sim::{Kms, Ladder};
use lab::{Lab, PeerSockets};
use rest::Rest;

pub async fn run(once: bool) -> Outcome {
    let (state_dir, sockets) = (tempfile::Builder::new().prefix("railbridge-demo-").tempdir()?, PeerSockets::new()?);
    let token = hex::encode(rand::random::<[u8; 16]>());
    let kms = protected::kms(state_dir.path())?;
    let centre = TcpListener::bind((std::net::Ipv4Addr::LOCALHOST, 0)).await?;
    let config = sockets.gateway_config(state_dir.path(), &token, centre.local_addr()?)?;
    let (_, smsc) = config.smscs().remove(0);
    let (_log, mut signals) = (logging::start(&config.log), StopSignals::new()?);

    say!("Starting Railbridge and a private PostgreSQL in {}", state_dir.path().display());
    let backend = config.media_settings()?.amr_backend;
    let node = Node::start(config, start_metrics()?, signals.next()).await?;
    let sip_addresses = node.sip_addresses().expect("a node that is in no pair is active");
    say!("AMR-WB: {}", backend.description());
    let rest = Rest { base: format!("http://{}", node.admin_address), token };
    // It outlasts the gateway, which would raise an alarm if it went first.
    let mut link = None;
    let outcome = tokio::select! {
        outcome = async { show(&mut Lab::new(sockets, (&node.config, &kms), sip_addresses)?, &rest, &kms, (&centre, &smsc, &mut link), sip_addresses, once).await } => outcome,
        () = signals.next() => if once { Err("interrupted".into()) } else { Ok(()) },
    };
    node.stop(StopMode::Release).await;
    outcome
}

/// Prints a call's title and, whatever comes of it, its messages.
async fn announce(
    lab: &mut Lab,
    number: &mut usize,
    title: &str,
    play: impl AsyncFnOnce(&mut Lab) -> Outcome,
) -> Outcome {
    *number += 1;
    say!("\nCall {number}: {title}\n");
    let outcome = play(lab).await;
    put(&lab.ladder.take());
    Ok(outcome.map_err(|error| format!("call {number} failed: {error}"))?)
}

async fn show<'a>(
    lab: &mut Lab,
    rest: &Rest,
    kms: &Kms,
    (listener, smsc, link): (&TcpListener, &'a Smsc, &mut Option<Centre<'a>>),
    [mcptt, gsmr]: [SocketAddr; 2],
    once: bool,
) -> Outcome {
    say!("\nThe directory, written over REST:");
    for (collection, id, entry) in [
        ("users", calls::ANN, json!({"home": "mcptt", "numbers": ["81110001"]})),
        ("users", calls::CAB_17, json!({"home": "gsmr", "numbers": ["81230017"], "share_location": true})),
        ("users", calls::CAB_18, json!({"home": "gsmr", "numbers": ["81230018"]})),
        ("aliases", calls::SIGNALLER, json!({"home": "mcptt", "number": "71234501"})),
        (
            "rules",
            "drivers",
            json!({"home": "gsmr", "number": "2{train:5-8}01", "uri": "sip:driver.{train}@iwf.example.org"}),
        ),
    ] {
        say!("  {collection:<8}{id:<30}{entry}");
        rest.put(collection, id, entry).await?;
    }

    let number = &mut 0;
    for script in calls::scripts()? {
        announce(lab, number, script.title, async |lab| calls::play(lab, rest, &script).await).await?;
    }
    let group = json!({"home": "mcptt", "number": emergency::ADDRESS, "may_end": [emergency::GROUP]});
    say!("\nA group, to which the gateway affiliates:\n  {}  {group}\n", emergency::GROUP);
    rest.put("groups", emergency::GROUP, group).await?;
    lab.pause(calls::BEAT * 4).await;
    put(&lab.ladder.take());
    for (from, title) in emergency::TITLES {
        announce(lab, number, title, async |lab| emergency::play(lab, from).await).await?;
    }
    let entry = json!({"home": "gsmr", "number": group::ADDRESS, "members": [calls::ANN]});
    say!("\nA group that the gateway controls:\n  {}  {entry}", group::GROUP);
    rest.put("groups", group::GROUP, entry).await?;
    announce(lab, number, group::TITLE, group::play).await?;

    say!("\nA text: {}\n", texts::TITLE);
    let centre = texts::play(lab, listener, smsc).await;
    put(&lab.ladder.take());
    let centre = link.insert(centre.map_err(|error| format!("the text failed: {error}"))?);

    say!("\nOne rule for the emergency calls of an FRMCS system's areas:\n  {}  {}", frmcs::RULE, frmcs::rule());
    rest.put("rules", frmcs::RULE, frmcs::rule()).await?;
    lab.turn_to_next_system();
    for (from, title) in frmcs::TITLES {
        announce(lab, number, title, async |lab| frmcs::play(lab, from).await).await?;
    }

    lab.turn_to_next_system();
    protected::exchange_keys(lab, rest, kms).await?;
    let script = protected::private_call()?;
    announce(lab, number, script.title, async |lab| calls::play(lab, rest, &script).await).await?;
    announce(lab, number, protected::EMERGENCY, protected::play_emergency).await?;
    protected::show_records(lab, rest).await?;
    say!("\nAll {number} calls went as they should.");
    if once {
        return Ok(());
    }

    let Rest { base, token } = rest;
    say!("\nThe gateway stays up until Ctrl-C. Its database is deleted then.\n");
    say!(
        "  Console  {base}/\n  REST     {base}/api/v1  (openapi.json describes it)\n  Token    {token}\n  Metrics  {base}/metrics"
    );
    say!("  SIP      MCPTT {mcptt}, GSM-R {gsmr}");
    say!("\n  curl -H 'Authorization: Bearer {token}' '{base}/api/v1/resolve?callee=sip:driver.12345@iwf.example.org'");
    let answering = async { while centre.next(&mut Ladder::default()).await.is_ok() {} };
    tokio::join!(lab.idle(), answering).0
}
