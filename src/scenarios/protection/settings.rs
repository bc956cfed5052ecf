//! Settings of protection that are refused, and changes that reach a call.

use std::path::Path;

use super::server::*;
use crate::config::Config;
use crate::keys::MasterSecrets;
use crate::scenarios::prelude::*;

#[test]
fn a_mistake_is_named_by_its_key() {
    let server = Server::new();
    let [security, system] = server.lines(REQUIRED);
    let sound = config_text(&[("[security]", &security), (SYSTEM, &system)]);
    let sdes = "protection = { policy = 'optional' }";
    for (text, complaint) in [
        (sound.replace(", emergency_in_the_clear = false", ""), "emergency_in_the_clear: say whether"),
        (config_text(&[(SYSTEM, &system)]), "protection: this needs the table [security]"),
        (config_text(&[("[security]", &security), (NETWORK, sdes)]), "every peer of this network must use TLS"),
        (sound.replace("/kms.xml'", "/absent.xml'"), "certificates[0]"),
        (sound.replace("/kms.xml'", "/spk'"), "certificates[0]"),
        (sound.replace("/spk'", "/secrets'"), "spks[0]"),
        (sound.replace(&server.file("spk"), ""), "spks: list an SPK's file"),
        (sound.replace("node = 'a'", "node = 'c'"), "security.nodes: list the host name"),
        (sound.replace("['a', 'b']", "['b', 'a']"), "another place in its nodes"),
        (sound.replace("'kms.iwf.example.org'", "'our kms'"), "security.kms_uri"),
    ] {
        let error = Config::parse(&text, Path::new("test.toml")).err().expect(complaint).to_string();
        assert!(error.contains(complaint), "{error}");
        assert!(!error.contains(&hex::encode(server.spk.key.expose())), "{error}");
    }
}

#[test]
fn while_the_master_secrets_are_replaced_both_open_a_call_and_one_that_is_up_is_taken_over() {
    let (server, protection) = (Server::new(), format!("{REQUIRED}, {NO_SPK}"));
    let mut world = server.world(&protection, &[]);
    let call_from_ann = |world: &mut World| {
        let (pck, i_message) = server.pck([ANN, CAB_17], world.time_of_day());
        world.connect(&invite_from(Mcptt).audio(ALAW).keyed(&i_message));
        pck
    };
    let pck = call_from_ann(&mut world);
    world.run(100);
    std::fs::write(server.folder.path().join("new"), MasterSecrets::random().to_text()).unwrap();
    let [security, system] = server.lines(&protection);
    let swapped = format!("secrets_file = {}\nother_secrets_files = [{}]", server.file("new"), server.file("secrets"));
    world.configure(&[("[security]", &security), ("[security]", &swapped), (SYSTEM, &system)]);
    world.restart(100);
    world.assert_talk(&pck, Mcptt, 0);
    world.drain(Mcptt);
    world.drain(Gsmr);
    call_from_ann(&mut world);
}
