//! The directory as the documents of TS 24.484 and TS 24.481: which there are, and who may read each.

mod group;
mod profile;
mod system;

pub(crate) use group::prepare;

use super::settings::{DocumentService, Settings};
use super::{Directory, Group, Profile, User};
use crate::body::identity::{GroupId, McpttId};
use crate::body::xcap::{GroupText, Selector, Usage, decode_path};
use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;
use std::cell::OnceCell;
use std::fmt;
use std::sync::Arc;

/// Whose profile a handset uses until somebody logs in. It has no rights.
const DEFAULT_USER: &str = "sip:default@anonymous.invalid";

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Reader {
    Stranger,
    User(McpttId),
    /// Another server, which may read everything.
    Server,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Withheld {
    Absent,
    Forbidden,
}

/// It follows from the text alone, so it outlives a restart. It displays with its quotation marks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct EntityTag(u64);

/// One document, as one reader sees it.
#[derive(Debug)]
pub(crate) enum View<'a> {
    Text(String),
    /// Whole, or as one member sees it, and with the mark of its regroup if it is in one. It may be large, so it is put
    /// together only when it is sent.
    Group(&'a GroupText, Option<&'a McpttId>, String),
}

/// The documents, as one reader sees them.
#[derive(Debug)]
pub(crate) struct Documents<'a> {
    settings: &'a Settings,
    service: &'a DocumentService,
    reader: &'a Reader,
    /// The groups that the reader has created.
    owned: OnceCell<Vec<(&'a GroupId, &'a Arc<Group>)>>,
}

impl<'a> Documents<'a> {
    /// `None` if documents are not served.
    pub fn new(settings: &'a Settings, reader: &'a Reader) -> Option<Self> {
        Some(Self { settings, service: settings.documents.as_ref()?, reader, owned: OnceCell::new() })
    }

    /// A handset needs these before anyone has logged in.
    pub fn is_public(selector: &Selector) -> bool {
        match selector {
            Selector::Profile(id, None | Some(0)) => id.as_str() == DEFAULT_USER,
            other => matches!(other, Selector::InitialConfiguration(_)),
        }
    }

    pub fn read(&self, selector: &Selector) -> Result<View<'a>, Withheld> {
        let (settings, directory) = (self.settings, self.directory());
        let text = match selector {
            Selector::InitialConfiguration(_) => system::initial_configuration(settings, self.service, DEFAULT_USER),
            Selector::Profile(id, _) if Self::is_public(selector) => {
                profile::write(directory, &default_user(id), 0, &Profile::default())
            }
            _ if *self.reader == Reader::Stranger => return Err(Withheld::Forbidden),
            Selector::Capabilities => system::capabilities(),
            Selector::UeConfiguration(_) => system::ue_configuration(settings),
            Selector::Service => system::service_configuration(settings, *self.reader == Reader::Server),
            Selector::Profile(id, _) if self.user().is_some_and(|own| own != id) => return Err(Withheld::Forbidden),
            Selector::Profile(id, index) => {
                let user = directory.users.get(id).ok_or(Withheld::Absent)?;
                let find = |wanted: u32| user.profiles.iter().find(|(index, _)| *index == wanted);
                let found = find(index.unwrap_or(0)).or_else(|| find(user.preselected().filter(|_| index.is_none())?));
                let (index, profile) = found.ok_or(Withheld::Absent)?;
                profile::write(directory, user, *index, profile)
            }
            Selector::Group(_) | Selector::LegacyGroup(_) | Selector::OwnGroup(..) => {
                let (id, group) = self.group(selector)?;
                let (text, mark) = (group::text(id, group), group::mark(settings, id));
                let text = if matches!(selector, Selector::LegacyGroup(_)) { text.without_durations() } else { text };
                return Ok(View::Group(text, self.user().filter(|user| !may_read_whole(group, user)), mark));
            }
        };
        Ok(View::Text(text))
    }

    /// TS 24.481 §6.3.16
    pub fn read_without_members(&self, selector: &Selector) -> Result<String, Withheld> {
        let (id, group) = self.group(selector)?;
        Ok(group::text(id, group).for_member(None, &group::mark(self.settings, id)))
    }

    /// The group at a path, if the reader may read its document.
    pub fn group(&self, selector: &Selector) -> Result<(&'a GroupId, &'a Arc<Group>), Withheld> {
        let directory = self.directory();
        match (selector, self.reader) {
            (Selector::OwnGroup(tree, name), _) if self.is_own_tree(tree) => {
                let is_named = |(_, group): &&(_, &Arc<Group>)| group.document_name.as_ref() == Some(name);
                self.owned().iter().find(is_named).copied().ok_or(Withheld::Absent)
            }
            (Selector::Group(id) | Selector::LegacyGroup(id), Reader::Server) => {
                directory.groups.get_key_value(id).ok_or(Withheld::Absent)
            }
            (Selector::Group(id) | Selector::LegacyGroup(id), Reader::User(user)) => {
                let lists_user = |id: &GroupId| directory.groups.get(id).is_some_and(|it| it.members.contains(user));
                let (id, group) = directory.groups.get_key_value(id).ok_or(Withheld::Absent)?;
                let may_read =
                    lists_user(id) || may_read_whole(group, user) || group.constituents.iter().any(lists_user);
                may_read.then_some((id, group)).ok_or(Withheld::Forbidden)
            }
            _ => Err(Withheld::Forbidden),
        }
    }

    /// The documents at a path, which if it ends in a slash is a collection (RFC 5875 §4.1). `None` if
    /// the reader could never read one there.
    pub fn at(&self, path: &str) -> Option<Vec<(String, View<'a>)>> {
        if !path.ends_with('/') {
            return match self.read(&Selector::parse(path)?) {
                Ok(view) => Some(vec![(path.into(), view)]),
                Err(Withheld::Absent) => Some(Vec::new()),
                Err(Withheld::Forbidden) => None,
            };
        }
        let folder = decode_path(path)?;
        let selectors = self.collection(&folder.iter().map(String::as_str).collect::<Vec<_>>())?;
        Some(selectors.into_iter().filter_map(|it| Some((it.to_string(), self.read(&it).ok()?))).collect())
    }

    /// The same for all spellings of a path.
    pub fn canonical(path: &str) -> Option<String> {
        if path.ends_with('/') {
            Some(decode_path(path)?.join("/") + "/")
        } else {
            Some(Selector::parse(path)?.to_string())
        }
    }

    pub fn owned(&self) -> &[(&'a GroupId, &'a Arc<Group>)] {
        let is_owned = |(_, group): &(_, &Arc<Group>)| group.owner.is_some() && group.owner.as_ref() == self.user();
        self.owned.get_or_init(|| self.directory().groups.iter().filter(is_owned).collect())
    }

    /// Every handset is told one `group-creation-XUI`, which therefore stands for whoever asks.
    pub fn is_own_tree(&self, tree: &McpttId) -> bool {
        self.user().is_some_and(|user| tree == user || tree.as_str() == self.settings.psi[0].as_str())
    }

    fn collection(&self, folder: &[&str]) -> Option<Vec<Selector>> {
        let (directory, (auid, rest)) = (self.directory(), folder.split_first()?);
        let profiles = |id: &McpttId| {
            let profiles = directory.users.get(id).into_iter().flat_map(|user| &user.profiles);
            profiles.map(|(index, _)| Selector::Profile(id.clone(), Some(*index))).collect()
        };
        let groups = |at: fn(GroupId) -> Selector| {
            Some(profile::groups_of(directory, self.user()?).into_iter().cloned().map(at).collect())
        };
        match (Usage::ALL.into_iter().find(|usage| usage.auid == *auid)?, rest) {
            (Usage::INITIAL_CONFIGURATION, ["users", ue]) => Some(vec![Selector::InitialConfiguration((*ue).into())]),
            (Usage::UE_CONFIGURATION, ["users", ue]) => Some(vec![Selector::UeConfiguration((*ue).into())]),
            (Usage::SERVICE, [] | ["global"]) => Some(vec![Selector::Service]),
            (Usage::PROFILE, [] | ["users"]) => self.user().map(profiles),
            (Usage::PROFILE, ["users", id]) => {
                McpttId::parse(id).filter(|id| self.user().is_none_or(|own| own == id)).map(|id| profiles(&id))
            }
            (Usage::GROUP, [] | ["global"] | ["global", "byGroupID"]) => groups(Selector::Group),
            (Usage::GROUP, ["global", "byGroup"]) => groups(Selector::LegacyGroup),
            (Usage::GROUP, ["users", tree]) => {
                let tree = McpttId::parse(tree).filter(|tree| self.is_own_tree(tree))?;
                let names = self.owned().iter().filter_map(|(_, group)| group.document_name.clone());
                Some(names.map(|name| Selector::OwnGroup(tree.clone(), name)).collect())
            }
            _ => None,
        }
    }

    fn user(&self) -> Option<&'a McpttId> {
        if let Reader::User(id) = self.reader { Some(id) } else { None }
    }

    fn directory(&self) -> &'a Directory {
        &self.settings.directory
    }
}

impl View<'_> {
    pub fn tag(&self) -> EntityTag {
        EntityTag(match self {
            Self::Text(text) => SipHasher13::new().hash(text.as_bytes()),
            Self::Group(text, member, mark) => {
                SipHasher13::new_with_keys(text.digest(*member), 0).hash(mark.as_bytes())
            }
        })
    }

    pub fn into_text(self) -> String {
        match self {
            Self::Text(text) => text,
            Self::Group(text, None, mark) => text.whole(&mark),
            Self::Group(text, member, mark) => text.for_member(member, &mark),
        }
    }
}

impl fmt::Display for EntityTag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{:016x}\"", self.0)
    }
}

fn may_read_whole(group: &Group, user: &McpttId) -> bool {
    group.may_list_members.contains(user) || group.owner.as_ref() == Some(user)
}

fn default_user(id: &McpttId) -> User {
    User {
        id: id.clone(),
        display_name: None,
        organisation: None,
        restricted: false,
        enabled: true,
        profiles: Vec::new(),
        preferred: None,
        primary_id: None,
        confined: Vec::new(),
    }
}
