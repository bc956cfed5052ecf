//! `railbridge sim` on both sides of a gateway, with sox to make and read its files.

use std::process::{Command, Output, Stdio};

use serde_json::json;

use crate::support::audio::*;
use crate::support::gateway::{PROGRAM, item};
use crate::support::*;

fn sim(site: &Site, arguments: &str) -> Command {
    let mut command = Command::new(PROGRAM);
    command.arg("sim").args(arguments.split(' ')).args(["--config", "railbridge.toml"]).current_dir(site.folder.path());
    command
}

/// Gives what the caller came to.
pub fn call(site: &Site, caller: &str, (side, callee): (usize, &str)) -> Output {
    let callee =
        sim(site, &format!("answer --side {} {callee}", ["mcptt", "gsmr"][side])).stdout(Stdio::null()).spawn();
    let mut callee = Process(callee.unwrap());
    peer::await_listener(site.peers[side], true);
    let output = sim(site, &format!("call {caller}")).output().unwrap();
    assert!(wait_for("the callee", || callee.0.try_wait().unwrap()).success(), "{output:?}");
    output
}

pub fn heard(site: &Site, name: &str) -> Vec<i16> {
    read(&site.path(name))
}

/// The two parties' words, as files of other shapes than the codecs'.
pub fn record_words(site: &Site) -> [Vec<u8>; 2] {
    let words = [SIGNALLERS_WORDS, DRIVERS_WORDS].map(|text| speak(site, text));
    for (wav, (name, shape)) in words.iter().zip([("signaller.wav", "-r 44100 -c 2 -b 24"), ("driver.wav", "-e float")])
    {
        std::fs::write(site.path("spoken.wav"), wav).unwrap();
        output_of(Command::new("sox").arg(site.path("spoken.wav")).args(shape.split(' ')).arg(site.path(name)));
    }
    words
}

#[test]
fn each_side_hears_the_others_file() {
    let site = Site::new();
    let (_gateway, [signaller, driver]) = (site.start_with_directory(), record_words(&site));
    let caller = "--side gsmr --from 81230018 --alias 21234501 --to 71234501 --position 48.1,-11.5 --play driver.wav --record a.wav";
    let output = call(&site, caller, (MCPTT, &format!("--holder {ANN} --play signaller.wav --record b.wav")));
    assert!(
        output.status.success() && String::from_utf8_lossy(&output.stdout).contains("train position"),
        "{output:?}"
    );
    assert_understood(&site, &heard(&site, "a.wav"), &signaller, &driver);
    assert_understood(&site, &heard(&site, "b.wav"), &driver, &signaller);
}

#[test]
fn a_member_takes_the_floor_in_a_group_call_and_is_heard() {
    let mut site = Site::new();
    let (gateway, [signaller, driver]) =
        (site.set("gsmr.networks.floor_request", "dtmf").start_with_directory(), record_words(&site));
    gateway.put(
        &item("groups", "sip:area@iwf.example.org"),
        json!({"home": "gsmr", "number": "5012345200", "members": [ANN]}),
    );
    let caller = format!("--side mcptt --from {ANN} --to sip:area@iwf.example.org --group --play signaller.wav");
    let output = call(&site, &caller, (GSMR, "--ring-seconds 0 --record heard.wav"));
    assert!(String::from_utf8_lossy(&output.stdout).contains("Floor Granted"), "{output:?}");
    assert_understood(&site, &heard(&site, "heard.wav"), &signaller, &driver);
}

#[test]
fn a_refusal_and_a_mistake_are_named() {
    let site = Site::new();
    let _gateway = site.start_with_directory();
    let busy = call(&site, &format!("--side mcptt --from {ANN} --to {DRIVER}"), (GSMR, "--busy"));
    let no_wav = sim(&site, "answer --side gsmr --play railbridge.toml").output().unwrap();
    let no_number = sim(&site, "call --side gsmr --from ann --to 1").output().unwrap();
    for (output, text) in
        [(busy, "the callee is busy"), (no_wav, "is no WAV file"), (no_number, "--from: \"ann\" is not")]
    {
        assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains(text), "{output:?}");
    }
}

#[test]
fn a_call_that_is_not_made_leaves_an_earlier_recording_alone() {
    let site = Site::new();
    site.command(PROGRAM, "check");
    std::fs::write(site.path("kept.wav"), "earlier").unwrap();
    let output = sim(&site, "call --side gsmr --from 81230018 --to nobody --record kept.wav").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("nobody"), "{output:?}");
    assert_eq!(site.read("kept.wav"), "earlier");
}

#[test]
fn each_side_speaks_the_codec_that_it_is_told_to() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    let output = call(&site, &format!("--side mcptt --from {ANN} --to {DRIVER} --codec pcma"), (GSMR, "--codec PCMU"));
    assert!(output.status.success(), "{output:?}");
    gateway.await_records(1);
    let legs = gateway.get("/api/v1/call-records").json()["items"][0]["legs"].take();
    assert_eq!([&legs[0]["codec"], &legs[1]["codec"]], ["PCMA", "PCMU"]);
}

#[test]
fn a_call_in_which_nothing_is_heard_fails() {
    let site = Site::new();
    let _gateway = site.start_with_directory();
    output_of(Command::new("sox").args(["-n", "-r", "8000"]).arg(site.path("silence.wav")).args(["trim", "0", "1"]));
    let caller = format!("--side mcptt --from {ANN} --to {DRIVER} --seconds 3");
    let output = call(&site, &caller, (GSMR, "--play silence.wav --ring-seconds 0"));
    assert!(
        !output.status.success() && String::from_utf8_lossy(&output.stderr).contains("nothing was heard"),
        "{output:?}"
    );
}
