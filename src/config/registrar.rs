//! `[registrar]` and `[[credential]]`: how clients prove themselves on the listeners for them.

use super::problem::Problems;
use super::values::{Realm, Secret, Time};
use crate::body::identity::{McpttId, short_name};
use crate::directory::settings::{Credential, Registrar};
use crate::sip::digest::Algorithm;
use crate::support::Map;
use serde::Deserialize;
use std::time::Duration;
use toml::Spanned;

pub(crate) const LAB_PASSWORD: &str = "lab-only-password";

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct Section {
    realm: Option<Realm>,
    digest: Spanned<Vec<Algorithm>>,
    max_expires: Time,
    pub allow_plain_text: bool,
}

impl Default for Section {
    fn default() -> Self {
        let digest = Spanned::new(0..0, vec![Algorithm::Sha256]);
        Self { realm: None, digest, max_expires: Time(Duration::from_secs(3600)), allow_plain_text: false }
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct CredentialEntry {
    user: Spanned<McpttId>,
    username: Option<String>,
    sha256: Option<Spanned<Secret>>,
    md5: Option<Spanned<Secret>>,
}

impl Section {
    /// `is_exposed` says whether clients can come from beyond loopback.
    pub fn build(
        &self,
        entries: &[CredentialEntry],
        domain: &str,
        is_exposed: bool,
        problems: &mut Problems,
    ) -> Registrar {
        let realm = self.realm.as_ref().map_or(domain, |realm| &realm.0);
        let algorithms = self.digest.get_ref().clone();
        if algorithms.is_empty() {
            problems
                .at(&self.digest, "list \"SHA-256\", \"MD5\" or both; with no [[credential]], digest is not offered");
        }
        let mut credentials = Map::default();
        for entry in entries {
            let user = entry.user.get_ref().clone();
            let username = entry.username.clone().unwrap_or_else(|| short_name(user.as_str()).into());
            let mut hashes = Vec::new();
            for (algorithm, hash) in [(Algorithm::Sha256, &entry.sha256), (Algorithm::Md5, &entry.md5)] {
                let Some(hash) = hash else { continue };
                let (given, of_lab) =
                    (hash.get_ref().0.to_ascii_lowercase(), algorithm.hash(&[&username, realm, LAB_PASSWORD]));
                if given.len() != of_lab.len() || !given.bytes().all(|byte| byte.is_ascii_hexdigit()) {
                    problems.at(
                        hash,
                        format!("this is not {} hexadecimal digits; `mcptt password` makes the entry", of_lab.len()),
                    );
                } else if is_exposed && given == of_lab {
                    problems.at(hash, "anyone knows the lab's password; set your own to take clients beyond loopback");
                }
                hashes.push((algorithm, given));
            }
            if !hashes.iter().any(|(algorithm, _)| algorithms.contains(algorithm)) {
                problems.at(
                    &entry.user,
                    "it has no hash for an algorithm of registrar.digest; `mcptt password` makes the entry",
                );
            }
            if credentials.insert(username, Credential { user, hashes }).is_some() {
                problems.at(&entry.user, "another [[credential]] has this username; give one a `username` of its own");
            }
        }
        let max_expires = self.max_expires.0.as_secs().max(1) as u32;
        Registrar { realm: realm.into(), algorithms, max_expires, credentials, is_replay: false }
    }
}
