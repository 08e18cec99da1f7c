//! Short names: `bob` for `sip:bob@mcptt.example.org`.

use crate::body::identity::{domain, short_name};
use crate::client::{AliasId, GroupId, McpttId, PublicId, Target};
use crate::directory::{Directory, GroupKind};
use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::Arc;

pub(super) struct Names {
    /// The user's, which is that of any name that the directory does not have.
    domain: String,
    /// There is none if the configuration is not that of the user's system.
    directory: Option<Arc<Directory>>,
    /// Those of the user's documents.
    pub groups: BTreeMap<GroupId, GroupKind>,
}

impl Names {
    /// The user whom `name` stands for, and the names as that user means them.
    pub fn of_user(name: &str, psi: &PublicId, directory: &Arc<Directory>) -> Result<(McpttId, Self), String> {
        let home = domain(psi.as_str());
        let names = Self { domain: home.into(), directory: Some(directory.clone()), groups: BTreeMap::new() };
        let user: McpttId = names.one(name)?;
        let directory = names.directory.filter(|directory| directory.users.contains_key(&user));
        let domain = Some(domain(user.as_str())).filter(|domain| !domain.is_empty()).unwrap_or(home).into();
        Ok((user, Self { domain, directory, groups: names.groups }))
    }

    pub fn one<T: FromStr<Err = String>>(&self, name: &str) -> Result<T, String> {
        self.uri(name)?.parse()
    }

    pub fn all<T: FromStr<Err = String>>(&self, names: &[&str]) -> Result<Vec<T>, String> {
        names.iter().map(|name| self.one(name)).collect()
    }

    /// A user, unless the directory has a functional alias of that name.
    pub fn target(&self, name: &str) -> Result<Target, String> {
        let alias: AliasId = self.one(name)?;
        let is_alias = self.directory.as_ref().is_some_and(|directory| directory.aliases.contains_key(&alias));
        Ok(if is_alias { alias.into() } else { Target::User(self.one(name)?) })
    }

    pub fn kind_of(&self, group: &GroupId) -> Option<GroupKind> {
        self.groups.get(group).copied().or_else(|| Some(self.directory.as_ref()?.groups.get(group)?.kind))
    }

    fn uri(&self, name: &str) -> Result<String, String> {
        if name.contains(':') {
            return Ok(name.into());
        }
        if name.contains('@') {
            return Ok(format!("sip:{name}"));
        }
        let at_home = format!("sip:{name}@{}", self.domain);
        let listed = self.directory.iter().flat_map(|directory| {
            let users = directory.users.keys().map(McpttId::as_str);
            users
                .chain(directory.groups.keys().map(GroupId::as_str))
                .chain(directory.aliases.keys().map(AliasId::as_str))
        });
        let all = listed.chain(self.groups.keys().map(GroupId::as_str));
        let mut found: Vec<&str> = all.filter(|id| short_name(id) == name).collect();
        found.sort_unstable();
        found.dedup();
        match found[..] {
            [only] => Ok(only.into()),
            [first, second, ..] if !found.contains(&at_home.as_str()) => {
                Err(format!("{name:?} may be {first} or {second}; give the whole ID"))
            }
            _ => Ok(at_home),
        }
    }
}
