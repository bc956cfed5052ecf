//! A network that takes texts as SIP MESSAGE.

use super::peers::*;
use crate::scenarios::prelude::*;

fn from_cab(media_type: &str, body: impl Into<Vec<u8>>) -> Msg {
    request(Gsmr, "MESSAGE", "sip:81110001@iwf.example.org;user=gsmr", "sip:81230017@nss.example.org")
        .part(media_type, body)
}

#[test]
fn reports_cross_both_ways_with_cpim() {
    let mut world = World::with(&[(NETWORK, "texts = 'cpim'")]);
    world.send(&sds(1, &[0x83], "Grün\r\n\r\nimdn.Message-ID: x"));
    world.run(0);
    let text = world.accept(Gsmr, "MESSAGE");
    world.expect(Mcptt, "200 MESSAGE");
    assert!(
        text.body.contains("positive-delivery, negative-delivery, display\r\n\r\n") && text.header("Expires") == "600"
    );
    for (status, kind) in
        [("<delivery-notification><status><delivered/></status></delivery-notification>", 2), ("<displayed/>", 3)]
    {
        world.send(&from_cab(
            "message/imdn+xml",
            format!("<imdn><message-id>{}</message-id>{status}</imdn>", "01".repeat(16)),
        ));
        world.expect(Gsmr, "200 MESSAGE");
        assert_eq!(world.notified(), [(kind, 1)]);
    }

    let cpim = "NS: i <urn:ietf:params:imdn>\r\ni.Message-ID: a&b\r\ni.Disposition-Notification: positive-delivery\r\n\r\n\
                Content-Type: text/plain; charset=utf-8\r\nContent-Length: 5\r\n\r\nGrün\r\n";
    for _ in 0..2 {
        world.send(&from_cab("message/cpim", cpim));
    }
    world.run(0);
    let sds = world.accept(Mcptt, "MESSAGE");
    assert_eq!((world.text_of(&sds), world.times(Gsmr, "200 MESSAGE").len()), ("Grün".into(), 2));
    world.send(&world.notification(&sds, 4));
    world.run(0);
    assert!(world.expect(Gsmr, "MESSAGE").body.contains("<message-id>a&amp;b</message-id>"));
}

#[test]
fn a_report_is_credited_to_its_own_recipient_where_several_have_one_message_id() {
    let mut world = World::with(&[(NETWORK, "texts = 'cpim'")]);
    for cab in [CAB_17, CAB_18] {
        world.send(&sds_with(&one_to_one(ANN, cab), 1, DELIVERY, "Stop"));
        world.run(0);
        world.accept(Gsmr, "MESSAGE");
    }
    world.send(&from_cab(
        "message/imdn+xml",
        format!("<imdn><message-id>{}</message-id><delivered/></imdn>", "01".repeat(16)),
    ));
    assert_eq!(world.outcomes(), ["delivered", "passed_on"]);
}

#[test]
fn plain_text_has_no_reports_and_the_sender_is_told_so() {
    let mut world = World::with(&[(NETWORK, "texts = 'plain'")]);
    world.send(&sds(1, DELIVERY, "Stop"));
    world.run(0);
    let text = world.accept(Gsmr, "MESSAGE");
    assert_eq!(
        (text.uri(), &*text.body, world.notified()),
        ("sip:04981230017@nss.example.org;user=gsmr", "Stop", vec![(5, 1)])
    );

    let located =
        from_cab("text/plain", "Here").with("Geolocation", "<cid:a>").part(PIDF, "<pos>48.1 11.5</pos>").uui(POSITION);
    world.send(&located.with("Privacy", "id"));
    world.run(0);
    let sds = world.accept(Mcptt, "MESSAGE");
    assert!(["48.1", POSITION, "cab17"].iter().all(|it| !sds.text().contains(it)));
    world.expect(Gsmr, "200 MESSAGE");
    world.send(&from_cab("application/vnd.3gpp.sms", "\x01"));
    assert!(world.expect(Gsmr, "415 MESSAGE").header("Accept").contains("message/cpim"));
}

#[test]
fn a_text_is_passed_on_whole_and_in_its_own_character_set_or_not_at_all() {
    let beside = |message: Msg| message.part(PIDF, "<pos/>");
    for (message, expected) in [
        (beside(from_cab("text/plain;charset=iso-8859-1", &b"Gr\xFCn"[..])), Ok("Grün")),
        (from_cab("message/cpim", "From: <sip:a@b>\r\n\r\n\r\nDo not\r\n\r\nproceed"), Ok("Do not\r\n\r\nproceed")),
        (from_cab("message/cpim", "From: <sip:a@b>\r\n\r\nDo not\r\n\r\nproceed"), Err("400 MESSAGE")),
        (beside(from_cab("text/plain\r\nContent-Transfer-Encoding: base64", "U3RvcA==")), Err("415 MESSAGE")),
        (from_cab("text/plain", "Proceed").part("text/plain", "when told"), Err("415 MESSAGE")),
    ] {
        let mut world = World::with(&[(NETWORK, "texts = 'cpim'")]);
        world.send(&message);
        world.run(0);
        match expected {
            Ok(text) => {
                let sds = world.expect(Mcptt, "MESSAGE");
                assert_eq!(world.text_of(&sds), text);
            }
            Err(refusal) => drop(world.expect(Gsmr, refusal)),
        }
    }
}

#[test]
fn only_a_report_that_says_failed_means_undelivered() {
    for (status, kind) in [("failed", 1), ("error", 5), ("forbidden", 5)] {
        let mut world = World::with(&[(NETWORK, "texts = 'cpim'")]);
        world.send(&sds(1, DELIVERY, "Stop"));
        world.run(0);
        world.accept(Gsmr, "MESSAGE");
        world.expect(Mcptt, "200 MESSAGE");
        let report = format!("<delivery-notification><status><{status}/></status></delivery-notification>");
        world.send(&from_cab(
            "message/imdn+xml",
            format!("<imdn><message-id>{}</message-id>{report}</imdn>", "01".repeat(16)),
        ));
        assert_eq!(world.notified(), [(kind, 1)], "{status}");
    }
}

#[test]
fn imdn_may_be_the_default_namespace() {
    let mut world = World::with(&[(NETWORK, "texts = 'cpim'")]);
    let cpim = "NS: <urn:ietf:params:imdn>\r\nMessage-ID: a\r\nDisposition-Notification: positive-delivery\r\n\r\n\
                Content-Type: text/plain\r\n\r\nHere";
    world.send(&from_cab("message/cpim", cpim));
    world.run(0);
    let sds = world.accept(Mcptt, "MESSAGE");
    world.expect(Gsmr, "200 MESSAGE");
    world.send(&world.notification(&sds, 2));
    world.run(0);
    assert!(world.expect(Gsmr, "MESSAGE").body.contains("<delivered/>"));
}
