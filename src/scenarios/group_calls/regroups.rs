//! Temporary groups: ours, and those of an MCPTT system.

use crate::media::Channel;
use crate::scenarios::harness::audio::*;
use crate::scenarios::prelude::*;

const OUR_TEMPORARY: &str = "sip:works@iwf.example.org";
const THEIR_TEMPORARY: &str = "sip:works@mc.example.org";

fn two_groups() -> World {
    let mut world = World::affiliated(&[(NETWORK, "implicit_floor_request = false")], json!({}));
    world.group(OURS, json!({"home": "gsmr", "number": OUR_ADDRESS, "members": [ANN]}));
    world
}

fn speak(world: &mut World, slot: u16) -> Vec<u16> {
    world.datagrams(Mcptt, Channel::Rtp);
    world.rtp_from(
        slot,
        &Rtp { sequence: world.ms() as u16, ..amr_packets(false, &encode_amr(&[900; 320], false)).remove(0) },
    );
    world.run(1);
    world.datagrams(Mcptt, Channel::Rtp).iter().map(|sent| (sent.to.port() - 40_000) / 4).collect()
}

#[test]
fn a_regroup_is_called_as_one_and_shares_one_floor_until_it_is_dissolved() {
    let mut world = two_groups();
    world.regroup(OUR_TEMPORARY, json!({"groups": [OURS, THEIRS]}));
    world.send(&anchor_invite(THEIR_ADDRESS));
    let invitations = world.invitations(&[THEIRS, ANN]);
    assert_eq!(
        ["mcptt-calling-group-id", "associated-group-id"].map(|name| invitations[1].xml(name)),
        [Some(OUR_TEMPORARY), Some(OURS)]
    );
    let to_gsmr = world.expect(Gsmr, "INVITE");
    assert!(to_gsmr.uri().starts_with("sip:0495012345200@"));
    world.take_up(&invitations[0], 0);
    world.take_up(&invitations[1], 1);
    world.confirm(Gsmr);
    world.take_up(&to_gsmr, 0);
    world.floor_messages();

    // The host hears Ann only once it has given us its floor.
    world.floor_from(1, "Request", &[]);
    assert_eq!(
        (world.floor_by_slot(), speak(&mut world, 1)),
        (vec!["1:Granted!".to_owned(), "0:Request".to_owned()], vec![])
    );
    world.floor_from(0, "Granted", &[]);
    assert_eq!((speak(&mut world, 1), world.keys_sent()), (vec![0], "######".to_owned()));
    world.floor_from(1, "Release", &[]);
    assert_eq!(world.floor_by_slot(), ["1:Idle", "0:Release"]);

    world.floor_from(0, "Taken", &[(GRANTED_PARTY, BOB.as_bytes())]);
    let taken = world.expect_floor(&["Taken"]).remove(0);
    assert_eq!(
        (taken.field(GRANTED_PARTY), taken.field(INDICATOR), speak(&mut world, 0)),
        (Some(BOB.as_bytes()), Some(&[0x85, 0][..]), vec![1])
    );

    world.regroup(OUR_TEMPORARY, json!(null));
    assert_eq!(Side::BOTH.map(|side| world.times(side, "BYE").len()), [2, 2]);
    world.send(&anchor_invite(OUR_ADDRESS));
    assert_eq!(world.invitations(&[ANN])[0].xml("mcptt-calling-group-id"), Some(OURS));
}

#[test]
fn a_member_calls_a_regroup_by_its_name_or_by_their_own_groups() {
    for name in [OUR_TEMPORARY, OURS] {
        let mut world = two_groups();
        world.regroup(OUR_TEMPORARY, json!({"groups": [THEIRS, OURS]}));
        assert_eq!(world.refused(&member_invite(BOB, name, 0), 403).warning(), Some(116));
        world.send(&member_invite(ANN, name, 0));
        world.invitations(&[THEIRS]);
        assert_eq!((world.times(Gsmr, "INVITE").len(), world.group_view().group.as_str()), (2, OUR_TEMPORARY));
    }
}

#[test]
fn running_calls_merge_with_one_talker_left() {
    for hosts_call_is_urgent in [false, true] {
        let mut world = two_groups();
        let to_gsmr = world.place(&member_invite(ANN, OURS, 1));
        world.take_up(&to_gsmr, 0);
        world.confirm(Mcptt);
        world.run(10);
        world.connect(
            &host_invite(STAND_IN, THEIRS)
                .with("Resource-Priority", if hosts_call_is_urgent { "mcpttp.8" } else { "mcpttp.0" }),
        );
        world.floor_from(1, "Request", &[]);
        world.floor_from(0, "Taken", &[(GRANTED_PARTY, BOB.as_bytes())]);
        world.floor_messages();

        world.regroup(OUR_TEMPORARY, json!({"groups": [OURS, THEIRS]}));
        for side in Side::BOTH {
            world.accept(side, "BYE");
            let again = world.expect(side, "INVITE");
            world.take_up(&again, hosts_call_is_urgent.into());
        }
        let view = world.group_view();
        let talkers: Vec<_> = view
            .participants
            .iter()
            .filter(|participant| participant.leg.talking)
            .map(|participant| participant.role)
            .collect();
        assert_eq!((view.participants.len(), talkers), (4, vec![if hosts_call_is_urgent { "host" } else { "member" }]));
        assert_eq!(world.floor_by_slot(), [if hosts_call_is_urgent { "1:Taken" } else { "0:Request" }]);
    }
}

#[test]
fn a_redirection_to_a_temporary_group_is_followed_once() {
    for in_body in [false, true] {
        let mut world = two_groups();
        let first = world.place(&anchor_invite(THEIR_ADDRESS));
        let moved = |invite: &Msg| match in_body {
            true => invite.reply(302).part(INFO, info(&uri_element("mcptt-request-uri", THEIR_TEMPORARY))),
            false => invite.reply(302).set("Contact", &format!("<{THEIR_TEMPORARY}>")),
        };
        world.send(&moved(&first));
        world.expect(Mcptt, "ACK");
        let second = world.invitations(&[THEIR_TEMPORARY]).remove(0);
        if in_body {
            world.complete(&second, &second.reply(200).in_slot(0, ""));
        } else {
            world.send(&moved(&second));
            world.expect(Gsmr, "500");
        }
    }
}

#[test]
fn a_systems_temporary_group_takes_in_a_group_of_ours_with_its_members() {
    let mut world = two_groups();
    let invite = host_invite(OURS, THEIR_TEMPORARY).replace("sip:iwf-part@", "sip:iwf-ctrl@").replace(ANN, BOB);
    let to_gsmr = world.place(&invite);
    let to_ann = world.invitations(&[ANN]).remove(0);
    world.take_up(&to_gsmr, 0);
    world.confirm(Mcptt);
    world.take_up(&to_ann, 1);
    world.floor_from(0, "Taken", &[(GRANTED_PARTY, BOB.as_bytes())]);
    assert_eq!((speak(&mut world, 0), world.keys_sent()), (vec![1], "###".to_owned()));
}

#[test]
fn an_announced_regroup_is_called_until_its_host_has_forgotten_it() {
    let mut world = two_groups();
    let regroup = format!(
        "<mcpttregroup xmlns=\"urn:3gpp:ns:preconfiguredRegroup:1.0\"><mcpttregroup-Params>\
         <mcptt-regroup-uri><mcptt-regroup-uri>{THEIR_TEMPORARY}</mcptt-regroup-uri></mcptt-regroup-uri>\
         <groups-for-regroup><group>{THEIRS}</group></groups-for-regroup><regroup-action>create</regroup-action></mcpttregroup-Params></mcpttregroup>"
    );
    world.send(&to_service("MESSAGE", "iwf-part", "").part("application/vnd.3gpp.mcptt-regroup+xml", regroup));
    world.expect(Mcptt, "200 MESSAGE");
    world.send(&anchor_invite(THEIR_ADDRESS));
    let first = world.invitations(&[THEIR_TEMPORARY]).remove(0);
    world.send(&first.reply(404));
    world.expect(Mcptt, "ACK");
    world.invitations(&[THEIRS]);
}

#[test]
fn a_regroup_starts_no_call_out_of_a_chat_that_we_only_attend() {
    let mut world = World::affiliated(&[], json!({"mode": "chat"}));
    let join = world.expect(Mcptt, "INVITE");
    world.take_up(&join, 0);
    world.group(OURS, json!({"home": "gsmr", "number": OUR_ADDRESS, "members": [ANN]}));
    world.regroup(OUR_TEMPORARY, json!({"groups": [OURS, THEIRS]}));
    assert_eq!((world.times(Mcptt, "BYE").len(), world.drain(Gsmr).len()), (1, 0));
}

#[test]
fn an_ad_hoc_call_that_joins_a_running_one_still_reaches_its_other_groups() {
    let mut world = World::with_groups(&[], json!({}));
    world.group("sip:south@iwf.example.org", json!({"home": "gsmr", "number": "5000001200", "members": [ANN]}));
    world.gather(&anchor_invite(OUR_ADDRESS));
    let list =
        format!("<resource-lists><entry uri=\"{OURS}\"/><entry uri=\"sip:south@iwf.example.org\"/></resource-lists>");
    let params = format!("<session-type>adhoc</session-type>{}", uri_element("mcptt-calling-user-id", ANN));
    let invite = to_service("INVITE", "iwf-ctrl", &params).in_slot(4, "").part("application/resource-lists+xml", list);
    assert!(world.place(&invite).uri().contains("5000001200"));
}
