//! Why a call failed or ended.

use std::fmt;

/// Defines [`Ground`] from one table, so that no ground can lack a cause value or a label.
macro_rules! grounds {
    ($($(#[$doc:meta])* $name:ident = $q850:literal, $label:literal;)*) => {
        /// The kind of a [`Cause`]. Each side has a table that turns it into its own signalling.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Ground {
            $($(#[$doc])* $name,)*
        }

        impl Ground {
            /// The Q.850 cause that goes with it, unless a peer has named another.
            fn q850(self) -> u8 {
                match self {
                    $(Self::$name => $q850,)*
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

grounds! {
    Normal = 16, "normal";
    UnknownCallee = 1, "unknown_callee";
    /// The request names no callee, or nobody holds the called alias.
    NoCalledParty = 1, "no_called_party";
    /// The request is for a service address that is not ours.
    UnknownService = 1, "unknown_service";
    InvalidNumber = 28, "invalid_number";
    NumberChanged = 22, "number_changed";
    UnknownCaller = 21, "unknown_caller";
    Forbidden = 21, "forbidden";
    /// A request for a participating function came from no controlling function.
    NotFocus = 21, "not_focus";
    MayNotCall = 21, "may_not_call";
    MayNotBeCalled = 21, "may_not_be_called";
    AutomaticNotAllowed = 21, "automatic_not_allowed";
    ForcedNotAllowed = 21, "forced_not_allowed";
    PriorityNotAllowed = 21, "priority_not_allowed";
    AliasMayNotCall = 21, "alias_may_not_call";
    AliasMayNotBeCalled = 21, "alias_may_not_be_called";
    /// A foreign system has asserted an identity that is not its own.
    ForeignIdentity = 21, "foreign_identity";
    UnknownGroup = 1, "unknown_group";
    NotMember = 21, "not_member";
    NotAffiliated = 21, "not_affiliated";
    Declined = 21, "declined";
    Busy = 17, "busy";
    NoResponse = 18, "no_response";
    NoAnswer = 19, "no_answer";
    Unavailable = 20, "unavailable";
    /// The gateway shares no codec with the peer.
    NoCommonCodec = 65, "no_common_codec";
    IncompatibleMedia = 65, "incompatible_media";
    EncryptionRequested = 65, "encryption_requested";
    FloorRequired = 65, "floor_required";
    FloorRefused = 65, "floor_refused";
    Preempted = 8, "preempted";
    /// A limit on calls is reached, and no call of a lower priority is up.
    LimitReached = 46, "limit_reached";
    /// Another callee of a first-to-answer call was quicker.
    NotSelected = 26, "not_selected";
    DurationLimit = 102, "duration_limit";
    Inactivity = 102, "inactivity";
    MediaLost = 41, "media_lost";
    Administrator = 31, "administrator";
    OutOfOrder = 27, "out_of_order";
    Congestion = 41, "congestion";
    TimerExpiry = 102, "timer_expiry";
    NotImplemented = 79, "not_implemented";
    BadRequest = 95, "bad_request";
    Interworking = 127, "interworking";
}

#[derive(Clone, Debug, PartialEq)]
pub struct Cause {
    pub ground: Ground,
    pub q850: u8,
    /// The gateway's own words, for an operator. A peer's words never cross.
    pub explanation: Option<String>,
}

impl Cause {
    pub fn explained(ground: Ground, explanation: impl Into<String>) -> Self {
        Self { explanation: Some(explanation.into()), ..ground.into() }
    }

    pub fn with_q850(self, q850: u8) -> Self {
        Self { q850, ..self }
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
            _ => self.ground.label(),
        })
    }
}

impl From<Ground> for Cause {
    fn from(ground: Ground) -> Self {
        Self { ground, q850: ground.q850(), explanation: None }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (cause {})", self.text(), self.q850)
    }
}
