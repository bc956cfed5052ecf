//! TLS against OpenSSL, curl and PostgreSQL; secrets; and the admin port's limits.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::certificates::{certify, openssl};
use crate::support::clock::Clock;
use crate::support::gateway::{ADMIN, PROGRAM, VIEWER};
use crate::support::peer::*;
use crate::support::postgres::Postgres;
use crate::support::services::Service;
use crate::support::*;

/// OpenSSL as a client or a server. What it is sent goes to `log`.
fn pipe(site: &Site, arguments: &str, input: &str, log: &str) -> Service {
    let mut pipe = site.run(openssl(site, arguments).stdin(Stdio::piped()), log);
    pipe.0.0.stdin.as_mut().unwrap().write_all(input.as_bytes()).unwrap();
    pipe
}

fn await_text(site: &Site, log: &str, text: &str) -> String {
    wait_for(text, || Some(site.read(log)).filter(|found| found.contains(text)))
}

/// The MCPTT side has TLS.
fn secured_site() -> Site {
    let mut site = Site::new();
    let (ours, theirs) = (site.listen[MCPTT].ip(), site.peers[MCPTT].ip());
    ["ca", "other-ca"].into_iter().for_each(|name| certify(&site, name, None));
    for (name, ca, address) in
        [("gateway", "ca", ours), ("server", "ca", theirs), ("forged", "other-ca", theirs), ("misnamed", "ca", ours)]
    {
        certify(&site, name, Some((ca, &format!("IP:{address}"))));
    }
    site.set("mcptt.tls", json!({"certificate": "gateway.pem", "key": "gateway.key", "ca": "ca.pem"}));
    site.set("mcptt.systems.peers", [format!("tls:{theirs}")]);
    site
}

#[test]
fn a_peer_that_is_listed_with_tls_may_call_only_with_its_own_certificate() {
    let site = secured_site();
    let (gateway, server, core) = (site.start_with_directory(), Peer::new(&site, MCPTT), Peer::new(&site, GSMR));
    let (ours, theirs) = (site.listen[MCPTT].ip(), site.peers[MCPTT].ip());
    let invite = server.invite(&Invite::from(MCPTT), "over-tls").replace("/UDP", "/TLS");
    let call = |identity: &str| {
        let client = format!(
            "s_client -quiet -connect {ours}:5061 -bind {theirs}:0 -CAfile ca.pem -verify_ip {ours} -verify_return_error"
        );
        pipe(&site, &format!("{client} {identity}"), &invite, "client.log")
    };
    for (refused, identity) in
        ["", "-cert forged.pem -key forged.key", "-cert misnamed.pem -key misnamed.key"].into_iter().enumerate()
    {
        let _client = call(identity);
        gateway.await_metric("sip_rejected_total{side=\"mcptt\",reason=\"tls\"}", refused as u64 + 1);
    }
    server.send(&server.invite(&Invite::from(MCPTT), "in-the-clear"));
    server.receive("SIP/2.0 403");
    assert!(gateway.logged("call requested").is_empty());

    let mut client = call("-cert server.pem -key server.key");
    core.send(&core.response(&core.receive("INVITE"), 200, &answer_of(GSMR)));
    let log = await_text(&site, "client.log", "m=audio");
    let answer = &log[log.find("SIP/2.0 200").unwrap()..];
    assert!(header(answer, "Contact").contains(&format!("{ours}:5061;transport=tls")), "{answer}");
    client.0.0.stdin.as_mut().unwrap().write_all(server.request("ACK", 1, answer).as_bytes()).unwrap();
    // Its Contact names no transport, and yet the BYE must not leave TLS.
    gateway
        .delete(&format!("/api/v1/calls/{}", gateway.get("/api/v1/calls").json()["items"][0]["id"].as_str().unwrap()));
    await_text(&site, "client.log", "BYE sip:");
}

#[test]
fn a_certificate_must_name_every_system_at_its_address() {
    let mut site = secured_site();
    let (ours, theirs) = (site.listen[MCPTT].ip(), "127.0.0.1");
    certify(&site, "foreign", Some(("ca", "DNS:localhost")));
    let systems = json!([
        {"name": "own", "domains": ["mc.example.org"], "participating_psi": "sip:a@x", "controlling_psi": "sip:b@x", "peers": [format!("tls:{theirs}:1")], "probe_interval_seconds": 0},
        {"name": "fr", "domains": ["fr.example.org"], "participating_psi": "sip:a@y", "controlling_psi": "sip:b@y", "peers": ["tls:localhost:2"], "probe_interval_seconds": 0},
    ]);
    let gateway = site.set("mcptt.systems", systems).start();
    let client = format!("s_client -quiet -connect {ours}:5061 -bind {theirs}:0 -cert foreign.pem -key foreign.key");
    let _client = pipe(&site, &client, "", "client.log");
    let failure = wait_for("the refusal", || gateway.logged("a TLS handshake has failed").pop());
    assert_eq!(failure["error"], "its certificate does not name 127.0.0.1");
}

#[test]
fn a_peer_is_called_only_if_its_certificate_holds_and_sighup_renews_ours() {
    let site = secured_site();
    let (gateway, core) = (site.start_with_directory(), Peer::new(&site, GSMR));
    let address = format!("{}:5061", site.peers[MCPTT].ip());
    certify(&site, "renewed", Some(("ca", &format!("IP:{}", site.listen[MCPTT].ip()))));
    ["pem", "key"].into_iter().for_each(|kind| {
        std::fs::rename(site.path(&format!("renewed.{kind}")), site.path(&format!("gateway.{kind}"))).unwrap()
    });
    gateway.signal(Signal::SIGHUP);
    gateway.await_metric("config_reloads_total{outcome=\"applied\"}", 1);

    for name in ["forged", "misnamed", "server"] {
        let _server = pipe(
            &site,
            &format!("s_server -accept {address} -cert {name}.pem -key {name}.key -CAfile ca.pem -Verify 1"),
            "",
            "server.log",
        );
        await_listener(address.parse().unwrap(), true);
        core.send(&core.invite(&Invite::from(GSMR), name));
        if name == "server" {
            assert!(await_text(&site, "server.log", "Via: SIP/2.0/TLS").contains("renewed"));
        } else {
            while header(&core.receive("SIP/2.0 503"), "Call-ID") != name {}
            assert!(!site.read("server.log").contains("INVITE"));
        }
    }
}

#[test]
fn the_admin_port_and_the_database_use_tls_and_no_secret_is_logged() {
    let (mut site, postgres) = (secured_site(), Postgres::new());
    let host = site.host(50);
    certify(&site, "shared", Some(("ca", &format!("IP:{host}"))));
    for (from, to) in [("shared.pem", "data/server.crt"), ("shared.key", "data/server.key")] {
        std::fs::copy(site.path(from), postgres.folder.path().join(to)).unwrap();
        postgres.own(to);
    }
    postgres.start(&format!("-c ssl=on -c listen_addresses={host}"));
    let url = |site: &Site, ca: &str| {
        format!(
            "postgres://railbridge:hunter2@{host}/postgres?sslmode=verify-full&sslrootcert={}",
            site.path(ca).display()
        )
    };
    let (untrusted, trusted) = (url(&site, "other-ca.pem"), url(&site, "ca.pem"));
    let refusal = site.set("database.url", untrusted).command(PROGRAM, "serve").output().unwrap();
    let mut logs = String::from_utf8(refusal.stderr).unwrap();
    assert!(!refusal.status.success() && logs.contains("certificate"), "{logs}");

    site.set("database.url", trusted).set("hep", json!({"collector": format!("{host}:9060"), "password": "hunter3"}));
    site.set("admin.listen", format!("{host}:8443"))
        .set("admin.tls", json!({"certificate": "shared.pem", "key": "shared.key"}));
    let gateway = site.start();
    assert_eq!(postgres.sql("SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'railbridge'"), "t");
    let curl = |scheme: &str, secret: &str| {
        let mut curl = Command::new("curl");
        curl.args(["--silent", "--fail", "--noproxy", "*", "--oauth2-bearer", secret, "--cacert"])
            .arg(site.path("ca.pem"));
        curl.arg(format!("{scheme}://{host}:8443/api/v1/users")).output().unwrap().status.success()
    };
    assert_eq!([curl("https", ADMIN), curl("https", "hunter4"), curl("http", ADMIN)], [true, false, false]);
    let export = output_of(site.command(PROGRAM, "export").args(["users", "--ca"]).arg(site.path("ca.pem")));
    assert!(export.starts_with(b"mcptt_id,"));

    std::fs::write(site.path("railbridge.toml"), "[admin]\ntokens = 'hunter5\n").unwrap();
    gateway.signal(Signal::SIGHUP);
    wait_for("the refusal", || gateway.logged("the configuration is refused").pop());
    logs += &gateway.log();
    let key = site.read("shared.key");
    for secret in [ADMIN, VIEWER, "hunter", key.lines().nth(1).unwrap()] {
        assert!(!logs.contains(secret), "{secret}");
    }
}

#[test]
fn slow_large_and_numerous_requests_are_refused_and_others_are_served() {
    let site = Site::new();
    let gateway = site.start();
    let send = |text: &str| {
        let mut stream = TcpStream::connect(gateway.base.trim_start_matches("http://")).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let _ = stream.write_all(text.as_bytes());
        stream
    };
    let status = |mut stream: TcpStream| {
        let mut start = [0; 12];
        let outcome = stream.read_exact(&mut start);
        assert!(
            !outcome.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock),
            "the connection was left open"
        );
        String::from_utf8_lossy(&start[9..]).replace('\0', "")
    };
    let upload = |line: &str, length: u64| {
        format!("{line} HTTP/1.1\r\nAuthorization: Bearer {ADMIN}\r\nContent-Length: {length}\r\n\r\n{{")
    };
    let (slow_head, slow_body) = (send("GET /healthz HTTP/1.1\r\nHost"), send(&upload("PUT /api/v1/rules/a", 100)));
    assert_eq!(status(send(&upload("POST /api/v1/import/users", 1 << 40))), "413");
    assert_eq!(status(send(&format!("GET / HTTP/1.1\r\nX: {}", "x".repeat(33_000)))), "431");

    let idle: Vec<TcpStream> = (0..64).map(|_| send("")).collect();
    let idle_beyond_the_limit: Vec<TcpStream> = (0..100).map(|_| send("")).collect();
    let answers = ["healthz", "readyz", "metrics", "api/v1/status"]
        .map(|path| status(send(&format!("GET /{path} HTTP/1.1\r\n\r\n"))));
    assert_eq!(answers, ["200", "200", "200", "503"]);
    let mut from_elsewhere = Command::new("curl");
    output_of(from_elsewhere.args([
        "--fail",
        "--noproxy",
        "*",
        "--interface",
        &site.host(60),
        &format!("{}/api/v1/openapi.json", gateway.base),
    ]));
    assert_eq!([status(slow_head), status(slow_body)], ["", "408"]);
    idle.into_iter().chain(idle_beyond_the_limit).for_each(|stream| assert_eq!(status(stream), ""));
}

#[test]
fn a_certificate_is_warned_of_before_it_expires_and_fails_the_check_afterwards() {
    let (site, clock) = (secured_site(), Clock::new(0));
    let check = |action: &str| clock.drive(&mut site.command(PROGRAM, action)).output().unwrap();
    let warned = String::from_utf8(check("check").stdout).unwrap();
    assert!(warned.contains("warning: mcptt.tls.certificate: it is valid only until"), "{warned}");

    clock.set(25);
    let refused = check("check");
    let complaint = String::from_utf8(refused.stderr).unwrap();
    assert!(complaint.contains("mcptt.tls.certificate: it expired") && complaint.contains("mcptt.tls.ca: it expired"));
    assert!(!refused.status.success());

    let gateway = site.start_with(clock.drive(&mut site.command(PROGRAM, "serve")));
    gateway.await_alarm("certificate", "mcptt.tls.certificate: it expired");
    let expiry = || gateway.metric(r#"certificate_expiry_timestamp_seconds{certificate="mcptt.tls.certificate"}"#);
    let by_openssl = || {
        let line =
            String::from_utf8(output_of(&mut openssl(&site, "x509 -in gateway.pem -noout -enddate -dateopt iso_8601")));
        line.unwrap().trim().trim_start_matches("notAfter=").parse::<jiff::Timestamp>().unwrap().as_second() as f64
    };
    assert_eq!(expiry(), by_openssl());

    for name in ["ca", "gateway"] {
        output_of(&mut openssl(&site, &format!("x509 -in {name}.pem -key {name}.key -days 90 -out {name}.pem")));
    }
    gateway.signal(Signal::SIGHUP);
    gateway.await_no_alarm("certificate");
    assert_eq!(expiry(), by_openssl());
}
