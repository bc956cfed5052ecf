//! What the peers' messages hold, and a bare peer for tests that need the sockets themselves.

use std::net::{IpAddr, SocketAddr, UdpSocket};

use super::*;

pub const AMR: &str = "96 98\na=rtpmap:96 AMR-WB/16000/1\na=rtpmap:98 telephone-event/16000";
pub const ALAW: &str = "8 101\na=rtpmap:101 telephone-event/8000";
pub const FLOOR_REQUEST: u8 = 0;
pub const FLOOR_GRANTED: u8 = 1;
const ICSI_TAG: &str = "+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"";

#[derive(Clone, Default)]
pub struct Body {
    /// What follows `RTP/AVP`.
    audio: Option<String>,
    parts: Vec<(&'static str, String)>,
    /// In place of the peer's own, for speech.
    pub port: Option<u16>,
    /// The profile is `RTP/SAVP` instead.
    pub is_secure: bool,
}

pub fn uri_element(name: &str, uri: &str) -> String {
    format!("<{name} type=\"Normal\"><mcpttURI>{uri}</mcpttURI></{name}>")
}

pub fn flag_element(name: &str, value: bool) -> String {
    format!("<{name} type=\"Normal\"><mcpttBoolean>{value}</mcpttBoolean></{name}>")
}

pub fn uui(data: &str) -> String {
    format!("User-to-User: {data};encoding=hex;content=gsmr-uui")
}

impl Body {
    pub fn audio(audio: &str) -> Self {
        Self { audio: Some(audio.into()), ..Self::default() }
    }

    pub fn secure(self, is_secure: bool) -> Self {
        Self { is_secure, ..self }
    }

    pub fn info(mut self, params: &str) -> Self {
        let info =
            format!("<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"><mcptt-Params>{params}</mcptt-Params></mcpttinfo>");
        self.parts.push(("application/vnd.3gpp.mcptt-info+xml", info));
        self
    }

    pub fn with(mut self, media_type: &'static str, text: String) -> Self {
        self.parts.push((media_type, text));
        self
    }

    /// 33.883 S, 70.65 W.
    pub fn located(mut self) -> Self {
        let location = "<location-info xmlns=\"urn:3gpp:ns:mcpttLocationInfo:1.0\"><Report ReportType=\"NonEmergency\">\
            <CurrentLocation><CurrentCoordinate><longitude><threebytes>13484687</threebytes></longitude>\
            <latitude><threebytes>11546732</threebytes></latitude></CurrentCoordinate></CurrentLocation></Report></location-info>";
        self.parts.push(("application/vnd.3gpp.mcptt-location-info+xml", location.into()));
        self
    }

    /// The Content-Type line and the body, with bare line feeds. `address` is like `4 127.0.0.1`.
    pub fn render(&self, address: &str, port: &str) -> (Option<String>, String) {
        let port = self.port.map_or(port.into(), |port| port.to_string());
        let profile = if self.is_secure { "SAVP" } else { "AVP" };
        let sdp = |audio| {
            format!("v=0\no=- 1 1 IN IP{address}\ns=-\nc=IN IP{address}\nt=0 0\nm=audio {port} RTP/{profile} {audio}")
        };
        let parts: Vec<_> =
            self.audio.iter().map(|audio| ("application/sdp", sdp(audio))).chain(self.parts.clone()).collect();
        match parts.as_slice() {
            [] => (None, String::new()),
            [(media_type, text)] => (Some(format!("Content-Type: {media_type}")), format!("{text}\n")),
            _ => {
                let entities: String = parts
                    .iter()
                    .map(|(media_type, text)| format!("--b1\nContent-Type: {media_type}\n\n{text}\n"))
                    .collect();
                (Some("Content-Type: multipart/mixed;boundary=b1".into()), entities + "--b1--\n")
            }
        }
    }
}

#[derive(Clone)]
pub struct Invite {
    pub side: usize,
    pub from: String,
    pub to: String,
    /// Of the Contact.
    pub features: String,
    pub headers: String,
    pub body: Body,
}

impl Invite {
    /// `extensions` go into `anyExt`.
    pub fn from_mcptt(caller: &str, callee: &str, extensions: &str) -> Self {
        let parties = uri_element("mcptt-request-uri", callee) + &uri_element("mcptt-calling-user-id", caller);
        Self {
            side: MCPTT,
            from: "sip:private-ctrl@mc.example.org".into(),
            to: "sip:iwf-part@iwf.example.org".into(),
            features: format!(";+g.3gpp.mcptt;{ICSI_TAG};isfocus"),
            headers: format!(
                "Accept-Contact: *;+g.3gpp.mcptt;require;explicit\nAccept-Contact: *;{ICSI_TAG};require;explicit"
            ),
            body: Body::audio(AMR)
                .info(&format!("<session-type>private</session-type>{parties}<anyExt>{extensions}</anyExt>")),
        }
    }

    pub fn from_gsmr(caller: &str, callee: &str) -> Self {
        let (from, to) =
            (format!("sip:{caller}@nss.example.org;user=gsmr"), format!("sip:{callee}@iwf.example.org;user=gsmr"));
        Self { side: GSMR, from, to, features: String::new(), headers: String::new(), body: Body::audio(ALAW) }
    }

    /// Ann calls cab 17, or the reverse.
    pub fn from(side: usize) -> Self {
        if side == MCPTT { Self::from_mcptt(ANN, CAB_17, "") } else { Self::from_gsmr("81230017", "81110001") }
    }

    pub fn with(self, headers: &str) -> Self {
        Self { headers: format!("{}\n{headers}", self.headers), ..self }
    }

    /// Makes it a group call, with these elements too.
    pub fn in_group(mut self, elements: &str) -> Self {
        let info = &mut self.body.parts[0].1;
        *info = info.replace(">private<", ">prearranged<").replace("<anyExt>", &format!("{elements}<anyExt>"));
        self
    }

    pub fn offering(mut self, audio: &str) -> Self {
        self.body.audio = Some(audio.into());
        self
    }

    pub fn located(self) -> Self {
        Self { body: self.body.located(), ..self }
    }
}

/// `audio` and a floor control stream with these parameters.
pub fn with_floor(audio: &str, params: &str) -> String {
    format!("{audio}\nm=application 6002 udp MCPTT\na=fmtp:MCPTT {params}")
}

pub fn answer_of(side: usize) -> Body {
    Body::audio([AMR, ALAW][side])
}

/// Waits until another process listens at `address`, without touching its socket.
pub fn await_listener(address: SocketAddr, tcp: bool) {
    let (octets, suffix) = match address.ip() {
        IpAddr::V4(ip) => (ip.octets().to_vec(), ""),
        IpAddr::V6(ip) => (ip.octets().to_vec(), "6"),
    };
    let words: String = octets.as_chunks().0.iter().map(|word| format!("{:08X}", u32::from_ne_bytes(*word))).collect();
    let (table, entry) = (
        format!("/proc/net/{}{suffix}", if tcp { "tcp" } else { "udp" }),
        format!(": {words}:{:04X} 0000", address.port()),
    );
    wait_for("a peer to listen", || std::fs::read_to_string(&table).unwrap().contains(&entry).then_some(()));
}

pub fn header<'a>(message: &'a str, name: &str) -> &'a str {
    message.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap_or_default()
}

/// The text of an XML element, wrapped or not.
pub fn element<'a>(message: &'a str, name: &str) -> Option<&'a str> {
    let (_, rest) = message.split_once(&format!("<{name}"))?;
    rest.split('>').skip(1).map(|piece| piece.split('<').next().unwrap()).find(|text| !text.is_empty())
}

/// What [`Peer::request`] needs, for the dialog that a request of the gateway's has made.
pub fn as_callee(request: &str) -> String {
    let [from, to, call_id, contact] = ["From", "To", "Call-ID", "Contact"].map(|name| header(request, name));
    format!("From: {to};tag=b\nTo: {from}\nCall-ID: {call_id}\nContact: {contact}")
}

pub fn media_port(description: &str, media: &str) -> Option<u16> {
    description.split(&format!("m={media} ")).nth(1)?.split(' ').next()?.parse().ok()
}

/// Speaks just enough SIP over UDP to get a call up, and owns its media sockets.
pub struct Peer {
    pub sip: UdpSocket,
    pub rtp: UdpSocket,
    pub rtcp: UdpSocket,
    pub floor: UdpSocket,
    pub gateway: SocketAddr,
}

impl Peer {
    pub fn new(site: &Site, side: usize) -> Self {
        let bind = |port| {
            UdpSocket::bind((site.peers[side].ip(), port))
                .inspect(|socket| socket.set_read_timeout(Some(PATIENCE)).unwrap())
                .unwrap()
        };
        let rtp = bind(6000);
        // Room for what comes while a test is busy with something else.
        socket2::SockRef::from(&rtp).set_recv_buffer_size(4 << 20).unwrap();
        Self {
            sip: bind(site.peers[side].port()),
            rtp,
            rtcp: bind(6001),
            floor: bind(6002),
            gateway: site.listen[side],
        }
    }

    fn message(&self, head: &str, body: &Body) -> String {
        let (content_type, body) = body.render(&format!("4 {}", self.rtp.local_addr().unwrap().ip()), "6000");
        let head: Vec<&str> = head.lines().chain(content_type.as_deref()).filter(|line| !line.is_empty()).collect();
        let body = body.replace('\n', "\r\n");
        format!("{}\r\nContent-Length: {}\r\n\r\n{body}", head.join("\r\n"), body.len())
    }

    pub fn invite(&self, invite: &Invite, call_id: &str) -> String {
        let (Invite { from, to, features, headers, body, .. }, us) = (invite, self.sip.local_addr().unwrap());
        let head = format!(
            "INVITE {to} SIP/2.0\nVia: SIP/2.0/UDP {us};branch=z9hG4bK{call_id}\nFrom: <{from}>;tag=a\nTo: <{to}>\nCall-ID: {call_id}\n\
             CSeq: 1 INVITE\nContact: <sip:{us}>{features}\n{headers}"
        );
        self.message(&head, body)
    }

    pub fn response(&self, request: &str, status: u16, body: &Body) -> String {
        let tag = if header(request, "To").contains("tag=") { "" } else { ";tag=b" };
        let vias: String = request.split_inclusive('\n').filter(|line| line.starts_with("Via:")).collect();
        let copied =
            ["From", "Call-ID", "CSeq", "To"].map(|name| format!("{name}: {}", header(request, name))).join("\n");
        self.message(
            &format!(
                "SIP/2.0 {status} Response\n{vias}{copied}{tag}\nContact: <sip:{}>",
                self.sip.local_addr().unwrap()
            ),
            body,
        )
    }

    /// A caller's request in the dialog that `answer` made.
    pub fn request(&self, method: &str, sequence: u32, answer: &str) -> String {
        self.request_with(method, sequence, answer, "", &Body::default())
    }

    pub fn request_with(&self, method: &str, sequence: u32, answer: &str, fields: &str, body: &Body) -> String {
        let (target, us) =
            (header(answer, "Contact").split(['<', '>']).nth(1).unwrap(), self.sip.local_addr().unwrap());
        let copied = ["From", "To", "Call-ID"].map(|name| format!("{name}: {}", header(answer, name))).join("\n");
        self.message(&format!("{method} {target} SIP/2.0\nVia: SIP/2.0/UDP {us};branch=z9hG4bK{method}{}\n{copied}\nCSeq: {sequence} {method}\n{fields}", rand::random::<u32>()), body)
    }

    pub fn send(&self, message: &str) {
        self.sip.send_to(message.as_bytes(), self.gateway).unwrap();
    }

    /// The next message that starts so; others are passed over.
    pub fn receive(&self, start: &str) -> String {
        let mut buffer = [0; 4096];
        loop {
            let length = self.sip.recv(&mut buffer).unwrap_or_else(|error| panic!("no {start}: {error}"));
            if buffer.starts_with(start.as_bytes()) {
                return String::from_utf8_lossy(&buffer[..length]).into();
            }
        }
    }

    pub fn accept(&self, method: &str) -> String {
        let request = self.receive(method);
        self.send(&self.response(&request, 200, &Body::default()));
        request
    }

    /// Sends the NOTIFY for `subscribe`, with this `status` for the user whom that is about.
    pub fn notify(&self, subscribe: &str, status: &str) {
        let [subject, user] =
            ["mcptt-request-uri", "mcptt-calling-user-id"].map(|name| element(subscribe, name).unwrap());
        let pidf =
            format!("<presence entity=\"{subject}\"><tuple id=\"{user}\"><status>{status}</status></tuple></presence>");
        let fields = "Event: presence\nSubscription-State: terminated";
        self.send(&self.request_with(
            "NOTIFY",
            1,
            &as_callee(subscribe),
            fields,
            &Body::default().with("application/pidf+xml", pidf),
        ));
    }

    /// Points the media sockets at the ports in the gateway's `description`.
    pub fn follow(&self, description: &str) {
        for (socket, media) in [(&self.rtp, "audio"), (&self.floor, "application")] {
            media_port(description, media)
                .into_iter()
                .for_each(|port| socket.connect((self.gateway.ip(), port)).unwrap());
        }
    }

    /// Sends a floor message of that subtype; `fields` are padded already.
    pub fn send_floor(&self, subtype: u8, fields: &[u8]) {
        let head = [0x80 | subtype, 204, 0, 2 + fields.len() as u8 / 4];
        self.floor.send(&[&head[..], b"PEERMCPT", fields].concat()).unwrap();
    }

    /// The next floor message of that subtype; others are passed over.
    pub fn receive_floor(&self, subtype: u8) -> Vec<u8> {
        let mut buffer = [0; 2048];
        loop {
            let length =
                self.floor.recv(&mut buffer).unwrap_or_else(|error| panic!("no floor message {subtype}: {error}"));
            if buffer[0] & 0x0F == subtype {
                return buffer[..length].to_vec();
            }
        }
    }

    /// The end of one RFC 4733 event, as the `nth` packet.
    pub fn press(&self, digit: u8, nth: u8) {
        self.rtp.send(&[0x80, 0x80 | 101, 0, nth, 0, 0, nth, 0, 0, 0, 0, 9, digit, 0x8A, 0, 160]).unwrap();
    }

    /// Acknowledges the answer to the INVITE that was sent, and gives it.
    pub fn confirm(&self) -> String {
        let answer = self.acknowledge();
        self.follow(&answer);
        answer
    }

    /// The same, with the media sockets left as they are.
    pub fn acknowledge(&self) -> String {
        let mut answers = std::iter::repeat_with(|| self.receive("SIP/2.0 200"));
        let answer = answers.find(|answer| header(answer, "CSeq").ends_with("INVITE")).unwrap();
        self.send(&self.request("ACK", 1, &answer));
        answer
    }
}

/// Sets up a call, and gives the 200 that the caller got.
pub fn connect(caller: &Peer, invite: &Invite, callee: &Peer, answer: &Body) -> String {
    caller.send(&caller.invite(invite, &format!("{:x}", rand::random::<u64>())));
    let onward = callee.receive("INVITE");
    callee.send(&callee.response(&onward, 200, answer));
    callee.follow(&onward);
    caller.confirm()
}

/// Whether Bob's position reaches GSM-R, in a call that is refused there.
pub fn position_crosses(server: &Peer, core: &Peer) -> bool {
    server
        .send(&server.invite(&Invite::from_mcptt(BOB, DRIVER, "").located(), &format!("{:x}", rand::random::<u64>())));
    let invite = core.receive("INVITE");
    core.send(&core.response(&invite, 486, &Body::default()));
    core.receive("ACK");
    header(&invite, "User-to-User").contains("060E")
}
