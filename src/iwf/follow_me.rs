//! Registering a functional number (EIRENE SRS 11.3).

use super::Number;

#[derive(Clone, Debug, PartialEq)]
pub enum FollowMeAction {
    Register,
    Deregister,
    Interrogate,
    /// Deregisters someone else, named by their MSISDN: the first half of a take-over.
    Force(Number),
}

#[derive(Clone, Debug, PartialEq)]
pub struct FollowMeRequest {
    pub action: FollowMeAction,
    /// The functional number.
    pub number: Number,
}

#[derive(Clone, Debug, PartialEq)]
pub enum FollowMeOutcome {
    Registered,
    Deregistered,
    /// The holder's MSISDN, as far as the directory has one.
    HeldBy(Option<Number>),
    NotAuthorised,
    UnknownNumber,
    NotSubscribed,
    AlreadyRegistered,
    NotRegistered,
    HeldByAnother,
    InvalidNumber,
    Incomplete,
}
