//! Follow Me through osmo-hlr, with the test as the MSC and tshark as the mobile's display.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use serde_json::json;

use crate::support::gateway::{Gateway, item};
use crate::support::peer::*;
use crate::support::services::Service;
use crate::support::*;

const IMSIS: [&str; 3] = ["001010000000017", "001010000000018", "001010000000099"];
const REGISTER: &str = "**214*04921234501***#";
const DEREGISTER: &str = "##214*04921234501***#";
const INTERROGATE: &str = "*#214*04921234501***#";

fn start_hlr(site: &Site) -> Service {
    let host = site.host(40);
    let routes =
        ["**214*", "##214*", "*#214*"].map(|prefix| format!(" ussd route prefix {prefix} external railbridge\n"));
    let config = format!(
        "line vty\n bind {host}\nctrl\n bind {host}\nhlr\n gsup\n  bind ip {host}\n euse railbridge\n{}",
        routes.concat()
    );
    std::fs::write(site.path("hlr.cfg"), config).unwrap();
    let hlr = site.run(Command::new("osmo-hlr").args(["-c", "hlr.cfg", "-l", "hlr.db"]), "hlr.log");
    await_listener(format!("{host}:4222").parse().unwrap(), true);
    hlr
}

struct Msc(TcpStream, u32);

fn item_of(tag: u8, value: &[u8]) -> Vec<u8> {
    [&[tag, value.len() as u8], value].concat()
}

impl Msc {
    fn connect(site: &Site) -> Self {
        let mut msc = Self(TcpStream::connect((site.host(40), 4222)).unwrap(), 0);
        msc.0.set_read_timeout(Some(PATIENCE)).unwrap();
        msc.receive(0xFE);
        msc.send(0xFE, b"\x05\x00\x07\x080/0/0\x00\x00\x05\x00MSC\x00\x00\x05\x01MSC\x00");
        msc
    }

    fn send(&mut self, stream: u8, payload: &[u8]) {
        self.0.write_all(&[&[0, payload.len() as u8, stream], payload].concat()).unwrap();
    }

    fn receive(&mut self, stream: u8) -> Vec<u8> {
        let mut header = [0; 3];
        self.0.read_exact(&mut header).unwrap();
        let mut payload = vec![0; header[1].into()];
        self.0.read_exact(&mut payload).unwrap();
        if header[2] == stream { [&header[..], &payload].concat() } else { self.receive(stream) }
    }

    /// The frame with the answer.
    fn send_ussd(&mut self, subscriber: usize, text: &str) -> Vec<u8> {
        let bits: Vec<u8> = text.bytes().flat_map(|septet| (0..7).map(move |shift| septet >> shift & 1)).collect();
        let packed: Vec<u8> =
            bits.chunks(8).map(|bits| bits.iter().rev().fold(0, |octet, bit| octet << 1 | bit)).collect();
        let argument = item_of(0x30, &[item_of(4, &[0x0F]), item_of(4, &packed)].concat());
        let invoke = item_of(0xA1, &[vec![2, 1, 1, 2, 1, 59], argument].concat());
        let digits = format!("{}?", IMSIS[subscriber]).into_bytes();
        let imsi: Vec<u8> = digits.chunks(2).map(|pair| pair[0] & 0x0F | pair[1] << 4).collect();
        self.1 += 1;
        let items =
            [item_of(1, &imsi), item_of(0x30, &self.1.to_be_bytes()), item_of(0x31, &[1]), item_of(0x35, &invoke)];
        self.send(0xEE, &[vec![5, 0x20], items.concat()].concat());
        self.receive(0xEE)
    }

    /// What the mobile shows.
    fn dial(&mut self, site: &Site, subscriber: usize, text: &str) -> String {
        let frame = self.send_ussd(subscriber, text);
        let decoded = judges::tshark(site, &frame, "-q -T 4222,40000", &["-d", "tcp.port==4222,gsm_ipa"]);
        let shown = decoded.lines().find_map(|line| line.trim().strip_prefix("USSD String: "));
        shown.unwrap_or_else(|| panic!("{decoded}\n{}", site.read("hlr.log"))).trim_end_matches("\\r").into()
    }
}

fn start_gateway(site: &mut Site) -> Gateway {
    let host = site.host(40);
    let gateway = site.set("follow_me.hlr", host).set("gsmr.networks.msisdn_prefix", "+491835").start_with_directory();
    gateway.put(
        &item("users", CAB_17),
        json!({"home": "gsmr", "numbers": ["81230017"], "imsi": IMSIS[0], "permissions": {"may_take_over": false}}),
    );
    gateway.put(&item("users", CAB_18), json!({"home": "gsmr", "numbers": ["81230018"], "imsi": IMSIS[1]}));
    gateway
}

/// Accepts the PUBLISH about `user` that sets this `Expires`.
fn published(server: &Peer, user: &str, expires: &str) {
    let mut requests = std::iter::repeat_with(|| server.accept("PUBLISH"));
    requests.find(|it| it.contains(&format!("<tuple id=\"{user}\"")) && header(it, "Expires") == expires);
}

#[test]
fn a_driver_registers_is_called_and_is_taken_over() {
    let mut site = Site::new();
    let (_hlr, gateway, server) = (start_hlr(&site), start_gateway(&mut site), Peer::new(&site, MCPTT));
    gateway.await_metric("hlr_up", 1);
    let mut msc = Msc::connect(&site);
    let mut dial = |steps: &[(usize, &str, &str)]| {
        for (subscriber, text, shown) in steps {
            assert_eq!(msc.dial(&site, *subscriber, text), *shown, "{text} by subscriber {subscriber}");
        }
    };
    let holders = || gateway.get(&item("aliases", DRIVER)).json()["holders"].clone();

    dial(&[
        (0, INTERROGATE, "62"),
        (2, REGISTER, "42"),
        (0, "**214*04971234501***#", "80"),
        (0, "**214*04921234510***#", "41"),
    ]);
    dial(&[(0, REGISTER, "01"), (0, REGISTER, "61"), (1, REGISTER, "63"), (1, DEREGISTER, "63")]);
    published(&server, CAB_17, "4294967295");
    assert_eq!(holders(), json!([CAB_17]));
    let core = Peer::new(&site, GSMR);
    server.send(&server.invite(&Invite::from_mcptt(ANN, DRIVER, ""), "to-the-driver"));
    assert!(core.receive("INVITE").starts_with("INVITE sip:04981230017@"));

    dial(&[(1, INTERROGATE, "03 49183581230017"), (1, "##214*04921234501*88*49183581230018*#", "63")]);
    dial(&[(1, "##214*04921234501*88*49183581230017*#", "02"), (1, REGISTER, "01")]);
    published(&server, CAB_18, "4294967295");
    assert_eq!(holders(), json!([CAB_18]));
    dial(&[(0, "##214*04921234501*88*49183581230018*#", "22"), (1, DEREGISTER, "02")]);
    published(&server, CAB_18, "0");
    gateway.get(&item("aliases", DRIVER)).problem(404);
    let last = &gateway.get("/api/v1/audit").json()["items"][0];
    assert_eq!([&last["actor"], &last["via"], &last["entry"]], [CAB_18, "follow_me", DRIVER]);
}

#[test]
fn an_hlr_that_comes_late_is_found_and_a_holder_expires() {
    let mut site = Site::new();
    let (gateway, server) = (start_gateway(site.set("follow_me.holder_lifetime_seconds", 3)), Peer::new(&site, MCPTT));
    gateway.put(&item("aliases", DRIVER), json!({"home": "gsmr", "number": "21234501", "first_to_answer": true}));
    gateway.await_metric("hlr_up", 0);
    let _hlr = start_hlr(&site);
    gateway.await_metric("hlr_up", 1);
    assert_eq!(Msc::connect(&site).dial(&site, 0, REGISTER), "01");
    published(&server, CAB_17, "0");
    let alias = gateway.get(&item("aliases", DRIVER)).json();
    assert_eq!(
        [&alias["holders"], &alias["holders_expire_at"], &alias["first_to_answer"]],
        [&json!([]), &json!(null), &json!(true)]
    );
    let twin = json!({"home": "gsmr", "numbers": ["81230019"], "imsi": IMSIS[0]});
    assert!(gateway.put(&item("users", "sip:twin@iwf.example.org"), twin).problem(409).contains("claims the imsi"));
}
