//! A call for help that is authorised, and yet refused. The group still learns of it (TS 22.179 §6.8.8.1).

use super::admission::Admission;
use super::{Around, CallKey, GroupCalls};
use crate::body::{Field, McpttInfo};
use crate::dialog::SessionKey;
use crate::directory::GroupKind;
use crate::service::actor::Actor;
use crate::service::base::{Bodies, Context, Rejection, Request};
use crate::service::call::{Claim, Priority};
use crate::service::emergency::Plea;
use crate::service::groups::GroupView;
use crate::sip::{Content, Reply};

/// Sets the state of a group of ours. The owner of any other is sent a MESSAGE, to do the same.
pub(super) fn uphold(
    cx: &mut Context,
    around: &mut Around<'_>,
    (group, kind): (&GroupView, GroupKind),
    actor: &Actor,
    plea: Plea,
) {
    let indications = match plea.claim {
        // An owner that does not know this MESSAGE would take a false alert-ind for a cancellation.
        Claim::Emergency { alert: false } => McpttInfo::new().with(Field::Emergency, true),
        Claim::Emergency { .. } | Claim::ImminentPeril => plea.claim.to_info(),
        Claim::None | Claim::CancelEmergency { .. } | Claim::CancelImminentPeril => return,
    };
    if group.owner.is_none() {
        around.emergencies.apply(cx, &group.id, actor, None, plea);
    } else if let Some(owner) = group.reach_owner(cx).filter(|_| actor.sender.is_some()) {
        let info = indications.with(Field::SessionType, kind.session_type()).with(Field::RequestUri, &group.id);
        let mut content = Content::default().body(actor.speaker.introduce(info).to_body());
        content.bodies.extend(plea.location);
        cx.message(&owner, content, None);
    }
}

impl GroupCalls {
    /// That MESSAGE, from a partner. It is judged as the INVITE would have been.
    pub fn on_refused_by_partner(
        &self,
        cx: &mut Context,
        around: &mut Around<'_>,
        request: &Request<'_>,
        actor: &Actor,
        kind: GroupKind,
    ) -> Result<(), Rejection> {
        let admitted = Admission { calls: self, request, actor }.by_group(cx, around, kind)?;
        cx.reply(request.incoming.key, &Reply::ok());
        uphold(cx, around, (&admitted.group, kind), actor, admitted.plea);
        Ok(())
    }

    /// A re-INVITE whose offer cannot be accepted.
    pub(super) fn on_offer_refused(
        &self,
        cx: &mut Context,
        around: &mut Around<'_>,
        (key, leg): (CallKey, SessionKey),
        bodies: &Bodies<'_>,
    ) {
        let call = &self.calls[key];
        if let Ok(actor) = self.actor_on(cx, around, leg, &bodies.info)
            && let Ok(plea) = Plea::read(&actor, &call.group, Priority::Normal, bodies)
        {
            uphold(cx, around, (&call.group, call.kind), &actor, plea);
        }
    }
}
