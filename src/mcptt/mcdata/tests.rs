use super::*;
use crate::testing::{table, vector_file};

#[test]
#[ignore = "needs the reference folder"]
fn the_binary_vectors_are_read_and_written() {
    let rows = table("messaging/mcdata.tsv");
    let octets = |name: &str| hex::decode(&rows.iter().find(|row| row[0] == name).unwrap()[3]).unwrap();
    for row in &rows {
        let fault = if row[1] == "payload" {
            Payloads::read(&octets(&row[0]), "utf-8").err()
        } else {
            Signalling::read(&octets(&row[0])).err()
        };
        let expected = ["bad-", "protected-"].iter().position(|start| row[0].starts_with(start));
        assert_eq!(fault.map(|it| usize::from(it == Fault::Protected)), expected, "{}", row[0]);
    }
    for (name, text, has_location) in
        [("text", "Hello Bob", false), ("text-and-location", "Stop", true), ("coded-text", "Grün", false)]
    {
        let read = Payloads::read(&octets(name), "utf-8").unwrap();
        assert_eq!((read.text.unwrap().expose(), read.has_location), (text, has_location));
    }
    let at = |second: i64| Timestamp::from_second(1_790_337_600 + second).unwrap();
    let Ok(Signalling::Sds { ids, wishes, is_for_program: false, .. }) = Signalling::read(&octets("signalling")) else {
        panic!()
    };
    assert_eq!(
        (ids.message, ids.sds(at(0), wishes, None)),
        (0x6402178c_a86b_498e_92e8_0a0dd96b5911, octets("signalling"))
    );
    assert!(matches!(Signalling::read(&octets("signalling-reply")), Ok(Signalling::Sds { is_for_program: true, .. })));
    let Ok(Signalling::Notification(it)) = Signalling::read(&octets("notification-group")) else { panic!() };
    assert_eq!(it.ids.notification(at(1), it.disposition, it.notifier.as_ref()), octets("notification-group"));
    assert_eq!(binary::payload(&Text::from_ascii(b"Hello Bob"), "utf-8"), octets("text"));
}

#[test]
#[ignore = "needs the reference folder"]
fn the_bodies_of_the_vectors_are_read() {
    let psi: McpttId = "sip:psi@mcx.test".parse().unwrap();
    let psis = Psis { participating: psi.clone(), controlling: psi.clone(), group: psi.clone(), alias: psi };
    let service = Service { psis: [psis.clone(), psis], id_forms: Vec::new(), charset: "utf-8".into() };
    let headers = Headers::default().with("Content-Type", "multipart/mixed; boundary=mcdata-7f3a91c2");
    for (name, addressee, has_group, is_for_controlling, is_sds) in [
        ("one-to-one", Some("bob.mcdata"), false, true, true),
        ("group", None, true, true, true),
        ("terminating", Some("bob.mcdata"), false, false, true),
        ("notification", Some("alice.mcdata"), true, true, false),
    ] {
        let (envelope, request) = service
            .read(&Content::read(&headers, &vector_file(&format!("messaging/sds-{name}.body"))).unwrap())
            .unwrap();
        let read =
            (envelope.addressee.id.as_ref().map(McpttId::user), envelope.group.is_some(), envelope.is_for_controlling);
        assert_eq!(
            (read, matches!(request, Request::Sds { .. })),
            ((addressee, has_group, is_for_controlling), is_sds)
        );
    }
}
