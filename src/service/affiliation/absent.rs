//! Tells the debug log who is left out of a regroup or a call, which no message shows.

use super::Affiliations;
use crate::body::identity::{GroupId, McpttId, short_name};
use crate::service::base::Context;
use std::collections::BTreeSet;

impl Affiliations {
    /// Of the `listed` users and the members of `groups`, names each whom no request will reach.
    pub fn log_absent<'a>(&self, cx: &'a Context<'_>, groups: &[GroupId], listed: impl Iterator<Item = &'a McpttId>) {
        if !tracing::enabled!(tracing::Level::DEBUG) {
            return;
        }
        let directory = cx.directory();
        let members = groups.iter().filter_map(|id| directory.groups.get(id)).flat_map(|group| &group.members);
        let names = groups.iter().map(|group| short_name(group.as_str())).collect::<Vec<_>>().join(" or ");
        for user in members.chain(listed).collect::<BTreeSet<_>>().into_iter().filter_map(|id| directory.users.get(id))
        {
            let clients = cx.clients().of_user(&user.id);
            let affiliated =
                clients.iter().flat_map(|client| self.of_client(*client)).any(|held| groups.contains(held));
            let known_as = user.display_name.as_ref().map(|name| format!(" ({name})")).unwrap_or_default();
            if clients.is_empty() {
                tracing::debug!("{user}{known_as} is left out: not logged on");
            } else if !affiliated && !groups.is_empty() {
                tracing::debug!("{user}{known_as} is left out: not affiliated to {names}");
            }
        }
    }
}
