//! Alerts, and cancellations outside a call, by MESSAGE (TS 24.379 §12.1.2, §12.1.3).

use super::rights::{CANCELLABLE, alerter, may_raise};
use super::{AuthorisedClaim, Emergencies, urgent_notice};
use crate::body::identity::GroupId;
use crate::body::{Field, McpttInfo};
use crate::directory::Right;
use crate::service::actor::Actor;
use crate::service::base::{Context, Member, Rejection, Request, Warning};
use crate::service::call::{Claim, Priority, location};
use crate::service::groups::{Audience, GroupView, Groups};
use crate::sip::{Body, Reply, StatusCode};

/// Of an ID in a receipt, which is stored if it is for a partner.
const MAX_ECHOED: usize = 1024;

/// A MESSAGE that has passed its checks.
#[derive(Debug)]
pub(crate) struct PriorityMessage {
    pub group: GroupView,
    /// The indications that are authorised, and `originated-by`.
    pub granted: McpttInfo,
    pub location: Option<Body>,
    /// The group that the sender must first be affiliated to.
    pub entrance: Option<GroupId>,
}

impl PriorityMessage {
    pub fn is_in(info: &McpttInfo) -> bool {
        CANCELLABLE.iter().any(|(field, _)| info.flag(*field).is_some())
    }

    pub fn read(cx: &Context<'_>, groups: Groups<'_>, request: &Request<'_>, actor: &Actor) -> Result<Self, Rejection> {
        request.require_feature_tags()?;
        let group = request
            .group()
            .and_then(|id| groups.find(cx, &id))
            .filter(|group| actor.sender.is_some() || group.owner.is_none());
        let group = group.ok_or_else(|| {
            Rejection::warned(StatusCode::NotFound, Warning::NoGroupDocument, "mcptt-request-uri names no group")
        })?;
        if group.config.preconfigured_only && !group.is_regroup {
            return Err(Rejection::forbidden(
                Warning::AlertOnPreconfiguredGroup,
                format!("{} only lends its configuration", group.id),
            ));
        }
        let (info, is_member) = (request.info(), groups.is_member(cx, &group, actor));
        let outsider =
            || Rejection::forbidden(Warning::NotAffiliated, format!("{} is no member of {}", actor.id(), group.id));
        if info.is_set(Field::Alert) {
            may_raise(actor, &group, Right::ActivateEmergencyAlert)
                .map_err(|rejection| rejection.info(&McpttInfo::new().with(Field::Alert, false)))?;
            if group.config.disabled {
                return Err(Rejection::forbidden(Warning::GroupDisabled, format!("{} is disabled", group.id)));
            }
            if !is_member {
                return Err(outsider());
            }
            let entrance =
                groups.entrance(cx, &group, actor.id()).filter(|_| !groups.is_affiliated(cx, &group, &actor.member()));
            return Ok(Self {
                granted: McpttInfo::new().with(Field::Alert, true),
                location: location(&request.bodies),
                entrance,
                group,
            });
        }
        let granted = Self::cancellations(info, actor)?;
        // Beside members, whoever watches over the group may cancel, and anyone their own alert.
        let own_alert = granted == McpttInfo::new().with(Field::Alert, false) && alerter(actor, info) == *actor.id();
        if !is_member && !own_alert && !groups.may_list(cx, &group, actor.id()) {
            return Err(outsider());
        }
        Ok(Self { granted: granted.copying(info, &[Field::OriginatedBy]), location: None, entrance: None, group })
    }

    /// Leaves the emergency standing if the group's call `allows` no cancellation just now. The
    /// request is refused if it was for nothing else.
    pub fn withhold_cancellation(&mut self, allows: Result<(), Rejection>) -> Result<(), Rejection> {
        let (Err(refusal), Some(false)) = (allows, self.granted.flag(Field::Emergency)) else { return Ok(()) };
        self.granted.flag(Field::Alert).ok_or(refusal)?;
        self.granted = McpttInfo::new().copying(&self.granted, &[Field::Alert, Field::OriginatedBy]);
        Ok(())
    }

    /// Each is authorised on its own. The request is refused only if none is.
    fn cancellations(info: &McpttInfo, actor: &Actor) -> Result<McpttInfo, Rejection> {
        let (mut granted, mut standing, mut refusal) = (McpttInfo::new(), McpttInfo::new(), None);
        for (field, right) in CANCELLABLE.into_iter().filter(|(field, _)| info.flag(*field) == Some(false)) {
            match actor.require(right, None) {
                Ok(()) => granted = granted.with(field, false),
                Err(rejection) => (standing, refusal) = (standing.with(field, true), refusal.or(Some(rejection))),
            }
        }
        match refusal {
            _ if granted != McpttInfo::new() => Ok(granted),
            Some(rejection) => Err(rejection.info(&standing)),
            None => Err(Rejection::forbidden(Warning::InvalidCombination, "a MESSAGE can raise only an alert")),
        }
    }
}

impl Emergencies {
    /// For a group of ours. Clients set their state by the receipt, not by the 200, so it tells
    /// the true state of all that was asked about.
    pub fn signal(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request<'_>,
        actor: &Actor,
        PriorityMessage { group, granted, location, .. }: PriorityMessage,
    ) {
        cx.reply(request.incoming.key, &Reply::ok());
        let (asked, id, alerter) = (request.info(), &group.id, alerter(actor, &granted));
        let ends_alert = granted.flag(Field::Alert) == Some(false);
        let claim = match self.priority(id) {
            Priority::Emergency if granted.flag(Field::Emergency) == Some(false) => {
                Claim::CancelEmergency { alert: ends_alert }
            }
            Priority::ImminentPeril if granted.flag(Field::ImminentPeril) == Some(false) => Claim::CancelImminentPeril,
            _ => Claim::None,
        };
        self.apply(
            cx,
            id,
            actor,
            None,
            AuthorisedClaim { claim, alert_withheld: false, location: None, alerter: alerter.clone() },
        );
        if granted.is_set(Field::Alert) {
            self.raise_alert(cx, id, actor, location.clone());
        } else if ends_alert {
            self.cancel_alert(cx, id, actor, &alerter);
        }

        let client_id = actor.sender.as_ref().map(|sender| cx.clients()[sender.client].binding.id.as_str());
        let echoed = |field: Field| asked.text(field).filter(|text| text.len() <= MAX_ECHOED);
        let mut receipt = McpttInfo::new()
            .with_optional(Field::ClientId, echoed(Field::ClientId).or(client_id))
            .with_optional(Field::CallingGroupId, actor.sender.is_none().then_some(id))
            .with_optional(Field::OriginatedBy, echoed(Field::OriginatedBy));
        if asked.flag(Field::Alert).is_some() {
            receipt = receipt
                .with(Field::Alert, granted.is_set(Field::Alert) || self.alerts.has(id, &alerter))
                .with(Field::AlertReceived, true);
        }
        if asked.flag(Field::Emergency) == Some(false) && !granted.is_set(Field::Alert) {
            receipt = receipt
                .with(Field::Emergency, self.priority(id) == Priority::Emergency)
                .with(Field::EmergencyReceived, true);
        }
        if asked.flag(Field::ImminentPeril) == Some(false) && !granted.is_set(Field::Alert) {
            receipt = receipt.with(Field::ImminentPeril, self.priority(id) == Priority::ImminentPeril);
        }
        match &actor.sender {
            Some(_) => cx.announce(vec![actor.member()], urgent_notice(receipt, None)),
            // The partner keeps a copy of the alert, and this is all that it hears of its own user's.
            None => cx.announce(vec![Member::RemoteUser(actor.id().clone())], urgent_notice(receipt, location)),
        }
    }

    /// A notice or a receipt from the partner that owns the group, for our clients.
    pub fn pass_down(
        &mut self,
        cx: &mut Context<'_>,
        groups: Groups<'_>,
        request: &Request<'_>,
        group: &GroupView,
        audience: &Audience,
    ) -> Result<(), Rejection> {
        request.require_feature_tags()?;
        let (received, report) = (request.info(), location(&request.bodies));
        // The client ID in a radio's own notice means nothing.
        let is_ours = |id: &&str| matches!(audience, Audience::User(user) if cx.clients().find(user, id).is_some());
        let client_id =
            received.text(Field::ClientId).filter(|id| is_ours(id) || !cx.directory().is_radio(group.id.as_str()));
        let clients = match (client_id, audience) {
            (Some(id), Audience::User(user)) => cx.clients().find(user, id).into_iter().collect(),
            _ => groups.audience(cx, group, audience),
        };
        let is_receipt = client_id.is_some();
        let is_sender = |member: &Member| {
            !is_receipt && member.user(cx).map(|user| user.as_str()) == received.text(Field::CallingUserId)
        };
        let recipients = Member::clients(clients).into_iter().filter(|member| !is_sender(member)).collect();
        cx.reply(request.incoming.key, &Reply::ok());
        match audience {
            _ if !groups.concerns_us(cx, &group.id) => {}
            Audience::User(user) if is_receipt => self.copy_receipt(cx, &group.id, user, received, report.as_ref()),
            _ => self.copy(cx, &group.id, received, report.as_ref()),
        }
        let info = super::indications_of(received)
            .copying(received, &[Field::AlertReceived, Field::EmergencyReceived])
            .with_optional(Field::ClientId, client_id)
            .with(Field::CallingGroupId, &group.id);
        cx.announce(recipients, urgent_notice(info, report.filter(|_| !is_receipt)));
        Ok(())
    }
}
