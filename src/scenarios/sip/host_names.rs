//! A session description may give a host name for its address (RFC 8866 §5.7).

use crate::media::Channel;
use crate::scenarios::harness::audio::Rtp;
use crate::scenarios::prelude::*;

const NAME: &str = "mgw.nss.example.org";

fn named(message: Msg) -> Msg {
    message.replace("c=IN IP4 198.51.100.10", &format!("c=IN IP4 {NAME}"))
}

#[track_caller]
fn look_up(world: &mut World, addresses: &[&str]) {
    assert_eq!((world.switch.poll_lookup().as_deref(), world.switch.poll_lookup()), (Some(NAME), None));
    world.switch.handle_lookup(NAME, addresses.iter().map(|address| address.parse().unwrap()).collect());
    world.collect();
}

#[test]
fn a_name_in_an_offer_or_an_answer_is_looked_up_once_and_other_calls_do_not_wait() {
    let mut world = World::new();
    let onward = world.place(&invite_from(Mcptt).audio("8"));
    world.send(&named(onward.answer()));
    world.expect_silence(Mcptt);
    world.place(&invite_from(Gsmr));
    look_up(&mut world, &["2001:db8::1", "198.51.100.77"]);
    world.expect(Mcptt, "200");
    world.send_rtp(Mcptt, &Rtp::nth(8, 0, 160, vec![1; 160]).bytes());
    assert_eq!(world.datagrams(Gsmr, Channel::Rtp)[0].to.to_string(), "198.51.100.77:40000");

    world.place(&named(invite_from(Gsmr)));
    assert_eq!(world.switch.poll_lookup(), None);
}

#[test]
fn a_cancel_does_not_overtake_its_invite() {
    let (mut world, invite) = (World::new(), named(invite_from(Gsmr)));
    world.send(&invite);
    world.send(&invite.companion("CANCEL"));
    look_up(&mut world, &["198.51.100.77"]);
    assert_eq!(world.drain(Gsmr).iter().map(Msg::kind).collect::<Vec<_>>(), ["200 CANCEL", "487"]);
}

#[test]
fn a_name_without_an_address_in_time_is_refused_with_that_reason() {
    for has_answer in [true, false] {
        let mut world = World::new();
        world.send(&named(invite_from(Gsmr)));
        if has_answer {
            look_up(&mut world, &[])
        } else {
            world.run(2000)
        }
        assert!(world.expect(Gsmr, "488").header("Reason").contains("a host name that has one"));
    }
}

#[test]
fn the_last_address_serves_while_the_name_server_is_down() {
    let mut world = World::new();
    world.send(&named(invite_from(Gsmr)));
    look_up(&mut world, &["198.51.100.77"]);
    let first = world.expect(Mcptt, "INVITE");
    world.complete(&first, &first.answer());
    for _ in 0..2 {
        world.run(60_000);
        world.connect(&named(invite_from(Gsmr)));
        look_up(&mut world, &[]);
    }
}

#[test]
fn a_stranger_can_have_nothing_looked_up() {
    let mut world = World::new();
    world.refused(&named(invite_from(Gsmr)).sent_by("203.0.113.5:5060"), 403);
    assert_eq!(world.switch.poll_lookup(), None);
}
