//! Who is served away from their primary system just now. The procedure of migration keeps it, and others read it.

use super::Context;
use crate::body::identity::McpttId;
use crate::directory::User;
use crate::support::{Map, Set};

#[derive(Debug, Default)]
pub(crate) struct Migrated {
    /// Our users who are away: the ID that each has at the partner, and the reverse.
    partner_ids: Map<McpttId, McpttId>,
    primary_ids: Map<McpttId, McpttId>,
    /// The visitors whose primary systems have agreed.
    pub visitors: Set<McpttId>,
}

impl Migrated {
    pub fn partner_id(&self, user: &McpttId) -> Option<&McpttId> {
        self.partner_ids.get(user)
    }

    pub fn primary_id(&self, partner_id: &McpttId) -> Option<&McpttId> {
        self.primary_ids.get(partner_id)
    }

    /// Whether this is a visitor whose primary system has yet to agree.
    pub fn lacks_consent(&self, user: &User) -> bool {
        user.primary_id.is_some() && !self.visitors.contains(&user.id)
    }

    /// Whether the user may have clients here.
    pub fn is_here(&self, user: &User) -> bool {
        !self.lacks_consent(user) && self.partner_id(&user.id).is_none()
    }

    pub fn set_partner_id(&mut self, user: &McpttId, partner_id: Option<&McpttId>) {
        if let Some(old) = self.partner_ids.remove(user) {
            self.primary_ids.remove(&old);
        }
        if let Some(partner_id) = partner_id {
            self.partner_ids.insert(user.clone(), partner_id.clone());
            self.primary_ids.insert(partner_id.clone(), user.clone());
        }
    }
}

impl Context<'_> {
    pub fn migrated(&self) -> &Migrated {
        &self.shared.migrated
    }

    pub fn migrated_mut(&mut self) -> &mut Migrated {
        &mut self.shared.migrated
    }

    /// The IDs under which a group's lists may name a user, their own first. One who has migrated is listed by
    /// their primary ID, and a radio by the ID of its interworking function.
    pub fn listed_ids<'u>(&'u self, user: &'u McpttId) -> impl Iterator<Item = &'u McpttId> {
        let interworking = || self.directory().home_of(user.as_str())?.interworking_id.as_ref();
        let other = std::iter::once_with(move || self.migrated().primary_id(user).or_else(interworking));
        [user].into_iter().chain(other.flatten())
    }

    pub fn is_listed(&self, list: &Set<McpttId>, user: &McpttId) -> bool {
        !list.is_empty() && self.listed_ids(user).any(|id| list.contains(id))
    }

    /// Whether a user is one of a group's `members`. A radio is not, unless it is listed itself.
    pub fn is_among(&self, members: &Set<McpttId>, user: &McpttId) -> bool {
        members.contains(user) || self.migrated().primary_id(user).is_some_and(|primary| members.contains(primary))
    }
}
