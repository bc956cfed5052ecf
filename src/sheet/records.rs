//! Call records as CSV.

use std::fmt::Display;

use super::cell::protect;
use crate::iwf::Party;
use crate::record::{CallKind, CallRecord, LegRecord};

fn text(value: Option<impl Display>) -> String {
    value.map(|value| protect(value.to_string())).unwrap_or_default()
}

/// A quantity of our own, which a spreadsheet is meant to take for one.
fn figure(value: Option<impl Display>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

fn party_cells(party: &Party, leg: Option<&LegRecord>) -> [(&'static str, String); 10] {
    [
        ("id", text(party.id.as_ref())),
        ("alias", text(party.alias.as_ref())),
        ("number", text(party.number.as_ref())),
        ("functional_number", text(party.functional_number.as_ref())),
        ("system", text(leg.map(|leg| &leg.system))),
        ("sip_call_id", text(leg.map(|leg| &leg.sip_call_id))),
        ("codec", text(leg.and_then(|leg| leg.codec).map(|codec| codec.name()))),
        ("packets_received", figure(leg.map(|leg| leg.speech.packets_received))),
        ("packets_lost", figure(leg.map(|leg| leg.speech.packets_lost))),
        ("jitter_ms", figure(leg.and_then(|leg| leg.speech.jitter_ms))),
    ]
}

/// The callee's leg is the first that answered, or else the last that was tried.
fn cells(record: &CallRecord) -> Vec<(String, String)> {
    let others = record.legs.get(1..).unwrap_or_default();
    let answerer = others.iter().find(|leg| leg.answered);
    let talked = record.answered_at.map(|at| record.ended_at.duration_since(at).as_secs_f64());
    let own = [
        ("id", text(Some(&record.id))),
        ("kind", if record.kind == CallKind::Group { "group" } else { "private" }.into()),
        ("from", record.from.key().into()),
        ("started_at", figure(Some(record.started_at))),
        ("answered_at", figure(record.answered_at)),
        ("ended_at", figure(Some(record.ended_at))),
        ("seconds", figure(talked)),
        ("priority", figure(Some(record.priority))),
        ("emergency", figure(Some(record.emergency))),
        ("outcome", text(Some(&record.outcome))),
        ("released_by", text(Some(&record.released_by))),
        ("cause", text(Some(&record.cause))),
        ("q850", figure(Some(record.q850))),
        ("explanation", text(Some(&record.explanation))),
        ("group", text(record.group.as_ref())),
        ("rule", text(record.rule.as_ref())),
        ("answered_by", text(answerer.map(|leg| &leg.party))),
        ("legs", figure(Some(record.legs.len()))),
    ];
    let parties =
        [("caller", &record.caller, record.legs.first()), ("callee", &record.callee, answerer.or(others.last()))];
    // Columns that came later stand last, so that none has moved.
    let later = [
        ("caller_name", text(record.caller_name.as_ref())),
        ("callee_name", text(record.callee_name.as_ref())),
        ("one_way_speech", figure(Some(record.one_way_speech))),
        ("unheard", text(record.legs.iter().find_map(|leg| leg.speech.unheard.as_ref()))),
    ];
    let parties = parties
        .into_iter()
        .flat_map(|(role, party, leg)| party_cells(party, leg).map(|(name, cell)| (format!("{role}_{name}"), cell)));
    let owned = |(name, cell): (&str, String)| (name.to_owned(), cell);
    own.into_iter().map(owned).chain(parties).chain(later.map(owned)).collect()
}

pub fn write_records(records: &[CallRecord], with_header: bool) -> Vec<u8> {
    let header = with_header.then(|| cells(&CallRecord::blank()).into_iter().map(|(name, _)| name).collect());
    let rows = records.iter().map(|record| cells(record).into_iter().map(|(_, cell)| cell).collect());
    super::to_csv(header.into_iter().chain(rows))
}
