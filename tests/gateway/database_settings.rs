//! Databases that are set up otherwise than ours: their encoding, a pooler in front, and TLS.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::certificates::{certify, openssl};
use crate::support::gateway::{PROGRAM, item};
use crate::support::peer::*;
use crate::support::postgres::Postgres;
use crate::support::services::Service;
use crate::support::*;

#[test]
fn a_record_that_the_encoding_cannot_hold_costs_only_itself() {
    let (mut site, postgres) = (Site::new(), Postgres::started());
    postgres.sql("CREATE DATABASE latin ENCODING LATIN1 TEMPLATE template0");
    let gateway = site.set("database.url", postgres.url(5432).replace("/postgres?", "/latin?")).start_with_directory();
    gateway.await_alarm("encoding", "it is LATIN1");
    let refusal = gateway
        .put(&item("users", ANN), json!({"home": "mcptt", "numbers": ["1"], "share_location_with": {"ł": true}}));
    assert_eq!((refusal.status, gateway.metric("database_up")), (422, 1.0));

    postgres.stop();
    let core = Peer::new(&site, GSMR);
    for name in ["first", "second", "third", "fourth", "fifth"] {
        core.send(&core.invite(&Invite::from_gsmr("81230017", "999"), name));
        core.send(&core.request(
            "ACK",
            1,
            &core.receive("SIP/2.0 404").replace("\r\nTo:", "\r\nContact: <sip:a@b>\r\nTo:"),
        ));
    }
    drop(gateway);
    let files: Vec<_> = fs::read_dir(site.path("state/spool")).unwrap().map(|file| file.unwrap().path()).collect();
    let lines: String = files.iter().map(|file| fs::read_to_string(file).unwrap()).collect();
    files.iter().for_each(|file| fs::remove_file(file).unwrap());
    fs::write(site.path("state/spool/0.jsonl"), lines.replace("third", "Łódź") + "damaged\n").unwrap();

    postgres.start("");
    let gateway = site.start();
    gateway.await_metric("records_lost_total", 2);
    gateway.await_records(4);
    let set_aside = wait_for("the file", || Some(site.read("state/spool/0.bad")).filter(|text| !text.is_empty()));
    assert!(set_aside.lines().count() == 2 && set_aside.contains("Łódź"), "{set_aside}");
}

fn pgbouncer(site: &Site, postgres: &Postgres, address: SocketAddr, mode: &str) -> Service {
    let (folder, settings) = (postgres.folder.path(), postgres.folder.path().join("pgbouncer.ini"));
    let text = format!(
        "[databases]\npostgres = host={} user=railbridge\n[pgbouncer]\nlisten_addr = {}\nlisten_port = {}\n\
         unix_socket_dir =\nauth_type = any\npool_mode = {mode}\n",
        folder.display(),
        address.ip(),
        address.port()
    );
    fs::write(&settings, text).unwrap();
    let service = site.run(postgres.as_owner(Command::new("pgbouncer").arg(settings)), "pgbouncer.log");
    await_listener(address, true);
    service
}

#[test]
fn pgbouncer_works_in_session_mode_and_its_other_modes_are_named() {
    let (mut site, postgres) = (Site::new(), Postgres::started());
    let [address] = free_ports(&site.host(50));
    site.set("database.url", format!("postgres://railbridge@{address}/postgres"));
    for mode in ["transaction", "statement"] {
        let _pooler = pgbouncer(&site, &postgres, address, mode);
        let complaint = site.refusal_to_start();
        assert!(complaint.contains("set pool_mode = session"), "{mode}: {complaint}");
    }
    let _pooler = pgbouncer(&site, &postgres, address, "session");
    let gateway = site.start_with_directory();
    gateway.import_aliases(10);
    let listeners = "SELECT count(*) FROM pg_stat_activity WHERE query LIKE 'LISTEN%'";
    wait_for("our listener", || (postgres.sql(listeners) == "1").then_some(()));
    assert_eq!(gateway.get("/api/v1/status").json()["alarms"], json!([]));
}

#[test]
fn no_session_of_ours_uses_the_jit() {
    let (mut site, postgres) = (Site::new(), Postgres::started());
    let gateway = site.set("database.url", postgres.url(5432)).start();
    postgres.sql("ALTER TABLE audit ADD jit text DEFAULT current_setting('jit')");
    gateway.write_directory();
    assert_eq!([postgres.sql("SHOW jit"), postgres.sql("SELECT DISTINCT jit FROM audit")], ["on", "off"]);
}

/// It takes only TLS over TCP.
fn serve_with(site: &Site, postgres: &Postgres, certificate: &str) {
    for (from, to) in [("pem", "data/server.crt"), ("key", "data/server.key")] {
        fs::copy(site.path(&format!("{certificate}.{from}")), postgres.folder.path().join(to)).unwrap();
        postgres.own(to);
    }
    let rules = "local all all trust\nhostssl postgres all all trust\nhostssl template1 all all cert\n";
    fs::write(postgres.folder.path().join("data/pg_hba.conf"), rules).unwrap();
    fs::copy(site.path("ca.pem"), postgres.folder.path().join("data/clients.crt")).unwrap();
    postgres.start(&format!("-c ssl=on -c ssl_ca_file=clients.crt -c listen_addresses={}", site.host(50)));
}

#[test]
fn tls_settings_mean_what_they_mean_to_psql() {
    let (mut site, postgres) = (Site::new(), Postgres::new());
    let host = site.host(50);
    ["ca", "other-ca", "db.example.org"].into_iter().for_each(|name| certify(&site, name, None));
    certify(&site, "server", Some(("ca", &format!("IP:{host},DNS:db.example.org"))));
    certify(&site, "railbridge", Some(("ca", "DNS:gateway.example.org")));
    fs::write(site.path("index.txt"), "").unwrap();
    fs::write(
        site.path("ca.cnf"),
        "[ca]\ndefault_ca = it\n[it]\ndatabase = index.txt\ndefault_md = sha256\ncrlnumber = number\n",
    )
    .unwrap();
    fs::write(site.path("number"), "01\n").unwrap();
    for action in ["-gencrl -crldays 1 -out empty.crl", "-revoke server.pem", "-gencrl -crldays 1 -out revoked.crl"] {
        output_of(&mut openssl(&site, &format!("ca -config ca.cnf -cert ca.pem -keyfile ca.key {action}")));
    }
    let by_authority = [
        ("db.example.org", "", true),
        ("db.example.org", "sslmode=disable", false),
        ("db.example.org", "sslmode=allow", true),
        ("other.example.org", "sslmode=require", true),
        ("db.example.org", "sslmode=require&sslrootcert=other-ca.pem", false),
        ("db.example.org", "sslmode=verify-ca&sslrootcert=other-ca.pem", false),
        ("db.example.org", "sslmode=verify-full&sslrootcert=other-ca.pem", false),
        ("other.example.org", "sslmode=verify-ca&sslrootcert=ca.pem", true),
        ("other.example.org", "sslmode=verify-full&sslrootcert=ca.pem", false),
        ("db.example.org", "sslmode=verify-full&sslrootcert=ca.pem&sslcrl=empty.crl", true),
        ("db.example.org", "sslmode=verify-ca&sslrootcert=ca.pem&sslcrl=revoked.crl", false),
        ("db.example.org", "ssl_mode=verify-full", false),
        ("db.example.org", "dbname=template1&sslmode=require", false),
        ("db.example.org", "dbname=template1&sslcert=railbridge.pem&sslkey=railbridge.key", true),
    ];
    let self_signed = [
        ("db.example.org", "sslmode=verify-full&sslrootcert=db.example.org.pem", true),
        ("other.example.org", "sslmode=verify-full&sslrootcert=db.example.org.pem", false),
        ("db.example.org", "sslmode=verify-ca&sslrootcert=ca.pem", false),
    ];
    for (certificate, cases) in [("server", &by_authority[..]), ("db.example.org", &self_signed[..])] {
        serve_with(&site, &postgres, certificate);
        for (name, query, connects) in cases {
            let url = format!("postgres://railbridge@{name}/postgres?hostaddr={host}&{query}");
            let _ = fs::remove_dir_all(site.path("state"));
            let mut commands = [Command::new("psql"), site.set("database.url", &url).command(PROGRAM, "serve")];
            for command in &mut commands {
                // The server's authority is among the system's.
                command.current_dir(site.folder.path()).env("HOME", site.folder.path()).env("SSL_CERT_FILE", "ca.pem");
            }
            let [psql, serve] = &mut commands;
            let by_psql = psql.args(["-Xw", "-c", "", &url]).output().unwrap().status.success();
            assert_eq!([by_psql, site.try_start_with(serve).is_ok()], [*connects; 2], "{url}");
        }
        postgres.stop();
    }
}

#[test]
fn a_renewed_authority_is_read_without_a_restart() {
    let (mut site, postgres) = (Site::new(), Postgres::new());
    let (host, trusted) = (site.host(50), site.path("ca.pem"));
    let renew = |site: &Site| {
        certify(site, "next", None);
        certify(site, "server", Some(("next", &format!("IP:{host}"))));
    };
    renew(&site);
    fs::copy(site.path("next.pem"), &trusted).unwrap();
    serve_with(&site, &postgres, "server");
    let url = format!("postgres://railbridge@{host}/postgres?sslmode=verify-full&sslrootcert={}", trusted.display());
    let gateway = site.set("database.url", url).start_with_directory();
    for certificate in ["database server", "database.url sslrootcert"] {
        assert!(
            gateway.metric(&format!("certificate_expiry_timestamp_seconds{{certificate=\"{certificate}\"}}")) > 0.0
        );
    }

    renew(&site);
    postgres.stop();
    serve_with(&site, &postgres, "server");
    gateway.await_alarm("database", "invalid peer certificate");
    fs::copy(site.path("next.pem"), &trusted).unwrap();
    gateway.signal(Signal::SIGHUP);
    gateway.await_no_alarm("database");

    // An authority that is no longer trusted takes its connections with it.
    certify(&site, "ca", None);
    gateway.signal(Signal::SIGHUP);
    gateway.await_alarm("database", "invalid peer certificate");
}
