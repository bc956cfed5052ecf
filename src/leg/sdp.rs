//! Session descriptions (RFC 8866), reduced to what a speech gateway needs.

use std::fmt::Write;
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use super::floor_line::FloorParams;
use super::protection::Stated;
use super::sdp_text::{self, Section};
use crate::media::{AmrParams, Codec, Encoding, Format, ModeSet, PacketTime};
use crate::sip::syntax;

const MAX_MEDIA_LINES: usize = 16;
const EVENTS: &str = "telephone-event";
/// RFC 3551 table 4.
const STATIC_FORMATS: [Format; 2] =
    [Format { payload_type: 0, encoding: Encoding::Pcmu }, Format { payload_type: 8, encoding: Encoding::Pcma }];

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
    #[serde(default)]
    pub packet_time: PacketTime,
}

/// A peer's description.
pub struct Description {
    pub lines: Vec<Line>,
    /// The first audio stream that is protected, if that can be had, or else the first that is plain RTP.
    pub speech: Option<Speech>,
    pub floor: Option<(SocketAddr, FloorParams)>,
    pub asks_for_encryption: bool,
    pub keys: Stated,
}

impl Description {
    /// A dynamic payload type without an `rtpmap` is read as it is among the `known` formats.
    pub fn parse(bytes: &[u8], known: &[Format], takes_srtp: bool) -> Result<Self, String> {
        let (session, medias) = sdp_text::sections(bytes);
        if medias.is_empty() {
            return Err("the SDP is malformed: it has no m= line".into());
        }
        if medias.len() > MAX_MEDIA_LINES {
            return Err(format!("the SDP has more than {MAX_MEDIA_LINES} media lines"));
        }
        let open = || medias.iter().enumerate().filter(|(_, media)| media.port() != 0);
        let audio = || open().filter(|(_, media)| media.media().eq_ignore_ascii_case("audio"));
        let with_profile = |profile: &str| audio().find(|(_, media)| media.protocol().eq_ignore_ascii_case(profile));
        let protected = takes_srtp.then(|| with_profile("RTP/SAVP")).flatten();
        let chosen = protected.or_else(|| with_profile("RTP/AVP"));
        let keys = chosen.filter(|_| takes_srtp).map_or_else(Stated::default, |(_, media)| {
            let values =
                |section: &Section, name| section.values(name).take(MAX_MEDIA_LINES).map(str::to_owned).collect();
            let key_management = values(if media.has("key-mgmt") { media } else { &session }, "key-mgmt");
            Stated { is_secure: protected.is_some(), crypto: values(media, "crypto"), key_management }
        });
        let is_secure = |media: &Section| media.protocol().to_ascii_uppercase().contains("SAVP");
        let asks_for_encryption = session.has("key-mgmt")
            || audio().any(|(_, media)| media.has("key-mgmt") || (chosen.is_none() && is_secure(media)));
        // A floor line that cannot be reached is declined, and the call goes on without floor control.
        let floor = open().filter(|(_, media)| is_floor(media)).find_map(|(index, media)| {
            Some((index, (address(&session, media).ok()?, FloorParams::read(media.values("fmtp")))))
        });
        let line = |(index, media): (usize, &Section)| match chosen {
            Some((speech, _)) if speech == index => Line::Speech,
            _ if floor.is_some_and(|(floor, _)| floor == index) => Line::Floor,
            _ => {
                let format = media.formats().first().copied().unwrap_or_default();
                Line::Declined(format!("m={} 0 {} {}", word(media.media()), word(media.protocol()), word(format)))
            }
        };
        let lines = medias.iter().enumerate().map(line).collect();
        let speech = chosen.map(|(_, media)| speech(&session, media, known)).transpose()?;
        Ok(Self { lines, speech, floor: floor.map(|(_, floor)| floor), asks_for_encryption, keys })
    }
}

fn is_floor(media: &Section) -> bool {
    media.media().eq_ignore_ascii_case("application")
        && media.protocol().eq_ignore_ascii_case("udp")
        && matches!(media.formats(), [format] if format.eq_ignore_ascii_case("MCPTT"))
}

/// The codecs in a description of capabilities, whose ports are 0 (RFC 3264 §9).
pub fn listed_codecs(bytes: &[u8]) -> Vec<Codec> {
    let (_, medias) = sdp_text::sections(bytes);
    medias.iter().flat_map(|media| formats(media, &[])).filter_map(|format| format.encoding.codec()).collect()
}

/// The first word of a peer's text, fit to be repeated in a description of ours.
fn word(text: &str) -> &str {
    text.split(|character: char| !character.is_ascii_graphic()).find(|word| !word.is_empty()).unwrap_or("-")
}

fn address(session: &Section, media: &Section) -> Result<SocketAddr, String> {
    let host = media.host.or(session.host).ok_or("the SDP has no c= line")?;
    let ip = syntax::host_ip(host).filter(|ip| !ip.is_multicast());
    Ok(SocketAddr::new(
        ip.ok_or("the SDP's c= line must hold a unicast IP address, or a host name that has one")?,
        media.port(),
    ))
}

fn speech(session: &Section, media: &Section, known: &[Format]) -> Result<Speech, String> {
    let rtp = address(session, media)?;
    let stated = |section: &Section| Direction::ALL.into_iter().find(|direction| section.has(direction.attribute()));
    let mut direction = stated(media).or_else(|| stated(session)).unwrap_or(Direction::BOTH);
    // RFC 3264 §8.4: the old way to hold.
    direction.receive &= !rtp.ip().is_unspecified();

    // RFC 3605: `a=rtcp:port [IN IP4 address]`.
    let mut rtcp = media.values("rtcp").next().unwrap_or_default().split_ascii_whitespace();
    let rtcp_port = rtcp.next().and_then(syntax::number).unwrap_or(rtp.port().wrapping_add(1));
    let rtcp = SocketAddr::new(rtcp.nth(2).and_then(syntax::host_ip).unwrap_or(rtp.ip()), rtcp_port);
    let milliseconds = |name| {
        let stated = media.values(name).chain(session.values(name)).next()?;
        syntax::number(stated.split('.').next()?).filter(|milliseconds| *milliseconds > 0)
    };
    let packet_time = PacketTime { preferred: milliseconds("ptime"), longest: milliseconds("maxptime") };
    Ok(Speech { rtp, rtcp, direction, formats: formats(media, known), packet_time })
}

fn formats(media: &Section, known: &[Format]) -> Vec<Format> {
    let payload_types = media.formats().iter().filter_map(|format| syntax::number::<u8>(format));
    payload_types
        .filter(|payload_type| *payload_type < 128)
        .take(128)
        .filter_map(|payload_type| Some(Format { payload_type, encoding: encoding(media, payload_type, known)? }))
        .collect()
}

fn encoding(media: &Section, payload_type: u8, known: &[Format]) -> Option<Encoding> {
    let attribute = |name| {
        let mut pairs = media.values(name).filter_map(|value| value.split_once([' ', '\t']));
        pairs.find(|(number, _)| syntax::number(number) == Some(payload_type)).map(|(_, rest)| rest.trim())
    };
    let Some(rtpmap) = attribute("rtpmap") else {
        let format = STATIC_FORMATS.iter().chain(known).find(|format| format.payload_type == payload_type)?;
        return match (format.encoding, attribute("fmtp")) {
            (Encoding::AmrWb(_), Some(fmtp)) => amr_params(fmtp).map(Encoding::AmrWb),
            (encoding, _) => Some(encoding),
        };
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

pub fn write_speech(
    (port, profile): (u16, &str),
    title: Option<&str>,
    formats: &[Format],
    direction: Direction,
) -> String {
    let payload_types: Vec<String> = formats.iter().map(|format| format.payload_type.to_string()).collect();
    let mut text = format!("m=audio {port} {profile} {}\r\n", payload_types.join(" "));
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
        let description = Description::parse(OFFER, &[], false).unwrap();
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
            if let Ok(Description { speech: Some(speech), .. }) = Description::parse(&bytes, &[], false) && !speech.formats.is_empty() {
                let ours = write_session(1, 1, speech.rtp.ip()) + &write_speech((4000, "RTP/AVP"), None, &speech.formats, speech.direction);
                let again = Description::parse(ours.as_bytes(), &[], false).unwrap().speech.unwrap();
                prop_assert_eq!((again.formats, again.direction), (speech.formats, speech.direction));
            }
        }
    }
}
