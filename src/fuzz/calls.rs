//! The call core and its media, against peers who do anything in any order.

use std::time::Duration;

use crate::media::Channel;
use crate::scenarios::prelude::*;

const STATUSES: [u16; 16] = [200, 200, 200, 100, 180, 181, 183, 300, 403, 404, 408, 422, 481, 488, 491, 503];
const METHODS: [&str; 8] = ["BYE", "INVITE", "INVITE", "UPDATE", "INFO", "PRACK", "OPTIONS", "ACK"];
const FLOOR_MESSAGES: [&str; 8] = ["Request", "Release", "Granted", "Taken", "Idle", "Deny", "Revoke", "Ack"];
const PAUSES: [u64; 8] = [1, 20, 100, 600, 1100, 4100, 33_000, 50_000];
const MAX_STEPS: usize = 60;

fn audio(side: Side, choice: u8) -> String {
    match choice % 8 {
        0 => format!("{}\na=sendonly", usual_audio(side)),
        1 => usual_audio(side.other()).into(),
        2..=4 if side == Mcptt => {
            with_floor(["mc_queueing", "mc_implicit_request", "mc_granted"][usize::from(choice % 8 - 2)])
        }
        _ => usual_audio(side).into(),
    }
}

fn invitation(choice: u8) -> Msg {
    match choice % 10 {
        0 => invite_from(Mcptt),
        1 => invite_from(Gsmr).with("Supported", "100rel"),
        2 => mcptt_invite(ANN, DRIVER).audio(&with_floor("mc_queueing;mc_implicit_request")),
        3 => gsmr_invite("81230018", "71234501"),
        4 => anchor_invite(OUR_ADDRESS),
        5 => anchor_invite(THEIR_ADDRESS),
        6 => member_invite(ANN, OURS, 0),
        7 => host_invite(STAND_IN, THEIRS),
        8 => gsmr_invite("81230017", OUR_ADDRESS),
        _ => invite_from(Gsmr).without_part(SDP),
    }
}

/// What the peers remember.
#[derive(Default)]
struct Peers {
    invitations: Vec<Msg>,
    requests: Vec<Msg>,
    answers: Vec<Msg>,
    dialogs: Vec<Dialog>,
}

/// Counted from the newest.
fn pick<T>(items: &mut [T], choice: u8) -> Option<&mut T> {
    let place = usize::from(choice) % items.len().max(1);
    items.iter_mut().rev().nth(place)
}

impl Peers {
    fn listen(&mut self, world: &mut World) {
        for message in Side::BOTH.map(|side| world.drain(side)).concat() {
            if !message.start.starts_with("SIP/") {
                self.dialogs.extend((message.kind() == "INVITE").then(|| Dialog::of_callee(&message)));
                self.requests.extend((message.kind() != "ACK").then_some(message));
            } else if message.kind() == "200" {
                self.dialogs.push(Dialog::of_caller(&message));
                self.answers.push(message);
            }
        }
    }

    fn message(&mut self, action: u8, which: u8, how: u8) -> Option<Msg> {
        let message = match action {
            0 | 1 => invitation(which),
            2..=5 => {
                let request = pick(&mut self.requests, which)?;
                let reply = request.reply(STATUSES[usize::from(how % 16)]);
                if request.kind() == "INVITE" { reply.audio(&audio(request.side, how >> 4)) } else { reply }
            }
            6 => pick(&mut self.answers, which).map(|answer| Dialog::of_caller(answer).ack(answer))?,
            7 => pick(&mut self.invitations, which)?.companion("CANCEL"),
            _ => {
                let request = pick(&mut self.dialogs, which)?.request(METHODS[usize::from(how % 8)]);
                let audio = audio(request.side, how >> 3);
                if request.kind() == "INVITE" { request.audio(&audio) } else { request }
            }
        };
        let message = match (which >> 6, message.side) {
            (1, Gsmr) => message.set("Resource-Priority", "q735.0"),
            (1, Mcptt) if message.text().contains("<anyExt>") => message.emergency(),
            (2, _) => message.uui(&format!("00{POSITION}")).reliably(u32::from(how % 3)),
            _ => message,
        };
        self.invitations.extend((action <= 1).then(|| message.clone()));
        Some(message)
    }
}

/// Four octets are a step. When all is released, nothing may be left, and no call has two records.
pub fn script(bytes: &[u8]) {
    let settings = [("[calls]", "max_calls = 3"), (NETWORK, "session_expires_seconds = 90")];
    let (mut world, mut peers) = (World::with_groups(&settings, json!({})), Peers::default());
    for &[action, which, how, damage] in bytes.as_chunks().0.iter().take(MAX_STEPS) {
        match action % 16 {
            10 => world.run(PAUSES[usize::from(which % 8)]),
            11 => world.floor_from(
                u16::from(how % 3),
                FLOOR_MESSAGES[usize::from(which % 8)],
                &[(PRIORITY, &[damage, 0])],
            ),
            12 => world.send_floor(FLOOR_MESSAGES[usize::from(which % 8)], &[(SEQUENCE, &[0, how])]),
            13 => world.press(["***", "###", "#**"][usize::from(which % 3)], world.ms() as usize),
            14 => world.restart(PAUSES[usize::from(which % 8)]),
            15 if which % 2 == 0 => world.regroup("sip:both@iwf.example.org", json!({"groups": [OURS, THEIRS]})),
            15 => world.regroup("sip:both@iwf.example.org", json!(null)),
            action => {
                let Some(message) = peers.message(action, which, how) else { continue };
                let mut bytes = message.bytes();
                let place = usize::from(damage) * bytes.len() / 256;
                bytes[place] = if which >> 6 == 3 { how } else { bytes[place] };
                world.send_bytes(&message, &bytes);
            }
        }
        peers.listen(&mut world);
    }
    wind_up(world);
}

fn wind_up(mut world: World) {
    world.switch.stop();
    world.group(THEIRS, json!(null));
    world.run(100_000);
    world.assert_all_released();
    let ids: std::collections::HashSet<_> = world.records.iter().map(|(record, _)| record["id"].as_str()).collect();
    assert_eq!(ids.len(), world.records.len(), "a call has two records");
}

pub fn script_seeds() -> Vec<Vec<u8>> {
    let call = |kind: u8| {
        [
            [0, kind, 0, 0],
            [2, 0, 0x20, 0],
            [2, 1, 0x20, 0],
            [6, 0, 0, 0],
            [10, 2, 0, 0],
            [11, 0, 0, 5],
            [14, 3, 0, 0],
            [8, 0, 0, 0],
        ]
    };
    (0..10).map(|kind| call(kind).concat()).collect()
}

/// Datagrams for the media ports of a call, each after two octets that say where to and how long.
pub fn media(mut bytes: &[u8]) {
    let Some(mode) = bytes.split_off_first() else { return };
    let mut world = World::new();
    let offer = [AMR.into(), with_floor("mc_queueing"), ALAW.into(), format!("{AMR}\na=fmtp:96 octet-align=1")];
    world.connect(&invite_from(Mcptt).audio(&offer[usize::from(mode % 4)]));
    for _ in 0..MAX_STEPS {
        let Some(&[target, length]) = bytes.split_off(..2) else { break };
        let (side, datagram) =
            (Side::BOTH[usize::from(target & 1)], bytes.split_off(..usize::from(length)).unwrap_or(bytes));
        let mut source = media_address(side);
        match target >> 1 & 3 {
            0 => world.send_media(side, Channel::Floor, floor_address(), datagram),
            1 => {
                source.set_port(source.port() + 1);
                world.send_media(side, Channel::Rtcp, source, datagram)
            }
            _ => world.send_rtp(side, datagram),
        }
        world.run(u64::from(target >> 3) * 2);
    }
    wind_up(world);
}

pub fn media_seeds() -> Vec<Vec<u8>> {
    let rtp = |payload_type: u8, nth: u8, payload: &[u8]| {
        [&[0x80, payload_type, 0, nth, 0, 0, nth, 0, 0, 0, 0, 9], payload].concat()
    };
    let datagrams = [
        (0x54, rtp(96, 1, &[&[0xF1, 0x40][..], &[0x55; 31]].concat())),
        (0x55, rtp(8, 1, &[0x2A; 160])),
        (0x55, rtp(101, 2, &[11, 0x8A, 0, 160])),
        (0x53, [&[0x80, 200, 0, 6][..], &[9; 24]].concat()),
        (0x50, floor_packet("Granted", &[])),
    ];
    let framed = datagrams.map(|(target, datagram)| [vec![target, datagram.len() as u8], datagram].concat()).concat();
    (0..4).map(|mode| [&[mode], framed.as_slice()].concat()).collect()
}

/// Checkpoints are our own, so nonsense in one may cost its call. It must cost no more than that.
pub fn checkpoint(bytes: &[u8]) {
    let mut world = World::with_groups(&[], json!({}));
    world.tolerate_faults();
    world.switch.restore(bytes, Duration::ZERO);
    world.run(1000);
    Side::BOTH.into_iter().for_each(|side| drop(world.drain(side)));
    world.place(&invite_from(Gsmr));
}

pub fn checkpoint_seeds() -> Vec<Vec<u8>> {
    include_str!("../scenarios/operation/checkpoints.jsonl").lines().map(Vec::from).collect()
}
