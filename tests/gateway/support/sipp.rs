//! Scenarios for SIPp, which then plays a peer and judges what it gets.

use std::fs;
use std::process::{Command, Stdio};

use super::peer::{self, Body};
use super::*;

/// One side of one call. Patterns are POSIX extended expressions over the whole message.
pub struct Scenario {
    side: usize,
    steps: String,
    checks: usize,
    is_caller: bool,
    /// The caller's INVITE, and the last CSeq used.
    invite: Option<peer::Invite>,
    sequence: u32,
    rseq: u32,
    pub transport: &'static str,
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

impl Scenario {
    pub fn callee(side: usize) -> Self {
        Self {
            side,
            steps: String::new(),
            checks: 0,
            is_caller: false,
            invite: None,
            sequence: 0,
            rseq: 0,
            transport: "u1",
        }
    }

    pub fn caller(invite: peer::Invite) -> Self {
        let mut scenario = Self { is_caller: true, sequence: 1, ..Self::callee(invite.side) };
        let head = format!(
            "{}\nContact: {}{}\n{}",
            scenario.head("INVITE", &invite, "[branch]"),
            Self::CONTACT,
            invite.features,
            invite.headers
        );
        scenario = scenario.send(&head, &invite.body, true);
        scenario.steps += "<recv response=\"100\"/>\n";
        Self { invite: Some(invite), ..scenario }
    }

    const OK: &str = "SIP/2.0 200 OK\n[last_Via:]\n[last_From:]\n[last_To:]\n[last_Call-ID:]\n[last_CSeq:]";
    const CONTACT: &str = "<sip:peer@[local_ip]:[local_port];transport=[transport]>";

    pub fn over_tcp(self) -> Self {
        Self { transport: "t1", ..self }
    }

    fn head(&self, method: &str, invite: &peer::Invite, branch: &str) -> String {
        let branch = branch.replace("[branch]", "z9hG4bK-invite-[pid]");
        let to_tag = if method == "ACK" { "[peer_tag_param]" } else { "" };
        format!(
            "{method} {0} SIP/2.0\nVia: SIP/2.0/[transport] [local_ip]:[local_port];branch={branch}\nMax-Forwards: 70\n\
             From: <{1}>;tag=caller\nTo: <{0}>{to_tag}\nCall-ID: [call_id]\nCSeq: 1 {method}",
            invite.to, invite.from
        )
    }

    fn send(mut self, head: &str, body: &Body, repeats: bool) -> Self {
        let (content_type, body) = body.render("[media_ip_type] [media_ip]", "[media_port]");
        let head: Vec<&str> = head.lines().chain(content_type.as_deref()).filter(|line| !line.is_empty()).collect();
        let repeats = if repeats { " retrans=\"500\"" } else { "" };
        self.steps +=
            &format!("<send{repeats}><![CDATA[\n{}\nContent-Length: [len]\n\n{body}]]></send>\n", head.join("\n"));
        self
    }

    /// `what` is a method or a status. A pattern that starts with `!` must not match.
    pub fn expect(self, what: &str, patterns: &[&str]) -> Self {
        // What later messages of ours must repeat.
        let kept: &[&str] = match what {
            "INVITE" => &["Via", "From", "To", "CSeq"],
            _ if what.starts_with("18") && patterns.contains(&"RSeq") => &["RSeq"],
            _ => &[],
        };
        let keeps_target =
            what == "INVITE" || (self.is_caller && (what.starts_with("18") || patterns.contains(&"CSeq: 1 INVITE")));
        self.receive(what, patterns, kept, keeps_target)
    }

    fn receive(mut self, what: &str, patterns: &[&str], kept: &[&str], keeps_target: bool) -> Self {
        let mut actions = String::new();
        for pattern in patterns {
            let (check, pattern) =
                pattern.strip_prefix('!').map_or(("check_it", *pattern), |pattern| ("check_it_inverse", pattern));
            self.checks += 1;
            actions += &format!(
                "<ereg regexp=\"{}\" search_in=\"msg\" {check}=\"true\" assign_to=\"c{}\"/>",
                escape(pattern),
                self.checks
            );
        }
        for name in kept {
            actions += &format!("<ereg regexp=\"[^ ].*\" search_in=\"hdr\" header=\"{name}:\" assign_to=\"{name}\"/>");
        }
        let kind = if what.starts_with(char::is_numeric) { "response" } else { "request" };
        self.steps += &format!("<recv {kind}=\"{what}\" rrs=\"{keeps_target}\"><action>{actions}</action></recv>\n");
        self.steps += &kept.iter().map(|name| format!("<Reference variables=\"{name}\"/>\n")).collect::<String>();
        self
    }

    /// Expects a reliable provisional response, and acknowledges it.
    pub fn expect_reliable(self, status: &str, patterns: &[&str]) -> Self {
        let scenario = self.expect(status, &[patterns, &["Require: 100rel", "RSeq"]].concat());
        scenario.request("PRACK", "RAck: [$RSeq] 1 INVITE").expect("200", &["CSeq: [0-9]+ PRACK"])
    }

    /// Expects the 200 to the INVITE, and acknowledges it.
    pub fn expect_answer(self, patterns: &[&str]) -> Self {
        let scenario = self.expect("200", &[patterns, &["CSeq: 1 INVITE"]].concat());
        let head = scenario.in_dialog("ACK", 1);
        scenario.send(&head, &Body::default(), false)
    }

    /// Expects a refusal of the INVITE, and acknowledges it.
    pub fn expect_refusal(self, status: &str, patterns: &[&str]) -> Self {
        let head = self.head("ACK", self.invite.as_ref().unwrap(), "[branch]");
        self.expect(status, patterns).send(&head, &Body::default(), false)
    }

    pub fn cancel(self, headers: &str) -> Self {
        let head = format!("{}\n{headers}", self.head("CANCEL", self.invite.as_ref().unwrap(), "[branch]"));
        self.send(&head, &Body::default(), true).expect("200", &["CSeq: 1 CANCEL"]).expect_refusal("487", &[])
    }

    fn in_dialog(&self, method: &str, sequence: u32) -> String {
        let parties = match &self.invite {
            Some(invite) => format!("From: <{}>;tag=caller\nTo: <{}>[peer_tag_param]", invite.from, invite.to),
            None => "From: [$To];tag=callee\nTo: [$From]".into(),
        };
        format!(
            "{method} [next_url] SIP/2.0\nVia: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]\nMax-Forwards: 70\n\
             {parties}\nCall-ID: [call_id]\nCSeq: {sequence} {method}"
        )
    }

    fn request(mut self, method: &str, headers: &str) -> Self {
        self.sequence += 1;
        let head = format!("{}\n{headers}", self.in_dialog(method, self.sequence));
        self.send(&head, &Body::default(), true)
    }

    /// Sends a re-INVITE, and acknowledges its 200.
    pub fn change(mut self, headers: &str, body: &Body) -> Self {
        self.sequence += 1;
        let [invite, ack] = ["INVITE", "ACK"].map(|method| self.in_dialog(method, self.sequence));
        self = self.send(&format!("{invite}\nContact: {}\n{headers}", Self::CONTACT), body, true);
        self.steps += "<recv response=\"100\" optional=\"true\"/>\n";
        self.expect("200", &[]).send(&ack, &Body::default(), false)
    }

    /// Expects a re-INVITE, and answers it with `body`.
    pub fn accept_change(self, patterns: &[&str], body: &Body) -> Self {
        let head = format!("{}\nContact: {}", Self::OK, Self::CONTACT);
        self.receive("INVITE", patterns, &[], false).send(&head, body, true).expect("ACK", &[])
    }

    pub fn hang_up(self, headers: &str) -> Self {
        self.request("BYE", headers).expect("200", &["CSeq: [0-9]+ BYE"])
    }

    pub fn hang_up_with(mut self, body: &Body) -> Self {
        self.sequence += 1;
        let head = self.in_dialog("BYE", self.sequence);
        self.send(&head, body, true).expect("200", &["CSeq: [0-9]+ BYE"])
    }

    /// Responds to the INVITE. A final response is followed by its ACK.
    pub fn respond(self, status: u16, headers: &str, body: &Body) -> Self {
        let head = format!(
            "SIP/2.0 {status} Response\nVia: [$Via]\nFrom: [$From]\nTo: [$To];tag=callee\nCall-ID: [call_id]\nCSeq: [$CSeq]\nContact: {}\n{headers}",
            Self::CONTACT
        );
        let scenario = self.send(&head, body, status >= 200);
        if status >= 200 { scenario.expect("ACK", &[]) } else { scenario }
    }

    pub fn respond_reliably(mut self, status: u16, headers: &str, body: &Body) -> Self {
        self.rseq += 1;
        let (headers, rack) =
            (format!("Require: 100rel\nRSeq: {}\n{headers}", self.rseq), format!("RAck: {} 1 INVITE", self.rseq));
        self.respond(status, &headers, body).accept("PRACK", &[&rack])
    }

    /// Expects a request, and answers it with 200.
    pub fn accept(self, method: &str, patterns: &[&str]) -> Self {
        self.expect(method, patterns).send(Self::OK, &Body::default(), false)
    }

    /// Lets the other side's messages get ahead.
    pub fn pause(mut self) -> Self {
        self.steps += "<pause milliseconds=\"200\"/>\n";
        self
    }

    /// `calls` is how many calls this scenario serves.
    fn spawn(&self, site: &Site, calls: usize) -> Process {
        let (name, local) = (["mcptt", "gsmr"][self.side], site.peers[self.side]);
        let checks: Vec<String> = (1..=self.checks).map(|check| format!("c{check}")).collect();
        let references =
            if checks.is_empty() { String::new() } else { format!("<Reference variables=\"{}\"/>", checks.join(",")) };
        let scenario = format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<scenario name=\"{name}\">\n{}{references}</scenario>\n",
            self.steps
        );
        fs::write(site.path(&format!("{name}.xml")), scenario).unwrap();
        let mut sipp = Command::new("sipp");
        sipp.current_dir(site.folder.path()).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        let arguments = format!(
            "-sf {name}.xml -i {0} -p {1} -mi {0} -ci 127.0.0.1 -bind_local -t {2} -m {calls} -nostdin -default_behaviors abortunexp -timeout 30 -timeout_error \
             -trace_err -error_file {name}.errors -trace_msg -message_file {name}.messages",
            local.ip(),
            local.port(),
            self.transport
        );
        sipp.args(arguments.split_whitespace());
        if self.is_caller {
            sipp.arg(site.listen[self.side].to_string());
        }
        Process(sipp.spawn().expect("SIPp; scripts/test installs it"))
    }

    /// One scenario for two calls, told apart by whether the INVITE matches `pattern`.
    pub fn unless(self, pattern: &str, other: Self) -> Self {
        let (first, rest) = self.steps.split_once("</action></recv>\n").unwrap();
        let test = format!("<ereg regexp=\"{}\" search_in=\"msg\" assign_to=\"other\"/>", escape(pattern));
        let first = first.replacen("<recv ", "<recv test=\"other\" next=\"other\" ", 1);
        let steps = format!(
            "{first}{test}</action></recv>\n{rest}<nop next=\"end\"/>\n<label id=\"other\"/>\n{}<label id=\"end\"/>\n<nop/>\n",
            other.steps
        );
        Self { steps, ..self }
    }
}

/// Plays the scenarios, callee first. Gives the messages that each side saw, by side.
#[track_caller]
pub fn play(site: &Site, scenarios: &[&Scenario]) -> [String; 2] {
    let mut running = Vec::new();
    for scenario in scenarios {
        running.push((scenario.side, scenario.spawn(site, 1 + scenario.steps.matches("<label id=\"other\"").count())));
        if !scenario.is_caller {
            peer::await_listener(site.peers[scenario.side], scenario.transport == "t1");
        }
    }
    let read = |side: usize, kind: &str| {
        fs::read_to_string(site.path(&format!("{}.{kind}", ["mcptt", "gsmr"][side]))).unwrap_or_default()
    };
    for (side, process) in running.iter_mut().rev() {
        let status = process.0.wait().unwrap();
        assert!(
            status.success(),
            "SIPp on side {side}: {status}\n{}\n{}\n{}",
            read(0, "errors"),
            read(1, "errors"),
            read(*side, "messages")
        );
    }
    [MCPTT, GSMR].map(|side| read(side, "messages"))
}
