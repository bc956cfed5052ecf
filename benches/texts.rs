//! The delay that the gateway adds to an INVITE, at 200 calls a second, without texts and beside 500 a second.

#[allow(dead_code)]
#[path = "../tests/gateway/support/mod.rs"]
mod support;

use std::collections::HashMap;
use std::io::{BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use support::peer::*;
use support::*;

const SECONDS: u32 = 30;
const CALL_INTERVAL: Duration = Duration::from_millis(5);
/// In each direction.
const TEXT_INTERVAL: Duration = Duration::from_millis(4);

fn pdu(command: u32, sequence: u32, body: &[u8]) -> Vec<u8> {
    [[16 + body.len() as u32, command, 0, sequence].map(u32::to_be_bytes).as_flattened(), body].concat()
}

/// Takes the bind and every SMS.
fn serve_as_centre(stream: TcpStream, writer: &Mutex<TcpStream>) -> std::io::Result<()> {
    let (mut reader, mut header) = (BufReader::new(stream), [0; 16]);
    loop {
        reader.read_exact(&mut header)?;
        let [length, command, _, sequence] = std::array::from_fn(|nth| u32::from_be_bytes(header.as_chunks().0[nth]));
        reader.read_exact(&mut vec![0; length as usize - 16])?;
        if command >> 31 == 0 {
            writer.lock().write_all(&pdu(command | 1 << 31, sequence, format!("{sequence}\0").as_bytes()))?;
        }
    }
}

fn sds(site: &Site, nth: u32) -> String {
    let (from, part) = (site.peers[MCPTT], "--b\r\nContent-Type: application/vnd.3gpp.mcdata-");
    let info = format!(
        "<mcdatainfo><mcdata-request-uri>{CAB_17}</mcdata-request-uri><mcdata-calling-user-id>{ANN}</mcdata-calling-user-id></mcdatainfo>"
    );
    let body = format!(
        "{part}info+xml\r\n\r\n{info}\r\n{part}signalling\r\n\r\n\x01{nth:037}\r\n{part}payload\r\n\r\n\x03\x01x\0\x0E\x01Stop at km 12\r\n--b--\r\n"
    );
    format!(
        "MESSAGE sip:iwf-part@iwf.example.org SIP/2.0\r\nVia: SIP/2.0/UDP {from};branch=z9hG4bKt{nth}\r\nFrom: <{ANN}>;tag=1\r\n\
         To: <sip:iwf-part@iwf.example.org>\r\nCall-ID: text{nth}\r\nCSeq: 1 MESSAGE\r\nMax-Forwards: 70\r\n\
         Content-Type: multipart/mixed;boundary=b\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
}

fn paced(interval: Duration, mut each: impl FnMut(u32)) {
    let start = Instant::now();
    for nth in (0..).take_while(|nth| interval * *nth < Duration::from_secs(SECONDS.into())) {
        std::thread::sleep((start + interval * nth).saturating_duration_since(Instant::now()));
        each(nth);
    }
}

fn measure(has_texts: bool) {
    let mut site = Site::new();
    let address = SocketAddr::new(site.peers[GSMR].ip(), 2775);
    site.set("gsmr.networks.smsc", serde_json::json!({"address": address, "system_id": "iwf", "password": "secret"}));
    let (listener, gateway) =
        (TcpListener::bind(address).unwrap(), site.set("log.level", "info").start_with_directory());
    let rule = serde_json::json!({"home": "gsmr", "kind": "user", "number": "86{nth:6}", "uri": "sip:mobile{nth}@iwf.example.org"});
    gateway.put(&gateway::item("rules", "mobiles"), rule);
    let (stream, [server, core]) =
        (listener.accept().unwrap().0, [MCPTT, GSMR].map(|side| Arc::new(Peer::new(&site, side))));
    stream.set_nodelay(true).unwrap();
    let (centre, sent, delays) = (
        Arc::new(Mutex::new(stream.try_clone().unwrap())),
        Arc::new(Mutex::new(HashMap::new())),
        Arc::new(Mutex::new(Vec::new())),
    );
    let writer = centre.clone();
    std::thread::spawn(move || serve_as_centre(stream, &writer));
    for peer in [server.clone(), core.clone()] {
        let (sent, delays) = (sent.clone(), delays.clone());
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(length) = peer.sip.recv(&mut buffer) {
                let (now, message) = (Instant::now(), String::from_utf8_lossy(&buffer[..length]));
                if let Some(nth) =
                    message.strip_prefix("INVITE sip:04986").and_then(|rest| rest[..6].parse::<u32>().ok())
                {
                    delays.lock().extend(sent.lock().remove(&nth).map(|at: Instant| now - at));
                    peer.send(&peer.response(&message, 200, &answer_of(GSMR)));
                } else if message.starts_with("SIP/2.0 200") && header(&message, "CSeq").ends_with("INVITE") {
                    [("ACK", 1), ("BYE", 2)]
                        .iter()
                        .for_each(|(method, sequence)| peer.send(&peer.request(method, *sequence, &message)));
                } else if message.starts_with("BYE") || message.starts_with("MESSAGE") {
                    peer.send(&peer.response(&message, 200, &Body::default()));
                }
            }
        });
    }
    gateway.await_metric("smsc_up{network=\"de\"}", 1);
    std::thread::scope(|scope| {
        let text = |nth| {
            server.sip.send_to(sds(&site, nth).as_bytes(), site.listen[MCPTT]).unwrap();
            centre
                .lock()
                .write_all(&pdu(5, nth + 1, b"\0\0\x0181230017\0\0\x0181110001\0\0\0\0\0\0\0\0\0\0\x07Stopped"))
                .unwrap();
        };
        has_texts.then(|| scope.spawn(move || paced(TEXT_INTERVAL, text)));
        paced(CALL_INTERVAL, |nth| {
            let invite = server.invite(
                &Invite::from_mcptt(ANN, &format!("sip:mobile{nth:06}@iwf.example.org"), ""),
                &format!("call{nth}"),
            );
            sent.lock().insert(nth, Instant::now());
            server.send(&invite);
        });
    });
    std::thread::sleep(Duration::from_secs(1));
    let texts = ["mcptt_to_gsmr", "gsmr_to_mcptt"]
        .map(|way| gateway.metric(&format!("texts_total{{direction=\"{way}\",outcome=\"passed_on\"}}")));
    let mut delays = std::mem::take(&mut *delays.lock());
    delays.sort();
    let [median, high] = [50, 99].map(|rank| delays[delays.len() * rank / 100].as_secs_f64() * 1000.0);
    println!(
        "in {SECONDS} s, {} calls and {texts:?} texts: median {median:.2} ms, 99th percentile {high:.2} ms",
        delays.len()
    );
}

fn main() {
    [false, true].into_iter().for_each(measure);
}
