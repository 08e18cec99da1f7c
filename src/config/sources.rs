//! The `[[document_source]]` entries: other servers from which groups and profiles are fetched.

use super::problem::Problems;
use super::url::secure_url;
use super::values::{Host, Listener, Secret, Time};
use crate::body::identity::PublicId;
use crate::directory::{Partner, Source};
use reqwest::Url;
use serde::Deserialize;
use toml::Spanned;

/// A server that has lost our subscriptions is found out within half of this.
const DEFAULT_EXPIRES: u32 = 1200;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct SourceEntry {
    pub url: Spanned<String>,
    token: Option<Spanned<Secret>>,
    psi: PublicId,
    pub address: Option<Listener>,
    domains: Vec<Host>,
    profiles: Option<bool>,
    groups: Option<bool>,
    subscription_time: Option<Spanned<Time>>,
}

/// How the documents of a source are fetched.
#[derive(Debug, Clone)]
pub(crate) struct XcapAccess {
    pub root: Url,
    pub token: Option<Secret>,
}

/// The two lists are in the same order.
pub(super) fn build(
    entries: &[SourceEntry],
    partners: &[Partner],
    has_core_entry: bool,
    problems: &mut Problems,
) -> (Vec<Source>, Vec<XcapAccess>) {
    let (mut sources, mut access) = (Vec::<Source>::new(), Vec::new());
    for entry in entries {
        let source = entry.source(problems);
        let overlaps = |other: &Source| {
            ((other.has_groups && source.has_groups) || (other.has_profiles && source.has_profiles))
                && other.domains.iter().any(|domain| source.domains.contains(domain))
        };
        let is_partners = |domain: &String| partners.iter().any(|partner| *partner.domain == **domain);
        for (is_wrong, advice) in [
            (source.domains.is_empty(), "it answers for nothing; add a domain to `domains`"),
            (!source.has_groups && !source.has_profiles, "it answers for nothing; set `groups` or `profiles`"),
            (source.domains.iter().any(is_partners), "one of its `domains` is that of a [[partner]]; remove one"),
            (sources.iter().any(overlaps), "another source has the same documents for one of its `domains`"),
            (source.address.is_none() && !has_core_entry, "there is no way to it by SIP; set `address`, or core.entry"),
        ] {
            if is_wrong {
                problems.at(&entry.url, advice);
            }
        }
        let is_plain = |token: &&Spanned<Secret>| token.get_ref().0.bytes().all(|byte| byte.is_ascii_graphic());
        if let Some(token) = entry.token.as_ref().filter(|token| !is_plain(token)) {
            problems.at(token, "a bearer token is ASCII without spaces");
        }
        match secure_url(entry.url.get_ref()) {
            Ok(root) => access.push(XcapAccess { root, token: entry.token.clone().map(Spanned::into_inner) }),
            Err(advice) => problems.at(&entry.url, advice),
        }
        sources.push(source);
    }
    (sources, access)
}

impl SourceEntry {
    fn source(&self, problems: &mut Problems) -> Source {
        let seconds = |time: &Spanned<Time>| time.get_ref().0.as_secs();
        if let Some(time) = self.subscription_time.as_ref().filter(|time| !(2..=86_400).contains(&seconds(time))) {
            problems.at(time, "write a time from \"2s\" to \"24h\"");
        }
        Source {
            psi: self.psi.clone(),
            address: self.address.as_ref().map(|address| address.0),
            domains: self.domains.iter().map(|domain| domain.0.to_ascii_lowercase()).collect(),
            has_profiles: self.profiles.unwrap_or(true),
            has_groups: self.groups.unwrap_or(true),
            expires: self.subscription_time.as_ref().map_or(DEFAULT_EXPIRES, |time| seconds(time) as u32),
        }
    }
}
