//! What is known of a call, as data: its call detail record, its trace, and its view while it is live.

mod call_id;
mod call_record;
mod capture;
mod diversion;
mod emergency;
mod live;
pub mod pcap;
mod recorder;
mod speech;
mod stored_trace;
mod text;
mod trace;

pub use call_id::CallId;
pub use call_record::{CallKind, CallRecord, LegRecord};
pub use capture::Path;
pub use diversion::{Diversion, DiversionOutcome};
pub use emergency::{EmergencyOutcome, PartyOutcome, PartyState};
pub use live::{CallState, CallView, GroupCallView, LegView, LiveCall, ParticipantView, PeerView, direction};
pub use recorder::Recorder;
pub use speech::{LegProtection, LegSpeech};
pub use stored_trace::{Packer, StoredTrace};
pub use text::{TextOutcome, TextRecipient, TextRecord};
pub use trace::{StepKind, Trace, Way};
