//! The messages of RFC 4475, and seeded damage to whole calls.

use proptest::prelude::*;

use crate::scenarios::prelude::*;

/// What each message gets from a gateway whose GSM-R core sent it; 0 is silence. A valid INVITE
/// gets as far as routing, and a valid REGISTER or MESSAGE as far as its method.
const OUTCOMES: &[(u16, &[&str])] = &[
    // Valid (3.1.1, 3.2, 3.3, 3.4), or invalid in a way that the RFC lets us overlook.
    (200, &["lwsdisp", "semiuri", "transports", "badbranch", "zeromf", "trws", "badaspec"]),
    (404, &["esc01", "longreq", "inv2543", "lwsstart", "escruri", "baddate"]),
    (405, &["escnull", "dblreq", "mpart01", "unksm2", "regaut01", "cparam01", "cparam02", "regescrt", "regbadct"]),
    (481, &["wsinv"]),
    (501, &["intmeth", "esc02", "mismatch02"]),
    // Refused as the RFC says.
    (
        400,
        &[
            "badinv01",
            "clerr",
            "ncl",
            "scalar02",
            "quotbal",
            "ltgtruri",
            "lwsruri",
            "baddn",
            "mismatch01",
            "insuf",
            "multi01",
            "mcl01",
        ],
    ),
    (406, &["sdp01"]),
    (415, &["invut"]),
    (416, &["unkscm", "novelsc"]),
    (420, &["bext01"]),
    (505, &["badvers"]),
    (0, &["unreason", "noreason", "scalarlg", "bigcode", "bcast"]),
];

#[test]
#[ignore = "needs the reference material in RAILBRIDGE_REFERENCE"]
fn each_message_of_rfc_4475_is_handled_as_allowed_and_calls_go_on() {
    let folder = crate::testing::reference("rfc4475");
    let mut world = World::new();
    let mut call = world.connect(&invite_from(Gsmr));
    for (status, name) in OUTCOMES.iter().flat_map(|(status, names)| names.iter().map(move |name| (*status, name))) {
        world.send_bytes(&invite_from(Gsmr), &std::fs::read(folder.join(format!("{name}.dat"))).unwrap());
        let statuses: Vec<u16> =
            world.drain(Gsmr).iter().map(|response| response.start[8..11].parse().unwrap()).collect();
        assert_eq!(statuses, Vec::from_iter((status != 0).then_some(status)), "{name}");
    }
    let files = std::fs::read_dir(folder)
        .unwrap()
        .filter(|file| file.as_ref().unwrap().path().extension().is_some_and(|end| end == "dat"));
    assert_eq!(files.count(), OUTCOMES.iter().map(|(_, names)| names.len()).sum::<usize>());
    world.hang_up(&call.caller.request("BYE"));
    world.connect(&invite_from(Gsmr));
}

proptest! {
    #![proptest_config(crate::testing::seeded(600))]

    /// One message of a call is damaged; the peers then fall silent.
    #[test]
    fn a_damaged_message_leaks_no_call(from_mcptt: bool, victim in 0usize..5, edits in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4)) {
        let (mut world, from) = (World::new(), if from_mcptt { Mcptt } else { Gsmr });
        let mut count = 0;
        let mut send = |world: &mut World, message: Msg| {
            let mut bytes = message.bytes();
            for (at, octet) in edits.iter().filter(|_| count == victim) {
                *at.get_mut(&mut bytes) = *octet;
            }
            count += 1;
            world.send_bytes(&message, &bytes);
        };
        let mut script = || {
            let find = |world: &mut World, side, kind| world.drain(side).into_iter().find(|message| message.kind() == kind);
            send(&mut world, invite_from(from).uui("0005064029214305F1").with("Session-Expires", "120"));
            let invite = find(&mut world, from.other(), "INVITE")?;
            send(&mut world, invite.reply(183).reliably(1).audio(usual_audio(invite.side)));
            send(&mut world, invite.answer());
            let answer = find(&mut world, from, "200")?;
            let mut caller = Dialog::of_caller(&answer);
            send(&mut world, caller.ack(&answer));
            send(&mut world, caller.request("INVITE").audio("8\na=sendonly"));
            Some(())
        };
        script();
        world.run(1_000_000);
        world.assert_all_released();
    }
}
