//! The parsers, each with what must hold of its result.

use std::path::Path;
use std::sync::LazyLock;

use crate::config::Config;
use crate::directory::{Alias, DialPlan, Group, Mapping, Rule, User};
use crate::gsmr::follow_me::{component, gsup};
use crate::gsmr::{eirene, follow_me, uui};
use crate::iwf::privacy::{Consent, screen};
use crate::iwf::{Attachments, McpttId, Number, Side, Uui};
use crate::leg::Negotiation;
use crate::mcptt::{self, affiliation, floor, message::Notice};
use crate::scenarios::prelude::*;
use crate::sheet::{self, Tabular};
use crate::sip::{Content, Framer, Glance, Message, Negotiator, parse};

static CONFIG: LazyLock<Config> = LazyLock::new(|| Config::parse(EXAMPLE, Path::new("fuzz")).unwrap());
static PLAN: LazyLock<DialPlan> = LazyLock::new(|| CONFIG.dial_plan());

/// Framing, the head, multipart, and the copies for traces and Homer.
pub fn sip(bytes: &[u8]) {
    let frames = |size: usize| {
        let (mut framer, mut frames) = (Framer::default(), Vec::new());
        for piece in bytes.chunks(size) {
            framer.push(piece);
            frames.extend(std::iter::from_fn(|| framer.next_frame().ok()?));
        }
        frames
    };
    assert_eq!(frames(usize::MAX), frames(7), "framing depends on how the octets arrive");
    if let Some(glance) = Glance::at(bytes) {
        let _ = (crate::switch::wording::label(&glance), crate::switch::wording::notes(&glance), glance.opens_dialog());
        CONFIG.policies(0).dialects.iter().flatten().for_each(|dialect| _ = dialect.guess_urgency(&glance));
    }
    if let Some(copy) = crate::switch::masked(bytes) {
        assert!(Glance::at(&copy).is_some(), "a masked copy has no head");
    }
}

/// SDP, the XML bodies, and each dialect's header fields.
pub fn bodies(bytes: &[u8]) {
    let (uri, headers, body) = match parse(bytes) {
        Ok(Message::Request(request)) => (request.uri, request.headers, request.body),
        Ok(Message::Response(response)) => (String::new(), response.headers, response.body),
        Err(_) => return,
    };
    let content = Content::read_tolerantly(&headers, &body);
    for dialect in CONFIG.policies(0).dialects.iter().flatten() {
        let _ = (dialect.read_request(&uri, &content), dialect.read_reply(&content), dialect.read_change(&content));
        let _ = (
            dialect.read_end(Some(480), &content),
            dialect.read_command(&content),
            dialect.read_resolution(300, &content),
        );
        let _ = (dialect.read_redirection(403, &content), dialect.read_forwarding(302, &content));
        let fresh = || Negotiation::new(dialect.media().clone(), CONFIG.listener(Side::Gsmr).media_bind, 1);
        let (mut answerer, mut offerer, sdp) = (fresh(), fresh(), content.sdp().unwrap_or_default());
        answerer.set_port(20_000);
        if answerer.take_offer(sdp).is_ok() {
            assert_eq!(fresh().take_offer(&answerer.answer()), Ok(()), "our own answer cannot be read");
        }
        let _ = (offerer.offer(), offerer.take_answer(sdp), offerer.full_offer());
    }
    let _ =
        (Notice::read(&content), affiliation::Request::read(&content), mcptt::presence::Notification::read(&content));
    let _ = (mcptt::ad_hoc::Message::read(&content), mcptt::diversion::Message::read(&content));
    mcptt::describe(&content, true);
}

pub fn sip_seeds() -> Vec<Vec<u8>> {
    let located = invite_from(Side::Mcptt)
        .emergency()
        .audio(&with_floor("mc_queueing;mc_priority=7"))
        .part(LOCATION, LOCATION_XML);
    let pidf_lo = "<presence><Point><pos>48.1 11.5 520</pos></Point></presence>";
    let from_gsmr =
        invite_from(Side::Gsmr).uui(&format!("0005064029214305F1{POSITION}")).with("Resource-Priority", "q735.1");
    let from_gsmr = from_gsmr
        .with("History-Info", "<sip:1@x;cause=302>;index=1")
        .with("Geolocation", "<cid:a@b>")
        .part(PIDF, pidf_lo);
    let pidf = format!(
        "<presence entity=\"{OURS}\"><tuple id=\"{ANN}\"><status><affiliation client=\"a\"/></status></tuple></presence>"
    );
    let publish = to_service("PUBLISH", "sip:iwf-ctrl@iwf.example.org", &about(OURS, ANN)).part(PIDF, pidf);
    let refusal = located.reply(480).with("Reason", "Q.850;cause=17").with("Warning", "399 x \"110 user declined\"");
    let forwarders = "<forwarding-other-list><entry><uri-entry>sip:a@b</uri-entry></entry></forwarding-other-list>";
    let forwarding = element("request-type", "forward-private-call-request") + &element("forwarding-target-id", BOB);
    let forwarding = server_message(&about(CAB_17, ANN), &(forwarding + forwarders));
    let user_list = user_list_request(&criteria("1;2")).listing(&[ANN]);
    [
        refusal,
        located,
        from_gsmr,
        publish,
        forwarding,
        user_list,
        member_invite(ANN, OURS, 0),
        host_invite(STAND_IN, THEIRS),
    ]
    .map(|it| it.bytes())
    .into()
}

/// UUI, floor messages, GSUP, USSD and its BER.
pub fn octets(bytes: &[u8]) {
    if let Some(read) = Uui::new(bytes.into()) {
        let _ = (uui::describe(&read), uui::presented_numbers(&read), uui::confirmation::read(&read));
        let (cleared, _) =
            screen(Attachments { location: uui::location(&read), uui: Some(read.clone()) }, Consent::Lacking);
        let sent = uui::compose(&cleared, None, 33);
        assert!(
            sent.iter().all(|sent| uui::location(sent).is_none() && sent.octets().len() <= 33),
            "a position has crossed"
        );
        assert!(read.masked().is_none_or(|masked| masked.octets().len() == bytes.len()));
    }
    for (message, _) in floor::parse(bytes) {
        assert_eq!(
            floor::parse(&message.to_bytes(1, &Default::default())).first().map(|(it, _)| it.kind),
            Some(message.kind)
        );
    }
    let component = match gsup::read([0, 0, 0xEE], bytes) {
        gsup::Message::Request(session, component) => session.imsi().map_or(Vec::new(), |_| component),
        _ => bytes.into(),
    };
    component::read_invoke(&component).and_then(|invoke| follow_me::read_request(&invoke.text.ok()?));
}

pub fn octet_seeds() -> Vec<Vec<u8>> {
    let invoke = "A12002010102013B301804010F04132A952C4653C16839594C36A3D56031954A3502";
    let texts = [
        format!("0005064029214305F1{POSITION}0B0416581032"),
        "00020D7B00002D00000005102143259905064029214305F1".into(),
        format!("0520010800010100000000F13004000000013101013522{invoke}"),
        invoke.into(),
    ];
    let taken = floor_packet(
        "Taken",
        &[(GRANTED_PARTY, ANN.as_bytes()), (SEQUENCE, &[0, 1]), (FLOOR_LOCATION, &[6, 1, 2, 3, 4, 5, 6])],
    );
    texts.iter().map(|text| hex::decode(text).unwrap()).chain([taken]).collect()
}

/// CSV in any encoding, and xlsx. What has been read must survive an export.
pub fn sheet(bytes: &[u8]) {
    fn entries<T: Tabular>(bytes: &[u8]) -> Vec<(String, T)> {
        let mut entries = Vec::new();
        sheet::read::<T>(bytes, &PLAN, |row, _| {
            let id = row.id.parse::<McpttId>().ok().map(|id| id.to_string());
            entries.extend(id.zip(row.apply(None).ok()));
        });
        entries
    }
    let aliases = entries::<Alias>(bytes);
    assert_eq!(entries::<Alias>(&sheet::write(aliases.clone())), aliases);
    let _ = (entries::<User>(bytes), entries::<Group>(bytes));
}

pub fn sheet_seeds() -> Vec<Vec<u8>> {
    let aliases =
        format!("A title\nAlias;Home;Number;holders;allowed_callers\n{DRIVER};gsmr;\"2123 4501\";{ANN}|{BOB};none\n");
    let users =
        format!("mcptt_id,home,numbers,share_location_with,highest_priority\n{ANN},mcptt,'0498111|+4930,de=true,2\n");
    let utf16 = [0xFF, 0xFE].into_iter().chain(aliases.encode_utf16().flat_map(u16::to_le_bytes)).collect();
    vec![aliases.into(), users.into(), utf16, include_bytes!("../../fuzz/aliases.xlsx").into()]
}

/// The configuration, identities, numbers, and the patterns of rules.
pub fn settings(bytes: &[u8]) {
    let Ok(text) = crate::text::decode(bytes) else { return };
    // Those would have it open files.
    if ["\\", "_file", "tls", "security"].iter().all(|word| !text.contains(word)) {
        let _ = Config::parse(&text, Path::new("fuzz")).map(|config| config.policies(0));
    }
    let mut words = text.split(' ');
    let [number, uri, dialled] = std::array::from_fn(|_| words.next().unwrap_or_default());
    if let Ok(id) = uri.parse::<McpttId>() {
        assert_eq!(id.as_str().parse(), Ok(id));
    }
    let Ok(dialled) = dialled.parse::<Number>().map(|dialled| PLAN.international(&dialled)) else { return };
    let _ = (eirene::describe(dialled.as_str()), PLAN.spellings(&dialled));
    let rule: Rule = serde_json::from_value(json!({"home": "gsmr", "number": number, "uri": uri})).unwrap();
    if let Ok(mapping) = Mapping::new(&rule, &PLAN) {
        let _ = mapping.overlap(&mapping);
        assert!(
            mapping.id_of(&dialled).is_none_or(|id| mapping.number_of(&id) == Some(dialled)),
            "a rule is not two-way"
        );
    }
}

pub fn setting_seeds() -> Vec<Vec<u8>> {
    [
        EXAMPLE,
        "2{train:5-8}01 sip:driver.{train}@iwf.example.org 21234501",
        "50{a:5}{g:3} sip:%41{g}.{a}@x 90004950123452001",
    ]
    .map(Vec::from)
    .into()
}
