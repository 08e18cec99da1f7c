//! Who may make a private call an emergency, or end that (TS 24.379 §11.1.1.4.3 to §11.1.1.4.6).

use crate::body::identity::McpttId;
use crate::body::{Field, McpttInfo};
use crate::directory::Right;
use crate::directory::Settings;
use crate::service::actor::Actor;
use crate::service::base::Rejection;
use crate::service::call::Priority;
use crate::sip::{Checked, StatusCode};

/// An authorised change of priority, or an alert.
#[derive(Debug)]
pub(super) struct Escalation {
    pub priority: Priority,
    /// What the other party is told.
    pub indications: McpttInfo,
    /// What the requester is told after the 200, if a part of the request was not granted.
    pub correction: Option<McpttInfo>,
}

impl Escalation {
    /// Whether it raises an emergency or an alert, in which even a restricted user is named.
    pub fn is_raised(&self) -> bool {
        self.indications.claims_priority()
    }
}

pub(super) fn escalate(sender: &Actor, callees: &[&McpttId], alert: bool) -> Result<Escalation, Rejection> {
    let indications =
        |emergency: bool, alert: bool| McpttInfo::new().with(Field::Emergency, emergency).with(Field::Alert, alert);
    sender
        .require(Right::EmergencyPrivateCall, None)
        .map_err(|rejection| rejection.info(&indications(false, false)))?;
    let only = sender.sender.as_ref().and_then(|sender| sender.profile.emergency_recipient.as_ref());
    if let Some(only) = only.filter(|only| callees != [*only]) {
        let reason = format!("{sender}'s emergency calls go to {only} alone");
        return Err(Rejection::new(StatusCode::Forbidden, reason).info(&indications(false, false)));
    }
    let granted = alert && sender.allows(Right::ActivateEmergencyAlert);
    Ok(Escalation {
        priority: Priority::Emergency,
        indications: indications(true, granted)
            .with_optional(Field::Organisation, sender.speaker.organisation.as_ref().filter(|_| granted)),
        correction: (alert && !granted).then(|| indications(true, false)),
    })
}

/// An alert that leaves the call at its `priority`.
pub(super) fn alert(sender: &Actor, priority: Priority) -> Escalation {
    let granted = sender.allows(Right::ActivateEmergencyAlert);
    let indications = McpttInfo::new().with(Field::Alert, granted);
    Escalation { priority, correction: (!granted).then(|| indications.clone()), indications }
}

pub(super) fn cancel(
    settings: &Settings,
    sender: &Actor,
    request: &Checked,
    alert: bool,
) -> Result<Escalation, Rejection> {
    let still = McpttInfo::new().with(Field::Emergency, true);
    sender.require(Right::CancelPrivateEmergency, None).map_err(|rejection| rejection.info(&still))?;
    if Priority::Emergency.is_asked_by(settings, request) {
        return Err(Rejection::new(StatusCode::Forbidden, "the cancellation still asks for emergency bearers"));
    }
    let granted = alert && sender.allows(Right::CancelEmergencyAlert);
    Ok(Escalation {
        priority: Priority::Normal,
        indications: McpttInfo::new()
            .with(Field::Emergency, false)
            .with_optional(Field::Alert, granted.then_some(false)),
        correction: (alert && !granted).then(|| McpttInfo::new().with(Field::Alert, true)),
    })
}
