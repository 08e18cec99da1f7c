//! What has lately happened, as far as those who watch the server cannot tell it from its state.

use super::{Context, Rejection};
use crate::body::identity::McpttId;
use crate::service::audit::Moment;
use crate::sip::transaction::clip;
use std::collections::{BTreeSet, VecDeque};

const MAX_REFUSALS: usize = 200;

#[derive(Debug, Default)]
pub(crate) struct Recent {
    /// Oldest first.
    pub refusals: VecDeque<RefusalView>,
    /// The users whose status has changed. It is kept only while somebody watches.
    pub users: Option<BTreeSet<McpttId>>,
}

/// A SIP request that was refused.
#[derive(Debug, Clone, serde::Serialize, utoipa::ToSchema)]
#[schema(as = RefusedRequest)]
pub(crate) struct RefusalView {
    /// It counts up from the start of the server.
    pub number: u64,
    time: Moment,
    /// The sender's MCPTT ID, or else the identity that it gave.
    pub user: String,
    call_id: String,
    status: u16,
    /// The number and the text of its MCPTT warning.
    warning: Option<String>,
    reason: String,
}

impl Recent {
    pub fn touch(&mut self, user: &McpttId) {
        if let Some(users) = &mut self.users {
            users.insert(user.clone());
        }
    }
}

impl Context<'_> {
    pub fn recent(&self) -> &Recent {
        &self.shared.recent
    }

    pub fn recent_mut(&mut self) -> &mut Recent {
        &mut self.shared.recent
    }

    pub fn note_refusal(&mut self, call_id: &str, user: &str, rejection: &Rejection) {
        let (time, refusals) = (self.moment(), &mut self.shared.recent.refusals);
        refusals.push_back(RefusalView {
            number: refusals.back().map_or(1, |last| last.number + 1),
            time,
            user: clip(user).into(),
            call_id: clip(call_id).into(),
            status: rejection.status(),
            warning: rejection.warning().map(|warning| warning.to_string()),
            reason: rejection.reason(),
        });
        if refusals.len() > MAX_REFUSALS {
            refusals.pop_front();
        }
    }
}
