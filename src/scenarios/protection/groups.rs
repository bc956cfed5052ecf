//! Group calls with a GMK, and floor control under the SPK.

use std::collections::HashSet;

use jiff::SignedDuration;

use super::server::*;
use crate::keys::group_keys::{GroupKey, in_force};
use crate::keys::{Material, Purpose, Stream, salted_id};
use crate::media::Channel;
use crate::media::srtp::Master;
use crate::scenarios::prelude::*;

const WITH_GMS: &str = "xml = 'clear', gms_psi = 'sip:gms-psi@mc.example.org'";

fn new_gmk(world: &World, minutes_ahead: i64) -> GroupKey {
    let activation = jiff::Timestamp::from_second(world.time_of_day().as_second() + 60 * minutes_ahead).unwrap();
    GroupKey { material: Material::random(Purpose::Gmk), activation, expiry: None, is_revoked: false, digest: 0 }
}

fn notify(server: &Server, world: &mut World, group: &str, gmk: &GroupKey) -> Msg {
    let message = server.keys.draft_gmk(0, group, gmk, world.time_of_day()).unwrap().make().unwrap();
    notify_of(world, THEIRS, &message)
}

fn notify_of(world: &mut World, group: &str, message: &[u8]) -> Msg {
    let body = format!(
        "<xcap-diff xmlns='urn:ietf:params:xml:ns:xcap-diff'><element sel='org.3gpp.MCPTT-GKTP/global/byGroupID/{}/~~/group'>\
         <GKTPs xmlns='urn:3gpp:ns:mcpttGKTP:1.0'><GMK-GKTPs><GKTP id='1'>{}</GKTP></GMK-GKTPs></GKTPs></element></xcap-diff>",
        group.replace(':', "%3A"),
        hex::encode(message)
    );
    let request = request(Mcptt, "NOTIFY", "sip:iwf-part@iwf.example.org", GMS).tagged("ours");
    world.send(&request.with("Event", "xcap-diff").part("application/xcap-diff+xml", body));
    world.pick(Mcptt, "200 NOTIFY")
}

/// With the emergency group that MCPTT hosts, and no key of it yet.
fn hosted(server: &Server, policy: &str) -> World {
    let mut world = server.world(&format!("{policy}, {WITH_GMS}"), &[]);
    world.group(THEIRS, json!({"home": "mcptt", "number": REC}));
    world.run(0);
    world
}

fn keyed(server: &Server) -> (World, GroupKey) {
    let mut world = hosted(server, REQUIRED);
    let gmk = new_gmk(&world, -1);
    notify(server, &mut world, THEIRS, &gmk);
    world.drain(Mcptt);
    (world, gmk)
}

fn key_of(gmk: &GroupKey, talker: &str) -> Master {
    let Material { key, id, .. } = &gmk.material;
    master(&gmk.material, Stream::Group, &[*id, salted_id(key, *id, talker)])
}

fn pcma_with_floor(message: Msg) -> Msg {
    message.audio(&format!("{ALAW}\nm=application 40002 udp MCPTT\na=fmtp:MCPTT mc_queueing;mc_floor_ssrc=7")).savp()
}

/// The anchor raises it, and is granted the floor under the SSRC 9.
fn raise(server: &Server, world: &mut World) -> [Dialog; 2] {
    world.send(&anchor_invite(REC));
    let invite = world.pick(Mcptt, "INVITE");
    assert!(invite.is_savp() && !invite.body.contains("key-mgmt"));
    world.send(&pcma_with_floor(invite.reply(200)));
    world.protected_floor_from(
        0,
        &server.control_key(),
        world.ms() as u32,
        floor_packet("Granted", &[(AUDIO_SSRC, &[0, 0, 0, 9, 0, 0])]),
    );
    [world.confirm(Gsmr), Dialog::of_callee(&invite)]
}

/// GSM-R talks for half a second. Gives what MCPTT is sent.
fn talk(world: &mut World) -> Vec<Sent> {
    let first = world.ms() as usize / 20;
    for nth in first..first + 25 {
        let is_pause = (nth - first) % 13 < 3;
        let syllable = (0..160).map(|it| if is_pause { 0xD5 } else { [0xAA, 0x2A][it / 8 % 2] });
        world.send_rtp(Gsmr, &crate::scenarios::harness::audio::Rtp::nth(8, nth, 160, syllable.collect()).bytes());
        world.run(20);
    }
    world.datagrams(Mcptt, Channel::Rtp)
}

/// Whether the last of them opens by itself, as for someone who has only just joined.
fn opens(sent: &[Sent], key: &Master) -> bool {
    let last = sent.last().and_then(|sent| sent.bytes.split_last_chunk());
    last.is_some_and(|(packet, count)| {
        key.for_rtp().open_rtp(packet, index_of(packet, u32::from_be_bytes(*count))).is_some()
    })
}

/// Whether this packet from MCPTT is taken.
fn is_taken(world: &mut World, key: &Master, nth: usize) -> bool {
    let count = |world: &mut World| {
        world.switch.measure(world.group_view().id.parse().unwrap());
        world.collect();
        world.group_view().participants.iter().find(|it| it.leg.side == Mcptt).unwrap().leg.speech.packets_received
    };
    let (before, packet) = (count(world), key.for_rtp().protect_rtp(speech(nth), index_of(&speech(nth), 5)).unwrap());
    world.send_rtp(Mcptt, &[packet, vec![0, 0, 0, 5]].concat());
    count(world) > before
}

#[test]
fn the_gms_is_asked_until_it_has_sent_the_key_and_again_before_the_subscription_ends() {
    let server = Server::new();
    let mut world = hosted(&server, REQUIRED);
    let subscriptions = |world: &mut World, milliseconds| {
        world.run(milliseconds);
        let mut all = world.drain(Mcptt);
        all.retain(|it| it.header("Event") == "xcap-diff");
        all.dedup_by_key(|it| it.header("Call-ID").to_owned());
        all
    };
    let first = subscriptions(&mut world, 100).remove(0);
    assert_eq!((first.uri(), first.xml("mcptt-calling-user-id")), ("sip:gms-psi@mc.example.org", Some(OUR_GMS)));
    assert!(
        first
            .attribute("uri")
            .unwrap()
            .starts_with("org.3gpp.MCPTT-GKTP/global/byGroupID/sip%3Ayard%40mc.example.org/~~/")
    );
    world.send(&first.reply(200));
    let second = subscriptions(&mut world, 30_000).remove(0);
    world.send(&second.reply(200));

    let gmk = new_gmk(&world, 0);
    notify(&Server::new(), &mut world, THEIRS, &gmk);
    notify(&server, &mut world, "sip:other@mc.example.org", &gmk);
    assert_eq!(world.metric("key_messages_total{key=\"gmk\",outcome=\"key_failure\"}"), 2.0);
    notify(&server, &mut world, THEIRS, &gmk);
    assert_eq!([560_000, 20_000].map(|time| subscriptions(&mut world, time).len()), [0, 1]);
}

#[test]
fn an_emergency_is_protected_both_ways_and_so_is_its_floor_control() {
    let server = Server::new();
    let (mut world, gmk) = keyed(&server);
    let [mut anchor, _host] = raise(&server, &mut world);
    assert!(opens(&talk(&mut world), &key_of(&gmk, REC_STAND_IN)));
    world.run(6000);
    assert!(world.protected_floor(&server.control_key()).contains(&4), "no Floor Release");
    let reports = world.datagrams(Mcptt, Channel::Rtcp);
    assert!(
        !reports.is_empty() && reports.iter().all(|it| server.control_key().for_rtcp().open_rtcp(&it.bytes).is_some())
    );

    let taken = floor_packet("Taken", &[(GRANTED_PARTY, BOB.as_bytes())]);
    world.send_floor("Taken", &[(GRANTED_PARTY, BOB.as_bytes())]);
    assert_eq!(world.keys_sent(), "");
    world.protected_floor_from(0, &server.control_key(), 1 << 20, taken);
    assert_eq!(world.keys_sent(), "###");
    let mut short = key_of(&gmk, BOB);
    short.mki.truncate(4);
    assert!(is_taken(&mut world, &key_of(&gmk, BOB), 0) && is_taken(&mut world, &short, 1));
    let unknown = new_gmk(&world, 0);
    assert!(!is_taken(&mut world, &key_of(&unknown, BOB), 2));

    world.leave(&anchor.request("BYE"));
    let record = world.last_record();
    assert_eq!(record["legs"][1]["protection"], json!({"speech": "gmk", "floor_control": true, "xml": "clear"}));
}

#[test]
fn a_call_that_is_up_follows_a_rollover_and_a_revocation() {
    let server = Server::new();
    let (mut world, old) = keyed(&server);
    let new = GroupKey {
        activation: world.time_of_day().round(jiff::Unit::Second).unwrap() + SignedDuration::from_secs(3),
        ..new_gmk(&world, 0)
    };
    notify(&server, &mut world, THEIRS, &new);
    raise(&server, &mut world);
    assert!(opens(&talk(&mut world), &key_of(&old, REC_STAND_IN)));
    let later = (0..10).map(|_| talk(&mut world)).last().unwrap();
    assert!(opens(&later, &key_of(&new, REC_STAND_IN)), "{} packets", later.len());
    assert!(is_taken(&mut world, &key_of(&old, BOB), 0));

    for gmk in [&new, &old] {
        notify(&server, &mut world, THEIRS, &GroupKey { is_revoked: true, ..gmk.clone() });
        notify(&server, &mut world, THEIRS, gmk);
        assert!((0..4).map(|_| talk(&mut world)).last().unwrap().is_empty());
    }
    assert!(!is_taken(&mut world, &key_of(&old, BOB), 1) && !is_taken(&mut world, &key_of(&new, BOB), 2));
}

#[test]
fn what_we_have_sent_in_one_call_is_not_heard_in_the_next() {
    let server = Server::new();
    let (mut world, _) = keyed(&server);
    let [mut anchor, _host] = raise(&server, &mut world);
    let recorded = talk(&mut world).pop().unwrap().bytes;
    world.leave(&anchor.request("BYE"));
    world.run(11_000);
    world.drain(Mcptt);
    let [mut anchor, _host] = raise(&server, &mut world);
    world.send_rtp(Mcptt, &recorded);
    world.leave(&anchor.request("BYE"));
    assert_eq!(world.last_record()["legs"][1]["packets_discarded"], json!({"replayed": 1}));
}

#[test]
fn a_key_that_names_no_group_cannot_be_moved_to_another() {
    let (server, other) = (Server::new(), "sip:other@mc.example.org");
    let mut world = hosted(&server, REQUIRED);
    let draft = server.keys.draft_gmk(0, THEIRS, &new_gmk(&world, -1), world.time_of_day()).unwrap();
    let message = crate::keys::exchange::Draft { parameters: None, ..draft }.make().unwrap();
    for (group, keys) in [(other, 1), (THEIRS, 0)] {
        notify_of(&mut world, group, &message);
        assert_eq!(world.config.keys.keyring.received_keys(group).len(), keys);
    }
}

#[test]
fn without_a_gmk_an_emergency_crosses_only_if_the_setting_says_so_and_readiness_tells() {
    for (policy, crosses, severity) in
        [(REQUIRED, false, "critical"), ("policy = 'required', emergency_in_the_clear = true", true, "warning")]
    {
        let server = Server::new();
        let mut world = hosted(&server, policy);
        let findings = json!(world.switch.outlook().inspector(&world.directory).emergencies());
        let about_key =
            findings.as_array().unwrap().iter().find(|it| it["problem"].as_str().unwrap().contains("no GMK"));
        assert_eq!(about_key.unwrap()["severity"], severity);

        world.drain(Mcptt);
        world.refused(&host_invite(REC_STAND_IN, THEIRS).savp(), 488);
        world.send(&anchor_invite(REC));
        world.run(3000);
        assert_eq!(
            Vec::from_iter(world.new_calls(Mcptt).iter().take(1).map(Msg::is_savp)),
            vec![false; crosses.into()]
        );
        assert!(world.emergency_failures()[0] >= 1.0);
    }
}

#[test]
fn in_our_own_group_each_talker_has_their_own_key() {
    let server = Server::new();
    let mut world = server.world(&format!("{REQUIRED}, xml = 'clear'"), &[]);
    world.group(OURS, json!({"home": "gsmr", "number": OUR_ADDRESS, "members": [ANN, BOB]}));
    let keys = world.config.keys.keyring.own_keys(OURS, world.time_of_day()).remove(0);
    let gmk = in_force(&keys, world.time_of_day()).unwrap();
    world.refused(&member_invite(ANN, OURS, 0), 488);

    let to_gsmr = world.place(&pcma_with_floor(member_invite(ANN, OURS, 0)));
    let to_bob = world.invitations(&[BOB]).remove(0);
    world.take_up(&to_gsmr, 0);
    world.confirm(Mcptt);
    world.send(&pcma_with_floor(to_bob.reply(200)).replace("4000", "4008").replace("ssrc=7", "ssrc=8"));
    world.protected_floor_from(0, &server.control_key(), 1, floor_packet("Request", &[]));
    assert!(world.protected_floor(&server.control_key()).ends_with(&[1, 2]));
    assert!(is_taken(&mut world, &key_of(gmk, ANN), 0));
    assert!(opens(&world.datagrams(Mcptt, Channel::Rtp), &key_of(gmk, ANN)));
}

/// Every call is told the same SSRCs.
#[test]
fn no_index_comes_again_across_calls_restarts_and_a_split_pair() {
    let (server, mut used) = (Server::new(), HashSet::new());
    let (mut world, gmk) = keyed(&server);
    let talk_or_be_granted = |world: &mut World| {
        let speech = talk(world);
        if speech.is_empty() {
            world.protected_floor_from(0, &server.control_key(), world.ms() as u32, floor_packet("Granted", &[]));
        }
        Some(speech).filter(|speech| !speech.is_empty())
    };
    let mut record = |world: &mut World| {
        let speech = (0..8).find_map(|_| talk_or_be_granted(world)).expect("speech");
        assert!(opens(&speech, &key_of(&gmk, REC_STAND_IN)));
        for Sent { bytes, .. } in speech {
            assert!(used.insert(("speech", bytes[8..12].to_vec(), [&bytes[2..4], &bytes[bytes.len() - 4..]].concat())));
        }
        world.run(2000);
        let floor = world.datagrams(Mcptt, Channel::Floor);
        assert!(!floor.is_empty());
        for Sent { bytes, .. } in floor.into_iter().chain(world.datagrams(Mcptt, Channel::Rtcp)) {
            assert!(used.insert(("control", bytes[4..8].to_vec(), bytes[bytes.len() - 8..].to_vec())));
        }
    };
    for _ in 0..2 {
        let [mut anchor, _host] = raise(&server, &mut world);
        record(&mut world);
        world.leave(&anchor.request("BYE"));
        world.run(11_000);
        world.drain(Mcptt);
    }
    raise(&server, &mut world);
    world.run(100);

    // The other node takes the call up while this one goes on with it, and then each is killed.
    let mut other = server.world(&format!("{REQUIRED}, {WITH_GMS}"), &[("[security]", "node = 'b'")]);
    other.config.keys.keyring.merge_sealed(&world.config.keys.keyring.sealed_group_keys().unwrap()).unwrap();
    other.group(THEIRS, json!({"home": "mcptt", "number": REC}));
    other.run((world.time_of_day().duration_since(other.time_of_day()).as_millis()).max(0) as u64);
    other.checkpoints = world.checkpoints.clone();
    other.restart(0);
    for round in 0..3 {
        for node in [&mut world, &mut other] {
            if round > 0 {
                node.restart(0);
            }
            record(node);
        }
    }
}
