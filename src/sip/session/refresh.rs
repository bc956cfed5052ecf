//! Session timers (RFC 4028).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Profile, Refusal};
use crate::clock::Instant;
use crate::sip::message::Headers;
use crate::sip::syntax;

/// §4: the shortest interval there is.
const MIN_INTERVAL: u32 = 90;

/// A role in the transaction that sets the timer.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Refresher {
    Uac,
    Uas,
}

impl Refresher {
    fn name(self) -> &'static str {
        match self {
            Self::Uac => "uac",
            Self::Uas => "uas",
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct SessionTimer {
    /// In seconds, like `minimum`.
    interval: u32,
    /// The largest Min-SE that the peer has stated.
    minimum: Option<u32>,
    pub we_refresh: bool,
}

impl SessionTimer {
    pub fn new(profile: &Profile) -> Self {
        Self { interval: profile.session_expires, minimum: None, we_refresh: true }
    }

    /// With the interval that a peer has asked for in a 422.
    pub fn at_least(self, minimum: Option<u32>) -> Self {
        Self { interval: self.interval.max(minimum.unwrap_or(0)), minimum, ..self }
    }

    /// §7.1 and §7.4.
    pub fn request_headers(&self, refresher: Option<Refresher>) -> Headers {
        let headers = session_expires(self.interval, refresher);
        match self.minimum {
            Some(minimum) => headers.with("Min-SE", minimum),
            None => headers,
        }
    }

    /// Who a refresh of ours names, so that the roles stay as they are.
    pub fn current_refresher(&self) -> Refresher {
        if self.we_refresh { Refresher::Uac } else { Refresher::Uas }
    }

    /// §9: takes a peer's request, and gives the fields for its 2xx.
    pub fn accept(&mut self, request: &Headers, preferred: Option<Refresher>) -> Result<Headers, Refusal> {
        let supported = request.has_token("Supported", "timer") || request.has_token("Require", "timer");
        let (asked, proposed) = read_session_expires(request).unzip();
        if supported && asked.is_some_and(|interval| interval < MIN_INTERVAL) {
            return Err((422, Headers::default().with("Min-SE", MIN_INTERVAL)));
        }
        self.minimum = self.minimum.max(min_se(request));
        self.interval = asked.unwrap_or(self.interval).max(self.minimum.unwrap_or(0)).max(MIN_INTERVAL);
        let refresher = proposed.flatten().or(preferred).filter(|_| supported).unwrap_or(Refresher::Uas);
        self.we_refresh = refresher == Refresher::Uas;
        let headers = session_expires(self.interval, Some(refresher));
        Ok(if supported { headers.with("Require", "timer") } else { headers })
    }

    /// §7.2: takes the 2xx to a request of ours. With a peer that has no timers we go on
    /// refreshing, since that is how a dead call is found.
    pub fn confirm(&mut self, response: &Headers) {
        let (interval, refresher) = read_session_expires(response).unzip();
        self.interval = interval.unwrap_or(self.interval).max(MIN_INTERVAL);
        self.we_refresh = refresher.flatten() != Some(Refresher::Uas);
    }

    /// §7.3: takes a 422. False if asking again would not help.
    pub fn raise(&mut self, response: &Headers) -> bool {
        let Some(minimum) = min_se(response).filter(|minimum| *minimum > self.interval) else { return false };
        (self.interval, self.minimum) = (minimum, Some(minimum));
        true
    }

    /// §10: when we refresh, if that is ours to do.
    pub fn refresh_at(&self, now: Instant) -> Option<Instant> {
        self.we_refresh.then(|| now + Duration::from_secs((self.interval / 2).into()))
    }

    /// §10: when the session is over unless it has been refreshed.
    pub fn expires_at(&self, now: Instant) -> Instant {
        let margin = if self.we_refresh { 0 } else { (self.interval / 3).min(32) };
        now + Duration::from_secs((self.interval - margin).into())
    }

    /// When to try again after a refresh was refused, well within the interval.
    pub fn retry(&self, now: Instant) -> Instant {
        now + Duration::from_secs((self.interval / 8).into())
    }
}

fn session_expires(interval: u32, refresher: Option<Refresher>) -> Headers {
    let refresher = refresher.map(|role| format!(";refresher={}", role.name())).unwrap_or_default();
    Headers::default().with("Session-Expires", format_args!("{interval}{refresher}"))
}

fn read_session_expires(headers: &Headers) -> Option<(u32, Option<Refresher>)> {
    let value = headers.get("Session-Expires")?;
    let named = syntax::param(value, "refresher").unwrap_or_default();
    let refresher = [Refresher::Uac, Refresher::Uas].into_iter().find(|role| role.name().eq_ignore_ascii_case(named));
    Some((syntax::number(syntax::bare_value(value))?, refresher))
}

fn min_se(headers: &Headers) -> Option<u32> {
    syntax::number(syntax::bare_value(headers.get("Min-SE")?))
}
