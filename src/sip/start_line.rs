//! The words of a start line: methods (RFC 3261 §7.1) and reason phrases (§21), with those of its extensions.

macro_rules! methods {
    ($($variant:ident $name:literal)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Method { $($variant),* }

        impl Method {
            /// Names are case-sensitive.
            pub fn named(name: &str) -> Option<Self> {
                match name { $($name => Some(Self::$variant),)* _ => None }
            }
        }

        impl std::fmt::Display for Method {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                formatter.write_str(match self { $(Self::$variant => $name),* })
            }
        }
    };
}

methods! {
    Ack "ACK" Bye "BYE" Cancel "CANCEL" Info "INFO" Invite "INVITE" Message "MESSAGE" Notify "NOTIFY" Options "OPTIONS"
    PRack "PRACK" Publish "PUBLISH" Refer "REFER" Register "REGISTER" Subscribe "SUBSCRIBE" Update "UPDATE"
}

#[rustfmt::skip]
pub fn reason_phrase(status: u16) -> &'static str {
    match status {
        100 => "Trying", 180 => "Ringing", 181 => "Call Is Being Forwarded", 182 => "Queued", 183 => "Session Progress",
        200 => "OK", 202 => "Accepted", 300 => "Multiple Choices", 301 => "Moved Permanently", 302 => "Moved Temporarily",
        400 => "Bad Request", 403 => "Forbidden", 404 => "Not Found", 405 => "Method Not Allowed", 406 => "Not Acceptable",
        408 => "Request Timeout", 410 => "Gone", 412 => "Conditional Request Failed", 413 => "Request Entity Too Large",
        414 => "Request-URI Too Long", 415 => "Unsupported Media Type", 416 => "Unsupported URI Scheme",
        417 => "Unknown Resource-Priority", 420 => "Bad Extension", 421 => "Extension Required",
        422 => "Session Interval Too Small", 423 => "Interval Too Brief", 469 => "Bad Info Package",
        480 => "Temporarily Unavailable", 481 => "Call/Transaction Does Not Exist", 482 => "Loop Detected",
        483 => "Too Many Hops", 484 => "Address Incomplete", 485 => "Ambiguous", 486 => "Busy Here",
        487 => "Request Terminated", 488 => "Not Acceptable Here", 489 => "Bad Event", 491 => "Request Pending",
        500 => "Server Internal Error", 501 => "Not Implemented", 502 => "Bad Gateway", 503 => "Service Unavailable",
        504 => "Server Time-out", 505 => "Version Not Supported", 513 => "Message Too Large",
        600 => "Busy Everywhere", 603 => "Decline", 604 => "Does Not Exist Anywhere", 606 => "Not Acceptable",
        // §8.1.3.2.
        _ => reason_phrase((status / 100).clamp(1, 6) * 100),
    }
}
