//! What an operator does to calls: a new configuration, or an order to end them.

use super::{CallKey, GroupCalls, Related};
use crate::service::base::{Context, FloorKey, Rejection};
use crate::service::call::CallLog;

impl GroupCalls {
    /// A call goes on under its group's new settings, and ends if the group is gone or disabled.
    pub fn review(&mut self, cx: &mut Context<'_>, related: &mut Related<'_>) {
        for key in self.calls.keys().collect::<Vec<CallKey>>() {
            match related.groups().find(cx, &self.calls[key].group.id).filter(|group| !group.config.disabled) {
                Some(group) => (self.calls[key].group.config, self.calls[key].spare) = (group.config, 0),
                None => self.fail(cx, related, key, Rejection::withdrawn("the group is removed or disabled")),
            }
        }
    }

    pub fn logs(&self) -> impl Iterator<Item = (&CallLog, Option<FloorKey>)> {
        self.calls.values().map(|call| (&call.log, Some(call.floor)))
    }

    /// Ends the calls that fit.
    pub fn terminate(&mut self, cx: &mut Context<'_>, related: &mut Related<'_>, fits: impl Fn(&CallLog) -> bool) {
        for key in self.calls.iter().filter(|(_, call)| fits(&call.log)).map(|(key, _)| key).collect::<Vec<_>>() {
            self.fail(cx, related, key, Rejection::withdrawn("the operator ended the call"));
        }
    }
}
