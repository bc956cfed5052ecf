//! The gateway's share of the set-up time of a railway emergency call to 200 members: from the
//! INVITE leaving the GSM-R core until the first and the last invitation have reached MCPTT. With the argument
//! `protected`, it has a GMK, and its floor control and its XML are under an SPK.

#[allow(dead_code)]
#[path = "../tests/gateway/support/mod.rs"]
mod support;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use support::peer::*;
use support::*;

const MEMBERS: usize = 200;
const CALLS: usize = 500;
const ADDRESS: &str = "5012345299";

fn is_protected() -> bool {
    std::env::args().any(|argument| argument == "protected")
}

fn read_message(reader: &mut BufReader<&TcpStream>) -> Option<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        reader.read_line(&mut head).ok().filter(|length| *length > 0)?;
    }
    reader.read_exact(&mut vec![0; header(&head, "Content-Length").parse().ok()?]).ok()?;
    Some(head)
}

/// Plays the members. They answer once all are invited, so that answering is not what is timed.
fn serve_members(server: &Peer, listener: &TcpListener, arrivals: &mpsc::Sender<[Instant; 2]>) -> Option<()> {
    let (stream, _) = listener.accept().ok()?;
    let (mut reader, answer) =
        (BufReader::new(&stream), Body::audio(&with_floor(AMR, "mc_queueing")).secure(is_protected()));
    let empty = Body::default();
    let (mut invitations, respond) =
        (Vec::new(), |request: &str, body| (&stream).write_all(server.response(request, 200, body).as_bytes()));
    loop {
        let request = read_message(&mut reader)?;
        match request.split(' ').next()? {
            "INVITE" => invitations.push((request, Instant::now())),
            "ACK" => {}
            _ => respond(&request, &empty).ok()?,
        }
        if invitations.len() == MEMBERS {
            arrivals.send([invitations[0].1, invitations[MEMBERS - 1].1]).ok()?;
            for (invite, _) in invitations.drain(..) {
                assert_eq!(header(&invite, "Resource-Priority"), "mcpttp.15");
                respond(&invite, &answer).ok()?;
            }
        }
    }
}

fn main() {
    let mut site = Site::new();
    if is_protected() {
        site.require_protection(["iwf", "mc"]);
        site.set("mcptt.systems.protection.xml", "encrypted-and-signed");
        std::fs::write(site.path("partner.xml"), Site::new().require_protection(["mc", "iwf"])).unwrap();
    }
    let gateway = site.set("log.level", "info").start_with_directory();
    let members: Vec<String> = (0..MEMBERS).map(|index| format!("sip:driver{index}@mc.example.org")).collect();
    let group = serde_json::json!({"home": "gsmr", "number": ADDRESS, "members": members});
    assert_eq!(gateway.put(&gateway::item("groups", "sip:emergency@iwf.example.org"), group).status, 201);

    let (server, core) = (Arc::new(Peer::new(&site, MCPTT)), Peer::new(&site, GSMR));
    let (listener, (sender, arrivals), members) =
        (TcpListener::bind(site.peers[MCPTT]).unwrap(), mpsc::channel(), server.clone());
    std::thread::spawn(move || serve_members(&members, &listener, &sender));
    // Short requests come by UDP.
    std::thread::spawn(move || {
        std::iter::repeat_with(|| server.receive(""))
            .filter(|request| !request.starts_with("ACK"))
            .for_each(|request| server.send(&server.response(&request, 200, &Body::default())))
    });

    let invite =
        Invite::from_gsmr(ADDRESS, "79999901").with("Resource-Priority: q735.0").with(&uui("0005064029214305F1"));
    let mut delays: [Vec<Duration>; 2] = Default::default();
    for call in 0..CALLS {
        let (message, sent) = (core.invite(&invite, &format!("call{call}")), Instant::now());
        core.send(&message);
        delays.iter_mut().zip(arrivals.recv_timeout(PATIENCE).unwrap()).for_each(|(delays, at)| delays.push(at - sent));
        let answer = core.confirm();
        gateway
            .await_metric(r#"group_invitations_total{side="mcptt",outcome="answered"}"#, (MEMBERS * (call + 1)) as u64);
        core.send(&core.request("BYE", 2, &answer));
        gateway.await_metric("media_ports_in_use", 0);
        std::thread::sleep(Duration::from_millis(100));
    }
    println!(
        "{CALLS} railway emergency calls to {MEMBERS} members, in ms\n{:<18}{:>8}{:>8}{:>8}",
        "", "median", "99th", "worst"
    );
    for (label, mut delays) in ["first invitation", "last invitation"].into_iter().zip(delays) {
        delays.sort();
        let [median, high, worst] =
            [CALLS / 2, CALLS * 99 / 100, CALLS - 1].map(|rank| delays[rank].as_secs_f64() * 1000.0);
        println!("{label:<18}{median:>8.2}{high:>8.2}{worst:>8.2}");
    }
}
