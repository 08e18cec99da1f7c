//! Our copy of the state and the alerts of a partner's group, for late entrants and for those who watch.
//!
//! The owner decides, so a copy changes only by what the owner says. That is only while we have users in the group,
//! and the copy goes with the last of them.

use super::{Emergencies, audit};
use crate::body::identity::{ANONYMOUS, GroupId, McpttId};
use crate::body::{Field, McpttInfo};
use crate::service::actor::Speaker;
use crate::service::base::Context;
use crate::service::call::Priority;
use crate::sip::Body;

impl Emergencies {
    /// Takes the indications in a message of the owner's. Each of our users is sent the same, so a repeat changes nothing.
    pub fn copy(&mut self, cx: &mut Context<'_>, group: &GroupId, info: &McpttInfo, location: Option<&Body>) {
        let speaker = Speaker::read(info);
        if let Some(speaker) = &speaker {
            self.copy_alert(cx, group, info, speaker, location);
        }
        let priority = match (info.flag(Field::Emergency), info.flag(Field::ImminentPeril), self.priority(group)) {
            (Some(true), ..) => Priority::Emergency,
            (_, Some(true), _) => Priority::ImminentPeril,
            (Some(false), _, Priority::Emergency) | (_, Some(false), Priority::ImminentPeril) => Priority::Normal,
            _ => return,
        };
        self.copy_priority(cx, group, priority, speaker, location);
    }

    /// Takes the owner's receipt for what one of our users has asked. Of a state that stands, it names no initiator.
    pub(super) fn copy_receipt(
        &mut self,
        cx: &mut Context<'_>,
        group: &GroupId,
        user: &McpttId,
        receipt: &McpttInfo,
        location: Option<&Body>,
    ) {
        let organisation = cx.user(user).and_then(|user| user.organisation.clone());
        let speaker = Speaker { id: user.clone(), alias: None, organisation };
        let is_anothers = receipt.text(Field::OriginatedBy).is_some_and(|alerter| alerter != user.as_str());
        let mut info = speaker.introduce(McpttInfo::new()).copying(receipt, &[Field::OriginatedBy]);
        for field in [Field::Emergency, Field::ImminentPeril, Field::Alert] {
            let raises_own_alert = field == Field::Alert && !is_anothers;
            info = info.with_optional(field, receipt.flag(field).filter(|stands| !stands || raises_own_alert));
        }
        self.copy(cx, group, &info, location);
    }

    /// The owner has said what the priority is, and perhaps who has caused that.
    pub fn copy_priority(
        &mut self,
        cx: &mut Context<'_>,
        group: &GroupId,
        priority: Priority,
        by: Option<Speaker>,
        location: Option<&Body>,
    ) {
        let is_known = self.priority(group) == priority
            && by.as_ref().is_none_or(|speaker| self.rank(group, &speaker.id) == priority);
        if is_known {
            return;
        }
        audit(cx, group, priority, by.as_ref().map(|speaker| &speaker.id));
        if priority == Priority::Normal {
            return self.end(cx, group);
        }
        let unnamed = || Some(Speaker { id: McpttId::parse(ANONYMOUS)?, alias: None, organisation: None });
        if let Some(initiator) = by.or_else(unnamed) {
            self.raise(cx, group, priority, &initiator, location, true);
        }
    }

    /// Nothing has ended by this, so nobody is told.
    pub fn drop_copy(&mut self, cx: &mut Context<'_>, group: &GroupId) {
        self.end(cx, group);
        self.alerts.forget(cx, group);
    }

    fn copy_alert(
        &mut self,
        cx: &mut Context<'_>,
        group: &GroupId,
        info: &McpttInfo,
        speaker: &Speaker,
        location: Option<&Body>,
    ) {
        let known = self.alerts.location(group, &speaker.id);
        let has_moved = location.is_some_and(|report| known.is_none_or(|known| known.bytes != report.bytes));
        match info.flag(Field::Alert) {
            Some(true) if has_moved || !self.alerts.has(group, &speaker.id) => {
                self.alerts.raise(cx, group, speaker, location)
            }
            // Beside a true emergency-ind, false means only "no new alert".
            Some(false) if !info.is_set(Field::Emergency) => {
                let alerter = info.text(Field::OriginatedBy).and_then(McpttId::parse);
                self.alerts.cancel(cx, group, alerter.as_ref().unwrap_or(&speaker.id), &speaker.id);
            }
            _ => {}
        }
    }
}
