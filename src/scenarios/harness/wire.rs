//! SIP as a scripted peer writes and reads it.

use std::cell::Cell;
use std::net::SocketAddr;

use crate::iwf::Side;
use crate::sip::{Hop, Transport};

pub const ANN: &str = "sip:ann@mc.example.org";
pub const BOB: &str = "sip:bob@mc.example.org";
pub const SIGNALLER: &str = "sip:signaller@mc.example.org";
pub const CAB_17: &str = "sip:cab17@iwf.example.org";
pub const CAB_18: &str = "sip:cab18@iwf.example.org";
pub const DRIVER: &str = "sip:driver.12345@iwf.example.org";

pub const SDP: &str = "application/sdp";
pub const INFO: &str = "application/vnd.3gpp.mcptt-info+xml";
pub const LOCATION: &str = "application/vnd.3gpp.mcptt-location-info+xml";
pub const ICSI_TAG: &str = "+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"";

pub const AMR: &str = "96 98\na=rtpmap:96 AMR-WB/16000/1\na=rtpmap:98 telephone-event/16000";
pub const ALAW: &str = "8 101\na=rtpmap:101 telephone-event/8000";

pub fn peer_address(side: Side) -> SocketAddr {
    ["192.0.2.10:5060", "198.51.100.10:5060"][side.index()].parse().unwrap()
}

pub fn media_address(side: Side) -> SocketAddr {
    SocketAddr::new(peer_address(side).ip(), 40_000)
}

fn unique() -> u32 {
    thread_local!(static COUNTER: Cell<u32> = const { Cell::new(1) });
    COUNTER.replace(COUNTER.get() + 1)
}

/// A description from `side`'s peer; `audio` is what follows `RTP/AVP`.
pub fn sdp(side: Side, audio: &str) -> String {
    let ip = media_address(side).ip();
    format!("v=0\no=- 1 1 IN IP4 {ip}\ns=-\nc=IN IP4 {ip}\nt=0 0\nm=audio 40000 RTP/AVP {audio}\n")
        .replace('\n', "\r\n")
}

/// AMR-WB and a floor line with these parameters, to follow `RTP/AVP`.
pub fn with_floor(params: &str) -> String {
    format!("{AMR}\nm=application 40002 udp MCPTT\na=fmtp:MCPTT {params}")
}

pub fn flag(name: &str, value: bool) -> String {
    format!("<{name} type=\"Normal\"><mcpttBoolean>{value}</mcpttBoolean></{name}>")
}

/// 48.1402 N, 11.56 E.
pub const LOCATION_XML: &str = "<location-info xmlns=\"urn:3gpp:ns:mcpttLocationInfo:1.0\"><Report ReportType=\"NonEmergency\">\
    <CurrentLocation><CurrentCoordinate><longitude type=\"Normal\"><threebytes>538735</threebytes></longitude>\
    <latitude type=\"Normal\"><threebytes>4486991</threebytes></latitude></CurrentCoordinate></CurrentLocation></Report></location-info>";
/// UUI tag 6: 48°8'24.50"N 11°33'30.25"E at 520 m, on the move.
pub const POSITION: &str = "060E604264A170AF4426C31B00A04B20";

pub fn usual_audio(side: Side) -> &'static str {
    if side == Side::Mcptt { AMR } else { ALAW }
}

pub fn uri_element(name: &str, uri: &str) -> String {
    format!("<{name} type=\"Normal\"><mcpttURI>{uri}</mcpttURI></{name}>")
}

pub fn info(params: &str) -> String {
    format!(
        "<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"><mcptt-Params>{params}<anyExt></anyExt></mcptt-Params></mcpttinfo>"
    )
}

#[derive(Clone)]
pub struct Msg {
    pub side: Side,
    /// Where it comes from, or where the gateway sent it.
    pub hop: Hop,
    /// Milliseconds since the start, for a message from the gateway.
    pub at: u64,
    pub start: String,
    pub headers: Vec<(String, String)>,
    /// Header lines and content of each part, for a message to the gateway.
    pub parts: Vec<(String, Vec<u8>)>,
    /// The body of a message from the gateway.
    pub body: String,
}

/// A request that opens a dialog.
pub fn request(side: Side, method: &str, uri: &str, from: &str) -> Msg {
    let id = unique();
    Dialog {
        side,
        from: format!("<{from}>;tag=t{id}"),
        to: format!("<{uri}>"),
        call_id: format!("call-id-{id}"),
        sequence: 0,
        target: uri.into(),
    }
    .request(method)
}

/// The server, as controlling function, invites our participating function.
pub fn mcptt_invite(caller: &str, callee: &str) -> Msg {
    let parties = uri_element("mcptt-request-uri", callee) + &uri_element("mcptt-calling-user-id", caller);
    request(Side::Mcptt, "INVITE", "sip:iwf-part@iwf.example.org", "sip:private-ctrl@mc.example.org")
        .set("Contact", &format!("<sip:call@192.0.2.10:5060>;+g.3gpp.mcptt;{ICSI_TAG};isfocus"))
        .with("Accept-Contact", "*;+g.3gpp.mcptt;require;explicit")
        .with("Accept-Contact", &format!("*;{ICSI_TAG};require;explicit"))
        .audio(AMR)
        .part(INFO, info(&format!("<session-type>private</session-type>{parties}")))
}

pub fn gsmr_invite(caller: &str, callee: &str) -> Msg {
    let (to, from) =
        (format!("sip:{callee}@iwf.example.org;user=gsmr"), format!("sip:{caller}@nss.example.org;user=gsmr"));
    request(Side::Gsmr, "INVITE", &to, &from).audio(ALAW)
}

/// Ann calls cab 17, or the reverse.
pub fn invite_from(side: Side) -> Msg {
    if side == Side::Mcptt { mcptt_invite(ANN, CAB_17) } else { gsmr_invite("81230017", "81110001") }
}

impl Msg {
    pub fn parse(side: Side, hop: Hop, at: u64, bytes: &[u8]) -> Self {
        let text = String::from_utf8_lossy(bytes);
        let (head, body) = text.split_once("\r\n\r\n").expect("an empty line");
        let mut lines = head.split("\r\n");
        let start = lines.next().unwrap().to_owned();
        let headers =
            lines.map(|line| line.split_once(": ").expect("a header")).map(|(name, value)| (name.into(), value.into()));
        let message = Self { side, hop, at, start, headers: headers.collect(), parts: Vec::new(), body: body.into() };
        assert_eq!(message.header("Content-Length"), (bytes.len() - head.len() - 4).to_string());
        message
    }

    pub fn bytes(&self) -> Vec<u8> {
        let (content_headers, body) = match self.parts.as_slice() {
            [] => (String::new(), Vec::new()),
            [(headers, data)] => (format!("{headers}\r\n"), data.clone()),
            parts => {
                let entities = parts.iter().flat_map(|(headers, data)| {
                    [format!("--b1\r\n{headers}\r\n\r\n").as_bytes(), data, b"\r\n"].concat()
                });
                ("Content-Type: multipart/mixed;boundary=b1\r\n".into(), entities.chain(*b"--b1--\r\n").collect())
            }
        };
        let headers: String = self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        [
            format!("{}\r\n{headers}{content_headers}Content-Length: {}\r\n\r\n", self.start, body.len()).into_bytes(),
            body,
        ]
        .concat()
    }

    /// `INVITE`, `180` for a response to INVITE, or `200 BYE`.
    pub fn kind(&self) -> String {
        let word = |text: &str, nth| text.split(' ').nth(nth).unwrap_or_default().to_owned();
        match (self.start.starts_with("SIP/"), word(self.header("CSeq"), 1).as_str()) {
            (false, _) => word(&self.start, 0),
            (true, "INVITE") => word(&self.start, 1),
            (true, method) => format!("{} {method}", word(&self.start, 1)),
        }
    }

    pub fn uri(&self) -> &str {
        self.start.split(' ').nth(1).unwrap()
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        self.headers.iter().filter(|(key, _)| key == name).map(|(_, value)| value.as_str()).collect()
    }

    /// Empty if it is absent.
    pub fn header(&self, name: &str) -> &str {
        self.all(name).first().copied().unwrap_or_default()
    }

    pub fn text(&self) -> String {
        format!("{}\n{:?}\n{}", self.start, self.headers, self.body)
    }

    /// The text of an XML element, wrapped or not.
    pub fn xml(&self, name: &str) -> Option<&str> {
        let open = [format!("<{name}>"), format!("<{name} ")].iter().find_map(|tag| self.body.find(tag))?;
        self.body[open..].split('>').skip(1).map(|piece| piece.split('<').next().unwrap()).find(|text| !text.is_empty())
    }

    /// The first XML attribute of that name.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.body.split_once(&format!(" {name}=\""))?.1.split('"').next()
    }

    /// The rest of the SDP line that starts so.
    pub fn sdp_line(&self, prefix: &str) -> Option<&str> {
        self.body.lines().find_map(|line| line.strip_prefix(prefix))
    }

    pub fn sdp_version(&self) -> u64 {
        self.sdp_line("o=").unwrap().split(' ').nth(2).unwrap().parse().unwrap()
    }

    pub fn formats(&self) -> &str {
        self.sdp_line("m=audio ").and_then(|line| line.split_once("RTP/AVP ")).map_or("", |(_, formats)| formats)
    }

    pub fn uui_data(&self) -> &str {
        self.header("User-to-User").split(';').next().unwrap()
    }

    pub fn q850(&self) -> u8 {
        self.header("Reason")
            .strip_prefix("Q.850;cause=")
            .expect("a Reason")
            .split(';')
            .next()
            .unwrap()
            .parse()
            .unwrap()
    }

    /// The MCPTT code of the Warning.
    pub fn warning(&self) -> Option<u16> {
        self.header("Warning").split('"').nth(1)?.split(' ').next()?.parse().ok()
    }

    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.headers.retain(|(key, _)| key != name);
        self
    }

    pub fn set(self, name: &str, value: &str) -> Self {
        self.without(name).with(name, value)
    }

    pub fn uui(self, data: &str) -> Self {
        self.with("User-to-User", &format!("{data};encoding=hex;content=gsmr-uui"))
    }

    pub fn reliably(self, rseq: u32) -> Self {
        self.with("Require", "100rel").with("RSeq", &rseq.to_string())
    }

    /// `media_type` may go on with further header lines.
    pub fn part(mut self, media_type: &str, data: impl Into<Vec<u8>>) -> Self {
        self.parts.push((format!("Content-Type: {media_type}"), data.into()));
        self
    }

    pub fn without_part(mut self, media_type: &str) -> Self {
        self.parts.retain(|(headers, _)| !headers.contains(media_type));
        self
    }

    pub fn audio(self, audio: &str) -> Self {
        let description = sdp(self.side, audio);
        self.without_part(SDP).part(SDP, description)
    }

    /// Replaces text in the start line, the header values and the parts.
    pub fn replace(mut self, old: &str, new: &str) -> Self {
        let before = self.bytes();
        self.start = self.start.replace(old, new);
        self.headers.iter_mut().for_each(|(_, value)| *value = value.replace(old, new));
        for (headers, data) in &mut self.parts {
            (*headers, *data) = (headers.replace(old, new), String::from_utf8_lossy(data).replace(old, new).into());
        }
        assert!(self.bytes() != before, "{old} is not in the message");
        self
    }

    /// Adds to the `anyExt` of mcptt-info.
    pub fn extension(self, xml: &str) -> Self {
        self.replace("</anyExt></mcptt-Params>", &format!("{xml}</anyExt></mcptt-Params>"))
    }

    /// Makes an INVITE of the peer's an emergency call.
    pub fn emergency(self) -> Self {
        match self.side {
            Side::Mcptt => self.replace("<anyExt>", &(flag("emergency-ind", true) + "<anyExt>")),
            Side::Gsmr => self.set("Resource-Priority", "q735.0"),
        }
    }

    pub fn asserting(self, number: &str) -> Self {
        self.with("P-Asserted-Identity", &format!("<sip:{number}@nss.example.org;user=gsmr>"))
    }

    pub fn sent_by(mut self, address: &str) -> Self {
        self.hop.address = address.parse().unwrap();
        self
    }

    pub fn over_tcp(mut self) -> Self {
        self.hop.transport = Transport::Tcp;
        self
    }

    /// The peer's response to this request of the gateway's.
    pub fn reply(&self, status: u16) -> Self {
        let mut reply = Self { start: format!("SIP/2.0 {status} Whatever"), body: String::new(), ..self.clone() };
        reply.headers.retain(|(name, _)| ["Via", "From", "To", "Call-ID", "CSeq"].contains(&name.as_str()));
        let reply = reply.with("Contact", &format!("<sip:callee@{}>", self.hop.address));
        if self.header("To").contains("tag=") { reply } else { reply.tagged("callee") }
    }

    pub fn answer(&self) -> Self {
        self.reply(200).audio(usual_audio(self.side))
    }

    pub fn tagged(self, tag: &str) -> Self {
        let to = format!("{};tag={tag}", self.header("To").split(";tag=").next().unwrap());
        self.set("To", &to)
    }

    /// The CANCEL or ACK that shares the branch of this INVITE of the peer's.
    pub fn companion(&self, method: &str) -> Self {
        let mut companion = Self { start: self.start.replacen("INVITE", method, 1), parts: Vec::new(), ..self.clone() };
        companion.headers.retain(|(name, _)| ["Via", "From", "To", "Call-ID"].contains(&name.as_str()));
        companion.with("CSeq", &self.header("CSeq").replace("INVITE", method))
    }
}

/// A dialog as the peer sees it.
pub struct Dialog {
    pub side: Side,
    from: String,
    to: String,
    call_id: String,
    sequence: u32,
    target: String,
}

impl Dialog {
    fn new(message: &Msg, from: String, to: &str, sequence: u32) -> Self {
        let target = message.header("Contact").split(['<', '>']).nth(1).expect("a Contact").to_owned();
        Self { side: message.side, from, to: to.into(), call_id: message.header("Call-ID").into(), sequence, target }
    }

    /// From the gateway's response to the peer's INVITE.
    pub fn of_caller(response: &Msg) -> Self {
        Self::new(response, response.header("From").into(), response.header("To"), 1)
    }

    /// From the gateway's INVITE.
    pub fn of_callee(invite: &Msg) -> Self {
        Self::new(invite, format!("{};tag=callee", invite.header("To")), invite.header("From"), 0)
    }

    pub fn request(&mut self, method: &str) -> Msg {
        self.sequence += 1;
        self.numbered(method, self.sequence)
    }

    pub fn ack(&self, response: &Msg) -> Msg {
        self.numbered("ACK", response.header("CSeq").split(' ').next().unwrap().parse().unwrap())
    }

    pub fn prack(&mut self, response: &Msg) -> Msg {
        self.request("PRACK").with("RAck", &format!("{} {}", response.header("RSeq"), response.header("CSeq")))
    }

    pub fn numbered(&self, method: &str, sequence: u32) -> Msg {
        let (address, start) = (peer_address(self.side), format!("{method} {} SIP/2.0", self.target));
        Msg {
            side: self.side,
            hop: Hop::new(Transport::Udp, address),
            at: 0,
            start,
            headers: Vec::new(),
            parts: Vec::new(),
            body: String::new(),
        }
        .with("Via", &format!("SIP/2.0/UDP {address};branch=z9hG4bK{}", unique()))
        .with("Max-Forwards", "70")
        .with("From", &self.from)
        .with("To", &self.to)
        .with("Call-ID", &self.call_id)
        .with("CSeq", &format!("{sequence} {method}"))
        .with("Contact", &format!("<sip:peer@{address}>"))
    }
}
