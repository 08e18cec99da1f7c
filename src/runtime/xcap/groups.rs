//! Creating, changing and deleting a group by its document (TS 24.481 §6.3.2 to §6.3.5).

use super::exchange::{Exchange, Failure, Outcome};
use crate::body::identity::{GroupId, domain};
use crate::body::tree::{ROOT, Tree};
use crate::body::xcap::{Error, REGROUPED, Selector, TEMPORARY, read_group};
use crate::config::{Change, Key, Kind, Stored, documents};
use crate::directory::{Group, Right, Settings, User};
use crate::runtime::http;
use crate::runtime::provision::{Attribution, Provisioner};
use crate::runtime::refusal::Refusal;
use axum::http::StatusCode;
use serde_json::{Value, json};
use std::sync::Arc;

/// How the IDs begin that we offer. A document source is taken to have none like them.
const OFFERED: &str = "sip:user-created-";
/// Of all the documents that one user has written, and that all have.
const MAX_BYTES_EACH: usize = 8 << 20;
const MAX_BYTES: usize = 256 << 20;

pub(super) struct GroupWriter<'a> {
    pub provisioner: &'a mut Provisioner,
    pub settings: &'a Settings,
    pub user: &'a Arc<User>,
}

/// A document that has passed the checks that need nothing but itself.
pub(super) struct Draft {
    pub id: GroupId,
    pub entry: Value,
    /// Less any mark of a regroup, which follows from the temporary group.
    text: String,
    marks: Marks,
}

/// For each of the two marks that is there, the groups that it names.
type Marks = [Option<Vec<String>>; 2];

impl GroupWriter<'_> {
    /// `old` is the group and its document, if there is one.
    pub fn put(
        &mut self,
        exchange: &Exchange,
        old: Option<((&GroupId, &Arc<Group>), &str)>,
        text: &str,
    ) -> Outcome<()> {
        let Some(((id, group), old)) = old else {
            self.require(Right::CreateGroups)?;
            let draft = Draft::read(text)?;
            return if draft.marks == Marks::default() { self.create(exchange, draft) } else { Err(marks_are_fixed()) };
        };
        self.require(if group.constituents.is_empty() { Right::CreateGroups } else { Right::Regroup })?;
        let mut draft = Draft::read(text)?;
        if draft.id != *id {
            return Err(Error::constraint(format_args!("the uri of this group stays {id}")).into());
        }
        if Tree::read(old).ok().is_none_or(|old| marks(&old) != draft.marks)
            || draft.constituents() != group.constituents
        {
            return Err(marks_are_fixed());
        }
        draft.entry["regrouped"] = json!(group.regrouped);
        self.store(draft, group.document_name.as_deref(), Some(group))
    }

    pub fn create(&mut self, exchange: &Exchange, draft: Draft) -> Outcome<()> {
        let Selector::OwnGroup(_, name) = &exchange.selector else {
            return Err(Refusal::forbidden("a group is created beneath users/, in its creator's own tree").into());
        };
        let (id, settings) = (draft.id.clone(), self.settings);
        let is_ours = settings.psi.iter().any(|psi| domain(psi.as_str()) == domain(id.as_str()));
        if *name != name.trim() {
            return Err(Error::constraint("the name of a document may not begin or end with a space").into());
        }
        let is_taken = settings.directory.defines(id.as_str())
            || (settings.directory.may_be_fetched(id.as_str()) && !id.as_str().starts_with(OFFERED))
            || settings.psi.iter().any(|psi| psi.as_str() == id.as_str())
            || http::is_defined(&self.provisioner.current(), &key(&id))
            || self.provisioner.link.ask_service(move |service| service.has_regroup(&id))?;
        if is_taken || !is_ours {
            let number = getrandom::u64().map_err(Refusal::unavailable)?;
            let free = format!("{OFFERED}{number:016x}@{}", domain(settings.psi[0].as_str()));
            let why =
                if is_ours { "is in use, or may be at a document source" } else { "is not in this system's domain" };
            return Err(
                Error::not_unique(format_args!("{} {why}", draft.id), "group/list-service/@uri", Some(free)).into()
            );
        }
        let created = settings.directory.groups.values().filter(|group| group.owner.is_some()).count();
        if created >= settings.limits.regroups
            || exchange.documents(settings)?.owned().len() >= settings.limits.regroups_per_user
        {
            let why = "users have created as many groups as limits.regroups or limits.regroups_per_user allow";
            return Err(Error::constraint(why).into());
        }
        self.store(draft, Some(name), None)
    }

    pub fn delete(&mut self, id: &GroupId) -> Outcome<()> {
        let (group, is_regrouped) = (id.clone(), self.settings.directory.groups.get(id).is_some_and(|it| it.regrouped));
        let obstacle = self.provisioner.link.ask_service(move |service| service.obstacle_to_deleting(&group))?;
        if let Some(why) = obstacle.or(is_regrouped.then_some("it is regrouped")) {
            return Err(Error::constraint(format_args!("{id} cannot be deleted while {why}")).into());
        }
        Ok(self.remove(id)?)
    }

    pub fn remove(&mut self, id: &GroupId) -> Result<(), Refusal> {
        http::delete_entry(self.provisioner, &key(id), Attribution { by: self.user.id.as_str(), action: "delete" })
    }

    pub fn require(&self, right: Right) -> Outcome<()> {
        let user = self.user.clone();
        match self.provisioner.link.ask_service(move |service| service.allows(&user, right))? {
            true => Ok(()),
            false => Err(Refusal::forbidden(format_args!("the user's profile lacks {right}")).into()),
        }
    }

    /// Whose it is, the document has no say in.
    fn store(
        &mut self,
        Draft { id, mut entry, text, .. }: Draft,
        name: Option<&str>,
        old: Option<&Arc<Group>>,
    ) -> Outcome<()> {
        let user = self.user;
        if !entry["creator"].is_null() {
            // Its members are affiliated without being asked.
            self.require(Right::Regroup)?;
            if entry["creator"] != user.id.as_str() {
                return Err(Error::constraint("temporary-group-creator must name the user who writes").into());
            }
        }
        let members = entry["members"].as_array().filter(|_| !entry["creator"].is_null());
        let parts = members.into_iter().chain(entry["constituents"].as_array()).flatten();
        http::check_regroup_reach(self.provisioner, user, parts.filter_map(Value::as_str))?;
        let organisation = old.map_or(&user.organisation, |group| &group.organisation).clone();
        for (name, truth) in [("owner", json!(user.id)), ("organisation", json!(organisation))] {
            if !entry[name].is_null() && entry[name] != truth {
                return Err(
                    Error::constraint(format_args!("the document names another {name} than the group's")).into()
                );
            }
        }
        let (mut own, mut all) = (text.len(), text.len());
        for (_, group) in self.settings.directory.groups.iter().filter(|(other, _)| **other != id) {
            let bytes = group.written.as_ref().map_or(0, |text| text.len());
            (own, all) = (own + if group.owner.as_ref() == Some(&user.id) { bytes } else { 0 }, all + bytes);
        }
        if own > MAX_BYTES_EACH || all > MAX_BYTES {
            return Err(Error::constraint("a user's documents may have 8 MiB, and those of all users 256 MiB").into());
        }
        (entry["organisation"], entry["owner"], entry["document_name"]) =
            (json!(organisation), json!(user.id), json!(name));
        let key = key(&id);
        let until = self.provisioner.current().layers.changes.get(&key).and_then(|change| change.stored.until);
        let stored =
            Stored { entry: Some(entry), organisation, until, document: Some(text.into()), ..Stored::default() };
        let change = Change::new(&key, stored).map_err(Error::constraint)?;
        let attribution =
            Attribution { by: user.id.as_str(), action: if old.is_some() { "replace" } else { "create" } };
        self.provisioner.change(&key, Some(change), attribution).map_err(|refusal| match refusal.status {
            StatusCode::CONFLICT => Error::not_unique(refusal.message, "group/list-service/display-name", None).into(),
            StatusCode::UNPROCESSABLE_ENTITY => Error::constraint(refusal.message).into(),
            _ => refusal.into(),
        })
    }
}

impl Draft {
    pub fn read(text: &str) -> Result<Self, Error> {
        let tree = read_group(text)?;
        let group = tree[ROOT].children[0];
        let mut entries = documents::entries_of(text).map_err(Error::invalid)?;
        let (key, mut entry) =
            entries.pop().ok_or_else(|| Error::constraint("MCPTT is not among its supported-services"))?;
        entry["regrouped"] = Value::Null;
        let marks = marks(&tree);
        if marks[1].is_some() && !tree.all(group, "list/entry").is_empty() {
            return Err(Error::constraint("a temporary group lists nobody: its members are those of its constituents"));
        }
        let mark = tree.find(group, REGROUPED).map_or(0..0, |id| tree[id].span.clone());
        let id = GroupId::try_from(key.id).map_err(Error::invalid)?;
        Ok(Self { id, entry, text: [&text[..mark.start], &text[mark.end..]].concat(), marks })
    }

    pub fn constituents(&self) -> Vec<GroupId> {
        serde_json::from_value(self.entry["constituents"].clone()).unwrap_or_default()
    }

    pub fn is_regrouped(&self) -> bool {
        self.marks[0].is_some()
    }
}

fn marks(tree: &Tree) -> Marks {
    [REGROUPED, TEMPORARY].map(|name| {
        let mark = tree.find(ROOT, &format!("list-service/{name}"))?;
        let listed = tree.all(mark, "constituent-MCPTT-group-IDs/constituent-MCPTT-group-ID");
        let listed = listed.into_iter().map(|id| tree[id].text.clone());
        Some(listed.chain(tree[mark].attribute("temporary-MCPTT-group-ID").map(String::from)).collect())
    })
}

fn marks_are_fixed() -> Failure {
    Error::constraint(format_args!("{TEMPORARY} and {REGROUPED} are set by GMOP alone")).into()
}

fn key(id: &GroupId) -> Key {
    Key { kind: Kind::Group, id: id.to_string() }
}
