//! The messages that the manual shows to vendors are those that the gateway sends.

use crate::scenarios::prelude::*;

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/reference/messages.md");
const FENCE: &str = "```sip\n";
const DISPATCHER: (&str, &str) = (NETWORK, "dispatcher_number = \"79999901\"");

fn sent(message: &Msg) -> String {
    let headers: String = message.headers.iter().map(|(name, value)| format!("{name}: {value}\n")).collect();
    format!("{}\n{headers}\n{}", message.start, message.body)
}

fn taken(message: &Msg) -> String {
    String::from_utf8(message.bytes()).unwrap()
}

/// In the order of the page.
fn messages() -> Vec<String> {
    let from_mcptt = mcptt_invite(ANN, DRIVER).extension(&uri_element("functional-alias-URI", SIGNALLER));
    let mut world = World::new();
    let mut to_gsmr = world.connect(&from_mcptt);
    let bye = world.hang_up(&to_gsmr.caller.request("BYE"));
    let from_gsmr = gsmr_invite("81230017", "81110001");
    let to_mcptt = World::new().connect(&from_gsmr);

    let (mut world, from_anchor) = (World::with_rec(&[DISPATCHER], json!({"members": [ANN]})), anchor_invite(REC));
    let to_member = world.place(&from_anchor);
    world.take_up(&to_member, 0);
    let mut anchor = world.confirm(Gsmr);
    world.leave(&anchor.request("BYE"));
    let all_clear = world.pick(Mcptt, "MESSAGE");

    let from_member = member_invite(ANN, OURS, 0).emergency();
    let to_anchor = World::with_rec(&[DISPATCHER], json!({})).place(&from_member);

    let mut world = World::new();
    world.group(THEIRS, json!({"home": "mcptt", "number": REC}));
    let publish = world.accept_affiliation();
    let to_host = world.place(&anchor_invite(REC));

    let mut world = World::with_areas(&[]);
    world.send(&anchor_invite(REC));
    let (mut anchor, alert) = (world.confirm(Gsmr), world.expect(Mcptt, "MESSAGE"));
    world.send(&alert.reply(200).naming(MADE));
    let to_made_group = world.expect(Mcptt, "INVITE");
    world.leave(&anchor.request("BYE"));
    let frmcs = [alert, to_made_group, world.pick(Mcptt, "MESSAGE")].each_ref().map(sent);

    let private = [taken(&from_mcptt), sent(&to_gsmr.invite), sent(&to_gsmr.answer), sent(&bye)];
    let back = [taken(&from_gsmr), sent(&to_mcptt.invite)];
    let emergency = [taken(&from_anchor), sent(&to_member), sent(&all_clear), taken(&from_member), sent(&to_anchor)];
    [&private[..], &back, &emergency, &[sent(&publish), sent(&to_host)], &frmcs].concat()
}

#[test]
fn the_manual_shows_what_is_sent() {
    // The scripted peers number their messages by thread.
    let (page, messages) = (std::fs::read_to_string(PAGE).unwrap(), std::thread::spawn(messages).join().unwrap());
    let sections: Vec<&str> = page.split(FENCE).collect();
    assert_eq!(sections.len(), 1 + messages.len());
    let renewed = |(section, message): (&&str, &String)| {
        format!("{FENCE}{}\n{}", message.replace('\r', "").trim_end(), &section[section.find("```").unwrap()..])
    };
    let current = sections[0].to_owned() + &sections[1..].iter().zip(&messages).map(renewed).collect::<String>();
    if std::env::var_os("RAILBRIDGE_RENEW_MESSAGES").is_some() {
        return std::fs::write(PAGE, current).unwrap();
    }
    let difference = page.lines().zip(current.lines()).find(|(shown, sent)| shown != sent);
    assert!(page == current, "{difference:?}; renew the page with RAILBRIDGE_RENEW_MESSAGES=1");
}
