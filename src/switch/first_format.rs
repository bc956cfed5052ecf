//! Converts a call from a checkpoint that names no format, as the first release wrote them.

use serde_json::{Value, json};

pub fn convert(mut call: Value) -> Option<Value> {
    match call.as_object_mut()?.iter_mut().next().filter(|(_, call)| call.is_object())? {
        (kind, call) if kind == "Private" => private(call),
        (_, call) => group(call)?,
    }
    Some(call)
}

fn private(call: &mut Value) {
    let statements = call["statements"].take();
    call["emergency"] = match (&statements["raised_by"], statements["has_been_emergency"] == true) {
        (Value::Null, false) => json!("NoEmergency"),
        (Value::Null, true) => json!("Cancelled"),
        (raised_by, _) => json!({ "InProgress": raised_by }),
    };
    call.pointer_mut("/speech/floor").map(floor);
    call["priority"] = statements["usual"].clone();
    call["statements"] = statements["last"].clone();
    call["state"] = json!({ "Connected": { "ends_by": call["ends_by"], "floor_control": call["speech"] } });
}

fn group(call: &mut Value) -> Option<()> {
    let hung_up = call.get("hung_up").cloned().unwrap_or(json!([]));
    let raisers = json!([{ "id": call["raised_by"] }]);
    let in_progress = json!({ "raisers": raisers, "notified": call["alerted"], "hung_up": hung_up });
    call["emergency"] = match (call["alarm"].as_str()?, call["is_railway_emergency"] == true) {
        ("emergency", true) => json!({ "RailwayEmergency": [in_progress, attendance(call)?] }),
        ("emergency", false) => json!({ "Emergency": [in_progress, attendance(call)?] }),
        ("imminent_peril", true) => json!({ "RailwayOnly": { "imminent_peril": in_progress } }),
        ("imminent_peril", false) => json!({ "ImminentPeril": in_progress }),
        (_, true) => json!({ "RailwayOnly": {} }),
        (_, false) => json!("NoEmergency"),
    };
    let mut last_refusal = call["last_refusal"].take();
    if let Some(kind) = last_refusal.get("ground").cloned() {
        last_refusal["kind"] = kind;
    }
    let invitations = json!({
        "queue": call["roll"], "due": call["roll_due"], "after_affiliation": call["retries"], "last_refusal": last_refusal,
    });
    call["state"] = json!({ "Connected": { "invitations": invitations, "ends_by": call["ends_by"] } });
    call["participants"] = call["stations"].as_array()?.iter().filter_map(participant).collect();
    floor(&mut call["floor"]);
    call["calling_user"] = call["herald"].take();
    call["priority"] = call["usual_priority"].take();
    Some(())
}

/// Of those who were in the call or on their way into it. When they were reached is not known.
fn attendance(call: &Value) -> Option<Value> {
    let attendee = |id: &Value, is_in: bool| {
        let (status, reached_at) = if is_in { ("In", &call["started"]) } else { ("Invited", &Value::Null) };
        json!({ "id": id, "status": status, "reached_at": reached_at, "attempts": 0, "failures": 0 })
    };
    let current =
        call["stations"].as_array()?.iter().filter(|it| it["spare_until"].is_null() && participant(it).is_some());
    let queued = call["roll"].as_array()?.iter().map(|id| attendee(id, false));
    let attendees: Value = current.map(|it| attendee(&it["place"], it["standing"] == "In")).chain(queued).collect();
    Some(json!({
        "raised_at": call["started"], "raiser": call["raised_by"], "raised_by": call["herald"]["party"],
        "attendees": attendees, "is_stale": false,
    }))
}

fn floor(floor: &mut Value) -> Option<()> {
    let ours = floor.pointer_mut("/arbiter/Us")?.as_object_mut()?;
    let server = ours.get_mut("server")?.as_object_mut()?;
    let seats = server.remove("seats")?;
    server.insert("participants".into(), seats);
    let agents = ours.get("agents")?.as_object()?.iter();
    let proxies = agents.map(|(end, old)| (end, json!({ "at_our_server": old["seat"], "at_host": old["uplink"] })));
    ours.insert("proxies".into(), proxies.collect());
    Some(())
}

/// Only those who are connected or invited are restored.
fn participant(old: &Value) -> Option<Value> {
    let phase = match &old["standing"] {
        standing if standing == "In" => {
            json!({ "Connected": { "is_unmuted": old["is_unmuted"], "keypad": old["keypad"] } })
        }
        standing => json!({ "Invited": standing.get("Invited")? }),
    };
    let state = match &old["spare_until"] {
        Value::Null => json!({ "Current": phase }),
        until => json!({ "Replaced": { "phase": phase, "until": until } }),
    };
    Some(json!({
        "id": old["place"], "connection": old["participant"], "state": state,
        "has_called": old["has_called"], "is_anchor": old["is_anchor"],
        "known_level": old["believes"], "stated_level": old["said"],
    }))
}
