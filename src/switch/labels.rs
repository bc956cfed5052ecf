//! Gives the parties of a record or a live call the names that people know them by.

use crate::directory::{Entry, Name, Note};
use crate::iwf::{Party, Side};
use crate::record::{CallRecord, LegView, LiveCall};
use crate::routing::{Router, SystemId};
use crate::sip::GroupId;

/// The function first, and then the person. A call that was refused has only the names of the side that sent it.
fn entries(router: Router<'_>, party: &Party) -> impl Iterator<Item = Entry> {
    let find = |id, number| {
        let side = if Option::is_some(&id) { Side::Mcptt } else { Side::Gsmr };
        router.find(SystemId { side, system: GroupId(0) }, id, number)
    };
    let function = find(party.alias.as_ref(), party.functional_number.as_ref());
    let person = find(party.id.as_ref(), party.number.as_ref())
        .filter(|it| function.as_ref().is_none_or(|other| other.id != it.id));
    function.into_iter().chain(person)
}

fn joined(entries: &[Entry], text: impl Fn(&Entry) -> Option<&str>) -> Option<String> {
    Some(entries.iter().filter_map(text).collect::<Vec<_>>().join(", ")).filter(|text| !text.is_empty())
}

fn name_and_note(entries: &[Entry]) -> (Option<String>, Option<String>) {
    (joined(entries, |it| it.name().map(Name::as_str)), joined(entries, |it| it.note().map(Note::as_str)))
}

fn name(router: Router<'_>, party: &Party) -> Option<String> {
    joined(&Vec::from_iter(entries(router, party)), |it| it.name().map(Name::as_str))
}

pub fn label_record(router: Router<'_>, record: &mut CallRecord) {
    let group = record.group.as_ref().and_then(|id| router.directory.group(id));
    let callee = group.map_or_else(|| entries(router, &record.callee).collect(), |group| vec![group]);
    (record.caller_name, record.caller_note) = name_and_note(&Vec::from_iter(entries(router, &record.caller)));
    (record.callee_name, record.callee_note) = name_and_note(&callee);
    record.legs.iter_mut().for_each(|leg| leg.name = name(router, &leg.party));
}

pub fn label_live_call(router: Router<'_>, call: &mut LiveCall) {
    let label = |leg: &mut LegView| leg.name = name(router, &leg.party);
    match call {
        LiveCall::Private(call) => [&mut call.caller, &mut call.callee].into_iter().for_each(label),
        LiveCall::Group(call) => {
            call.name = name_and_note(router.directory.group(&call.group).as_slice()).0;
            call.participants.iter_mut().for_each(|participant| label(&mut participant.leg));
        }
    }
}
