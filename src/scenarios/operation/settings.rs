//! What `check` says about a configuration file.

use crate::config::Config;
use crate::scenarios::prelude::*;

fn load(bytes: &[u8]) -> Result<Config, String> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("token"), "a-secret-from-a-file\r\n").unwrap();
    std::fs::write(folder.path().join("gateway.toml"), bytes).unwrap();
    Config::load(&folder.path().join("gateway.toml"))
        .map_err(|error| error.to_string().replace(&format!("{}/", folder.path().display()), ""))
}

#[test]
fn a_mistake_is_named_by_file_line_key_and_fix() {
    for (table, line, complaint) in [
        ("[mcptt]", "lisen = 'x'", "mcptt.lisen: unknown key; did you mean `listen`? The keys here are listen, "),
        (
            "[mcptt]",
            "listen = '192.0.2.20'",
            "mcptt.listen: \"192.0.2.20\" is not an address to listen on; write an IP address and a port",
        ),
        ("[mcptt]", "listen = '0.0.0.0:5060'", "mcptt.listen: peers cannot reach a wildcard address"),
        (
            "[mcptt]",
            "controlling_psi = 'ctrl'",
            "mcptt.controlling_psi: \"ctrl\" is not an MCPTT identity; write it like",
        ),
        ("[gsmr]", "listen = '192.0.2.20:5060'", "gsmr.listen: this is the same as mcptt.listen; give each its own"),
        (
            SYSTEM,
            "peers = ['192.0.2.10']",
            "mcptt.systems[0].peers[0]: \"192.0.2.10\" is not a peer; write \"udp:HOST:PORT\"",
        ),
        (SYSTEM, "peers = ['udp:[::1]']", "mcptt.systems[0].peers[0]: use the IP version of mcptt.listen"),
        (SYSTEM, "peers = 'udp:192.0.2.10'", "mcptt.systems[0].peers: write a list in [ ] here"),
        (SYSTEM, "domains = []", "mcptt.systems[0].domains: add the domain of its users"),
        (
            SYSTEM,
            "priorities = []",
            "mcptt.systems[0].priorities: the table needs exactly one row for each eMLPP level",
        ),
        (
            SYSTEM,
            "offer_codecs = ['G729']",
            "mcptt.systems[0].offer_codecs[0]: \"G729\" is not known; use one of \"AMR-WB\", \"PCMA\", \"PCMU\"",
        ),
        (NETWORK, "international_code = 49", "gsmr.networks[0].international_code: write three digits in quotes"),
        (
            NETWORK,
            "session_expires_seconds = 30",
            "gsmr.networks[0].session_expires_seconds: 30 is out of range; use 90 to 86400",
        ),
        ("[media]", "ports = [30000, 20000]", "media.ports: write [FIRST, LAST]"),
        ("[media]", "dscp = 'EF'", "media.dscp: write a whole number here"),
        (
            "[admin]",
            "tokens = [{ name = 'a', role = 'admin', secret = 'hunter2' }]",
            "admin.tokens[0].secret: use at least 16",
        ),
        (
            "[admin]",
            "tokens = [{ name = 'a', role = 'admin', secret_file = 'gone' }]",
            "admin.tokens[0].secret_file: gone: cannot be read",
        ),
        ("[admin]", "tokens = ['hunter2']", "admin.tokens[0]: write a table here"),
        ("[admin]", "tokens = [{ name = 'a', secret = 'hunter2' }]", "admin.tokens[0].role: this is required"),
        ("[database]", "url = 'mysql://u:hunter2@h/d'", "database.url: write it like \"postgres://"),
        ("[database]", "url = postgres://u:hunter2@h/d", "this is not valid TOML"),
    ] {
        let text = config_text(&[(table, line)]);
        let number = 1 + text.lines().collect::<Vec<_>>().iter().rposition(|candidate| *candidate == line).unwrap();
        let error = load(text.as_bytes()).err().expect(line);
        assert!(
            error.starts_with(&format!("gateway.toml:{number}: {complaint}")) && !error.contains("hunter2"),
            "{error}"
        );
    }
}

#[test]
fn all_mistakes_between_values_are_reported_together() {
    let error = load(config_text(&[(SYSTEM, "domains = []"), (NETWORK, "peers = []")]).as_bytes()).err().unwrap();
    assert_eq!(error.lines().count(), 2, "{error}");
}

#[test]
fn a_secret_may_come_from_a_file_beside_the_configuration() {
    let config = load(
        config_text(&[("[admin]", "tokens = [{ name = 'a', role = 'viewer', secret_file = 'token' }]")]).as_bytes(),
    )
    .unwrap();
    assert_eq!(config.admin.tokens[0].secret.as_ref().unwrap().expose(), "a-secret-from-a-file");
}

#[test]
fn the_file_may_be_saved_by_any_editor() {
    let text = format!("# Köln\n{}", EXAMPLE.replace("\"de\"", "\"Süd\""));
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
    let marked = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
    for bytes in [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&text, u16::to_le_bytes),
    ] {
        assert_eq!(load(&bytes).unwrap().peer_groups(Gsmr)[0].name, "Süd");
    }
    let latin_1 = |text: &str| text.chars().map(|character| character as u8).collect::<Vec<u8>>();
    assert!(load(&latin_1(&format!("# Köln\n{EXAMPLE}"))).is_ok());
    assert!(load(&latin_1(&text)).err().unwrap().ends_with("is not UTF-8; save the file as UTF-8"));
}

#[test]
fn the_commented_defaults_of_the_example_are_valid() {
    // Those for TLS name files, and are tried with real ones elsewhere.
    let is_setting = |line: &&str| {
        line.starts_with(['[', ']'])
            || line.starts_with("  {")
            || line.split_once(" = ").is_some_and(|(key, _)| !key.contains(' ') && key != "tls")
    };
    let uncommented: Vec<&str> =
        EXAMPLE.lines().map(|line| line.strip_prefix("# ").filter(is_setting).unwrap_or(line)).collect();
    assert!(
        load(uncommented.join("\n").as_bytes()).unwrap_or_else(|error| panic!("{error}")).database.target.is_some()
    );
}

#[test]
fn a_port_for_tls_may_not_be_another_listeners() {
    let text = config_text(&[("[gsmr]", "tls = {port = 5060, certificate = 'a', key = 'b', ca = 'c'}")]);
    let complaint = Config::parse(&text, std::path::Path::new("test.toml")).err().unwrap().to_string();
    assert!(complaint.contains("gsmr.tls.port: this is the same as gsmr.listen"), "{complaint}");
}
