//! Certificates: those for TLS, made by OpenSSL, and the gateway's own as a KMS.

use std::process::Command;

use serde_json::json;

use super::gateway::PROGRAM;
use super::*;

impl Site {
    /// Gives its certificate, and expects the other's in `partner.xml`. Each name is followed by `.example.org`.
    pub fn require_protection(&mut self, [own, other]: [&str; 2]) -> String {
        self.set("security", json!({"kms_uri": format!("kms.{own}.example.org"), "secrets_file": "secrets"}));
        output_of(Command::new(PROGRAM).args(["keys", "secrets"]).arg(self.path("secrets")));
        output_of(self.command(PROGRAM, "keys spk").arg(self.path("spk")));
        let certificate = output_of(self.command(PROGRAM, "keys certificate").arg(self.path("secrets")));
        let protection = json!({
            "policy": "required", "emergency_in_the_clear": false, "certificates": ["partner.xml"], "spks": ["spk"],
            "xml": "clear", "gms": format!("sip:gms@{other}.example.org"),
        });
        self.set("mcptt.systems.protection", protection);
        String::from_utf8(certificate).unwrap()
    }
}

pub fn openssl(site: &Site, arguments: &str) -> Command {
    let mut command = Command::new("openssl");
    command.args(arguments.split_whitespace()).current_dir(site.folder.path());
    command
}

/// Writes `NAME.pem` and `NAME.key`. Without an issuer, it is an authority.
pub fn certify(site: &Site, name: &str, issuer: Option<(&str, &str)>) {
    let signed = issuer.map(|(ca, names)| {
        format!("-CA {ca}.pem -CAkey {ca}.key -addext basicConstraints=CA:FALSE -addext subjectAltName={names}")
    });
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1";
    output_of(&mut openssl(
        site,
        &format!("{request} -subj /CN={name} -keyout {name}.key -out {name}.pem {}", signed.unwrap_or_default()),
    ));
}
