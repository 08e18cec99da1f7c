//! Other servers that keep documents of ours: a group management server (TS 24.481) or a configuration
//! management server (TS 24.484).

use super::Directory;
use crate::body::identity::{GroupId, McpttId, PublicId, domain};
use crate::body::xcap::{Selector, Usage, decode_path};
use crate::sip::flow::Endpoint;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fmt;

/// The entity tag of each document, by the last segment of its path.
pub(crate) type Tags = BTreeMap<String, String>;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Source {
    pub psi: PublicId,
    /// Without one, it is reached through the IMS core.
    pub address: Option<Endpoint>,
    pub domains: Vec<String>,
    pub has_profiles: bool,
    pub has_groups: bool,
    /// How long a subscription is asked for, in seconds.
    pub expires: u32,
}

impl Source {
    pub fn has_user(&self, id: &str) -> bool {
        self.has_profiles && self.has_domain_of(id)
    }

    pub fn has_group(&self, id: &str) -> bool {
        self.has_groups && self.has_domain_of(id)
    }

    fn has_domain_of(&self, id: &str) -> bool {
        self.domains.iter().any(|own| own == domain(id))
    }
}

/// Whose documents are fetched, and kept, as one: all the profiles of a user, or the document of a group.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Subject {
    User(McpttId),
    Group(GroupId),
}

impl Subject {
    pub fn id(&self) -> &str {
        match self {
            Self::User(id) => id.as_str(),
            Self::Group(id) => id.as_str(),
        }
    }

    pub fn usage(&self) -> Usage {
        match self {
            Self::User(_) => Usage::PROFILE,
            Self::Group(_) => Usage::GROUP,
        }
    }

    /// The segments of the path of the folder that its documents are in.
    pub fn folder(&self) -> [&str; 3] {
        match self {
            Self::User(id) => [Usage::PROFILE.auid, "users", id.as_str()],
            Self::Group(_) => [Usage::GROUP.auid, "global", "byGroupID"],
        }
    }

    /// What a subscription to it names: a collection, or a document.
    pub fn path(&self) -> String {
        match self {
            Self::User(id) => Selector::Profile(id.clone(), None).to_string().trim_end_matches(|c| c != '/').into(),
            Self::Group(id) => Selector::Group(id.clone()).to_string(),
        }
    }

    /// The name of the document at a path, if that is one of its own.
    pub fn document_at(&self, path: &str) -> Option<String> {
        let segments = decode_path(path)?;
        let [.., auid, tree, folder, name] = &segments[..] else { return None };
        let is_own = [auid, tree, folder] == self.folder() && !matches!(name.as_str(), "." | "..");
        (is_own && (matches!(self, Self::User(_)) || name == self.id())).then(|| name.clone())
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", if matches!(self, Self::User(_)) { "user" } else { "group" }, self.id())
    }
}

/// Servers differ on whether a NOTIFY has the quotation marks of the header field.
pub(crate) fn bare_tag(tag: &str) -> String {
    tag.trim_start_matches("W/").trim_matches('"').chars().take(256).collect()
}

impl Directory {
    /// Whether a source may have a user or a group with this ID, which an entry of ours would hide.
    pub fn may_be_fetched(&self, id: &str) -> bool {
        self.sources.iter().any(|source| source.has_domain_of(id))
    }

    /// The number of the source that has a subject's documents.
    pub fn source_of(&self, subject: &Subject) -> Option<usize> {
        self.sources.iter().position(|source| match subject {
            Subject::User(id) => source.has_user(id.as_str()),
            Subject::Group(id) => source.has_group(id.as_str()),
        })
    }
}
