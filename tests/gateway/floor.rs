//! Floor control over real sockets, with tshark reading every kind of message that we send.

use crate::support::judges::*;
use crate::support::peer::*;
use crate::support::*;

const REQUEST: u8 = 0;
const GRANTED: u8 = 1;
const TAKEN: u8 = 2;
const DENY: u8 = 3;
const RELEASE: u8 = 4;
const IDLE: u8 = 5;
const REVOKE: u8 = 6;
const POSITION_REQUEST: u8 = 8;
const POSITION: u8 = 9;
const ACK: u8 = 10;
const WANTS_ACK: u8 = 0x10;

fn keyed_site() -> Site {
    let mut site = Site::new();
    site.set("gsmr.networks.floor_request", "dtmf").set("gsmr.networks.talk_keys", "1");
    site.set("gsmr.networks.listen_keys", "2").set("mcptt.systems.floor_control", "required");
    site
}

/// Judged afterwards, since tshark is slow and the floor's timers do not wait.
fn assert_decoded(site: &Site, messages: &[(Vec<u8>, &[&str])]) {
    for (packet, lines) in messages {
        let decoded = tshark(site, packet, "-u 6002,6002", &["-d", "udp.port==6002,rtcp"]);
        assert_lines(&decoded, &[lines, &["Name (ASCII): MCPT", "length check: OK"][..]].concat());
    }
}

#[test]
fn tshark_decodes_what_we_send_as_the_server() {
    let site = keyed_site();
    let _gateway = site.start_with_directory();
    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    let invite = Invite::from_gsmr("81230018", "81110001").with(&uui("00060E604264A170AF4426C31B00A04B20"));
    let mut sent: Vec<(Vec<u8>, &[&str])> = Vec::new();

    let answer = connect(&core, &invite, &server, &Body::audio(&with_floor(AMR, "mc_priority=9")));
    sent.push((server.receive_floor(TAKEN), &["Floor Taken", CAB_18, "Geographic coordinate", "Normal call"]));
    server.send_floor(REQUEST, &[]);
    sent.push((server.receive_floor(DENY), &["Floor Deny", "Another MCPTT client has permission"]));
    server.send_floor(POSITION_REQUEST, &[]);
    sent.push((server.receive_floor(POSITION), &["Floor Queue Position Info", "254"]));
    core.press(2, 1);
    sent.push((server.receive_floor(IDLE), &["Floor Idle", "Message Sequence Number: 2"]));
    server.send_floor(REQUEST, &[0, 2, 1, 0]);
    sent.push((server.receive_floor(GRANTED), &["Floor Granted", "Duration: 30", "Priority: 1"]));
    core.press(1, 2);
    sent.push((server.receive_floor(REVOKE), &["Floor Revoke", "Media Burst pre-empted"]));
    server.send_floor(RELEASE | WANTS_ACK, &[]);
    sent.push((server.receive_floor(ACK), &["Floor Ack", "controlling MCPTT function", "Floor Release"]));
    core.send(&core.request("BYE", 2, &answer));
    server.accept("BYE");
    assert_decoded(&site, &sent);
}

#[test]
fn tshark_decodes_what_we_send_as_a_participant() {
    let site = keyed_site();
    let _gateway = site.start_with_directory();
    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    let invite = Invite::from(MCPTT).offering(&with_floor(AMR, "mc_queueing;mc_priority=9"));
    let mut sent: Vec<(Vec<u8>, &[&str])> = Vec::new();

    let answer = connect(&server, &invite, &core, &answer_of(GSMR));
    core.press(1, 1);
    // The Floor Indicator is 0x8400: a normal call, with queueing. tshark names single bits only.
    sent.push((server.receive_floor(REQUEST), &["Floor Request", "Priority: 5", CAB_17, "(33792)"]));
    server.send_floor(POSITION, &[3, 2, 1, 5]);
    sent.push((server.receive_floor(POSITION_REQUEST), &["Floor Queue Position Request", CAB_17]));
    server.send_floor(GRANTED | WANTS_ACK, &[]);
    sent.push((server.receive_floor(ACK), &["Floor Ack", "floor participant", "Floor Granted"]));
    core.press(2, 2);
    sent.push((server.receive_floor(RELEASE), &["Floor Release", CAB_17]));
    server.send(&server.request("BYE", 2, &answer));
    core.accept("BYE");
    assert_decoded(&site, &sent);
}
