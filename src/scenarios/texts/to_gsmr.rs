//! An SDS becomes an SMS, and its receipts a notification.

use super::peers::*;
use crate::scenarios::prelude::*;

#[test]
fn a_signaller_writes_to_a_driver_and_sees_that_it_has_arrived() {
    let mut world = World::bound("", &[]);
    let params = one_to_one(ANN, DRIVER) + &format!("<anyExt>{}</anyExt>", id("functional-alias-URI", SIGNALLER));
    world.send(&sds_with(&params, 1, DELIVERY, "Stop @ km 12"));
    let sms = world.submitted().remove(0);
    assert_eq!((&*sms.source, &*sms.destination, &*sms.validity), ("04971234501", "04921234501", "000000001000000R"));
    assert_eq!((sms.registered, sms.coding, &sms.data[..]), (1, 0, &b"Stop \0 km 12"[..]));
    world.expect_silence(Mcptt);
    world.respond(&sms, 0, "39f99dd5");
    world.expect(Mcptt, "200 MESSAGE");
    assert_eq!(world.outcomes(), ["passed_on"]);

    world.deliver(&sms.receipt("id:0972660181 sub:001 dlvrd:001 stat:DELIVRD err:000 Text:Stop"));
    let report = world.expect(Mcptt, "MESSAGE");
    assert_eq!(
        (report.uri(), report.listed(), report.xml("mcdata-calling-user-id")),
        ("sip:data-ctrl@mc.example.org", vec![ANN], Some(DRIVER))
    );
    let body = world.body(&report, SIGNALLING);
    assert_eq!((&body[..2], &body[7..39]), (&[5, 2][..], &[&[0xFF; 8][..], &[0; 8], &[1; 16]].concat()[..]));
    world.send(&report.reply(202));
    assert_eq!((world.statuses(), world.outcomes()), (vec![0], vec!["delivered".into()]));
    world.idle(40);
    assert!(
        world.checkpoints.is_empty()
            && world.metric("texts_total{direction=\"mcptt_to_gsmr\",outcome=\"delivered\"}") == 1.0
    );
    assert!(!(world.log() + &json!(world.texts.records).to_string()).contains("km 12"));
}

#[test]
fn a_long_text_is_delivered_only_when_every_part_is_and_is_never_read() {
    for (last, asked, reports) in
        [("DELIVRD", 0x83, vec![(2, 1)]), ("UNDELIV", 0x81, vec![(1, 1)]), ("ACCEPTD", 0x81, vec![])]
    {
        let mut world = World::bound("", &[]);
        let parts = world.pass(&sds(1, &[asked], &("A".repeat(69) + "😀")), &["a1", "a2"]);
        assert_eq!(
            Vec::from_iter(parts.iter().map(|it| (it.esm_class, it.coding, it.data.len()))),
            [(0x40, 8, 140), (0x40, 8, 14)]
        );
        for _ in 0..2 {
            world.deliver(&parts[1].receipt("id:a2 stat:DELIVRD"));
        }
        assert_eq!(world.notified(), []);
        world.deliver(&parts[0].receipt(&format!("id:a1 stat:{last} text:stat:DELIVRD")));
        assert_eq!(world.notified(), reports);
    }
    let mut world = World::bound("", &[]);
    world.pass(&sds(1, &[0x82], "Read this"), &["1"]);
    assert_eq!(world.notified(), [(5, 1)]);
}

#[test]
fn a_receipt_that_could_be_for_two_messages_waits_until_the_centres_habit_is_known() {
    for (telling, credited) in [("id:255", [3, 1]), ("id:ff", [3, 2])] {
        let mut world = World::bound("", &[]);
        let sms = ["10", "16", "ff"]
            .iter()
            .zip(1..)
            .map(|(id, nth)| world.pass(&sds(nth, DELIVERY, "a"), &[id]).remove(0))
            .last()
            .unwrap();
        world.deliver(&sms.receipt("id:16 stat:DELIVRD"));
        world.deliver(&Sm { source: "04981230018".into(), ..sms.receipt("id:ff stat:DELIVRD") });
        assert_eq!(world.notified(), []);
        world.deliver(&sms.receipt(&format!("{telling} stat:DELIVRD")));
        let mut reported = Vec::from_iter(world.notified().into_iter().map(|(_, nth)| nth));
        reported.sort_by(|one, other| other.cmp(one));
        assert_eq!(reported, credited);
    }
}

#[test]
fn a_receipt_that_could_be_for_two_messages_is_not_credited_to_the_one_that_is_left() {
    let mut world = World::bound("", &[]);
    let sms = world.pass(&sds(1, DELIVERY, "a"), &["x"]).remove(0);
    world.idle(300);
    world.pass(&sds(2, DELIVERY, "b"), &["x"]);
    world.deliver(&sms.receipt("id:x stat:DELIVRD"));
    world.idle(500);
    world.deliver(&sms.receipt("id:y stat:DELIVRD"));
    assert_eq!(world.outcomes(), ["passed_on"; 2]);
}

#[test]
fn a_stray_receipt_is_not_read_in_a_base_that_the_centre_has_never_shown() {
    let mut world = World::bound("", &[]);
    let sms = world.pass(&sds(1, DELIVERY, "a"), &["16"]).remove(0);
    for stray in ["id:10", "id:22"] {
        world.deliver(&sms.receipt(&format!("{stray} stat:UNDELIV")));
    }
    assert_eq!(world.notified(), []);
    world.deliver(&sms.receipt("id:16 stat:DELIVRD"));
    assert_eq!(world.notified(), [(2, 1)]);
}

#[test]
fn a_receipt_may_overtake_its_response_and_have_its_id_and_state_in_tlvs() {
    let mut world = World::bound("", &[]);
    world.send(&sds(1, DELIVERY, "a"));
    let sms = world.submitted().remove(0);
    world.deliver(&Sm { tlvs: b"\0\x1E\0\x03x7\0\x04\x27\0\x01\x02".into(), ..sms.receipt("id:99") });
    world.respond(&sms, 0, "x7");
    assert_eq!(world.notified(), [(2, 1)]);
}

#[test]
fn no_position_crosses_and_what_cannot_be_shown_leaves_a_mark() {
    let mut world = World::bound(", unicode = false", &[("[texts]", "record_text = true")]);
    let payloads = [
        vec![3, 4],
        payload(1, "Halt Ж".as_bytes()),
        payload(5, b"\x44\x8D\x15\x0B\xA4\x11"),
        payload(8, b"\x02\x08"),
        payload(2, b"xyz"),
    ];
    let message = sds(1, b"\x7E\0\x04here", "").without_part(PAYLOAD).part(PAYLOAD, payloads.concat());
    let sms = world.pass(&message.part("application/vnd.3gpp.mcdata-location-info+xml", "<here/>"), &["1"]).remove(0);
    assert_eq!((&sms.data[..], sms.registered), (&b"Halt ?\n?"[..], 0));
    assert_eq!(
        (world.metric("text_characters_replaced_total"), &world.texts.records[0]["text"]),
        (2.0, &json!("Halt Ж\n\u{FFFD}"))
    );
}

#[test]
fn what_cannot_be_passed_on_is_refused_with_its_cause() {
    let mut world = World::bound("", &[("[texts]", "max_parts = 2")]);
    world.user(BOB, json!({"home": "mcptt", "numbers": ["81110002"], "permissions": {"may_call": false}}));
    let with = |media_type, body: &[u8]| sds(1, &[], "a").without_part(media_type).part(media_type, body);
    for (message, status, warning) in [
        (sds_with(&one_to_one(ANN, "sip:nobody@iwf.example.org"), 1, DELIVERY, "a"), 404, None),
        (sds_with(&one_to_one("sip:eve@mc.example.org", CAB_17), 1, &[], "a"), 404, Some(141)),
        (sds_with(&one_to_one(BOB, CAB_17), 1, &[], "a"), 403, Some(200)),
        (sds_with(&id("mcdata-calling-user-id", ANN), 1, &[], "a"), 403, Some(204)),
        (sds(1, &[], &"a".repeat(307)), 403, Some(218)),
        (sds(1, &[], "a").without_part(PAYLOAD), 403, Some(199)),
        (sds_with(&one_to_one(ANN, CAB_17).replace("Normal", "Encrypted"), 1, &[], "a"), 403, Some(140)),
        (with(PAYLOAD, &[0x43; 60]), 606, None),
        (with(PAYLOAD, b"\x03\x01\x7A\0\x01\x43"), 606, None),
        (with(SIGNALLING, &[0x41; 60]), 606, None),
        (with(PAYLOAD, &[vec![3, 1], payload(5, &[0; 6])].concat()), 488, None),
        (sds(1, &[0x22, 7], "for a program"), 488, None),
        (sds(1, &[0x84], "a"), 400, None),
    ] {
        world.send(&message);
        assert_eq!(world.expect(Mcptt, &format!("{status} MESSAGE")).warning(), warning);
        assert!(world.submitted().is_empty() && world.notified().is_empty());
    }
    assert_eq!(world.outcomes(), ["refused"; 13]);
}

#[test]
fn without_its_settings_nothing_changes() {
    let mut world = World::new();
    world.send(&sds(1, &[], "a"));
    world.expect(Mcptt, "403 MESSAGE");
    world.send(&request(Gsmr, "MESSAGE", "sip:81110001@a", "sip:81230017@a").part("text/plain", "a"));
    world.expect(Gsmr, "405 MESSAGE");
}
