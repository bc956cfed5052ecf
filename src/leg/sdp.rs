//! Session descriptions (RFC 8866), reduced to what a speech gateway needs.

use std::fmt::Write;
use std::net::{IpAddr, SocketAddr};

use sdp_types::{Attribute, Media, Session};
use serde::{Deserialize, Serialize};

use super::floor_line::FloorParams;
use crate::media::{AmrParams, Codec, Encoding, Format, ModeSet};
use crate::sip::syntax;

const MAX_MEDIA_LINES: usize = 16;
const EVENTS: &str = "telephone-event";

/// From the point of view of the description's author.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Direction {
    pub send: bool,
    pub receive: bool,
}

impl Direction {
    pub const BOTH: Self = Self { send: true, receive: true };
    const ALL: [Self; 4] = [
        Self::BOTH,
        Self { send: true, receive: false },
        Self { send: false, receive: true },
        Self { send: false, receive: false },
    ];

    fn attribute(self) -> &'static str {
        match (self.send, self.receive) {
            (true, true) => "sendrecv",
            (true, false) => "sendonly",
            (false, true) => "recvonly",
            (false, false) => "inactive",
        }
    }

    /// What we may do, given that the peer has stated `theirs`.
    pub fn facing(self, theirs: Self) -> Self {
        Self { send: self.send && theirs.receive, receive: self.receive && theirs.send }
    }
}

/// An `m=` line. Every later description keeps their number and order (RFC 3264 §8).
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Line {
    Speech,
    Floor,
    /// Holds the line with port 0.
    Declined(String),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Speech {
    pub rtp: SocketAddr,
    pub rtcp: SocketAddr,
    pub direction: Direction,
    /// Those that we know, in the author's order of preference.
    pub formats: Vec<Format>,
}

/// A peer's description.
pub struct Description {
    pub lines: Vec<Line>,
    /// The first plain RTP audio stream.
    pub speech: Option<Speech>,
    pub floor: Option<(SocketAddr, FloorParams)>,
    pub asks_for_encryption: bool,
}

impl Description {
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let session = Session::parse(bytes.trim_ascii()).map_err(|error| format!("the SDP is malformed: {error}"))?;
        if session.medias.len() > MAX_MEDIA_LINES {
            return Err(format!("the SDP has more than {MAX_MEDIA_LINES} media lines"));
        }
        let audio = || {
            session
                .medias
                .iter()
                .enumerate()
                .filter(|(_, media)| media.media.eq_ignore_ascii_case("audio") && media.port != 0)
        };
        let chosen = audio().find(|(_, media)| media.proto.eq_ignore_ascii_case("RTP/AVP"));
        let is_keyed = |attributes| values(attributes, "key-mgmt").next().is_some();
        let asks_for_encryption = is_keyed(&session.attributes)
            || audio().any(|(_, media)| {
                is_keyed(&media.attributes) || (chosen.is_none() && media.proto.to_ascii_uppercase().contains("SAVP"))
            });
        let floor = session.medias.iter().enumerate().find(|(_, media)| is_floor(media) && media.port != 0);
        let line = |(index, media): (usize, &Media)| match chosen {
            Some((speech, _)) if speech == index => Line::Speech,
            _ if floor.is_some_and(|(floor, _)| floor == index) => Line::Floor,
            _ => Line::Declined(format!("m={} 0 {} {}", word(&media.media), word(&media.proto), word(&media.fmt))),
        };
        let lines = session.medias.iter().enumerate().map(line).collect();
        let floor = floor.map(|(_, media)| {
            address(&session, media).map(|address| (address, FloorParams::read(values(&media.attributes, "fmtp"))))
        });
        let (speech, floor) = (chosen.map(|(_, media)| speech(&session, media)).transpose()?, floor.transpose()?);
        Ok(Self { lines, speech, floor, asks_for_encryption })
    }
}

fn is_floor(media: &Media) -> bool {
    [(&media.media, "application"), (&media.proto, "udp"), (&media.fmt, "MCPTT")]
        .iter()
        .all(|(given, wanted)| given.trim().eq_ignore_ascii_case(wanted))
}

/// The codecs in a description of capabilities, whose ports are 0 (RFC 3264 §9).
pub fn listed_codecs(bytes: &[u8]) -> Vec<Codec> {
    let medias = Session::parse(bytes.trim_ascii()).into_iter().flat_map(|session| session.medias);
    medias.flat_map(|media| formats(&media)).filter_map(|format| format.encoding.codec()).collect()
}

/// The first word of a peer's text, fit to be repeated in a description of ours.
fn word(text: &str) -> &str {
    text.split(|character: char| !character.is_ascii_graphic()).find(|word| !word.is_empty()).unwrap_or("-")
}

fn values<'a>(attributes: &'a [Attribute], name: &'a str) -> impl Iterator<Item = &'a str> {
    let named = attributes.iter().filter(move |attribute| attribute.attribute.trim().eq_ignore_ascii_case(name));
    named.map(|attribute| attribute.value.as_deref().unwrap_or_default().trim())
}

fn address(session: &Session, media: &Media) -> Result<SocketAddr, String> {
    let connection = media.connections.first().or(session.connection.as_ref()).ok_or("the SDP has no c= line")?;
    let ip = syntax::host_ip(connection.connection_address.trim()).filter(|ip| !ip.is_multicast());
    Ok(SocketAddr::new(ip.ok_or("the SDP's c= line must hold a unicast IP address")?, media.port))
}

fn speech(session: &Session, media: &Media) -> Result<Speech, String> {
    let rtp = address(session, media)?;
    let stated = |attributes| {
        Direction::ALL.into_iter().find(|direction| values(attributes, direction.attribute()).next().is_some())
    };
    let mut direction = stated(&media.attributes).or_else(|| stated(&session.attributes)).unwrap_or(Direction::BOTH);
    // RFC 3264 §8.4: the old way to hold.
    direction.receive &= !rtp.ip().is_unspecified();

    // RFC 3605: `a=rtcp:port [IN IP4 address]`.
    let mut rtcp = values(&media.attributes, "rtcp").next().unwrap_or_default().split_ascii_whitespace();
    let rtcp_port = rtcp.next().and_then(syntax::number).unwrap_or(rtp.port().wrapping_add(1));
    let rtcp = SocketAddr::new(rtcp.nth(2).and_then(syntax::host_ip).unwrap_or(rtp.ip()), rtcp_port);

    Ok(Speech { rtp, rtcp, direction, formats: formats(media) })
}

fn formats(media: &Media) -> Vec<Format> {
    let payload_types =
        media.fmt.split_ascii_whitespace().filter_map(syntax::number::<u8>).filter(|payload_type| *payload_type < 128);
    payload_types
        .take(128)
        .filter_map(|payload_type| Some(Format { payload_type, encoding: encoding(media, payload_type)? }))
        .collect()
}

fn encoding(media: &Media, payload_type: u8) -> Option<Encoding> {
    let attribute = |name| {
        let mut pairs = values(&media.attributes, name).filter_map(|value| value.split_once([' ', '\t']));
        pairs.find(|(number, _)| syntax::number(number) == Some(payload_type)).map(|(_, rest)| rest.trim())
    };
    let Some(rtpmap) = attribute("rtpmap") else {
        return [(0, Encoding::Pcmu), (8, Encoding::Pcma)]
            .into_iter()
            .find(|(fixed, _)| *fixed == payload_type)
            .map(|(_, encoding)| encoding);
    };
    let (name, rate) = match *rtpmap.split('/').collect::<Vec<_>>() {
        [name, rate] | [name, rate, "1"] => (name, syntax::number(rate)?),
        _ => return None,
    };
    if name.eq_ignore_ascii_case(EVENTS) {
        return matches!(rate, 8000 | 16_000).then_some(Encoding::Events(rate));
    }
    match Codec::ALL.into_iter().find(|codec| codec.name().eq_ignore_ascii_case(name) && codec.clock_rate() == rate)? {
        Codec::AmrWb => amr_params(attribute("fmtp").unwrap_or_default()).map(Encoding::AmrWb),
        Codec::Pcma => Some(Encoding::Pcma),
        Codec::Pcmu => Some(Encoding::Pcmu),
    }
}

/// `None` for a payload type with options that we lack, which RFC 4867 §8.3.1 has us leave out.
fn amr_params(fmtp: &str) -> Option<AmrParams> {
    let mut params = AmrParams { octet_aligned: false, modes: ModeSet::ALL };
    for (name, value) in fmtp.split(';').filter_map(|item| item.split_once('=')) {
        match (name.trim().to_ascii_lowercase().as_str(), value.trim()) {
            ("octet-align", value) => params.octet_aligned = value == "1",
            ("mode-set", modes) => {
                params.modes =
                    ModeSet::new(modes.split(',').map(|mode| syntax::number(mode.trim()).unwrap_or(u8::MAX)))?;
            }
            ("crc" | "robust-sorting", "1") | ("interleaving", _) => return None,
            _ => {}
        }
    }
    Some(params)
}

/// The lines before the first `m=`.
pub fn write_session(id: u64, version: u64, address: IpAddr) -> String {
    let address = format!("IN IP{} {address}", if address.is_ipv4() { 4 } else { 6 });
    format!("v=0\r\no=- {id} {version} {address}\r\ns=-\r\nc={address}\r\nt=0 0\r\n")
}

pub fn write_speech(port: u16, title: Option<&str>, formats: &[Format], direction: Direction) -> String {
    let payload_types: Vec<String> = formats.iter().map(|format| format.payload_type.to_string()).collect();
    let mut text = format!("m=audio {port} RTP/AVP {}\r\n", payload_types.join(" "));
    let mut line = |line: std::fmt::Arguments<'_>| write!(text, "{line}\r\n").expect("writing to a String cannot fail");
    if let Some(title) = title {
        line(format_args!("i={title}"));
    }
    for &Format { payload_type, encoding } in formats {
        line(format_args!(
            "a=rtpmap:{payload_type} {}/{}",
            encoding.codec().map_or(EVENTS, Codec::name),
            encoding.clock_rate()
        ));
        match encoding {
            Encoding::AmrWb(params) => line(format_args!("a=fmtp:{payload_type} {}", amr_fmtp(params))),
            Encoding::Events(_) => line(format_args!("a=fmtp:{payload_type} 0-15")),
            Encoding::Pcma | Encoding::Pcmu => {}
        }
    }
    line(format_args!("a=ptime:20\r\na=maxptime:240\r\na={}", direction.attribute()));
    text
}

fn amr_fmtp(params: AmrParams) -> String {
    let modes: Vec<String> = params.modes.modes().map(|mode| mode.to_string()).collect();
    let octet_align = if params.octet_aligned { "octet-align=1;" } else { "" };
    let mode_set = if params.modes == ModeSet::ALL { String::new() } else { format!("mode-set={};", modes.join(",")) };
    format!("{octet_align}{mode_set}mode-change-capability=2")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const OFFER: &[u8] = b"v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\na=sendonly\r\n\
        m=video 9 RTP/AVP 31 34\r\nm=audio 4000 RTP/AVP 95 96 97 18 8 101\r\nc=IN IP6 2001:db8::1\r\na=rtcp:5001\r\n\
        a=rtpmap:95 AMR-WB/16000\r\na=fmtp:95 crc=1\r\na=rtpmap:96 AMR-WB/16000/2\r\n\
        a=rtpmap:97 amr-wb/16000/1\r\na=fmtp:97 mode-set=0, 2; octet-align=1\r\na=rtpmap:101 telephone-event/8000\r\n";

    #[test]
    fn media_level_wins_and_formats_that_we_lack_are_left_out() {
        let description = Description::parse(OFFER).unwrap();
        let speech = description.speech.unwrap();
        assert!(description.lines == [Line::Declined("m=video 0 RTP/AVP 31".into()), Line::Speech]);
        assert_eq!(
            [speech.rtp, speech.rtcp].map(|address| address.to_string()),
            ["[2001:db8::1]:4000", "[2001:db8::1]:5001"]
        );
        assert_eq!(speech.direction, Direction { send: true, receive: false });
        let amr = Encoding::AmrWb(AmrParams { octet_aligned: true, modes: ModeSet::new([0, 2]).unwrap() });
        let formats: Vec<_> = speech.formats.iter().map(|format| (format.payload_type, format.encoding)).collect();
        assert_eq!(formats, [(97, amr), (8, Encoding::Pcma), (101, Encoding::Events(8000))]);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(2000))]

        #[test]
        fn whatever_is_read_can_be_written_and_read_again(bytes in crate::testing::damaged(OFFER)) {
            if let Ok(Description { speech: Some(speech), .. }) = Description::parse(&bytes) && !speech.formats.is_empty() {
                let ours = write_session(1, 1, speech.rtp.ip()) + &write_speech(4000, None, &speech.formats, speech.direction);
                let again = Description::parse(ours.as_bytes()).unwrap().speech.unwrap();
                prop_assert_eq!((again.formats, again.direction), (speech.formats, speech.direction));
            }
        }
    }
}
