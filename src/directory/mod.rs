//! Who and what the system knows: users, their profiles, groups and functional aliases.
//!
//! This is the data of TS 24.484 and TS 24.481. One that is in use never changes: a change is made to a
//! copy, which shares all that it leaves alone.

mod affected;
mod client_type;
pub(crate) mod documents;
mod group;
mod key_set;
mod partner_service;
mod power;
mod profile;
pub(crate) mod provider;
mod rights;
pub(crate) mod settings;
mod source;
pub(crate) mod token;

pub(crate) use crate::body::identity::ANONYMOUS;
pub(crate) use affected::{Affected, Ids};
pub(crate) use client_type::{Abilities, ClientType, knows_only_md5};
pub(crate) use group::{Group, GroupKind, RequiredAction};
pub(crate) use partner_service::PartnerService;
pub(crate) use power::Power;
pub(crate) use profile::{AliasLimits, Condition, ForwardingPolicy, Profile, Target};
pub(crate) use rights::{Right, Rights};
pub(crate) use settings::Settings;
pub(crate) use source::{Source, Subject, Tags, bare_tag};

use crate::body::identity::{AliasId, GroupId, McpttId, PublicId, domain, short_name};
use crate::sip::flow::Endpoint;
use crate::support::{Set, SharedIndex, SharedMap};
use std::fmt;
use std::sync::Arc;

#[derive(Debug, Clone, Default)]
pub(crate) struct Directory {
    pub users: SharedMap<McpttId, Arc<User>>,
    /// By name.
    pub profiles: SharedMap<Arc<str>, Arc<Profile>>,
    /// It is changed by [`set_group`](Self::set_group), which keeps the indexes below.
    pub groups: SharedMap<GroupId, Arc<Group>>,
    pub aliases: SharedMap<AliasId, Arc<FunctionalAlias>>,
    pub partners: Vec<Partner>,
    pub sources: Vec<Source>,
    /// What there is a copy of from a source, even if an entry of our own hides it.
    pub fetched: SharedMap<Subject, Arc<Tags>>,
    /// The temporary groups of each user.
    pub temporary: SharedIndex<McpttId, GroupId>,
    /// The temporary groups that each user has created.
    pub created: SharedIndex<McpttId, GroupId>,
    /// All the groups of each user.
    pub memberships: SharedIndex<McpttId, GroupId>,
    /// For each constituent, the group that lists it; of several, that with the greatest ID.
    pub joined_into: SharedMap<GroupId, GroupId>,
    listed_by: SharedIndex<GroupId, GroupId>,
}

impl Directory {
    /// Adds, replaces or removes a group.
    pub fn set_group(&mut self, id: &GroupId, group: Option<Group>) {
        let new = group.map(Arc::new);
        let old = match &new {
            Some(group) => self.groups.insert(id.clone(), group.clone()),
            None => self.groups.remove(id),
        };
        let (old, new) = (old.as_deref(), new.as_deref());
        let [old_temporary, new_temporary] = [old, new].map(|group| group.filter(|group| group.creator.is_some()));
        move_members(&mut self.memberships, id, old, new);
        move_members(&mut self.temporary, id, old_temporary, new_temporary);
        if let Some(creator) = old.and_then(|group| group.creator.as_ref()) {
            self.created.remove(creator, id);
        }
        if let Some(creator) = new.and_then(|group| group.creator.as_ref()) {
            self.created.insert(creator, id);
        }
        let [old, new] = [old, new].map(|group| group.map_or(&[][..], |group| &group.constituents));
        for constituent in old {
            self.listed_by.remove(constituent, id);
        }
        for constituent in new {
            self.listed_by.insert(constituent, id);
        }
        for constituent in old.iter().chain(new) {
            match self.listed_by.get(constituent).last() {
                Some(group) => self.joined_into.insert(constituent.clone(), group.clone()),
                None => self.joined_into.remove(constituent),
            };
        }
    }

    /// Whether a user, group or functional alias of this system has the ID.
    pub fn defines(&self, id: &str) -> bool {
        self.users.contains_key(id) || self.groups.contains_key(id) || self.aliases.contains_key(id)
    }

    /// That of a user, a group or a functional alias.
    pub fn organisation_of(&self, id: &str) -> Option<&str> {
        let user = self.users.get(id).map(|user| &user.organisation);
        let found = user.or_else(|| Some(&self.groups.get(id)?.organisation));
        found.or_else(|| Some(&self.aliases.get(id)?.organisation))?.as_deref()
    }

    /// The groups that list a user, in the order of their IDs.
    pub fn groups_of(&self, user: &McpttId) -> impl Iterator<Item = &GroupId> + use<'_> {
        self.memberships.get(user).iter()
    }

    pub fn is_temporary(&self, group: &GroupId) -> bool {
        self.groups.get(group).is_some_and(|group| group.creator.is_some())
    }

    /// Whether a user or a group is behind an interworking function.
    pub fn is_radio(&self, id: &str) -> bool {
        self.partners.iter().any(|partner| partner.is_interworking)
            && self.home_of(id).is_some_and(|partner| partner.is_interworking)
    }

    /// Whether it is the ID of an interworking function itself, which stands for all its radios.
    pub fn is_interworking_id(&self, id: &McpttId) -> bool {
        self.partners.iter().any(|partner| partner.interworking_id.as_ref() == Some(id))
    }

    pub fn partner(&self, domain: &str) -> Option<&Partner> {
        self.partners.iter().find(|partner| *partner.domain == *domain)
    }

    /// The partner that is home to a user or a group: the one whose domain is the host of its ID.
    pub fn home_of(&self, id: &str) -> Option<&Partner> {
        if self.partners.is_empty() || self.defines(id) { None } else { self.partner(domain(id)) }
    }

    /// The same, if the service is allowed with it.
    pub fn home_for(&self, id: &str, service: PartnerService) -> Option<&Partner> {
        self.home_of(id).filter(|partner| partner.allows(service))
    }
}

fn move_members(index: &mut SharedIndex<McpttId, GroupId>, id: &GroupId, old: Option<&Group>, new: Option<&Group>) {
    let lacks = |group: Option<&Group>, user| group.is_none_or(|group| !group.members.contains(user));
    for user in old.iter().flat_map(|group| &group.members).filter(|user| lacks(new, *user)) {
        index.remove(user, id);
    }
    for user in new.iter().flat_map(|group| &group.members).filter(|user| lacks(old, *user)) {
        index.insert(user, id);
    }
}

/// Another MCPTT system.
#[derive(Debug, Clone)]
pub(crate) struct Partner {
    pub domain: Arc<str>,
    pub psi: PublicId,
    /// Whether it is an interworking function, whose users are land mobile radios (TS 23.283).
    pub is_interworking: bool,
    /// The ID under which such a one may affiliate once for all its radios.
    pub interworking_id: Option<McpttId>,
    /// Without one, it is reached through the IMS core.
    pub address: Option<Endpoint>,
    pub services: Vec<PartnerService>,
}

impl Partner {
    pub fn allows(&self, service: PartnerService) -> bool {
        self.services.contains(&service)
    }
}

#[derive(Debug, Clone)]
pub(crate) struct User {
    pub id: McpttId,
    /// The display name, which TS 22.179 calls an alias. It is no functional alias.
    pub display_name: Option<String>,
    pub organisation: Option<String>,
    /// Whether others may learn who it is only in an emergency or an alert (TS 22.179 §6.4.3).
    pub restricted: bool,
    pub enabled: bool,
    /// Each with its index.
    pub profiles: Vec<(u32, Arc<Profile>)>,
    /// The index that an administrator, or the user, has chosen to start with.
    pub preferred: Option<u32>,
    /// Of a visitor: the ID in their primary system, which must agree before they log on here.
    pub primary_id: Option<McpttId>,
    /// What reaches only the user's own organisation, whichever profile gives it.
    pub confined: Vec<Power>,
}

impl User {
    /// Whether, with this profile, a power reaches only the user's own organisation.
    pub fn is_confined(&self, profile: &Profile, power: impl Into<Power>) -> bool {
        let power = power.into();
        self.confined.contains(&power) || profile.confined.contains(&power)
    }

    /// The profile with this index, if it is enabled.
    pub fn profile(&self, index: u32) -> Option<&Arc<Profile>> {
        self.usable().find(|(known, _)| *known == index).map(|(_, profile)| profile)
    }

    /// The index of the profile that is active until a client selects another.
    pub fn preselected(&self) -> Option<u32> {
        self.preferred.filter(|index| self.profile(*index).is_some()).or_else(|| Some(self.usable().next()?.0))
    }

    pub fn usable(&self) -> impl Iterator<Item = &(u32, Arc<Profile>)> {
        self.profiles.iter().filter(|(_, profile)| self.enabled && profile.enabled)
    }
}

/// The short name, for reasons in the log.
impl fmt::Display for User {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(short_name(self.id.as_str()))
    }
}

#[derive(Debug)]
pub(crate) struct FunctionalAlias {
    pub display_name: Option<String>,
    pub organisation: Option<String>,
    /// Who may activate it.
    pub users: Set<McpttId>,
    pub max_activations: usize,
    pub take_over: bool,
}
