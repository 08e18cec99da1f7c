//! Session timers (RFC 4028).

use crate::sip::dialog::screen::Declined;
use crate::sip::{Checked, Headers, Name, ParseError, StatusCode, number};
use serde::{Deserialize, Serialize};
use std::time::{Duration, Instant};

/// The least interval that the RFC allows, in seconds (§4).
const MIN_INTERVAL: u32 = 90;
/// A longer interval is shortened to this, where Min-SE allows, so that a dead peer is noticed.
const MAX_INTERVAL: u32 = 7200;

/// Who refreshes. On the wire it is `uac` or `uas`, which change sides with each transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Refresher {
    Local,
    Remote,
}

/// What was agreed, or what we ask for.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Terms {
    interval: u32,
    min_se: Option<u32>,
    /// `None` until the first 2xx.
    refresher: Option<Refresher>,
    peer_supports: bool,
}

/// §9: a request whose interval is too short gets 422.
pub(in crate::sip) fn check_interval(request: &Checked) -> Result<(), Declined> {
    seconds(request, Name::MinSe)?;
    match seconds(request, Name::SessionExpires)? {
        Some(..MIN_INTERVAL) => {
            Err(Declined::new(StatusCode::SessionIntervalTooSmall, "Session-Expires is under 90 s")
                .header(Name::MinSe, MIN_INTERVAL))
        }
        _ => Ok(()),
    }
}

impl Terms {
    pub fn wanted(interval: u32) -> Self {
        Self { interval, min_se: None, refresher: None, peer_supports: false }
    }

    /// For those that were read from a file.
    pub fn bounded(self) -> Self {
        Self { interval: self.interval.max(MIN_INTERVAL), ..self }
    }

    /// §9: the terms on which we accept a request. Whoever refreshed so far goes on by default.
    pub fn answer(self, request: &Checked) -> Self {
        let peer_supports = request.lists(Name::Supported, "timer") || request.lists(Name::Require, "timer");
        let min_se = seconds(request, Name::MinSe).unwrap_or_default().max(self.min_se);
        let asked = seconds(request, Name::SessionExpires).unwrap_or_default();
        let interval = asked.unwrap_or(self.interval).min(MAX_INTERVAL).max(min_se.unwrap_or(MIN_INTERVAL));
        let refresher = match refresher(request) {
            _ if !peer_supports => Refresher::Local,
            Some(Side::Uac) => Refresher::Remote,
            Some(Side::Uas) => Refresher::Local,
            None => self.refresher.unwrap_or(Refresher::Remote),
        };
        Self { interval: interval.max(MIN_INTERVAL), min_se, refresher: Some(refresher), peer_supports }
    }

    /// §7.2: the terms in the 2xx to our request. If it has none, we refresh for our own sake.
    pub fn accepted(self, response: &Checked) -> Self {
        let interval = seconds(response, Name::SessionExpires).unwrap_or_default();
        let refresher = if refresher(response) == Some(Side::Uas) { Refresher::Remote } else { Refresher::Local };
        Self {
            interval: interval.map_or(self.interval, |i| i.clamp(MIN_INTERVAL, self.interval)),
            refresher: Some(refresher),
            ..self
        }
    }

    /// §7.3: the terms with which to try again after a 422, if it asks for more than we gave.
    pub fn raised(self, refusal: &Checked) -> Option<Self> {
        let minimum =
            seconds(refusal, Name::MinSe).ok()?.filter(|minimum| refusal.code() == 422 && *minimum > self.interval)?;
        Some(Self { interval: minimum, min_se: Some(minimum), ..self })
    }

    pub fn write_request(&self, fields: &mut Headers) {
        let refresher = match self.refresher {
            None => "",
            Some(Refresher::Local) => ";refresher=uac",
            Some(Refresher::Remote) => ";refresher=uas",
        };
        fields.push(Name::SessionExpires, (self.interval, refresher));
        if let Some(min_se) = self.min_se {
            fields.push(Name::MinSe, min_se);
        }
    }

    pub fn write_response(&self, fields: &mut Headers) {
        if self.peer_supports {
            fields.push(Name::Require, "timer");
        }
        let refresher = if self.refresher == Some(Refresher::Remote) { "uac" } else { "uas" };
        fields.push(Name::SessionExpires, (self.interval, ";refresher=", refresher));
    }

    /// §10: the refresher acts at half time; the other side gives up shortly before the end.
    ///
    /// If Min-SE has forced a longer interval on us, we refresh early, whoever the refresher is.
    pub fn start(&self, now: Instant) -> Running {
        let interval = Duration::from_secs(self.interval.min(MAX_INTERVAL).into());
        match self.refresher {
            Some(Refresher::Remote) if self.interval <= MAX_INTERVAL => {
                Running { refresh_at: None, expires: now + interval - (interval / 3).min(Duration::from_secs(32)) }
            }
            _ => Running { refresh_at: Some(now + interval / 2), expires: now + interval },
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Running {
    pub refresh_at: Option<Instant>,
    pub expires: Instant,
}

#[derive(Debug, PartialEq, Eq)]
enum Side {
    Uac,
    Uas,
}

fn refresher(message: &Checked) -> Option<Side> {
    match message.value(Name::SessionExpires).ok()??.params.get("refresher")? {
        side if side.eq_ignore_ascii_case("uac") => Some(Side::Uac),
        side if side.eq_ignore_ascii_case("uas") => Some(Side::Uas),
        _ => None,
    }
}

fn seconds(message: &Checked, name: Name) -> Result<Option<u32>, ParseError> {
    message.value(name)?.map(|value| number(value.word).ok_or(ParseError::Malformed(name))).transpose()
}
