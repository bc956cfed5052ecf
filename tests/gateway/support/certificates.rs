//! Certificates, made by OpenSSL.

use std::process::Command;

use super::*;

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
