//! Why a call failed or ended.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Defines [`CauseKind`] from one table, so that no kind can lack a cause value or a label.
macro_rules! cause_kinds {
    ($($(#[$doc:meta])* $name:ident = $q850:literal, $label:literal, $words:literal;)*) => {
        /// The kind of a [`Cause`]. Each side has a table that turns it into its own signalling.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub enum CauseKind {
            $($(#[$doc])* $name,)*
        }

        impl CauseKind {
            /// The Q.850 cause that goes with it, unless a peer has named another.
            fn q850(self) -> u8 {
                match self {
                    $(Self::$name => $q850,)*
                }
            }

            fn plain_words(self) -> &'static str {
                match self {
                    $(Self::$name => $words,)*
                }
            }

            /// For metrics and logs.
            pub fn label(self) -> &'static str {
                match self {
                    $(Self::$name => $label,)*
                }
            }
        }
    };
}

cause_kinds! {
    Normal = 16, "normal", "the call was hung up";
    UnknownCallee = 1, "unknown_callee", "the callee is not known";
    /// The request names no callee, or nobody holds the called alias.
    NoCalledParty = 1, "no_called_party", "nobody is named, or nobody holds the alias";
    /// The request is for a service address that is not ours.
    UnknownService = 1, "unknown_service", "the request is for a service that is not there";
    InvalidNumber = 28, "invalid_number", "the number is incomplete or malformed";
    NumberChanged = 22, "number_changed", "the number is no longer in use";
    /// The callee has forwarded the call to the caller's own side.
Redirected = 23, "redirected", "the call is forwarded to a party on the caller's side";
    RoutingLoop = 25, "routing_loop", "the call has gone round in a loop, or been forwarded too often";
    /// The same to an operator. FRMCS has a refusal of its own for it.
    ForwardingLimit = 25, "routing_loop", "the call has gone round in a loop, or been forwarded too often";
    UnknownCaller = 21, "unknown_caller", "the caller is not known";
    Forbidden = 21, "forbidden", "the call is not allowed";
    /// A request for a participating function came from no controlling function.
    NotFocus = 21, "not_focus", "the request came from no controlling function";
    MayNotCall = 21, "may_not_call", "the caller may not call";
    MayNotBeCalled = 21, "may_not_be_called", "the callee may not be called";
    AutomaticNotAllowed = 21, "automatic_not_allowed", "an automatic answer is not allowed";
    ForcedNotAllowed = 21, "forced_not_allowed", "a forced answer is not allowed";
    PriorityNotAllowed = 21, "priority_not_allowed", "the caller may not use this priority";
    AliasMayNotCall = 21, "alias_may_not_call", "the caller's alias may not call this one";
    AliasMayNotBeCalled = 21, "alias_may_not_be_called", "the alias takes no calls from this caller";
    /// A foreign system has asserted an identity that is not its own.
    ForeignIdentity = 21, "foreign_identity", "a foreign system used a name that is not its own";
    /// An MCPTT server has protected its XML with a key that we do not have.
CannotDecrypt = 21, "cannot_decrypt", "the request is encrypted with an unknown key";
    IntegrityCheckFailed = 21, "integrity_check_failed", "the request is signed with an unknown key";
    UnknownGroup = 1, "unknown_group", "the group is not known";
    NoParticipants = 1, "no_participants", "the participants of the ad hoc call cannot be determined";
    NotMember = 21, "not_member", "the caller is not a member of the group";
    NotAffiliated = 21, "not_affiliated", "the caller is not affiliated to the group";
    Declined = 21, "declined", "the callee declined the call";
    Busy = 17, "busy", "the callee is busy";
    NoResponse = 18, "no_response", "the callee or their network did not respond";
    NoAnswer = 19, "no_answer", "it rang, and nobody answered";
    Unavailable = 20, "unavailable", "the callee cannot be reached just now";
    /// The gateway shares no codec with the peer.
    NoCommonCodec = 65, "no_common_codec", "there is no codec in common";
    IncompatibleMedia = 65, "incompatible_media", "the media could not be agreed";
    EncryptionRequested = 65, "encryption_requested", "encrypted media were asked for";
    ProtectionRequired = 65, "protection_required", "speech must be protected here, by RTP/SAVP";
    KeyFailure = 65, "key_failure", "the key that came with the call is refused";
    NoKey = 65, "no_key", "there is no key to protect the call with";
    FloorRequired = 65, "floor_required", "floor control is required";
    FloorRefused = 65, "floor_refused", "floor control is not allowed";
    Preempted = 8, "preempted", "a more urgent call took its place";
    /// A limit on calls is reached, and no call of a lower priority is up.
    LimitReached = 46, "limit_reached", "a limit on calls is reached";
    /// Another callee of a first-to-answer call was quicker.
    NotSelected = 26, "not_selected", "another callee answered first";
    DurationLimit = 102, "duration_limit", "the call has lasted as long as it may";
    Inactivity = 102, "inactivity", "nobody has talked for too long";
    MediaLost = 41, "media_lost", "the speech stopped arriving";
    Administrator = 31, "administrator", "an administrator released the call";
    OutOfOrder = 27, "out_of_order", "the destination is out of order";
    Congestion = 41, "congestion", "a network is congested or has a fault";
    /// Another node may take the call, or this one in a moment.
    Overloaded = 42, "overloaded", "the gateway has no capacity left";
    Draining = 41, "draining", "the gateway is shutting down, and takes no new calls";
    Fault = 41, "fault", "a fault in the gateway ended the call";
    TimerExpiry = 102, "timer_expiry", "an expected message did not come in time";
    NotImplemented = 79, "not_implemented", "the service is not offered there";
    BadRequest = 95, "bad_request", "a message was malformed";
    TooLong = 95, "too_long", "the text is too long";
    Interworking = 127, "interworking", "the other network failed, and did not say why";
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cause {
    pub kind: CauseKind,
    pub q850: u8,
    /// The gateway's own words, for an operator. A peer's words never cross.
    pub explanation: Option<String>,
}

impl Cause {
    pub fn explained(kind: CauseKind, explanation: impl Into<String>) -> Self {
        Self { explanation: Some(explanation.into()), ..kind.into() }
    }

    pub fn with_q850(self, q850: u8) -> Self {
        Self { q850, ..self }
    }

    /// Whether a peer that releases a leg with this cause means to, rather than has lost it.
    pub fn is_deliberate(&self) -> bool {
        let is_normal_unspecified = self.q850 == 31;
        is_normal_unspecified
            || matches!(
                self.kind,
                CauseKind::Normal | CauseKind::Administrator | CauseKind::Inactivity | CauseKind::DurationLimit
            )
    }

    /// For an operator who does not know Q.850 by heart.
    pub fn plain_words(&self) -> &str {
        self.explanation.as_deref().unwrap_or(self.kind.plain_words())
    }

    /// The explanation, or else the name that Q.850 has for the cause.
    pub fn text(&self) -> &str {
        self.explanation.as_deref().unwrap_or(match self.q850 {
            1 => "Unallocated number",
            8 => "Preemption",
            16 => "Normal call clearing",
            17 => "User busy",
            18 => "No user responding",
            19 => "No answer from user",
            20 => "Subscriber absent",
            21 => "Call rejected",
            22 => "Number changed",
            23 => "Redirection to new destination",
            25 => "Exchange routing error",
            26 => "Non-selected user clearing",
            27 => "Destination out of order",
            28 => "Invalid number format",
            31 => "Normal, unspecified",
            34 => "No circuit/channel available",
            38 => "Network out of order",
            41 => "Temporary failure",
            42 => "Switching equipment congestion",
            46 => "Precedence call blocked",
            65 => "Bearer capability not implemented",
            79 => "Service or option not implemented",
            102 => "Recovery on timer expiry",
            127 => "Interworking, unspecified",
            _ => self.kind.label(),
        })
    }
}

impl From<CauseKind> for Cause {
    fn from(kind: CauseKind) -> Self {
        Self { kind, q850: kind.q850(), explanation: None }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (cause {})", self.text(), self.q850)
    }
}
