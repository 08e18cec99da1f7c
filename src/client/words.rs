//! Events in words.

use super::dial::{ForwardingSettings, Priority};
use super::event::{EndReason, Event, EventKind, FloorEvent, Id, Refusal};
use crate::body::Field;
use crate::body::identity::short_name;
use crate::body::location::Reporting;
use std::borrow::Borrow;
use std::fmt::{self, Display, Formatter};

fn name(id: &impl Borrow<str>) -> &str {
    short_name(id.borrow())
}

fn someone(id: Option<&impl Borrow<str>>) -> &str {
    id.map_or("someone", name)
}

fn names<'a, T: Borrow<str> + 'a>(ids: impl IntoIterator<Item = &'a T>) -> String {
    let names: Vec<&str> = ids.into_iter().map(name).collect();
    if names.is_empty() { "none".into() } else { names.join(", ") }
}

fn switches<const N: usize>(flags: [(&str, Option<bool>); N]) -> String {
    let word = |(name, flag): (&str, Option<bool>)| Some(format!("{name} {}", if flag? { "on" } else { "off" }));
    flags.into_iter().filter_map(word).collect::<Vec<_>>().join(", ")
}

/// A peer's text must not steer a terminal.
fn write_safely(f: &mut Formatter<'_>, text: &str) -> fmt::Result {
    f.write_str(&text.replace(char::is_control, "\u{fffd}"))
}

impl Display for Id {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Display for Refusal {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let warning = self.warning.map(|number| format!(", warning {number}")).unwrap_or_default();
        write_safely(f, &format!("{} ({}{warning})", self.text, self.status))
    }
}

impl std::error::Error for Refusal {}

impl Display for Priority {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Normal => "normal",
            Self::ImminentPeril => "imminent peril",
            Self::Emergency => "emergency",
        })
    }
}

impl Display for EndReason {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local => f.write_str("you hung up"),
            Self::Remote => f.write_str("the other side hung up"),
            Self::Cancelled => f.write_str("it was cancelled"),
            Self::Refused(refusal) => refusal.fmt(f),
            Self::Lost(why) => f.write_str(why),
        }
    }
}

impl Display for FloorEvent {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let text = match self {
            Self::Granted { seconds: None | Some(u16::MAX) } => "you may talk",
            Self::Granted { seconds: Some(seconds) } => &format!("you may talk for {seconds} s"),
            Self::Taken { by, .. } => &format!("{} talks", someone(by.as_ref())),
            Self::Shared { talkers } => &format!("{} talk", names(talkers)),
            Self::Overridden { by } => &format!("{} overrides the talker", someone(by.as_ref())),
            Self::Finished { by: Some(by) } => &format!("{} has finished", name(by)),
            Self::Finished { by: None } => "one of the talkers has finished",
            Self::Idle => "the floor is idle",
            Self::Denied { cause: 1 } => "floor denied: another has it",
            Self::Denied { cause: 3 } => "floor denied: nobody else is in the call",
            Self::Denied { cause: 5 } => "floor denied: you may only listen",
            Self::Denied { cause: 7 } => "floor denied: the queue is full",
            Self::Denied { cause } => &format!("floor denied: cause {cause}"),
            Self::Revoked { cause: 2 } => "floor revoked: you talked too long",
            Self::Revoked { cause: 4 } => "floor revoked: another has priority",
            Self::Revoked { cause } => &format!("floor revoked: cause {cause}"),
            Self::Queued { position: Some(position) } => &format!("queued at position {position}"),
            Self::Queued { position: None } => "queued",
            Self::Unanswered => "the floor request got no answer",
        };
        write_safely(f, text)
    }
}

impl Display for Event {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.kind.fmt(f)?;
        let info = matches!(self.kind, EventKind::Ended { .. }).then(|| self.info()).unwrap_or_default();
        info.text(Field::ReleaseReason).map_or(Ok(()), |reason| write_safely(f, &format!(" ({reason})")))
    }
}

impl Display for EventKind {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let text = match self {
            Self::Done { id } => format!("request {id} done"),
            Self::PreEstablishedEnded => "the pre-established session has ended".into(),
            Self::Unregistered { refusal } => format!("the registration has lapsed: {refusal}"),
            Self::Refused { id, refusal } => format!("request {id} refused: {refusal}"),
            Self::Incoming { call, from, listened_to: true, .. } => {
                format!("call {call}: {} listens to you", someone(from.as_ref()))
            }
            Self::Incoming { call, kind, from, group, priority, broadcast, answered, .. } => format!(
                "call {call}: {}{} call{} from {}{}",
                if *priority == Priority::Normal { String::new() } else { format!("{priority} ") },
                if *broadcast { "broadcast" } else { kind.session_type() },
                group.as_ref().map(|group| format!(" on {}", name(group))).unwrap_or_default(),
                someone(from.as_ref()),
                if *answered { "" } else { ", ringing" },
            ),
            Self::Ringing { call } => format!("call {call}: ringing"),
            Self::Connected { call, .. } => format!("call {call}: connected"),
            Self::PriorityChanged { call, priority } => format!("call {call}: priority is now {priority}"),
            Self::Informed { call } => format!("call {call}: a notice from the server"),
            Self::Ended { call, reason } => format!("call {call} ended: {reason}"),
            Self::Floor { call, floor } => format!("call {call}: {floor}"),
            Self::Speech { call, frames, .. } => format!("call {call}: {} ms of speech", 20 * frames.len()),
            Self::Affiliations { groups } => format!("affiliated to {}", names(groups)),
            Self::Aliases { aliases } => format!("active aliases: {}", names(aliases)),
            Self::Settings { answer_mode, profile } => format!(
                "answer mode {}, profile {}",
                answer_mode.map_or("not set", |mode| mode.header()).to_lowercase(),
                profile.map_or("not set".into(), |index| index.to_string())
            ),
            Self::Members { group, users } => format!("members of {}: {}", name(group), names(users)),
            Self::Holders { alias, users } => format!("holders of {}: {}", name(alias), names(users)),
            Self::Roster { call, participants } => {
                format!("call {call} has {}", names(participants.iter().map(|participant| &participant.user)))
            }
            Self::Documents { id, changes } => {
                let (present, gone): (Vec<_>, Vec<_>) = changes.iter().partition(|change| change.etag.is_some());
                format!("documents of subscription {id}: {} to fetch, {} gone", present.len(), gone.len())
            }
            Self::WatchEnded { id } => format!("subscription {id} ended"),
            Self::Regrouped { regroup, groups, users } => match (&groups[..], &users[..]) {
                ([], []) => format!("regrouped into {}", name(regroup)),
                ([], _) => format!("regrouped into {}: {}", name(regroup), names(users)),
                _ => format!("regrouped into {}: {}", name(regroup), names(groups)),
            },
            Self::RegroupCancelled { regroup } => format!("regroup {} cancelled", name(regroup)),
            Self::Emergency { group, user, alert, emergency, imminent_peril, receipt } => format!(
                "{}{}: {}",
                if *receipt { "confirmed" } else { someone(user.as_ref()) },
                group.as_ref().map(|group| format!(" on {}", name(group))).unwrap_or_default(),
                switches([("alert", *alert), ("emergency", *emergency), ("imminent peril", *imminent_peril)])
            ),
            Self::Redirected { redirection, call } => format!(
                "{} {} you to {}{}",
                name(&redirection.by),
                match (redirection.is_transfer, redirection.reason.as_deref()) {
                    (true, _) => "transfers",
                    (false, Some("migrated")) => "has migrated, which forwards",
                    (false, _) => "forwards",
                },
                name(&redirection.to),
                call.map(|call| format!(", as call {call}")).unwrap_or_default()
            ),
            Self::RedirectionOutcome { user, is_transfer, success } => format!(
                "the {} of {} {}",
                if *is_transfer { "transfer" } else { "forwarding" },
                name(user),
                if *success { "succeeded" } else { "failed" }
            ),
            Self::Forwarding { settings } => forwarding(settings),
            Self::CallBack { from, cancelled: false, .. } => format!("{} asks to be called back", name(from)),
            Self::CallBack { from, .. } => format!("{} no longer asks to be called back", name(from)),
            Self::CallBackConfirmed { by, cancelled: false } => format!("{} has your call-back request", name(by)),
            Self::CallBackConfirmed { by, .. } => format!("{} has dropped your call-back request", name(by)),
            Self::Location { user, position, emergency } => format!(
                "{} {}{}",
                name(user),
                position.map_or("has no position".into(), |position| format!("is at {position}")),
                if *emergency { ", in an emergency" } else { "" }
            ),
            Self::LocationRequested => "your location was asked for".into(),
            Self::Reporting { by, reporting } => {
                format!("{} asks for {}", by.as_ref().map_or("the server", name), reports(*reporting))
            }
            Self::AffiliationAdvice { from, affiliate, deaffiliate } => {
                format!(
                    "{} advises joining {} and leaving {}",
                    someone(from.as_ref()),
                    names(affiliate),
                    names(deaffiliate)
                )
            }
            Self::RemoteCall { by, callee, group, call, .. } => format!(
                "{} asks you to call {}{}",
                name(by),
                group.as_ref().map_or(someone(callee.as_ref()), name),
                call.map(|call| format!(", as call {call}")).unwrap_or_default()
            ),
            Self::RemoteCallOutcome { user, success, .. } => {
                format!("the call that you asked of {} {}", name(user), if *success { "succeeded" } else { "failed" })
            }
            Self::GroupSelection { by, group, .. } => format!("{} asks you to select {}", name(by), name(group)),
            Self::GroupSelectionOutcome { user, group, success } => format!(
                "{} has {}selected {}",
                name(user),
                if *success { "" } else { "not " },
                group.as_ref().map_or("the group", name)
            ),
            Self::Bearers { bearers } if bearers.is_empty() => "no multicast bearers".into(),
            Self::Bearers { bearers } => {
                format!("multicast bearers: {}", Vec::from_iter(bearers.iter().map(ToString::to_string)).join(", "))
            }
            Self::Multicast { call, bearer, listening } => {
                format!("call {call} is {} bearer {bearer}", if *listening { "on" } else { "off" })
            }
            Self::RegroupNotice { group, regroup } => {
                format!("a bearer says that {} is in {}", name(group), name(regroup))
            }
            Self::Notice => "a notice from the server".into(),
        };
        write_safely(f, &text)
    }
}

fn reports(Reporting { interval, distance, emergency_interval, .. }: Reporting) -> String {
    let urgent = emergency_interval.filter(|_| emergency_interval != interval);
    let steps = [(interval, "s"), (distance, "m"), (urgent, "s in an emergency")];
    let steps = Vec::from_iter(steps.iter().filter_map(|(step, unit)| Some(format!("every {} {unit}", (*step)?))));
    if steps.is_empty() { "no location reports".into() } else { format!("your location {}", steps.join(", ")) }
}

fn forwarding(settings: &ForwardingSettings) -> String {
    let conditions = switches([
        ("immediate", settings.immediate),
        ("no answer", settings.no_answer),
        ("by hand", settings.manual_input),
        ("not available", settings.user_not_available),
    ]);
    let target = settings.target.as_ref().map_or("the profile's target", |target| short_name(target.as_str()));
    format!("forwarding to {target}: {}", if conditions.is_empty() { "as in the profile" } else { &conditions })
}
