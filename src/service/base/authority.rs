//! Rights over other users and groups, which may be confined to the user's own organisation.

use super::{Context, Rejection, Sender, Warning, require};
use crate::directory::{Power, Right};

impl Sender {
    pub fn is_confined(&self, power: impl Into<Power>) -> bool {
        self.user.is_confined(&self.profile, power)
    }

    /// Whether a power, if the sender has it, holds over a user, a group or an alias.
    pub(in crate::service) fn reaches(&self, cx: &Context<'_>, power: impl Into<Power>, target: &str) -> bool {
        !self.is_confined(power) || cx.directory().belongs_to(target, self.user.organisation.as_deref())
    }

    pub(in crate::service) fn may(&self, cx: &Context<'_>, right: Right, target: &str) -> bool {
        self.profile.allows(right) && self.reaches(cx, right, target)
    }

    /// 403, with the warning if there is one, unless the sender has the right and it reaches every target.
    pub(in crate::service) fn require_over<'a>(
        &self,
        cx: &Context<'_>,
        right: Right,
        targets: impl IntoIterator<Item = &'a str>,
        warning: impl Into<Option<Warning>>,
    ) -> Result<(), Rejection> {
        let warning = warning.into();
        require(self, right, warning)?;
        match targets.into_iter().all(|target| self.reaches(cx, right, target)) {
            true => Ok(()),
            false => Err(Rejection::lacks(self, right, warning)),
        }
    }
}
