//! tshark and xmllint, which judge what we send.

use std::fs;
use std::process::Command;

use super::*;

/// Wraps `packet` in a capture and has tshark print all that it finds.
pub fn tshark(site: &Site, packet: &[u8], wrapping: &str, options: &[&str]) -> String {
    let octets: Vec<String> = packet.iter().map(|octet| format!("{octet:02x}")).collect();
    fs::write(site.path("packet.txt"), format!("0000 {}\n", octets.join(" "))).unwrap();
    output_of(
        Command::new("text2pcap").args(wrapping.split(' ')).args([site.path("packet.txt"), site.path("packet.pcap")]),
    );
    let decoded = String::from_utf8(output_of(
        Command::new("tshark").args(["-n", "-V", "-r"]).arg(site.path("packet.pcap")).args(options),
    ))
    .unwrap();
    assert!(!decoded.contains("Malformed") && !decoded.contains("Expert Info"), "{decoded}");
    decoded
}

#[track_caller]
pub fn assert_lines(decoded: &str, expected: &[&str]) {
    for text in expected {
        assert!(decoded.lines().any(|line| line.contains(text)), "no {text:?} in:\n{decoded}");
    }
}

/// Validates the 3GPP bodies of a message against their schemas, and gives their number.
pub fn validate_xml(site: &Site, message: &str) -> usize {
    let files = fs::read_dir(reference("spec/xsd")).unwrap();
    let schemas: String = files.map(|file| fs::read_to_string(file.unwrap().path()).unwrap()).collect();
    let parts = message.split("\r\n--part").filter(|part| part.contains("Content-Type: application/vnd.3gpp"));
    let bodies: Vec<&str> = parts.map(|part| &part[part.find("<?xml").unwrap()..]).collect();
    for body in &bodies {
        fs::write(site.path("body.xml"), body).unwrap();
        let mut xmllint = Command::new("xmllint");
        output_of(
            xmllint
                .args(["--nonet", "--noout", "--schema"])
                .args([reference("spec/xsd/all.xsd"), site.path("body.xml")]),
        );
        // Validation does not look at the names under `anyExt`.
        let names = body.split('<').filter_map(|tag| tag.split([' ', '>']).next());
        for name in names.filter(|name| name.starts_with(char::is_alphabetic)) {
            assert!(schemas.contains(&format!("element name=\"{name}\"")), "{name} is in no schema");
        }
    }
    bodies.len()
}
