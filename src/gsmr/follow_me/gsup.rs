//! Osmocom's GSUP in IPA frames, as far as an external USSD entity needs them.

pub const HEADER_OCTETS: usize = 3;

const CONTROL_STREAM: u8 = 0xFE;
const PING: u8 = 0x00;
const PONG: u8 = 0x01;
const IDENTITY_REQUEST: u8 = 0x04;
const IDENTITY_RESPONSE: u8 = 0x05;
const SERIAL_NUMBER: u8 = 0x00;
const UNIT_NAME: u8 = 0x01;
const UNIT_ID: u8 = 0x08;

const OSMOCOM_STREAM: u8 = 0xEE;
const GSUP: u8 = 0x05;
const SS_REQUEST: u8 = 0x20;
const SS_RESULT: u8 = 0x22;
const IMSI: u8 = 0x01;
const SESSION_ID: u8 = 0x30;
const SESSION_STATE: u8 = 0x31;
const SS_INFO: u8 = 0x35;
const BEGIN: u8 = 1;
const END: u8 = 3;

#[derive(Debug, PartialEq)]
pub enum Message {
    Ping,
    /// The HLR asks who we are.
    Greeting,
    Request(Session, Vec<u8>),
    /// A pong, or anything else that takes no answer.
    Other,
}

/// One USSD exchange of one subscriber.
#[derive(Debug, PartialEq)]
pub struct Session {
    imsi: Vec<u8>,
    id: Vec<u8>,
}

/// The number of octets that follow a frame's header.
pub fn payload_length([high, low, _]: [u8; HEADER_OCTETS]) -> usize {
    u16::from_be_bytes([high, low]).into()
}

pub fn read([.., stream]: [u8; HEADER_OCTETS], payload: &[u8]) -> Message {
    match (stream, payload) {
        (CONTROL_STREAM, [PING, ..]) => Message::Ping,
        (CONTROL_STREAM, [IDENTITY_REQUEST, ..]) => Message::Greeting,
        (OSMOCOM_STREAM, [GSUP, SS_REQUEST, items @ ..]) => read_request(items).unwrap_or(Message::Other),
        _ => Message::Other,
    }
}

fn read_request(items: &[u8]) -> Option<Message> {
    let item = |wanted: u8| {
        let mut rest = items;
        while let [tag, length, after @ ..] = rest {
            let (value, after) = after.split_at_checked(usize::from(*length))?;
            if *tag == wanted {
                return Some(value.to_vec());
            }
            rest = after;
        }
        None
    };
    let session = Session { imsi: item(IMSI)?, id: item(SESSION_ID)? };
    (item(SESSION_STATE)? == [BEGIN]).then_some(Message::Request(session, item(SS_INFO)?))
}

fn frame(stream: u8, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u16).to_be_bytes()[..], &[stream], payload].concat()
}

pub fn ping() -> Vec<u8> {
    frame(CONTROL_STREAM, &[PING])
}

pub fn pong() -> Vec<u8> {
    frame(CONTROL_STREAM, &[PONG])
}

/// `name` is that of the HLR's `euse` line.
pub fn identity(name: &str) -> Vec<u8> {
    let item =
        |tag: u8, text: &str| [&(text.len() as u16 + 2).to_be_bytes()[..], &[tag], text.as_bytes(), &[0]].concat();
    let name = format!("EUSE-{name}");
    let items = [vec![IDENTITY_RESPONSE], item(UNIT_ID, "0/0/0"), item(SERIAL_NUMBER, &name), item(UNIT_NAME, &name)];
    frame(CONTROL_STREAM, &items.concat())
}

impl Session {
    pub fn imsi(&self) -> Option<String> {
        crate::gsmr::uui::read_bcd(&self.imsi)
    }

    /// Ends the session with `component`.
    pub fn answer(&self, component: &[u8]) -> Vec<u8> {
        let item = |tag: u8, value: &[u8]| [&[tag, value.len() as u8], value].concat();
        let items =
            [item(IMSI, &self.imsi), item(SESSION_ID, &self.id), item(SESSION_STATE, &[END]), item(SS_INFO, component)];
        frame(OSMOCOM_STREAM, &[vec![GSUP, SS_RESULT], items.concat()].concat())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const REQUEST: &str = "0520010800010100000000F13004000000013101013503A10100";

    #[test]
    fn a_request_is_answered_with_the_frame_that_osmo_hlr_takes() {
        let Message::Request(session, component) = read([0, 0, OSMOCOM_STREAM], &hex::decode(REQUEST).unwrap()) else {
            panic!("no request");
        };
        assert_eq!((session.imsi().unwrap().as_str(), component.len()), ("001010000000001", 3));
        assert_eq!(
            hex::encode_upper(session.answer(&hex::decode("A211020101300C02013B300704010F0402B018").unwrap())),
            "002AEE0522010800010100000000F13004000000013101033513A211020101300C02013B300704010F0402B018"
        );
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(2000))]
        #[test]
        fn the_answer_to_a_damaged_request_is_a_whole_frame(bytes in crate::testing::damaged(&hex::decode(REQUEST).unwrap())) {
            if let Message::Request(session, _) = read([0, 0, OSMOCOM_STREAM], &bytes) {
                let answer = session.answer(&[]);
                prop_assert_eq!(payload_length([answer[0], answer[1], 0]), answer.len() - HEADER_OCTETS);
            }
        }
    }
}
