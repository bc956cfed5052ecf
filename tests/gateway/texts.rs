//! Text messages through the built program, with the npm package smpp as the centre and Linphone as a SIP client.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::process::{Command, Output, Stdio};

use serde_json::{Value, json};

use crate::support::browser::Browser;
use crate::support::gateway::{ADMIN, Gateway, PROGRAM, item};
use crate::support::judges::*;
use crate::support::peer::*;
use crate::support::postgres::Postgres;
use crate::support::*;

const BOUND: &str = "smsc_up{network=\"de\"}";

fn with_smsc() -> (Site, SocketAddr) {
    let mut site = Site::new();
    let address = SocketAddr::new(site.peers[GSMR].ip(), 2775);
    site.set("gsmr.networks.smsc", json!({"address": address, "system_id": "iwf", "password": "secret"}));
    (site, address)
}

fn centre(site: &Site, address: SocketAddr) -> Process {
    let mut node = Command::new("node");
    node.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/gateway/support/smsc.cjs"));
    node.args([concat!(env!("CARGO_TARGET_TMPDIR"), "/smpp"), &address.ip().to_string(), &address.port().to_string()]);
    Process(node.stdin(Stdio::piped()).stdout(File::create(site.path("centre.log")).unwrap()).spawn().unwrap())
}

fn centre_has(site: &Site, count: usize) -> Vec<Value> {
    let events = || Vec::from_iter(site.read("centre.log").lines().filter_map(|line| serde_json::from_str(line).ok()));
    wait_for("the centre", || Some(events()).filter(|all| all.len() >= count))
}

fn send_text(site: &Site, arguments: &str, text: &str) -> Output {
    site.command(PROGRAM, &format!("sim send-text {arguments}")).arg(text).output().unwrap()
}

/// What the MCData server prints once `send` has been done.
fn received_in_mcdata(site: &Site, send: impl FnOnce()) -> String {
    let mut receiver =
        Process(site.command(PROGRAM, "sim receive-text --side mcptt").stdout(Stdio::piped()).spawn().unwrap());
    await_listener(site.peers[MCPTT], false);
    send();
    let mut printed = String::new();
    receiver.0.stdout.take().unwrap().read_to_string(&mut printed).unwrap();
    printed
}

fn await_outcomes(gateway: &Gateway, expected: &[&str]) {
    let outcomes = || {
        Some(Vec::from_iter(
            gateway.get("/api/v1/text-records").json()["items"].as_array()?.iter().map(|it| it["outcome"].clone()),
        ))
    };
    wait_for("the records", || outcomes().filter(|all| all == expected));
}

#[test]
fn texts_and_reports_cross_both_ways_with_a_foreign_centre() {
    let (site, address) = with_smsc();
    let (mut centre, gateway) = (centre(&site, address), site.start_with_directory());
    gateway.await_metric(BOUND, 1);
    let (short, long) = ("Halt @ km 12 [Gleis Süd] 5€", "Ж".repeat(66) + "😀 and more");
    for text in [short, &long] {
        let output = send_text(&site, &format!("--side mcptt --from {ANN} --to {DRIVER} --report"), text);
        assert!(output.status.success(), "{output:?}");
    }
    let texts = Vec::from_iter(centre_has(&site, 3).iter().map(|sms| sms["text"].as_str().unwrap().to_owned()));
    assert_eq!((&*texts[0], texts[1..].concat()), (short, long));

    let reply = json!({"source_addr": "81230017", "destination_addr": "81110001", "registered_delivery": 4, "data_coding": 8, "short_message": "Стою"});
    let printed = received_in_mcdata(&site, || writeln!(centre.0.stdin.as_ref().unwrap(), "{reply}").unwrap());
    assert!(printed.contains(&format!("From {CAB_17} to {ANN}: Стою")), "{printed}");
    let events = centre_has(&site, 5);
    assert_eq!((&events[3]["status"], &events[4]["esm_class"]), (&json!(0), &json!(8)));
    await_outcomes(&gateway, &["delivered"; 3]);
    assert!(!(gateway.log() + &gateway.get("/api/v1/text-records").text).contains("Gleis"));
    let page = gateway.get("/api/v1/text-records?q=driver&limit=1").json();
    assert_eq!(
        gateway.get(&format!("/api/v1/text-records?q=driver&cursor={}", page["next"].as_str().unwrap())).json()["items"]
            [0]["characters"],
        27
    );

    let browser = Browser::signed_in(&site, &gateway.base, ADMIN);
    browser.open(&format!("{}/#/texts", gateway.base));
    browser.sees(&["delivered", "27 characters"]);
    browser.screenshot("texts");
    centre.0.kill().unwrap();
    gateway.await_alarm("smsc", "de, ");
    assert!(gateway.get("/api/v1/readiness").text.contains("message centre"));
    let dry_run = gateway.get(&format!("/api/v1/resolve?service=text&caller={ANN}&callee={DRIVER}")).text;
    assert!(
        dry_run.contains("an SMS from 04981110001 to 04921234501") && dry_run.contains("it would wait"),
        "{dry_run}"
    );
}

#[test]
fn a_text_outlasts_a_dead_link_a_kill_and_a_database_outage_and_goes_once() {
    let ((mut site, address), postgres) = (with_smsc(), Postgres::started());
    let mut gateway = site.set("database.url", postgres.url(5432)).start_with_directory();
    let group =
        json!({"home": "gsmr", "number": "5012345200", "members": [ANN], "text_numbers": ["81230017", "81230018"]});
    assert_eq!(gateway.put(&item("groups", "sip:yard@iwf.example.org"), group).json()["text_numbers"][1], "81230018");
    site.await_saved("text_numbers");
    postgres.stop();
    assert!(
        send_text(&site, &format!("--side mcptt --from {ANN} --to sip:yard@iwf.example.org"), "Stop").status.success()
    );
    gateway.kill();

    let (_centre, gateway) = (centre(&site, address), site.start());
    assert_eq!(
        Vec::from_iter(centre_has(&site, 2).iter().map(|sms| &sms["destination_addr"])),
        ["04981230017", "04981230018"]
    );
    postgres.start("");
    await_outcomes(&gateway, &["passed_on"]);
    drop(gateway);
    site.start().await_metric(BOUND, 1);
    assert_eq!(centre_has(&site, 2).len(), 2);
}

mod as_root {
    use super::*;
    use crate::support::pair::pair_of;

    #[test]
    #[ignore = "needs root"]
    fn the_standby_sends_a_text_that_was_waiting_when_the_active_node_died() {
        const CENTRE: &str = "10.83.0.12:2775";
        let postgres = Postgres::started();
        let [mut active, standby] = pair_of(PROGRAM, &postgres, |site| {
            site.set("gsmr.networks.smsc", json!({"address": CENTRE, "system_id": "iwf", "password": "secret"}));
        });
        assert!(send_text(&active.site, &format!("--side mcptt --from {ANN} --to {CAB_17}"), "Stop").status.success());
        wait_for("the checkpoint", || (postgres.sql("SELECT count(*) FROM checkpoints") == "1").then_some(()));
        active.gateway.kill();

        let _centre = centre(&standby.site, CENTRE.parse().unwrap());
        await_outcomes(&standby.gateway, &["passed_on"]);
        assert_eq!(Vec::from_iter(centre_has(&standby.site, 1).iter().map(|sms| &sms["text"])), ["Stop"]);
    }
}

#[test]
fn tshark_reads_our_pdus() {
    let (site, address) = with_smsc();
    let (listener, _gateway) = (TcpListener::bind(address).unwrap(), site.start_with_directory());
    let mut stream = listener.accept().unwrap().0;
    let next = |mut stream: &std::net::TcpStream| {
        let mut pdu = vec![0; 4];
        stream.read_exact(&mut pdu).unwrap();
        pdu.resize(u32::from_be_bytes(pdu[..].try_into().unwrap()) as usize, 0);
        stream.read_exact(&mut pdu[4..]).map(|()| pdu).unwrap()
    };
    let bind = next(&stream);
    stream.write_all(&[&[0, 0, 0, 17, 0x80, 0, 0, 9, 0, 0, 0, 0], &bind[12..16], &[0]].concat()).unwrap();
    send_text(&site, &format!("--side mcptt --from {ANN} --to {CAB_17}"), &"Stop at km 12. ".repeat(11));
    let options = ["-d", "tcp.port==2775,smpp", "-o", "smpp.decode_sms_over_smpp:GSM 7-bit"];
    let decoded = [bind, next(&stream)].map(|pdu| tshark(&site, &pdu, "-T 40000,2775", &options)).concat();
    assert_lines(
        &decoded,
        &[
            "Bind_transceiver",
            "Version (if): 3.4",
            "Recipient address: 04981230017",
            "Validity period: 600",
            "Message parts: 2",
            "Stop at km 12.",
        ],
    );
}

#[test]
fn the_simulator_plays_a_message_centre() {
    let (site, _) = with_smsc();
    let _gateway = site.start_with_directory();
    let send =
        || assert!(send_text(&site, "--side gsmr --from 81230017 --to 81110001", &"é".repeat(200)).status.success());
    assert!(received_in_mcdata(&site, send).contains(&"é".repeat(200)));
}

#[test]
fn texts_and_reports_cross_both_ways_with_linphone() {
    // Linphone leaves its source address to the kernel, which on loopback picks this one.
    let (usual, [phone, registrar]) = (Site::new(), free_ports("127.0.0.1"));
    let mut site = Site::at(usual.listen, [usual.peers[MCPTT], phone]);
    let host = site.listen[GSMR].ip().to_string();
    site.set("gsmr.networks.texts", "cpim").set("gsmr.domain", &host).set("gsmr.networks.domain", "127.0.0.1");
    let (gateway, socket) = (site.start_with_directory(), std::net::UdpSocket::bind(registrar).unwrap());
    let settings = format!(
        "[sip]\nsip_port={}\nsip_tcp_port=0\nsip_tls_port=0\nuse_ipv6=0\nim_notif_policy=all\ndefault_proxy=0\n\
         [proxy_0]\nreg_proxy=<sip:{registrar}>\nreg_identity=sip:04981230017@127.0.0.1\nreg_sendregister=1\n",
        phone.port()
    );
    fs::create_dir_all(site.path(".local/share/linphone")).and(fs::write(site.path("linphonerc"), settings)).unwrap();
    let mut linphone = Command::new("stdbuf");
    linphone
        .args(["-oL", "linphonec", "-c"])
        .arg(site.path("linphonerc"))
        .env("HOME", site.folder.path())
        .stdin(Stdio::piped());
    let linphone = Process(
        linphone.stdout(File::create(site.path("linphone.log")).unwrap()).stderr(Stdio::null()).spawn().unwrap(),
    );
    let mut buffer = [0; 4096];
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let (length, from) = socket.recv_from(&mut buffer).unwrap();
    let register = String::from_utf8_lossy(&buffer[..length]);
    socket.send_to(format!("SIP/2.0 200 OK\r\n{}", register.split_once("\r\n").unwrap().1).as_bytes(), from).unwrap();

    let output = send_text(&site, &format!("--side mcptt --from {ANN} --to {CAB_17} --report --seconds 20"), "Grün");
    assert!(output.status.success(), "{output:?}\n{}", site.read("linphone.log"));
    wait_for("Linphone", || site.read("linphone.log").contains("Grün").then_some(()));
    let printed = received_in_mcdata(&site, || {
        writeln!(linphone.0.stdin.as_ref().unwrap(), "chat sip:81110001@{host} Stopped").unwrap()
    });
    assert!(printed.contains(&format!("From {CAB_17} to {ANN}: Stopped")), "{printed}");
    await_outcomes(&gateway, &["passed_on", "delivered"]);
}
