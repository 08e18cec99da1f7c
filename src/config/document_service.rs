//! `[documents]`: where handsets fetch their documents, and what those say of other servers.

use super::listeners::Provided;
use super::problem::Problems;
use super::values::{Label, Secret, WebAddress};
use crate::body::identity::PublicId;
use crate::directory::settings::DocumentService;
use serde::Deserialize;
use std::net::SocketAddr;
use subtle::ConstantTimeEq;
use toml::Spanned;

/// The network code that is set aside for tests (ITU-T E.212).
const TEST_PLMN: &str = "00101";

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Section {
    pub listen: Spanned<SocketAddr>,
    #[serde(default)]
    pub tls: bool,
    url: Option<WebAddress>,
    authorization_endpoint: Option<WebAddress>,
    token_endpoint: Option<WebAddress>,
    plmn: Option<Label>,
    access_point: Option<Label>,
    #[serde(default)]
    server: Vec<Server>,
}

/// Another server, which may read every document.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct Server {
    psi: PublicId,
    token: Spanned<Secret>,
}

impl Section {
    pub fn is_servers_token(&self, token: &str) -> bool {
        self.server.iter().any(|server| server.token.get_ref().0.as_bytes().ct_eq(token.as_bytes()).into())
    }

    /// The XCAP root, as handsets reach it. It ends in a slash.
    pub fn root(&self, host: &str) -> String {
        let (scheme, listen) = (if self.tls { "https" } else { "http" }, self.listen.get_ref());
        match &self.url {
            Some(url) => format!("{}/", url.0.trim_end_matches('/')),
            // A certificate seldom names an address.
            None if self.tls || listen.ip().is_unspecified() => {
                format!("{scheme}://{host}:{}/xcap-root/", listen.port())
            }
            None => format!("{scheme}://{listen}/xcap-root/"),
        }
    }

    pub(super) fn check(&self, provided: Provided, problems: &mut Problems) {
        let is_exposed = !self.listen.get_ref().ip().is_loopback();
        let is_behind_tls = self.tls || self.url.as_ref().is_some_and(|url| url.0.starts_with("https:"));
        for (is_wrong, advice) in [
            (
                self.tls && !provided.has_certificate,
                "documents.tls needs a certificate; set tls.certificate and tls.key",
            ),
            (
                is_exposed && provided.has_lab_secret,
                "anyone can sign with the lab's tokens.hs256_secret; set your own to listen beyond loopback",
            ),
            (
                is_exposed && !is_behind_tls && !provided.allows_plain_text,
                "tokens would cross the network in clear; set documents.tls, or registrar.allow_plain_text = true",
            ),
        ] {
            if is_wrong {
                problems.at(&self.listen, advice);
            }
        }
        for Server { token, .. } in &self.server {
            let text = &token.get_ref().0;
            if text.len() < 16 || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
                problems.at(token, "use at least 16 random characters of ASCII, without spaces");
            }
        }
    }

    pub(super) fn settings(&self, host: &str) -> DocumentService {
        let text = |label: &Option<Label>, default: &str| label.as_ref().map_or(default, |label| &label.0).to_owned();
        DocumentService {
            root: self.root(host),
            authorization_endpoint: self.authorization_endpoint.clone().map(|url| url.0),
            token_endpoint: self.token_endpoint.clone().map(|url| url.0),
            plmn: text(&self.plmn, TEST_PLMN),
            access_point: text(&self.access_point, "mcptt"),
            servers: self.server.iter().map(|server| server.psi.clone()).collect(),
        }
    }
}
