//! An SMS becomes an SDS.

use super::peers::*;
use crate::scenarios::prelude::*;

#[test]
fn a_reply_goes_to_the_holder_of_the_alias_in_the_same_conversation() {
    let mut world = World::bound("", &[]);
    let params = one_to_one(ANN, DRIVER) + &id("functional-alias-URI", SIGNALLER);
    let order = world.pass(&sds_with(&params, 1, &[], "Stop"), &["1"]).remove(0);
    world.deliver(&Sm { registered: 4, ..Sm::new(&order.destination, &order.source, b"Stopped \0 12 \x1B\x65") });
    let asking = world.expect(Mcptt, "MESSAGE");
    assert_eq!((asking.uri(), asking.listed()), ("sip:private-ctrl@mc.example.org", vec![SIGNALLER]));
    assert_eq!(
        ["call-to-functional-alias-ind", "mcdata-calling-user-id"].map(|it| asking.xml(it)),
        [Some("true"), Some(DRIVER)]
    );
    let holder = format!("<mcdatainfo>{}</mcdatainfo>", id("mcdata-request-uri", ANN));
    world.send(&asking.reply(300).part("application/vnd.3gpp.mcdata-info", holder));
    world.run(0);
    let to_ann = world.expect(Mcptt, "MESSAGE");
    assert_eq!(
        (to_ann.listed(), to_ann.xml("called-functional-alias-URI"), to_ann.xml("call-to-functional-alias-ind")),
        (vec![ANN], Some(SIGNALLER), None)
    );
    assert_eq!(
        (world.text_of(&to_ann), &world.body(&to_ann, SIGNALLING)[6..14]),
        ("Stopped @ 12 €".into(), &[0xFF; 8][..])
    );
    assert_eq!(world.statuses(), [0_u32; 0]);
    world.send(&to_ann.reply(202));
    assert_eq!(world.statuses(), [0]);

    world.send(&world.notification(&to_ann, 2));
    world.expect(Mcptt, "200 MESSAGE");
    let acknowledgement = world.submitted().remove(0);
    assert_eq!((acknowledgement.esm_class, acknowledgement.destination), (8, order.destination));
    world.send(
        &world.notification(&to_ann, 2).without_part(SIGNALLING).part(SIGNALLING, [&[5, 2][..], &[9; 37]].concat()),
    );
    assert_eq!(world.expect(Mcptt, "403 MESSAGE").warning(), Some(216));
}

#[test]
fn a_text_arrives_as_it_was_written_whatever_the_order_and_the_form_of_its_parts() {
    let coded = |coding, sms| Sm { coding, ..sms };
    let whole = |data: &[u8]| Sm::new(CAB, ANNS_NUMBER, data);
    let by_sar =
        |number, data| Sm { tlvs: vec![2, 12, 0, 2, 0, 7, 2, 14, 0, 1, 2, 2, 15, 0, 1, number], ..whole(data) };
    for (setting, parts, text, replaced) in [
        (
            "",
            vec![Sm::part(3, 3, b"c"), Sm::part(3, 1, b"a\x1B"), Sm::part(3, 3, b"c"), Sm::part(3, 2, b"\x65")],
            "a€c",
            0.0,
        ),
        ("", vec![coded(8, Sm::part(2, 2, b"\xDE\x00")), coded(8, Sm::part(2, 1, b"\xD8\x3D"))], "😀", 0.0),
        ("", vec![by_sar(2, b"b"), by_sar(1, b"a")], "ab", 0.0),
        ("", vec![Sm { tlvs: b"\x04\x24\0\x02Hi".into(), ..whole(b"") }], "Hi", 0.0),
        ("", vec![Sm::part(2, 1, b"lost "), Sm::part(2, 1, b"new "), Sm::part(2, 2, b"text")], "new text", 0.0),
        ("", vec![Sm::part(2, 3, b"void")], "void", 0.0),
        ("", vec![coded(3, whole(b"Gr\xFCn"))], "Grün", 0.0),
        ("", vec![whole(b"Gr\xFCn")], "Gr\u{FFFD}n", 1.0),
        (", default_alphabet = 'latin1'", vec![whole(b"Gr\xFCn")], "Grün", 0.0),
        (", ia5_alphabet = 'gsm'", vec![coded(1, whole(b"Gr\x7En"))], "Grün", 0.0),
    ] {
        let mut world = World::bound(setting, &[]);
        parts.iter().for_each(|part| world.deliver(part));
        let sds = world.accept(Mcptt, "MESSAGE");
        assert_eq!(
            (sds.uri(), sds.xml("mcdata-request-uri"), sds.xml("mcdata-calling-user-id")),
            ("sip:part@mc.example.org", Some(ANN), Some(CAB_17))
        );
        assert_eq!((world.text_of(&sds), world.statuses()), (text.into(), vec![0; parts.len()]));
        assert_eq!(world.metric("text_characters_replaced_total"), replaced);
    }
}

#[test]
fn the_centre_is_told_why_an_sms_is_not_taken() {
    let mut world = World::bound("", &[]);
    for (sms, status) in [
        (Sm::new(CAB, "81119999", b"a"), 0x0B),
        (Sm::new("81239999", ANNS_NUMBER, b"a"), 0x0A),
        (Sm { coding: 4, ..Sm::new(CAB, ANNS_NUMBER, b"\x06\x0E") }, 0x65),
        (Sm { esm_class: 0x40, ..Sm::new(CAB, ANNS_NUMBER, b"\x06\x05\x04\x0B\x84\x23\xF0data") }, 0x65),
        (Sm { tlvs: b"\x02\x0B\0\x02\x1C\x6B".into(), ..Sm::new(CAB, ANNS_NUMBER, b"48.1372,11.5756") }, 0x65),
        (Sm::part(200, 1, b"a"), 0x65),
        (Sm { esm_class: 0x20, ..Sm::new(CAB, ANNS_NUMBER, b"en route") }, 0),
    ] {
        world.deliver(&sms);
        assert_eq!(world.statuses(), [status]);
        world.expect_silence(Mcptt);
    }
    world.deliver(&Sm::new(CAB, ANNS_NUMBER, b"a"));
    let sds = world.expect(Mcptt, "MESSAGE");
    world.send(&sds.reply(404));
    assert_eq!(world.statuses(), [0x0B]);
}

#[test]
fn mcdata_may_have_ids_and_psis_of_its_own() {
    let own = "mcdata = { participating_psi = 'sip:data@mc.example.org', user_ids = 'sip:{user}.mcdata@{domain}' }";
    let mut world = World::bound("", &[(SYSTEM, own)]);
    world.pass(&sds_with(&one_to_one("sip:ann.mcdata@mc.example.org", CAB_17), 1, &[], "a"), &["1"]);
    world.deliver(&Sm::new(CAB, ANNS_NUMBER, b"a"));
    let sds = world.expect(Mcptt, "MESSAGE");
    assert_eq!(
        (sds.uri(), sds.xml("mcdata-request-uri")),
        ("sip:data@mc.example.org", Some("sip:ann.mcdata@mc.example.org"))
    );
}
