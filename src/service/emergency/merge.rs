//! Alerts and emergencies that a former server accepted while it was cut off. It has written their audit records.

use super::{Alert, Announcement, Emergencies, GroupState, PriorityState};
use crate::body::{Field, McpttInfo};
use crate::service::base::{Context, Kind, Saved};
use crate::service::groups::Groups;
use crate::service::record::RestoreError;

impl Emergencies {
    /// Every member is told, for nobody knows which of them that server reached.
    pub fn merge(&mut self, cx: &mut Context<'_>, groups: Groups<'_>, saved: &mut Saved) -> Result<(), RestoreError> {
        for (record_key, alert) in saved.take::<Alert>(Kind::Alert)? {
            let (group, speaker) = (alert.group.clone(), alert.speaker.clone());
            if groups.concerns_us(cx, &group) && self.alerts.merge(cx, record_key, alert) {
                tracing::warn!(group = group.as_str(), user = speaker.id.as_str(), "emergency alert");
                let state = PriorityState {
                    priority: self.priority(&group),
                    info: speaker.introduce(McpttInfo::new().with(Field::Alert, true)),
                    location: self.alerts.location(&group, &speaker.id),
                };
                let announcement = Announcement { group, state, changes_priority: false, by: None, leg: None };
                self.announcements.push_back(announcement);
            }
        }
        for (_, theirs) in saved.take::<GroupState>(Kind::Emergency)? {
            if groups.concerns_us(cx, &theirs.group)
                && theirs.priority >= self.priority(&theirs.group)
                && theirs.expires.is_none_or(|end| cx.instant(end) > cx.now())
            {
                self.merge_state(cx, theirs);
            }
        }
        Ok(())
    }

    fn merge_state(&mut self, cx: &mut Context<'_>, theirs: GroupState) {
        let GroupState { group, priority, initiators, since, mut positions, .. } = theirs;
        let (changes_priority, is_copy) =
            (self.priority(&group) != priority, cx.directory().home_of(group.as_str()).is_some());
        for initiator in &initiators {
            if self.rank(&group, &initiator.id) != priority {
                self.raise(cx, &group, priority, initiator, None, is_copy);
            }
        }
        let Some((ours, _)) = self.states.get_mut(&group) else { return };
        positions.append(&mut ours.positions);
        (ours.positions, ours.since) = (positions, ours.since.into_iter().chain(since).min_by_key(|since| since.0));
        cx.journal().put(Kind::Emergency, group.as_str(), ours);
        // The call of a partner's group takes its priority from the owner.
        if changes_priority && !is_copy {
            let state = self.state(&group);
            self.announcements.push_back(Announcement { group, state, changes_priority, by: None, leg: None });
        }
    }
}
