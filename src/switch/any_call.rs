//! What the switch asks of a call, whichever kind it is.

use serde::{Deserialize, Serialize};

use crate::call::{Context, Ending, GroupCall, PrivateCall};
use crate::clock::Instant;
use crate::iwf::{Side, Urgency};
use crate::media::{EndId, Notice};
use crate::record::LiveCall;
use crate::routing::SystemId;
use crate::sip::{Input, SessionId};

#[derive(Serialize, Deserialize)]
pub enum Call {
    Private(Box<PrivateCall>),
    Group(Box<GroupCall>),
}

macro_rules! either {
    ($self:ident, $call:ident => $work:expr) => {
        match $self {
            Self::Private($call) => $work,
            Self::Group($call) => $work,
        }
    };
}

impl Call {
    pub fn is_active(&self) -> bool {
        either!(self, call => call.is_active())
    }

    pub fn is_connected(&self) -> bool {
        either!(self, call => call.is_connected())
    }

    pub fn is_finished(&self) -> bool {
        either!(self, call => call.is_finished())
    }

    pub fn is_dormant(&self) -> bool {
        matches!(self, Self::Group(call) if call.is_dormant())
    }

    pub fn urgency(&self) -> Urgency {
        either!(self, call => call.urgency())
    }

    pub fn started(&self) -> Instant {
        either!(self, call => call.started)
    }

    pub fn systems(&self) -> &[SystemId] {
        either!(self, call => &call.systems)
    }

    /// In pairs.
    pub fn ports_held(&self) -> usize {
        either!(self, call => call.ports_held())
    }

    pub fn deadline(&self) -> Option<Instant> {
        either!(self, call => call.deadline())
    }

    pub fn handle(&mut self, context: &mut Context, side: Side, session: SessionId, input: Input) {
        either!(self, call => call.handle(context, side, session, input))
    }

    pub fn handle_timeout(&mut self, context: &mut Context) {
        either!(self, call => call.handle_timeout(context))
    }

    pub fn handle_notice(&mut self, context: &mut Context, end: EndId, notice: Notice) {
        either!(self, call => call.handle_notice(context, end, notice))
    }

    /// After it has been read from a checkpoint. False if its media could not be had again.
    pub fn resume(&mut self, context: &mut Context, outage: std::time::Duration) -> bool {
        match self {
            Self::Private(call) => call.resume(context),
            Self::Group(call) => call.resume(context, outage),
        }
    }

    pub fn end(&mut self, context: &mut Context, ending: Ending) {
        match self {
            Self::Private(call) => call.end(context, None, ending.cause.into()),
            Self::Group(call) => call.end(context, ending),
        }
    }

    pub fn view(&self, context: &Context) -> Option<LiveCall> {
        match self {
            Self::Private(call) => call.view(context).map(Box::new).map(LiveCall::Private),
            Self::Group(call) => call.view(context).map(LiveCall::Group),
        }
    }
}
