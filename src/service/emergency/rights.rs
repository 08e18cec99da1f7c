//! Who may raise or cancel an emergency, imminent peril or an alert on a group (TS 24.379
//! §6.3.3.1.13). A refusal tells the client, in its body, what state it is really in.

use super::Emergencies;
use crate::body::identity::{GroupId, McpttId};
use crate::body::{Field, McpttInfo};
use crate::directory::{Profile, Right};
use crate::service::actor::Actor;
use crate::service::base::{Bodies, Context, Rejection};
use crate::service::call::{Claim, Priority, location};
use crate::service::groups::GroupView;
use crate::service::regroup::Regroups;
use crate::sip::{Body, StatusCode};
use std::sync::Arc;

/// The indications that can be cancelled, and the right that each takes.
pub(super) const CANCELLABLE: [(Field, Right); 3] = [
    (Field::Alert, Right::CancelEmergencyAlert),
    (Field::Emergency, Right::CancelGroupEmergency),
    (Field::ImminentPeril, Right::CancelImminentPeril),
];

/// A claim that has been authorised.
#[derive(Debug)]
pub(crate) struct AuthorisedClaim {
    /// Less any alert, or cancellation of one, that was not.
    pub claim: Claim,
    pub alert_withheld: bool,
    pub location: Option<Body>,
    /// Whose alert is cancelled.
    pub alerter: McpttId,
}

impl AuthorisedClaim {
    /// For an INVITE or a re-INVITE on a group that is now at `priority`. To cancel what is not in
    /// force asks for nothing.
    pub fn read(actor: &Actor, group: &GroupView, priority: Priority, bodies: &Bodies<'_>) -> Result<Self, Rejection> {
        let asked = Claim::read(&bodies.info)?;
        let (claim, alert_withheld) = match asked {
            Claim::Emergency { alert } => {
                let refusal = McpttInfo::new().with(Field::Emergency, false).with(Field::Alert, false);
                may_raise(actor, group, Right::EmergencyGroupCall).map_err(|rejection| rejection.info(&refusal))?;
                let granted = alert && may_raise(actor, group, Right::ActivateEmergencyAlert).is_ok();
                (Claim::Emergency { alert: granted }, alert && !granted)
            }
            Claim::Alert => match may_raise(actor, group, Right::ActivateEmergencyAlert) {
                Ok(()) => (Claim::Alert, false),
                Err(_) => (Claim::None, true),
            },
            Claim::ImminentPeril => {
                may_raise(actor, group, Right::ImminentPerilCall)
                    .map_err(|rejection| rejection.info(&Claim::CancelImminentPeril.to_info()))?;
                (asked, false)
            }
            Claim::CancelEmergency { alert } if priority == Priority::Emergency => {
                actor
                    .require(Right::CancelGroupEmergency, None)
                    .map_err(|rejection| rejection.info(&McpttInfo::new().with(Field::Emergency, true)))?;
                let granted = alert && actor.require(Right::CancelEmergencyAlert, None).is_ok();
                (Claim::CancelEmergency { alert: granted }, alert && !granted)
            }
            // The standard has false in this refusal, which clients can take for success.
            Claim::CancelImminentPeril if priority == Priority::ImminentPeril => {
                actor
                    .require(Right::CancelImminentPeril, None)
                    .map_err(|rejection| rejection.info(&Claim::ImminentPeril.to_info()))?;
                (asked, false)
            }
            Claim::None | Claim::CancelEmergency { .. } | Claim::CancelImminentPeril => (Claim::None, false),
        };
        Ok(Self {
            claim,
            alert_withheld,
            location: location(bodies).filter(|_| claim == Claim::Alert || claim.priority() > Priority::Normal),
            alerter: alerter(actor, &bodies.info),
        })
    }

    /// What the requester is told after the 200, if their alert was not granted.
    pub fn correction(&self) -> Option<McpttInfo> {
        let raises = matches!(self.claim, Claim::None | Claim::Emergency { .. });
        (self.alert_withheld && raises).then(|| self.claim.to_info().with(Field::Alert, false))
    }
}

impl Emergencies {
    /// The actor, less the rights to cancel that do not reach what a request about a group would cancel. One that
    /// is confined reaches what concerns the actor's organisation: by the group, a part of it, or whoever raised it.
    pub fn confine(
        &self,
        cx: &Context<'_>,
        regroups: &Regroups,
        mut actor: Actor,
        group: &GroupId,
        info: &McpttInfo,
    ) -> Actor {
        let alerter = alerter(&actor, info);
        let Some(sender) = &mut actor.sender else { return actor };
        for (field, right) in CANCELLABLE.into_iter().filter(|(field, _)| info.flag(*field) == Some(false)) {
            let raisers = match (field, self.states.get(group)) {
                (Field::Alert, _) => vec![alerter.as_str()],
                (_, Some((state, _))) => state.initiators.iter().map(|user| user.id.as_str()).collect(),
                // To cancel what is not in force does nothing. Of a partner's group, we cannot tell.
                (_, None) if cx.directory().defines(group.as_str()) => continue,
                (_, None) if regroups.get(group).is_some_and(|regroup| regroup.owner.is_none()) => continue,
                (_, None) => Vec::new(),
            };
            let parts = regroups.get(group).into_iter().flat_map(|regroup| regroup.concerns());
            if !raisers.into_iter().chain([group.as_str()]).chain(parts).any(|id| sender.reaches(cx, right, id)) {
                Arc::make_mut(&mut sender.profile).rights.remove(right);
            }
        }
        actor
    }
}

pub(super) fn alerter(actor: &Actor, info: &McpttInfo) -> McpttId {
    info.text(Field::OriginatedBy).and_then(McpttId::parse).unwrap_or_else(|| actor.id().clone())
}

/// It takes the profile's right, the group's, and that the profile dedicates no other group to it.
pub(super) fn may_raise(actor: &Actor, group: &GroupView, right: Right) -> Result<(), Rejection> {
    let (allowed, dedicated): (bool, fn(&Profile) -> &Option<GroupId>) = match right {
        Right::EmergencyGroupCall => (group.config.emergency_calls, |profile| &profile.emergency_group),
        Right::ImminentPerilCall => (group.config.imminent_peril_calls, |profile| &profile.imminent_peril_group),
        _ => (group.config.alerts, |profile| &profile.alert_group),
    };
    actor.require(right, None)?;
    // While the dedicated group is regrouped it cannot be called, so its regroup stands in for it.
    let is_dedicated = |only: &&GroupId| **only == group.id || group.constituents.contains(only);
    let reason = match actor
        .sender
        .as_ref()
        .and_then(|sender| dedicated(&sender.profile).as_ref())
        .filter(|only| !is_dedicated(only))
    {
        Some(only) => format!("the profile allows {right} on {only} alone"),
        None if !allowed => format!("{} does not allow {right}", group.id),
        None => return Ok(()),
    };
    Err(Rejection::new(StatusCode::Forbidden, reason))
}
