//! Two MCPTT servers, scripted after ones that others wrote. They share no code with the gateway or its
//! simulator.

use std::collections::HashMap;

use super::peer::*;
use super::*;

const ONE_URI: &str = "sip:iwf-part@iwf.example.org";
const NOT_ALLOWED: &str = "100 function not allowed due to local policy";
const CLIENT: &str = "urn:uuid:00000000-0000-4000-8000-000000000001";

#[derive(Clone, Copy, PartialEq)]
pub enum Manner {
    /// Insists on all that the standard asks for, knows one URI for the gateway, and has no floor queue.
    Strict,
    /// Reads only the plainest offer, confirms no affiliation, and leaves out all that it can.
    Odd,
}

pub struct ScriptedServer {
    pub peer: Peer,
    pub manner: Manner,
    /// The client that has affiliated to each group.
    clients: HashMap<String, String>,
    /// The status of each refusal so far.
    pub refusals: Vec<u16>,
}

pub fn attribute<'a>(message: &'a str, name: &str) -> Option<&'a str> {
    message.split_once(&format!(" {name}=\""))?.1.split('"').next()
}

impl ScriptedServer {
    pub fn new(site: &Site, manner: Manner) -> Self {
        Self { peer: Peer::new(site, MCPTT), manner, clients: HashMap::new(), refusals: Vec::new() }
    }

    /// Serves the gateway's requests, up to and with the first of that method that it does not refuse.
    /// An INVITE is left to be answered.
    pub fn serve_until(&mut self, method: &str) -> String {
        loop {
            let request = self.peer.receive("");
            let given = request.split(' ').next().unwrap();
            if ["SIP/2.0", "ACK"].contains(&given) {
                continue;
            }
            if let Some((status, warning)) = self.objection(given, &request) {
                let refusal = self.peer.response(&request, status, &Body::default());
                let warning = warning.map(|text| format!("Warning: 399 mc \"{text}\"\r\n")).unwrap_or_default();
                self.peer.send(&refusal.replace("Contact:", &format!("{warning}Contact:")));
                self.refusals.push(status);
                continue;
            }
            if given != "INVITE" {
                self.peer.send(&self.peer.response(&request, 200, &Body::default()));
            }
            let group = element(&request, "mcptt-request-uri").unwrap_or_default();
            match (self.manner, given) {
                (Manner::Strict, "PUBLISH") => {
                    drop(self.clients.insert(group.into(), attribute(&request, "client").unwrap().into()))
                }
                (Manner::Strict, "SUBSCRIBE") => {
                    self.peer.notify(&request, &format!("<affiliation client=\"{}\"/>", self.clients[group]))
                }
                _ => {}
            }
            if given == method {
                return request;
            }
        }
    }

    fn objection(&self, method: &str, request: &str) -> Option<(u16, Option<&'static str>)> {
        let floor = request.split_once("m=application").map(|(_, rest)| rest);
        let formats =
            request.lines().find(|line| line.starts_with("m=audio")).map_or(0, |line| line.split(' ').count() - 3);
        match method {
            "INVITE" if floor.is_some_and(|line| !line.contains("mc_floor_ssrc=")) => Some((400, None)),
            "INVITE" if self.manner == Manner::Odd && formats > 1 => Some((400, None)),
            "INVITE" if floor.is_none() => Some((488, Some("181 called user requires to use floor control"))),
            "INVITE" if floor.is_some_and(|line| line.contains("mc_queueing")) => Some((488, None)),
            _ if self.manner == Manner::Odd => None,
            "SUBSCRIBE" if !request.contains("application/simple-filter+xml") => Some((400, None)),
            "INVITE" | "MESSAGE" => self.is_against_the_rules(request).then_some((403, Some(NOT_ALLOWED))),
            _ => None,
        }
    }

    fn is_against_the_rules(&self, request: &str) -> bool {
        let is_set = |name| element(request, name) == Some("true");
        let fitting = if is_set("emergency-ind") { "mcpttp.15" } else { "mcpttp.0" };
        let lacks_field = [("P-Asserted-Identity", 1), ("Accept-Contact", 2)]
            .into_iter()
            .any(|(name, count)| request.lines().filter(|line| line.starts_with(name)).count() != count);
        let is_for_host = header(request, "From").contains("iwf-part@");
        let client = element(request, "mcptt-request-uri").and_then(|group| self.clients.get(group));
        let is_wrong_for_host = client.is_none_or(|client| element(request, "mcptt-client-id") != Some(client))
            || (is_set("alert-ind") && !request.contains("CurrentCoordinate"))
            || (is_set("emergency-ind") && element(request, "alert-ind").is_none());
        lacks_field
            || !["", fitting].contains(&header(request, "Resource-Priority"))
            || (is_for_host && is_wrong_for_host)
    }

    /// It speaks bandwidth-efficient AMR-WB.
    pub fn answer(&self, invite: &str) {
        let audio = if self.manner == Manner::Odd { "96" } else { "96\na=rtpmap:96 AMR-WB/16000" };
        self.peer.send(&self.peer.response(invite, 200, &Body::audio(&with_floor(audio, "MCPTT mc_priority=0"))));
        self.peer.follow(invite);
    }

    /// Sends `invite` to `target` in its own manner. Only a focus says so in its Contact.
    pub fn call(&self, invite: Invite, target: &str, is_focus: bool) {
        let invite =
            invite.offering(&with_floor("96\na=rtpmap:96 AMR-WB/16000\nb=AS:\na=maxptime:20", "mc_floor_ssrc=7"));
        let features = if is_focus { invite.features.clone() } else { invite.features.replace(";isfocus", "") };
        let invite = match self.manner {
            Manner::Strict => Invite { to: ONE_URI.into(), features, ..invite },
            Manner::Odd => Invite { to: target.into(), features, headers: String::new(), ..invite },
        };
        self.peer.send(&self.peer.invite(&invite, &format!("{:x}", rand::random::<u64>())));
    }

    /// Subscribes to a user's affiliation at a group of the gateway's, and publishes it. Gives the last NOTIFY.
    pub fn affiliate(&mut self, user: &str, group: &str) -> String {
        let about = uri_element("mcptt-request-uri", group) + &uri_element("mcptt-calling-user-id", user);
        let pidf = format!(
            "<presence entity=\"{group}\"><tuple id=\"{user}\"><status><affiliation client=\"{CLIENT}\"/></status></tuple>\
             <p-id>42</p-id></presence>"
        );
        let bodies = [Body::default().info(&about), Body::default().info(&about).with("application/pidf+xml", pidf)];
        let [_, notify] = std::array::from_fn(|step| {
            let (method, request) =
                (["SUBSCRIBE", "PUBLISH"][step], Invite::from(MCPTT).with("Event: presence\nExpires: 4294967295"));
            let request = Invite { body: bodies[step].clone(), ..request };
            self.peer.send(&self.peer.invite(&request, method).replace("INVITE", method));
            self.serve_until("NOTIFY")
        });
        assert!(notify.contains(">42<") && attribute(&notify, "client") == Some(CLIENT), "{notify}");
        notify
    }
}

/// An RTP packet of one AMR-WB frame, from one packing of RFC 4867 into the other, under `payload_type`.
pub fn repack(packet: &[u8], to_octet_aligned: bool, payload_type: u8) -> Vec<u8> {
    const FRAME_BITS: [usize; 10] = [132, 177, 253, 285, 317, 365, 397, 461, 477, 40];
    let bits: Vec<u8> = packet[12..].iter().flat_map(|octet| (0..8).rev().map(move |bit| octet >> bit & 1)).collect();
    let number = |bits: &[u8]| bits.iter().fold(0, |number, bit| number << 1 | bit);
    let (toc, data, padding): (_, _, &[u8]) = if to_octet_aligned { (4, 10, &[0; 4]) } else { (8, 16, &[]) };
    let speech = &bits[data..data + FRAME_BITS[usize::from(number(&bits[toc + 1..toc + 5]))]];
    let mut bits = [&bits[..4], padding, &bits[toc..toc + 6], &padding[..padding.len() / 2], speech].concat();
    bits.resize(bits.len().next_multiple_of(8), 0);
    [&[packet[0], payload_type], &packet[2..12], &bits.chunks(8).map(number).collect::<Vec<_>>()].concat()
}
