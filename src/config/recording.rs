//! The `[recording]` section.

use super::problem::Problems;
use super::values::{Label, Listener, SipUri};
use crate::body::identity::GroupId;
use crate::directory::{Directory, settings};
use crate::sip::flow::Endpoint;
use serde::Deserialize;
use std::path::{Path, PathBuf};
use toml::Spanned;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Recording {
    groups: Vec<Spanned<GroupId>>,
    organisations: Vec<Spanned<Label>>,
    pub(super) folder: Option<Spanned<PathBuf>>,
    pub(super) recorder: Option<Spanned<Listener>>,
    recorder_uri: Option<Spanned<SipUri>>,
}

impl Recording {
    pub fn folder(&self) -> Option<&Path> {
        self.folder.as_ref().map(|folder| &**folder.get_ref())
    }

    /// Its URI and its address.
    pub fn recorder(&self) -> Option<(String, Endpoint)> {
        let endpoint = self.recorder.as_ref()?.get_ref().0;
        let uri = self.recorder_uri.as_ref().map(|uri| uri.get_ref().0.clone());
        Some((uri.unwrap_or_else(|| format!("sip:recorder@{}", endpoint.address)), endpoint))
    }

    pub(super) fn placed(mut self, base: &Path) -> Self {
        if let Some(folder) = self.folder.as_mut().map(Spanned::get_mut) {
            *folder = base.join(&*folder);
        }
        self
    }

    pub(super) fn check(&self, has_trail: bool, problems: &mut Problems) {
        const NOWHERE: &str = "its speech would go nowhere; set recording.folder or recording.recorder";
        match (self.groups.first(), self.organisations.first()) {
            _ if self.folder.is_some() || self.recorder.is_some() => {}
            (Some(group), _) => problems.at(group, NOWHERE),
            (_, Some(organisation)) => problems.at(organisation, NOWHERE),
            (None, None) => {}
        }
        if let Some(folder) = self.folder.as_ref().filter(|_| !has_trail) {
            problems.at(folder, "only the audit trail leads to these files; set audit.enabled to true");
        }
        if let Some(uri) = self.recorder_uri.as_ref().filter(|_| self.recorder.is_none()) {
            problems.at(uri, "there is no way to this recorder; set recording.recorder to its address");
        }
    }

    /// A name that is misspelt would go unnoticed until its speech is wanted. It is no error, for it may come by the API.
    pub(super) fn notes(&self, directory: &Directory) -> Vec<String> {
        let groups = self.groups.iter().map(|group| group.get_ref().as_str());
        let groups = groups.filter(|id| !directory.defines(id) && directory.home_of(id).is_none());
        let organisations = self.organisations.iter().map(|name| name.get_ref().0.as_str()).filter(|name| {
            let known = directory.users.values().map(|user| &user.organisation);
            !known
                .chain(directory.groups.values().map(|group| &group.organisation))
                .any(|it| it.as_deref() == Some(name))
        });
        groups
            .chain(organisations)
            .map(|name| format!("[recording] names {name:?}, which is not in the directory"))
            .collect()
    }

    pub(super) fn settings(&self) -> settings::Recording {
        settings::Recording {
            groups: self.groups.iter().map(|group| group.get_ref().clone()).collect(),
            organisations: self.organisations.iter().map(|name| name.get_ref().0.clone()).collect(),
            keeps_files: self.folder.is_some(),
            recorder: self.recorder(),
        }
    }
}
