//! What the messages and packets of multicast bearers mean.

use super::text::line;
use crate::body::identity::short_name;
use crate::body::mbms::{self, Report, Tmgi};
use crate::body::{BodyError, Document};
use crate::media::multicast::Control;
use crate::sip::Uri;

/// What an `mcptt-mbms-usage-info` body says.
#[derive(Debug)]
pub(super) enum Usage {
    /// Each bearer, with its `m=` line unless it is withdrawn.
    Announcement(Vec<(Tmgi, Option<usize>)>),
    Report(Report),
}

impl Usage {
    pub fn read(document: &Document<'_>) -> Result<Self, BodyError> {
        let announced = mbms::announced(document)?;
        Ok(if announced.is_empty() { Self::Report(Report::read(document)?) } else { Self::Announcement(announced) })
    }

    /// What tells the session identity of the call that it is about from others.
    pub fn session(&self) -> Option<&str> {
        let Self::Report(Report::Listening { session: Some(session), .. }) = self else { return None };
        Uri::parse(session).ok()?.param("gr")
    }

    pub fn meaning(&self) -> String {
        let list = |bearers: &[Tmgi]| bearers.iter().map(Tmgi::to_string).collect::<Vec<_>>().join(", ");
        let not = |is_on: &bool| if *is_on { "" } else { "not " };
        match self {
            Self::Announcement(bearers) => {
                let word = |(tmgi, line): &(Tmgi, Option<usize>)| {
                    format!("{tmgi}{}", if line.is_some() { "" } else { " withdrawn" })
                };
                format!("bearer {}", bearers.iter().map(word).collect::<Vec<_>>().join(", "))
            }
            Self::Report(Report::Listening { is_on, session, bearers }) => {
                let what = if session.is_some() { "the call on " } else { "" };
                format!("{}listening to {what}bearer {}", not(is_on), list(bearers))
            }
            Self::Report(Report::Suspension { is_on, bearers }) => {
                format!("{}suspending bearer {}", not(is_on), list(bearers))
            }
        }
    }
}

/// One line of text, with no control character in it.
pub(crate) fn control_label(control: &Control) -> String {
    line(match control {
        Control::Map(group, on) => {
            format!("Map Group To Bearer: {} on {}, {}", short_name(group.as_str()), on.tmgi, on.speech)
        }
        Control::Unmap(group) => format!("Unmap Group To Bearer: {}", short_name(group.as_str())),
        Control::Paging(group) => format!("Application Paging: {}", short_name(group.as_str())),
        Control::Regrouped { group, regroup } => {
            format!("Group Dynamic Data Notify: {} is in {}", short_name(group.as_str()), short_name(regroup.as_str()))
        }
    })
}
