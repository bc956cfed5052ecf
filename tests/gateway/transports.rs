//! TCP, IPv6, host names, failover and strangers, over real sockets.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};

use socket2::{Domain, Socket, Type};

use crate::support::peer::*;
use crate::support::sipp::{Scenario, play};
use crate::support::*;

fn call(site: &Site, from: usize, adapt: impl Fn(Scenario, usize) -> Scenario) -> [String; 2] {
    let callee =
        Scenario::callee(1 - from).expect("INVITE", &[]).respond(200, "", &answer_of(1 - from)).accept("BYE", &[]);
    let caller = Scenario::caller(Invite::from(from)).expect_answer(&[]).hang_up("");
    play(site, &[&adapt(callee, 1 - from), &adapt(caller, from)])
}

fn connect_from(source: SocketAddr, to: SocketAddr) -> TcpStream {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::new(source.ip(), 0).into()).unwrap();
    socket.connect(&to.into()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.into()
}

/// Reads until `text` has come `count` times.
fn read_until(stream: &mut TcpStream, text: &str, count: usize) -> String {
    let (mut all, mut buffer) = (String::new(), [0; 4096]);
    while all.matches(text).count() < count {
        let length = stream.read(&mut buffer).unwrap();
        assert!(length > 0, "closed after {all}");
        all += &String::from_utf8_lossy(&buffer[..length]);
    }
    all
}

#[test]
fn calls_work_both_ways_over_tcp() {
    let mut site = Site::new();
    let [mcptt, gsmr] = site.peers.map(|peer| [format!("tcp:{peer}")]);
    let _gateway = site.set("mcptt.systems.peers", mcptt).set("gsmr.networks.peers", gsmr).start_with_directory();
    for from in [MCPTT, GSMR] {
        assert!(call(&site, from, |scenario, _| scenario.over_tcp()).iter().all(|seen| !seen.contains("SIP/2.0/UDP")));
    }
}

#[test]
fn calls_work_both_ways_between_ipv6_and_a_peer_known_by_name() {
    let ([mcptt, server], [gsmr, core]) = (free_ports("::1"), free_ports("127.0.0.1"));
    let mut site = Site::at([mcptt, gsmr], [server, core]);
    let _gateway = site.set("gsmr.networks.peers", [format!("udp:localhost:{}", core.port())]).start_with_directory();
    for from in [MCPTT, GSMR] {
        let [over_v6, over_v4] = call(&site, from, |scenario, _| scenario);
        assert!(over_v6.contains("c=IN IP6 ::1") && !over_v4.contains("::1"));
    }
}

#[test]
fn a_large_request_goes_by_tcp_to_a_udp_peer_and_a_full_datagram_is_taken() {
    let site = Site::new();
    let _gateway = site.start_with_directory();
    let (server, core) = (TcpListener::bind(site.peers[MCPTT]).unwrap(), Peer::new(&site, GSMR));
    core.send(&core.invite(&Invite::from(GSMR).with(&format!("Subject: {}", "x".repeat(64_000))), "a"));
    let (mut stream, source) = server.accept().unwrap();
    assert!(header(&read_until(&mut stream, "--part--", 1), "Via").starts_with("SIP/2.0/TCP"));
    assert_eq!(source.ip(), site.listen[MCPTT].ip());
}

#[test]
fn one_read_may_hold_several_messages_and_the_start_of_another() {
    let site = Site::new();
    let _gateway = site.start();
    let core = Peer::new(&site, GSMR);
    let stream_text =
        ["a", "b", "c"].map(|call_id| core.invite(&Invite::from(GSMR), call_id).replace("/UDP", "/TCP")).concat();
    let (first, rest) = stream_text.split_at(stream_text.len() - 40);
    let mut stream = connect_from(site.peers[GSMR], site.listen[GSMR]);
    stream.write_all(first.as_bytes()).unwrap();
    assert!(!read_until(&mut stream, "SIP/2.0 403", 2).contains("Call-ID: c"));
    stream.write_all(rest.as_bytes()).unwrap();
    read_until(&mut stream, "Call-ID: c", 2);

    stream.write_all(b"INVITE sip:a@b SIP/2.0\r\nContent-Length: 99999999\r\n\r\n").unwrap();
    stream.read_to_end(&mut Vec::new()).unwrap();
}

#[test]
fn a_tcp_peer_that_is_down_is_passed_over_until_it_is_back() {
    let mut site = Site::new();
    let (first, second) = (SocketAddr::new(site.peers[GSMR].ip(), 5070), site.peers[GSMR]);
    site.set("gsmr.networks.peers", [format!("tcp:{first}"), format!("udp:{second}")])
        .set("gsmr.networks.probe_interval_seconds", 3600);
    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    let (gateway, first_is_up) =
        (site.start_with_directory(), format!(r#"peer_up{{side="gsmr",system="de",peer="tcp:{first}"}}"#));
    core.accept("OPTIONS");
    gateway.await_metric(&first_is_up, 0);
    connect(&server, &Invite::from(MCPTT), &core, &answer_of(GSMR));

    let mut stream = TcpListener::bind(first).unwrap().accept().unwrap().0;
    let probe = read_until(&mut stream, "\r\n\r\n", 1);
    stream.write_all(core.response(&probe, 200, &Body::default()).as_bytes()).unwrap();
    gateway.await_metric(&first_is_up, 1);
    server.send(&server.invite(&Invite::from(MCPTT), "b"));
    read_until(&mut stream, "INVITE sip:", 1);
}

#[test]
fn a_stranger_gets_403_over_udp_and_no_connection_over_tcp() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    let (core, stranger) = (Peer::new(&site, GSMR), UdpSocket::bind((site.peers[MCPTT].ip(), 0)).unwrap());
    stranger
        .send_to(
            core.invite(&Invite::from(GSMR), "a").replace(";branch", ";rport;branch").as_bytes(),
            site.listen[GSMR],
        )
        .unwrap();
    let mut buffer = [0; 11];
    stranger.recv(&mut buffer).unwrap();
    assert_eq!(&buffer, b"SIP/2.0 403");
    assert_eq!(connect_from(site.peers[MCPTT], site.listen[GSMR]).read(&mut buffer).unwrap(), 0);
    gateway.await_metric(r#"sip_rejected_total{side="gsmr",reason="not_a_peer"}"#, 2);
}

#[test]
#[ignore = "needs the reference material in RAILBRIDGE_REFERENCE"]
fn the_gateway_carries_on_after_rfc_4475_over_udp_and_tcp() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    let files = std::fs::read_dir(reference("rfc4475")).unwrap().map(|file| file.unwrap().path());
    for message in
        files.filter(|path| path.extension().is_some_and(|end| end == "dat")).map(|path| std::fs::read(path).unwrap())
    {
        for side in [MCPTT, GSMR] {
            UdpSocket::bind((site.peers[side].ip(), 0)).unwrap().send_to(&message, site.listen[side]).unwrap();
            connect_from(site.peers[side], site.listen[side]).write_all(&message).unwrap();
        }
    }
    connect(&Peer::new(&site, MCPTT), &Invite::from(MCPTT), &Peer::new(&site, GSMR), &answer_of(GSMR));
    assert!(!gateway.log().contains("a fault in the gateway"));
}

#[test]
fn one_host_cannot_take_every_connection() {
    let site = Site::new();
    let gateway = site.start();
    let _connections = [(); 129].map(|()| connect_from(site.peers[GSMR], site.listen[GSMR]));
    gateway.await_metric(r#"sip_rejected_total{side="gsmr",reason="too_many_connections"}"#, 1);
}

#[test]
fn a_connection_on_which_nothing_comes_back_is_replaced_with_its_request_and_a_late_answer_still_counts() {
    let mut site = Site::new();
    let (peer, listener) = (site.peers[GSMR], TcpListener::bind(site.peers[GSMR]).unwrap());
    let gateway = site
        .set("gsmr.networks.peers", [format!("tcp:{peer}")])
        .set("gsmr.networks.probe_interval_seconds", 1)
        .start_with_directory();
    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    listener.set_nonblocking(true).unwrap();
    let accept = || {
        let (stream, _) = wait_for("a connection", || listener.accept().ok());
        stream.set_read_timeout(Some(PATIENCE)).map(|()| stream).unwrap()
    };
    let mut silent = accept();
    server.send(&server.invite(&Invite::from(MCPTT), "slow"));
    let sent = read_until(&mut silent, "INVITE sip:", 1);

    let mut sound = accept();
    assert_eq!(gateway.metric(r#"sip_connections_silent_total{side="gsmr"}"#), 1.0);
    let answer = |stream: &mut TcpStream, request: &str, status| {
        stream.write_all(core.response(request, status, &Body::default()).as_bytes()).unwrap();
    };
    let again = read_until(&mut sound, "INVITE sip:", 1);
    answer(&mut silent, sent[sent.find("INVITE sip:").unwrap()..].split("\r\n\r\n").next().unwrap(), 486);
    server.receive("SIP/2.0 486");
    let probes = if again.contains("OPTIONS sip:") { again } else { read_until(&mut sound, "OPTIONS sip:", 1) };
    answer(&mut sound, probes[probes.find("OPTIONS sip:").unwrap()..].split("\r\n\r\n").next().unwrap(), 200);
    wait_for("the peer to be up", || (gateway.get("/api/v1/status").json()["peers"][1]["up"] == true).then_some(()));
}
