//! More calls than the gateway can take. How many it completes meanwhile is a benchmark's matter.

use std::net::UdpSocket;

use crate::support::conversation::Conversation;
use crate::support::load::{Attempt, Load};
use crate::support::*;

#[test]
fn a_flood_of_routine_calls_is_shed_and_spares_emergencies_and_running_speech() {
    let mut site = Site::new();
    let gateway = site.set("log.level", "info").set("media.ports", [10_000, 29_999]).start_with_directory();
    let conversation = Conversation::private(&site);
    let (routine, emergency) = (Attempt::at_priority("routine", 4), Attempt::at_priority("emergency", 0));
    let mut load = Load::new([&conversation.server, &conversation.core]);
    let mut emergencies = 0;
    // Whatever the machine, it grows until calls wait too long.
    for window in (1..).map(|round| 10 * round) {
        (load.open_calls()..window).for_each(|_| load.place(&routine));
        load.step();
        if load.count("routine", "shed") > 200 * emergencies {
            load.place(&emergency);
            emergencies += 1;
        }
        if emergencies == 20 {
            break;
        }
    }
    load.finish();
    assert_eq!(load.count("emergency", "completed"), 20, "{:?}", load.take_tally());
    assert!(load.count("routine", "completed") > 0 && gateway.metric("calls_shed_total{priority=\"4\"}") > 0.0);

    load.place(&Attempt::at_priority("afterwards", 4));
    load.finish();
    assert_eq!(load.count("afterwards", "completed"), 1);
    conversation.assert_unbroken();
}

#[test]
fn a_strangers_flood_at_a_media_port_is_read_and_thrown_away() {
    let site = Site::new();
    let gateway = site.start_with_directory();
    let conversation = Conversation::private(&site);
    let (stranger, port) = (UdpSocket::bind((site.host(99), 0)).unwrap(), conversation.server.rtp.peer_addr().unwrap());
    let discarded = r#"media_packets_discarded_total{side="mcptt",reason="wrong_source"}"#;
    for burst in 1..=3 {
        (0..150).for_each(|_| _ = stranger.send_to(b"noise", port).unwrap());
        gateway.await_metric(discarded, 150 * burst);
    }
    conversation.assert_unbroken();
}
