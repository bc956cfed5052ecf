//! Plants a position in every carrier, and looks for it in all that leaves the gateway.

use proptest::prelude::*;

use crate::media::Channel;
use crate::scenarios::prelude::*;

/// A position in each of its codings, made without the gateway's code.
struct Planted {
    degrees: String,
    codes: [u32; 2],
    tag: String,
}

impl Planted {
    /// Whole hundredths of a second north and east, which every coding holds exactly enough.
    fn new(latitude: u32, longitude: u32) -> Self {
        let [north, east] = [latitude, longitude].map(|hundredths| f64::from(hundredths) / 360_000.0);
        let sexagesimal = |angle: u32| u128::from((angle / 360_000) << 19 | (angle / 6000 % 60) << 13 | (angle % 6000));
        let bits = (sexagesimal(latitude) << 1 | 1) << 28 | sexagesimal(longitude) << 1;
        let codes = [north * f64::from(1 << 23) / 90.0, east * f64::from(1 << 24) / 360.0].map(|code| code as u32);
        Self { degrees: format!("{north:.6} {east:.6}"), codes, tag: format!("060E{:028X}", bits << 57) }
    }

    fn floor_field(&self) -> Vec<u8> {
        [&[6], &self.codes[0].to_be_bytes()[1..], &self.codes[1].to_be_bytes()[1..]].concat()
    }

    /// Bit n of `carriers` switches one on.
    fn plant(&self, mut message: Msg, carriers: u8) -> Msg {
        let (is_on, [latitude, longitude]) = (|bit: u8| carriers & 1 << bit != 0, self.codes);
        let uui = [
            format!("00C80101{}", self.tag),
            format!("0007{}", &self.tag[2..]),
            format!("00{}00", self.tag),
            format!("01{}", self.tag),
        ];
        if is_on(0) {
            message = message.uui(&uui[usize::from(carriers >> 6)]);
        }
        if is_on(1) && message.side == Mcptt {
            message = message.part(
                LOCATION,
                LOCATION_XML.replace("4486991", &latitude.to_string()).replace("538735", &longitude.to_string()),
            );
        }
        if is_on(2) {
            let pidf = format!("<presence><location-info><pos>{}</pos></location-info></presence>", self.degrees);
            message = message.with("Geolocation", &format!("<cid:{latitude}>")).part("application/pidf+xml", pidf);
        }
        if is_on(3) {
            message = message.with("P-Access-Network-Info", &format!("3GPP-GERAN;cgi-3gpp={latitude}"));
        }
        if is_on(4) {
            message = message
                .with("Reason", &format!("Q.850;cause=16;text=\"{}\"", self.degrees))
                .with("Warning", &format!("399 x \"{latitude}\""));
        }
        message
    }

    /// The latitude's leading digits, which survive any conversion.
    fn is_in(&self, text: &str) -> bool {
        let forms = [
            self.degrees[..7].to_owned(),
            (self.codes[0] / 10).to_string(),
            self.tag[4..10].to_owned(),
            hex::encode_upper(&self.floor_field()[..3]),
        ];
        let words = || text.split(|character: char| !character.is_ascii_alphanumeric() && character != '.');
        // Random tags and IDs are in lower case, or are too long to be a coordinate.
        text.contains(&forms[0])
            || words().any(|word| word.len() <= 8 && word.starts_with(&forms[1]))
            || forms[2..]
                .iter()
                .any(|form| words().any(|word| !word.contains(char::is_lowercase) && word.contains(form)))
    }
}

/// Runs a floor-controlled call with an upgrade and a change, and gives all that came out.
fn everything_that_leaves(planted: &Planted, from: Side, carriers: [u8; 6], shares: bool, ends_early: bool) -> String {
    let mut world = World::with(&[(SYSTEM, "floor_control = 'required'"), (NETWORK, "floor_request = 'dtmf'")]);
    world.user(ANN, json!({"home": "mcptt", "numbers": ["81110001"], "share_location": shares}));
    world.user(CAB_17, json!({"home": "gsmr", "numbers": ["81230017"], "share_location": shares}));
    let audio = |side| if side == Mcptt { with_floor("") } else { ALAW.into() };
    let mut seen = Vec::new();

    let invite = world.place(&planted.plant(invite_from(from).audio(&audio(from)), carriers[0]));
    world.send(&planted.plant(invite.reply(180), carriers[1]));
    seen.extend([invite.text(), world.expect(from, "180").text()]);
    if ends_early {
        world.send(&planted.plant(invite.reply(486), carriers[2]));
    } else {
        let mut call =
            world.complete(&invite, &planted.plant(invite.reply(200).audio(&audio(invite.side)), carriers[2]));
        seen.extend([call.answer.text(), serde_json::to_string(&world.view()).unwrap()]);
        for name in ["Request", "Taken", "Idle", "Ack"] {
            world.send_floor(name, &[(FLOOR_LOCATION, &planted.floor_field())]);
        }
        let upgrade = call.caller.request("INVITE").audio(&audio(from));
        let upgrade = if from == Mcptt { upgrade.part(INFO, info("")) } else { upgrade };
        world.send(&planted.plant(upgrade.emergency(), carriers[3]));
        world.send(&planted.plant(call.callee.request("UPDATE"), carriers[4]));
        let answer = world.expect(from, "200");
        world.send(&call.caller.ack(&answer));
        world.run(3000);
        world.send(&planted.plant(call.callee.request("BYE"), carriers[5]));
    }
    for side in Side::BOTH {
        seen.extend(world.drain(side).iter().map(Msg::text));
        seen.extend(
            [Channel::Floor, Channel::Rtcp]
                .iter()
                .flat_map(|channel| world.datagrams(side, *channel))
                .filter(|sent| sent.bytes[1] == 204)
                .map(|sent| hex::encode_upper(&sent.bytes[12..])),
        );
    }
    let records = format!(
        "{}\n{}",
        world.log().lines().map(|line| line.split_once("Z ").unwrap().1).collect::<String>(),
        world.exposition()
    );
    assert!(!planted.is_in(&records), "{records}");
    seen.join("\n")
}

proptest! {
    #![proptest_config(crate::testing::seeded(300))]

    #[test]
    fn a_position_without_consent_is_in_nothing_that_leaves(
        latitude in 4_000_000u32..30_000_000, longitude in 4_000_000u32..60_000_000, from_mcptt: bool, carriers: [u8; 6], ends_early: bool,
    ) {
        let (planted, from) = (Planted::new(latitude, longitude), if from_mcptt { Mcptt } else { Gsmr });
        let withheld = everything_that_leaves(&planted, from, carriers, false, ends_early);
        prop_assert!(!planted.is_in(&withheld), "{withheld}");
    }
}

/// Shows that the search above can find what it looks for.
#[test]
fn with_consent_the_same_search_finds_it() {
    let planted = Planted::new(17_330_470, 4_161_603);
    for (from, carriers) in [
        (Gsmr, [1, 0, 0, 0, 0, 0]),
        (Mcptt, [2, 0, 0, 0, 0, 0]),
        (Gsmr, [0, 4, 0, 0, 0, 0]),
        (Mcptt, [0, 0, 0, 2, 0, 0]),
        (Gsmr, [0, 0, 0, 0, 0xC1, 0]),
    ] {
        assert!(planted.is_in(&everything_that_leaves(&planted, from, carriers, true, false)), "{from} {carriers:?}");
    }
    assert!(planted.is_in(&hex::encode_upper(floor_packet("Taken", &[(FLOOR_LOCATION, &planted.floor_field())]))));
}
