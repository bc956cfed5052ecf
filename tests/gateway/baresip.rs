//! A real softphone in the place of the GSM-R core.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::process::{Command, Stdio};

use serde_json::json;

use crate::support::audio::*;
use crate::support::certificates::certify;
use crate::support::peer::*;
use crate::support::*;

/// It says `words` when a call is up, hangs up at their end, and records what it hears.
fn start(site: &Site, words: &[u8], arguments: &[&str], has_srtp: bool) -> Process {
    let (folder, address) = (site.folder.path().display(), site.peers[GSMR]);
    // Two seconds of silence keep the call up while the other party finishes.
    let speech = [sox(site, words, "-t wav", NARROW), vec![0; 32_000]].concat();
    fs::write(site.path("microphone.raw"), speech).unwrap();
    output_of(
        Command::new("sox").args(NARROW.split(' ')).args([site.path("microphone.raw"), site.path("microphone.wav")]),
    );
    let config = format!(
        "sip_listen {address}\nnet_interface {}\nmodule_path /usr/lib/baresip/modules\n\
         module g711.so\nmodule aufile.so\nmodule sndfile.so\nmodule aubridge.so\nmodule_app account.so\nmodule_app menu.so\n\
         audio_source aufile,{folder}/microphone.wav\naudio_player aubridge,nowhere\naudio_alert aubridge,alert\nsnd_path {folder}\n",
        address.ip()
    );
    let (for_srtp, options) = match has_srtp {
        true => {
            (format!("module srtp.so\nsip_certificate {folder}/both.pem\n"), [";transport=tls", ";mediaenc=srtp-mand"])
        }
        false => Default::default(),
    };
    fs::write(site.path("config"), config + &for_srtp).unwrap();
    let account = format!("<sip:04981230017@{}{}>;regint=0;answermode=auto{}\n", address.ip(), options[0], options[1]);
    fs::write(site.path("accounts"), account).unwrap();
    let log = File::create(site.path("baresip.log")).unwrap();
    let mut baresip = Command::new("baresip");
    baresip
        .arg("-f")
        .arg(site.folder.path())
        .args(arguments)
        .stdin(Stdio::null())
        .stdout(log.try_clone().unwrap())
        .stderr(log);
    let process = Process(baresip.spawn().expect("baresip; scripts/test installs it"));
    await_listener(address, false);
    process
}

/// baresip has TLS on the port after its own.
fn require_srtp(site: &mut Site) {
    certify(site, "ca", None);
    for (name, address) in [("gateway", site.listen[GSMR]), ("phone", site.peers[GSMR])] {
        certify(site, name, Some(("ca", &format!("IP:{}", address.ip()))));
    }
    fs::write(site.path("both.pem"), site.read("phone.pem") + &site.read("phone.key")).unwrap();
    let peer = format!("tls:{}:{}", site.peers[GSMR].ip(), site.peers[GSMR].port() + 1);
    site.set("gsmr.tls", json!({"certificate": "gateway.pem", "key": "gateway.key", "ca": "ca.pem"}));
    site.set("gsmr.networks.peers", [peer]).set("security.kms_uri", "kms.iwf.example.org");
    site.set("gsmr.networks.protection", json!({"policy": "required", "emergency_in_the_clear": false}));
}

/// It listens by UDP and TCP, and by TLS on the next port. These ports are below those that connections are given.
fn free_address() -> SocketAddr {
    let at = |port: u16| SocketAddr::from(([127, 0, 0, 1], port));
    let is_free = |port: u16| TcpListener::bind(at(port)).is_ok() && UdpSocket::bind(at(port)).is_ok();
    let mut ports = std::iter::repeat_with(|| 2 * rand::random_range(15_000..16_384));
    at(ports.find(|port| is_free(*port) && is_free(port + 1)).unwrap())
}

fn call_with_audio(from: usize, has_srtp: bool) {
    // baresip leaves the source address of its RTP to the kernel, which on loopback picks this one.
    let (usual, phone) = (Site::new(), free_address());
    let mut site = Site::at(usual.listen, [usual.peers[MCPTT], phone]);
    let mut target = site.listen[GSMR].to_string();
    if has_srtp {
        require_srtp(&mut site);
        target = format!("{}:5061;transport=tls", site.listen[GSMR].ip());
    }
    let gateway = site.start_with_directory();
    let (server, codec) = (Peer::new(&site, MCPTT), Codec::SystemAmr);
    let [ours, theirs] = [SIGNALLERS_WORDS, DRIVERS_WORDS].map(|text| speak(&site, text));
    let (packets, dial) = (codec.encode(&site, &ours), format!("/dial sip:81110001@{target}"));

    let _baresip = start(&site, &theirs, &if from == GSMR { vec!["-e", &dial] } else { Vec::new() }, has_srtp);
    if from == GSMR {
        let invite = server.receive("INVITE");
        server.send(&server.response(&invite, 200, &Body::audio(codec.sdp())));
        server.follow(&invite);
    } else {
        server.send(&server.invite(&Invite::from(MCPTT).offering(codec.sdp()), "a"));
        server.confirm();
    }
    let heard = converse(&server.rtp, &packets, packets.len() + 50);
    server.accept("BYE");
    gateway.await_metric(r#"call_releases_total{by="gsmr",cause="normal"}"#, 1);
    assert_eq!(gateway.metric(r#"leg_protection_total{side="gsmr",speech="sdes"}"#), f64::from(u8::from(has_srtp)));
    assert_understood(&site, &codec.decode(&site, &heard), &theirs, &ours);

    let mut files = fs::read_dir(site.folder.path()).unwrap().map(|file| file.unwrap().path());
    let recording =
        fs::read(files.find(|path| path.to_string_lossy().ends_with("-dec.wav")).expect("baresip's recording"))
            .unwrap();
    assert_understood(&site, &samples(&recording[44..]), &ours, &theirs);
}

#[test]
fn baresip_answers_a_call_from_mcptt() {
    call_with_audio(MCPTT, false);
}

#[test]
fn baresip_places_a_call_to_mcptt() {
    call_with_audio(GSMR, false);
}

#[test]
fn baresip_answers_with_srtp() {
    call_with_audio(MCPTT, true);
}

#[test]
fn baresip_calls_with_srtp() {
    call_with_audio(GSMR, true);
}
