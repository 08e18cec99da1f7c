//! `[tokens]`: whose access tokens are believed.

use super::problem::Problems;
use super::values::{Secret, Time};
use super::{secure_url, text};
use crate::directory::token::{IdPattern, Keys};
use serde::Deserialize;
use std::path::{Path, PathBuf};
use std::time::Duration;
use toml::Spanned;

const DEFAULT_REFRESH: Duration = Duration::from_secs(900);
const MIN_REFRESH: Duration = Duration::from_secs(1);

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Section {
    pub hs256_secret: Option<Spanned<Secret>>,
    jwks: Option<Spanned<PathBuf>>,
    issuer: Option<Spanned<String>>,
    audience: Option<String>,
    refresh: Option<Spanned<Time>>,
    id_claim: Option<Spanned<String>>,
    id_pattern: Option<Spanned<String>>,
}

impl Section {
    /// It reads files, and asks nothing of the network.
    pub fn keys(section: &Spanned<Self>, folder: &Path, problems: &mut Problems) -> Keys {
        let tokens = section.get_ref();
        let mut keys = Keys::new(tokens.issuer.clone().map(Spanned::into_inner), tokens.audience.clone());
        match (&tokens.hs256_secret, &tokens.jwks, &tokens.issuer) {
            (None, None, None) => problems.at(section, "nobody could log on; set `issuer`, `jwks` or `hs256_secret`"),
            (None, None, Some(issuer)) => match secure_url(issuer.get_ref()) {
                Ok(url) if url.query().is_none() && url.fragment().is_none() => keys.discover(tokens.refresh(problems)),
                Ok(_) => problems.at(issuer, "an issuer's URL has no `?` or `#`; take that part out"),
                Err(why) => problems.at(issuer, format!("with no `jwks`, the keys are fetched from here, but {why}")),
            },
            _ if let Some(refresh) = &tokens.refresh => {
                problems.at(refresh, "keys are fetched only if neither `jwks` nor `hs256_secret` is set; remove one");
            }
            _ => {}
        }
        if let Some(secret) = &tokens.hs256_secret
            && let Err(advice) = keys.add_secret(secret.get_ref().0.as_bytes())
        {
            problems.at(secret, advice);
        }
        if let Some(jwks) = &tokens.jwks {
            let file = folder.join(jwks.get_ref());
            let json = text::read(&file).map_err(|error| error.to_string());
            if let Err(problem) =
                json.and_then(|json| keys.add_jwks(&json).map_err(|advice| format!("{}: {advice}", file.display())))
            {
                problems.at(jwks, problem);
            }
        }
        if let Some(claim) = &tokens.id_claim
            && let Err(advice) = keys.set_id_claim(claim.get_ref())
        {
            problems.at(claim, advice);
        }
        if let Some(pattern) = &tokens.id_pattern {
            keys.id_pattern = IdPattern::parse(pattern.get_ref());
            if keys.id_pattern.is_none() {
                problems.at(pattern, "write an MCPTT ID with one {} for the claim, as \"sip:{}@mcptt.example.org\"");
            }
        }
        keys
    }

    fn refresh(&self, problems: &mut Problems) -> Duration {
        let Some(refresh) = &self.refresh else { return DEFAULT_REFRESH };
        if refresh.get_ref().0 < MIN_REFRESH {
            problems.at(refresh, "that would flood the identity provider; write \"1s\" or more");
        }
        refresh.get_ref().0
    }
}
