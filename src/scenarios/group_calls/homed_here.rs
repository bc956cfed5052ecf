//! Calls of the groups that we control.

use crate::media::Channel;
use crate::scenarios::harness::audio::*;
use crate::scenarios::prelude::*;

const NO_IMPLICIT_REQUEST: (&str, &str) = (NETWORK, "implicit_floor_request = false");

fn quiet_call(settings: &[(&str, &str)], changes: serde_json::Value) -> (World, [Dialog; 4]) {
    let mut world = World::with_groups(settings, changes);
    let dialogs = world.gather(&anchor_invite(OUR_ADDRESS));
    world.run(2100);
    world.floor_messages();
    (world, dialogs)
}

fn tone(frames: usize) -> Vec<i16> {
    (0..320 * frames).map(|index| (8000.0 * (index as f64 * 0.17).sin()) as i16).collect()
}

#[test]
fn gsmr_starts_a_call_by_either_number_and_is_answered_with_the_first_member() {
    for invite in [
        anchor_invite(OUR_ADDRESS).uui("0005064029214305F1"),
        gsmr_invite("81230017", OUR_ADDRESS).uui("0005064029214305F1"),
    ] {
        let mut world = World::with_groups(&[], json!({}));
        world.send(&invite);
        let invitations = world.invitations(&[ANN, BOB, CAROL]);
        let caller = if invite.header("From").contains("8123") { CAB_17 } else { "sip:0495012345200@iwf.example.org" };
        let stated = ["session-type", "mcptt-calling-group-id", "mcptt-calling-user-id", "functional-alias-URI"]
            .map(|name| invitations[1].xml(name).unwrap());
        assert_eq!(stated, ["prearranged", OURS, caller, DRIVER]);
        assert!(
            invitations[1].header("Contact").contains("isfocus") && invitations[1].uri() == "sip:part@mc.example.org"
        );
        world.expect_silence(Gsmr);

        world.take_up(&invitations[1], 1);
        world.confirm(Gsmr);
        let taken = world.expect_floor(&["Taken"]).remove(0);
        assert_eq!(
            [GRANTED_PARTY, FLOOR_ALIAS].map(|field| taken.field(field).unwrap()),
            [caller, DRIVER].map(str::as_bytes)
        );
        // A member who is slow to answer is told who talks.
        world.take_up(&invitations[0], 0);
        assert_eq!(world.floor_by_slot(), ["0:Taken"]);
        assert_eq!(
            world.group_view().participants.iter().map(|participant| participant.joined).collect::<Vec<_>>(),
            [true, true, true, false]
        );
    }
}

#[test]
fn a_member_starts_a_call_and_we_join_gsmr_as_a_dispatcher() {
    let mut world = World::with_groups(&[(NETWORK, "dispatcher_number = '79999901'")], json!({}));
    let invite = member_invite(ANN, OURS, 0).extension(&uri_element("functional-alias-URI", SIGNALLER));
    let to_gsmr = world.place(&invite.in_slot(0, "mc_implicit_request"));
    assert_eq!(
        (to_gsmr.uri(), to_gsmr.uui_data()),
        ("sip:0495012345200@nss.example.org;user=gsmr", "0005064079214305F1")
    );
    assert!(to_gsmr.header("From").starts_with("<sip:79999901@"));
    world.invitations(&[BOB, CAROL]);
    world.take_up(&to_gsmr, 0);
    world.confirm(Mcptt);
    assert_eq!((world.floor_by_slot(), world.keys_sent()), (vec!["0:Granted!".to_owned()], "###".to_owned()));
}

#[test]
fn only_affiliated_members_may_call() {
    let mut world = World::with_groups(&[], json!({"members": [BOB]}));
    assert_eq!(world.refused(&member_invite(ANN, OURS, 0), 403).warning(), Some(116));
    assert_eq!(world.refused(&member_invite(BOB, "sip:none@iwf.example.org", 0), 404).warning(), Some(163));
    assert!(world.refused(&mcptt_invite(ANN, OURS), 404).header("Reason").contains("takes group calls only"));
    world.group(OURS, json!({"home": "gsmr", "number": OUR_ADDRESS}));
    assert!(world.refused(&anchor_invite(OUR_ADDRESS), 480).header("Reason").contains("nobody else"));
    world.assert_all_released();
}

#[test]
fn a_rule_stands_for_a_range_of_service_areas() {
    let mut world = World::new();
    world.rule("areas", json!({"kind": "group", "home": "gsmr", "number": "50{area:5}200", "uri": "sip:area.{area}@iwf.example.org", "members": [ANN]}));
    world.send(&anchor_invite("5000042200"));
    assert_eq!(world.invitations(&[ANN])[0].xml("mcptt-calling-group-id"), Some("sip:area.00042@iwf.example.org"));
    assert!(
        world.place(&member_invite(ANN, "sip:area.77777@iwf.example.org", 1)).uri().starts_with("sip:0495077777200@")
    );
}

#[test]
fn a_members_speech_reaches_everyone_else_and_gsmr_is_unmuted_for_as_long() {
    let (mut world, _) = quiet_call(&[], json!({}));
    world.floor_from(1, "Request", &[]);
    world.floor_from(2, "Request", &[]);
    assert_eq!(world.floor_by_slot(), ["1:Granted!", "0:Taken", "2:Taken", "2:Position"]);
    assert_eq!(world.keys_sent(), "###");

    let packets = amr_packets(false, &encode_amr(&tone(25), false));
    for packet in &packets {
        world.rtp_from(1, packet);
        world.rtp_from(0, packet);
        world.run(20);
    }
    let to_members = world.datagrams(Mcptt, Channel::Rtp);
    assert_eq!(
        [40_000, 40_004, 40_008].map(|port| to_members.iter().filter(|sent| sent.to.port() == port).count()),
        [25, 0, 25]
    );
    assert!(rms(&decode_alaw(&world.received(Gsmr))) > 3000.0);

    // From one member to the next, GSM-R stays unmuted.
    world.floor_from(1, "Release", &[]);
    assert_eq!(world.keys_sent(), "");
    world.floor_from(2, "Release", &[]);
    assert_eq!(world.keys_sent(), "#**");
}

#[test]
fn keys_last_70_ms_and_a_sequence_is_never_cut_short() {
    let (mut world, _) = quiet_call(&[], json!({}));
    for name in ["Request", "Release", "Request", "Release"] {
        world.floor_from(0, name, &[]);
    }
    world.run(2000);
    let packets = world.received(Gsmr);
    assert!(packets.windows(2).all(|pair| pair[1].sequence == pair[0].sequence.wrapping_add(1)));
    let events: Vec<&Rtp> = packets.iter().filter(|packet| packet.payload_type == 101).collect();
    let starts: Vec<(u64, u8)> =
        events.iter().filter(|event| event.marker).map(|event| (event.at - events[0].at, event.payload[0])).collect();
    assert_eq!(starts, [(0, 11), (140, 11), (280, 11), (420, 11), (560, 10), (700, 10)]);
    assert_eq!(events.iter().filter(|event| event.payload[1..] == [0x8A, 2, 48]).count(), 18);
}

#[test]
fn gsmr_speech_asks_for_the_floor_and_is_encoded_once_for_all() {
    let (mut world, _) = quiet_call(&[], json!({}));
    let audio =
        [vec![0; 4000], crate::scenarios::harness::sounds::speak("Stop the train at once."), vec![0; 12_000]].concat();
    for packet in alaw_packets(&audio, 20) {
        world.send_rtp(Gsmr, &packet.bytes());
        world.run(20);
    }
    assert_eq!(world.floor_by_slot()[..6], ["0:Taken", "1:Taken", "2:Taken", "0:Idle", "1:Idle", "2:Idle"]);
    let sent = world.datagrams(Mcptt, Channel::Rtp);
    let payloads =
        |port| sent.iter().filter(|sent| sent.to.port() == port).map(|sent| &sent.bytes[12..]).collect::<Vec<_>>();
    assert!(
        payloads(40_000).len() > 50 && payloads(40_000) == payloads(40_004) && payloads(40_000) == payloads(40_008)
    );
    assert_eq!(world.keys_sent(), "");
}

#[test]
fn commands_go_by_info_if_set() {
    let (mut world, [mut ann, .., mut gsmr]) =
        quiet_call(&[(NETWORK, "group_control = 'info'")], json!({"may_end": [ANN]}));
    for (name, action) in [("Request", "unmute"), ("Release", "mute")] {
        world.floor_from(0, name, &[]);
        let info = world.accept(Gsmr, "INFO");
        assert_eq!(
            (info.header("Info-Package"), info.body.as_str()),
            ("etsi.groupcall.control", &*format!("Method=VGCS-Control\r\naction={action}\r\n"))
        );
    }
    world.send(&gsmr.request("INFO").with("Info-Package", "other").part("text/plain", "action=kill"));
    assert_eq!(world.expect(Gsmr, "469 INFO").header("Recv-Info"), "etsi.groupcall.control");
    world.leave(
        &ann.request("BYE").part(INFO, info("")).extension("<release-reason>administrator-action</release-reason>"),
    );
    assert!(world.accept(Gsmr, "INFO").body.contains("action=kill"));
    world.accept(Gsmr, "BYE");
}

#[test]
fn members_come_and_go_and_the_last_one_ends_the_call() {
    let (mut world, [mut ann, mut bob, mut carol, _]) = quiet_call(&[], json!({}));
    world.floor_from(0, "Request", &[]);
    world.floor_messages();
    world.leave(&ann.request("BYE"));
    assert_eq!((world.floor_by_slot(), world.port_pairs()), (vec!["1:Idle".to_owned(), "2:Idle".to_owned()], 5));

    world.floor_from(1, "Request", &[]);
    world.floor_messages();
    world.send(&member_invite(ANN, OURS, 3));
    let mut ann = world.confirm(Mcptt);
    assert_eq!(world.floor_by_slot(), ["3:Taken"]);
    world.expect_silence(Gsmr);

    world.keys_sent();
    [&mut ann, &mut carol, &mut bob].into_iter().for_each(|dialog| world.leave(&dialog.request("BYE")));
    assert_eq!(world.accept(Gsmr, "BYE").q850(), 16);
    assert!(!world.keys_sent().contains("***"));
    world.assert_all_released();
}

#[test]
fn the_call_ends_after_the_hang_time_or_with_the_gsmr_call_that_began_it() {
    for hangs_up in [false, true] {
        let mut world = World::with_groups(&[("[groups]", "hang_time_seconds = 10"), NO_IMPLICIT_REQUEST], json!({}));
        let [.., mut gsmr] = world.gather(&anchor_invite(OUR_ADDRESS));
        if hangs_up {
            world.leave(&gsmr.request("BYE"));
        } else {
            world.run(10_000);
            assert_eq!(world.accept(Gsmr, "BYE").at, 10_001);
        }
        assert_eq!([(); 3].map(|()| world.accept(Mcptt, "BYE").q850()), [if hangs_up { 16 } else { 102 }; 3]);
        world.assert_all_released();
    }
}

#[test]
fn only_those_in_may_end_can_kill() {
    let kill = |dialog: &mut Dialog| {
        dialog.request("BYE").part(INFO, info("")).extension("<release-reason>administrator-action</release-reason>")
    };
    let (mut world, [mut ann, mut bob, ..]) = quiet_call(&[], json!({"may_end": [BOB]}));
    world.press("***", 0);
    world.leave(&kill(&mut ann));
    assert_eq!((world.keys_sent().as_str(), world.group_view().participants.len()), ("", 3));

    world.leave(&kill(&mut bob));
    world.accept(Mcptt, "BYE");
    assert_eq!(world.keys_sent(), "***");
    world.run(100);
    world.accept(Gsmr, "BYE");
    world.assert_all_released();

    let mut world = World::with_groups(&[], json!({"may_end": ["sip:driver.*@iwf.example.org"]}));
    world.gather(&gsmr_invite("81230017", OUR_ADDRESS).uui("0005064029214305F1"));
    world.press("***", 0);
    assert_eq!(world.times(Mcptt, "BYE").len(), 3);
}

#[test]
fn an_administrator_leaves_or_kills() {
    for (kills, keys) in [(false, ""), (true, "***")] {
        let (mut world, _) = quiet_call(&[], json!({}));
        assert!(world.switch.release(world.group_view().id.parse().unwrap(), kills));
        assert_eq!(world.keys_sent(), keys);
        world.run(100);
        assert_eq!(world.expect(Gsmr, "BYE").q850(), 31);
        world.assert_all_released();
    }
}

#[test]
fn calls_from_both_sides_at_once_become_one() {
    let mut world = World::with_groups(&[], json!({"members": [ANN, BOB]}));
    let to_gsmr = world.place(&member_invite(ANN, OURS, 0));
    world.send(&to_gsmr.reply(180));
    world.invitations(&[BOB]);
    world.send(&anchor_invite(OUR_ADDRESS));
    world.confirm(Gsmr);
    world.confirm(Mcptt);
    world.run(2000);
    assert_eq!(world.expect(Gsmr, "CANCEL").header("Call-ID"), to_gsmr.header("Call-ID"));
    assert!(world.drain(Mcptt).iter().all(|repeat| repeat.target() == BOB));
    assert_eq!(world.group_view().participants.len(), 3);
}

#[test]
fn in_a_broadcast_only_the_originator_talks() {
    let mut world = World::with_groups(&[], json!({"number": "5112345200"}));
    world.send(&anchor_invite("5112345200"));
    let invitation = world.invitations(&[ANN, BOB, CAROL]).remove(0);
    world.take_up(&invitation, 0);
    let taken = world.expect_floor(&["Taken"]).remove(0);
    assert_eq!(
        (invitation.xml("broadcast-ind"), taken.field(PERMISSION), taken.field(INDICATOR)),
        (Some("true"), Some(&[0, 0][..]), Some(&[0x44, 0][..]))
    );
    world.floor_from(0, "Request", &[]);
    assert_eq!(world.expect_floor(&["Deny"])[0].field(CAUSE), Some(&[0, 5][..]));

    let mut world = World::with_groups(&[], json!({"members": [ANN]}));
    let to_gsmr = world.place(
        &member_invite(ANN, OURS, 0).in_slot(0, "mc_implicit_request").stating("<broadcast-ind>true</broadcast-ind>"),
    );
    world.take_up(&to_gsmr, 0);
    world.confirm(Mcptt);
    world.floor_from(0, "Release", &[]);
    for side in Side::BOTH {
        world.accept(side, "BYE");
    }
    world.assert_all_released();
}

#[test]
fn a_chat_invites_nobody_and_outlasts_its_gsmr_calls() {
    let mut world = World::with_groups(&[], json!({"mode": "chat"}));
    let to_gsmr = world.place(&member_invite(ANN, OURS, 0).replace("prearranged", "chat"));
    let mut ann = world.confirm(Mcptt);
    world.take_up(&to_gsmr, 0);
    world.run(30_000);
    world.accept(Gsmr, "BYE");
    world.expect_silence(Mcptt);

    world.floor_from(0, "Request", &[]);
    let again = world.expect(Gsmr, "INVITE");
    world.take_up(&again, 0);
    world.floor_messages();
    world.floor_from(0, "Request", &[]);
    assert_eq!(world.floor_by_slot(), ["0:Granted!"]);
    world.leave(&ann.request("BYE"));
    world.run(30_000);
    world.accept(Gsmr, "BYE");

    world.send(&anchor_invite(OUR_ADDRESS));
    let mut gsmr = world.confirm(Gsmr);
    world.expect_silence(Mcptt);
    world.leave(&gsmr.request("BYE"));
    world.assert_all_released();
}

#[test]
fn an_ad_hoc_call_invites_the_groups_and_users_that_it_lists() {
    let mut world = World::with_groups(&[], json!({"members": [ANN]}));
    world.user(CAB_18, json!({"home": "gsmr", "numbers": ["81230018"], "permissions": {"may_be_called": false}}));
    let ad_hoc = |user: &str| {
        let entries: String = [OURS, CAB_17, CAB_18, CAROL, "sip:x@elsewhere.example"]
            .map(|id| format!("<entry uri=\"{id}\"/>"))
            .concat();
        to_service(
            "INVITE",
            "iwf-ctrl",
            &format!("<session-type>adhoc</session-type>{}", uri_element("mcptt-calling-user-id", user)),
        )
        .in_slot(0, "")
        .part("application/resource-lists+xml", format!("<resource-lists><list>{entries}</list></resource-lists>"))
    };
    assert_eq!(world.refused(&ad_hoc(BOB), 403).warning(), Some(116));
    world.send(&ad_hoc(ANN));
    let (to_carol, to_gsmr) = (world.invitations(&[CAROL]).remove(0), world.drain(Gsmr));
    assert_eq!(
        to_gsmr.iter().map(|invite| invite.uri().split([':', '@']).nth(1).unwrap()).collect::<Vec<_>>(),
        ["0495012345200", "04981230017"]
    );
    world.take_up(&to_gsmr[1], 0);
    let name = world.expect(Mcptt, "200").xml("mcptt-calling-group-id").unwrap().to_owned();
    assert!(
        name.starts_with("sip:adhoc-")
            && to_carol.xml("mcptt-calling-group-id") == Some(&name)
            && to_carol.xml("session-type") == Some("adhoc")
    );
}

#[test]
fn a_position_crosses_per_talker_and_per_destination() {
    const PIERRE: &str = "sip:pierre@fr.example";
    let abroad = "\n[[mcptt.systems]]\nname = 'fr'\ndomains = ['fr.example']\npeers = ['udp:192.0.2.10:5070']\nprobe_interval_seconds = 0\n\
        participating_psi = 'sip:part@fr.example'\ncontrolling_psi = 'sip:ctrl@fr.example'\ntrust = 'foreign'\nreceives_location = false\n";
    let mut world = World::from_text(&(config_text(&[]) + abroad));
    world.group(OURS, json!({"home": "gsmr", "number": OUR_ADDRESS, "members": [ANN, BOB, PIERRE]}));
    world.send(&gsmr_invite("81230018", OUR_ADDRESS).uui(&format!("00{POSITION}")));
    let invitations = world.invitations(&[ANN, BOB, PIERRE]);
    assert_eq!(
        invitations
            .iter()
            .map(|invite| (invite.body.contains(LOCATION), !invite.uui_data().is_empty()))
            .collect::<Vec<_>>(),
        [(true, true), (true, true), (false, false)]
    );
    let located = |world: &mut World| {
        let taken = world.floor_messages().into_iter().filter(|message| message.name == "Taken");
        taken.map(|taken| ((taken.port - 40_000) / 4, taken.field(FLOOR_LOCATION).is_some())).collect::<Vec<_>>()
    };
    for slot in 0..3 {
        world.take_up(&invitations[usize::from(slot)], slot);
    }
    assert_eq!(located(&mut world), [(0, true), (1, true), (2, false)]);
    world.run(2100);
    for (talker, expected) in [(0, [(1, false), (2, false)]), (1, [(0, true), (2, false)])] {
        world.floor_from(talker, "Request", &[(FLOOR_LOCATION, &[6, 1, 2, 3, 4, 5, 6])]);
        assert_eq!(located(&mut world), expected);
        world.floor_from(talker, "Release", &[]);
    }
}

#[test]
fn a_gsmr_talker_is_named_for_one_turn_and_never_if_private() {
    let keyed = (NETWORK, "floor_request = 'dtmf'\nimplicit_floor_request = false");
    let stand_in = "sip:0495012345200@iwf.example.org";
    for (invite, names) in [
        (anchor_invite(OUR_ADDRESS), [CAB_17, stand_in]),
        (gsmr_invite("81230017", OUR_ADDRESS).with("Privacy", "id"), ["sip:anonymous@iwf.example.org"; 2]),
    ] {
        let mut world = World::with_groups(&[keyed], json!({}));
        let [.., mut gsmr] = world.gather(&invite);
        world.send(&gsmr.request("UPDATE").asserting("81230017"));
        for (turn, name) in names.into_iter().enumerate() {
            world.floor_messages();
            world.press("####**", 6 * turn);
            assert_eq!(world.floor_messages()[0].field(GRANTED_PARTY), Some(name.as_bytes()));
        }
    }
}
