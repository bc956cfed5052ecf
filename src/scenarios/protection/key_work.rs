//! What happens while I_MESSAGEs wait to be opened or made.

use super::server::*;
use crate::scenarios::prelude::*;

fn busy() -> (Server, World) {
    let server = Server::new();
    let mut world = server.world(&format!("{REQUIRED}, {NO_SPK}"), &[]);
    world.holds_key_work = true;
    (server, world)
}

fn from_ann(server: &Server, world: &World) -> Msg {
    invite_from(Mcptt).keyed(&server.pck([ANN, CAB_17], world.time_of_day()).1)
}

fn do_one_job(world: &mut World) {
    let job = world.switch.poll_key_job().unwrap();
    world.switch.handle_key_outcome(job.run());
    world.collect();
}

#[test]
fn other_messages_pass_and_those_of_the_same_call_keep_their_order() {
    let (server, mut world) = busy();
    let invite = from_ann(&server, &world);
    [&invite, &invite, &invite.companion("CANCEL")].into_iter().for_each(|message| world.send(message));
    world.send(&request(Mcptt, "OPTIONS", "sip:iwf.example.org", "sip:mc.example.org"));
    assert_eq!(Vec::from_iter(world.drain(Mcptt).iter().map(Msg::kind)), ["200 OPTIONS"]);
    assert_eq!(world.switch.waiting_key_jobs(), 1);
    do_one_job(&mut world);
    assert_eq!(Vec::from_iter(world.drain(Mcptt).iter().map(Msg::kind)), ["200 CANCEL", "487"]);
}

#[test]
fn an_emergency_goes_first_and_a_peer_that_floods_is_turned_away() {
    let (server, mut world) = busy();
    let genuine = server.pck([ANN, CAB_17], world.time_of_day()).1;
    for nth in 0..40 {
        let forged = [&genuine[..300], &format!("{nth:04}"), &genuine[304..]].concat();
        world.send(&invite_from(Mcptt).keyed(&forged));
    }
    assert_eq!((world.times(Mcptt, "503").len(), world.switch.waiting_key_jobs()), (8, 32));
    world.send(&from_ann(&server, &world).emergency());
    do_one_job(&mut world);
    assert_eq!(world.expect(Gsmr, "INVITE").header("Resource-Priority"), "q735.0");

    world.run(900);
    world.collect();
    assert_eq!((world.switch.waiting_key_jobs(), world.metric("queue_overflows_total{queue=\"keys\"}")), (0, 40.0));
}

#[test]
fn the_key_in_the_answer_to_an_emergency_call_goes_first_too() {
    let (server, mut world) = busy();
    world.alias(
        SIGNALLER,
        json!({"home": "mcptt", "number": "71234501", "holders": [ANN, BOB], "first_to_answer": true}),
    );
    world.send(&gsmr_invite("81230017", "71234501").emergency());
    let to_ann = world.new_calls(Mcptt).remove(0);
    for _ in 0..32 {
        world.send(&from_ann(&server, &world));
    }
    world.send(&to_ann.reply(200).audio(ALAW).keyed(&server.pck([ANN, CAB_17], world.time_of_day()).1));
    do_one_job(&mut world);
    world.pick(Gsmr, "200");
}

#[test]
fn a_caller_may_give_up_while_the_pck_is_being_made_and_one_that_takes_too_long_fails_the_call() {
    let (_server, mut world) = busy();
    let invite = invite_from(Gsmr);
    world.send(&invite);
    world.send(&invite.companion("CANCEL"));
    do_one_job(&mut world);
    world.expect_silence(Mcptt);

    world.drain(Gsmr);
    world.send(&invite_from(Gsmr));
    world.run(900);
    world.expect_silence(Mcptt);
    assert!(world.pick(Gsmr, "488").header("Reason").contains("too many keys are waiting"));
    assert_eq!(world.calls_with_ports(), 0);
}
