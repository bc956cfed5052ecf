//! What we send, read by xmllint with 3GPP's schemas, by tshark and by promtool.

use std::fs;
use std::process::Command;

use crate::support::judges::*;
use crate::support::peer::*;
use crate::support::*;

#[test]
fn tshark_decodes_our_uui_sip_and_rtcp() {
    let site = Site::new();
    let _gateway = site.start_with_directory();
    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    server.send(&server.invite(
        &Invite::from_mcptt(BOB, CAB_17, &uri_element("functional-alias-URI", SIGNALLER)).located().offering("8"),
        "a",
    ));
    let invite = core.receive("INVITE");

    // tshark reads UUI only inside a GSM message, here an ALERTING.
    let uui = hex::decode(header(&invite, "User-to-User").split(';').next().unwrap()).unwrap();
    let as_dtap = ["-o", r#"uat:user_dlts:"User 0 (DLT=147)","gsm_a_dtap","0","","0","""#];
    let decoded = tshark(&site, &[&[0x03, 0x01, 0x7E, uui.len() as u8], &uui[..]].concat(), "-l 147", &as_dtap);
    assert_lines(
        &decoded,
        &[
            "Digits: 04971234501",
            "Latitude: 33 52'58.80\"S",
            "Longitude: 70 38'59.99\"W",
            "Odometry information not valid",
        ],
    );
    assert_lines(
        &tshark(&site, invite.as_bytes(), "-u 5060,5060", &[]),
        &["Method: INVITE", "Media Format: ITU-T G.711 PCMA"],
    );

    core.send(&core.response(&invite, 200, &answer_of(GSMR)));
    core.follow(&invite);
    let (answer, mut buffer) = (server.confirm(), [0; 2048]);
    for (from, to) in [(&server, &core), (&core, &server)] {
        from.rtp.send(&[&[0x80, 8, 0, 7, 0, 0, 0, 0, 0, 0, 0, 9][..], &[0xD5; 160]].concat()).unwrap();
        assert_eq!(to.rtp.recv(&mut buffer).unwrap(), 172);
    }
    server.send(&server.request("BYE", 2, &answer));
    let reports =
        std::iter::repeat_with(|| core.rtcp.recv(&mut buffer).map(|length| buffer[..length].to_vec()).unwrap());
    let goodbye = reports.into_iter().find(|report| report[report.len() - 7] == 203).unwrap();
    let decoded = tshark(&site, &goodbye, "-u 6001,6001", &["-d", "udp.port==6001,rtcp"]);
    assert_lines(
        &decoded,
        &["Sender's packet count: 1", "Identifier: 0x00000009", "Type: CNAME", "Goodbye", "length check: OK"],
    );
    core.accept("BYE");
}

#[test]
#[ignore = "needs the reference material in RAILBRIDGE_REFERENCE"]
fn every_xml_body_that_we_send_is_valid_by_the_3gpp_schemas() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    let located = uui("0005064029214305F1060E604264A170AF4426C31B00A04B20");

    core.send(&core.invite(&Invite::from_gsmr("81230018", "71234501").with(&located), "a"));
    let to_alias = server.receive("INVITE sip:private-ctrl");
    server.send(&server.response(
        &to_alias,
        300,
        &Body::default().info(&uri_element("mcptt-request-uri", "sip:r&amp;d@mc.example.org")),
    ));
    let to_holder = server.receive("INVITE sip:part");
    server.send(&server.invite(&Invite::from_mcptt(ANN, DRIVER, ""), "b"));
    let answer = core.response(&core.receive("INVITE"), 200, &answer_of(GSMR));
    core.send(
        &answer.replace("Contact:", &format!("P-Asserted-Identity: <sip:81230018@nss>\r\n{located}\r\nContact:")),
    );

    let answered = server.confirm();
    assert_eq!([to_alias, to_holder, answered].map(|message| validate_xml(&site, &message)), [2, 2, 2]);

    // An emergency that was forwarded, its cancellation, and a release with a reason.
    let forwarded =
        "Resource-Priority: q735.0\nHistory-Info: <sip:1@nss>;index=1, <sip:81110001@iwf;cause=408>;index=1.1";
    core.send(&core.invite(&Invite::from(GSMR).with(forwarded), "c"));
    let emergency =
        std::iter::repeat_with(|| server.receive("INVITE")).find(|invite| invite.contains("mcpttp.15")).unwrap();
    server.send(&server.response(&emergency, 200, &answer_of(MCPTT)));
    let answer = core.confirm();
    core.send(&core.request("UPDATE", 2, &answer).replace("CSeq:", "Resource-Priority: q735.3\r\nCSeq:"));
    let cancellation = std::iter::repeat_with(|| server.receive("INVITE"))
        .find(|invite| header(invite, "To").contains("tag="))
        .unwrap();
    server.send(&server.response(&cancellation, 200, &answer_of(MCPTT)));
    let id = gateway.get("/api/v1/calls?q=cab17").json()["items"][0]["id"].clone();
    gateway.delete(&gateway::item("calls", id.as_str().unwrap()));
    for (message, element) in
        [(emergency, "forwarding-reason"), (cancellation, "emergency-ind"), (server.accept("BYE"), "release-reason")]
    {
        assert!(message.contains(element) && validate_xml(&site, &message) == 1, "{message}");
    }
}

#[test]
fn promtool_accepts_the_metrics_and_no_label_holds_an_identity() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    let (server, core) = (Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    let answer = connect(&server, &Invite::from_mcptt(BOB, DRIVER, "").located(), &core, &answer_of(GSMR));
    gateway.await_metric("calls_active", 1);
    server.rtcp.send_to(b"from the wrong port", server.rtp.peer_addr().unwrap()).unwrap();
    gateway.await_metric(r#"media_packets_discarded_total{side="mcptt",reason="wrong_source"}"#, 1);
    server.send(&server.request("BYE", 2, &answer));
    core.accept("BYE");

    let metrics = gateway.request("GET", "/metrics", &[], "").text;
    fs::write(site.path("metrics"), &metrics).unwrap();
    output_of(Command::new("promtool").args(["check", "metrics"]).stdin(fs::File::open(site.path("metrics")).unwrap()));
    assert_lines(
        &metrics,
        &[
            "call_setup_seconds_bucket",
            "alias_resolutions_total",
            "privacy_decisions_total",
            "peer_up",
            "database_up 1",
        ],
    );
    let labels: Vec<&str> =
        metrics.lines().filter_map(|line| Some(line.split_once('{')?.1.split_once('}')?.0)).collect();
    assert!(!labels.iter().any(|labels| ["bob", "driver", "12345", "8111"].iter().any(|name| labels.contains(name))));
}
