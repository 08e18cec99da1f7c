//! Access tokens: signed JWTs from the identity server (TS 33.180 annex B).

use super::key_set::{self, Key};
use super::provider::{Discovery, Provider};
use crate::body::identity::McpttId;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde::Deserialize;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

const ID_CLAIM: &str = "mcptt_id";
const SCOPE: &str = "3gpp:mc:ptt_service";
const RELEASE_13_SCOPE: &str = "3gpp:mcptt:ptt_server";
const CONFIGURATION_SCOPES: [&str; 2] =
    ["3gpp:mc:ptt_config_management_service", "3gpp:mcptt:config_management_server"];
const GROUP_SCOPES: [&str; 2] = ["3gpp:mc:ptt_group_management_service", "3gpp:mcptt:group_management_server"];
/// How far the identity server's clock may be from ours, in seconds.
const CLOCK_SKEW: f64 = 30.0;

/// Why a token was refused, or could not be made. The text never holds any of the token.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TokenError {
    /// It is not a signed JWT with the claims that are needed.
    #[error("the token is not a signed JWT with the claims mcptt_id and exp")]
    Malformed,
    /// No configured key verifies it.
    #[error("no configured key verifies the token")]
    Signature,
    /// Its `exp` has passed.
    #[error("the token has expired")]
    Expired,
    /// Its `nbf` is still to come.
    #[error("the token is not valid yet")]
    NotYetValid,
    /// Its `scope` or `scp` is for other services.
    #[error("the token's scope lacks {SCOPE}")]
    Scope,
    /// Its `iss` is not `tokens.issuer`.
    #[error("the token is from another issuer")]
    Issuer,
    /// Its `aud` lacks `tokens.audience`.
    #[error("the token is for another audience")]
    Audience,
    /// The configuration has no such user.
    #[error("no [[user]] has that MCPTT ID")]
    UnknownUser,
    /// The configuration has no secret to sign with.
    #[error("the configuration has no tokens.hs256_secret to sign with")]
    NoSecret,
    /// The keys of `tokens.issuer` have never been fetched.
    #[error("the identity provider's keys have not been fetched yet")]
    NoKeys,
    /// It has no claim of which `tokens.id_claim` and `tokens.id_pattern` make an MCPTT ID.
    #[error("tokens.id_claim and tokens.id_pattern make no MCPTT ID of the token")]
    IdClaim,
}

/// What a token is good for. It is at least one of these.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Scopes {
    pub service: bool,
    pub configuration: bool,
    pub groups: bool,
}

/// The keys that tokens are verified with, and the claims that they must have.
#[derive(Clone)]
pub(crate) struct Keys {
    verifying: Vec<Key>,
    signing: Option<EncodingKey>,
    issuer: Option<String>,
    audience: Option<String>,
    checks_signatures: bool,
    /// In the place of `verifying`, with the time between fetches.
    discovery: Option<(Arc<Discovery>, Duration)>,
    id_claim: String,
    pub id_pattern: Option<IdPattern>,
}

/// What makes an MCPTT ID of a claim: the text before it and after it.
#[derive(Debug, Clone)]
pub(crate) struct IdPattern(String, String);

#[derive(Deserialize)]
struct Claims {
    exp: f64,
    nbf: Option<f64>,
    scope: Option<Words>,
    /// The scopes, as some providers name them.
    scp: Option<Words>,
    iss: Option<String>,
    aud: Option<Words>,
    #[serde(flatten)]
    others: serde_json::Map<String, serde_json::Value>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Words {
    One(String),
    Many(Vec<String>),
}

impl Words {
    fn iter(&self) -> impl Iterator<Item = &str> {
        let words = match self {
            Self::One(word) => std::slice::from_ref(word),
            Self::Many(words) => words,
        };
        words.iter().map(String::as_str)
    }
}

impl Keys {
    pub fn new(issuer: Option<String>, audience: Option<String>) -> Self {
        Self {
            verifying: Vec::new(),
            signing: None,
            issuer,
            audience,
            checks_signatures: true,
            discovery: None,
            id_claim: ID_CLAIM.into(),
            id_pattern: None,
        }
    }

    /// Whether no token could be verified.
    pub fn is_empty(&self) -> bool {
        self.verifying.is_empty() && self.discovery.is_none()
    }

    pub fn issuer(&self) -> Option<&str> {
        self.issuer.as_deref()
    }

    /// For the replay of a capture by someone who lacks the keys. The claims are still judged.
    pub fn skip_signatures(&mut self) {
        self.checks_signatures = false;
    }

    /// RFC 7518 §3.2 wants an HS256 key of at least 256 bits.
    pub fn add_secret(&mut self, secret: &[u8]) -> Result<(), &'static str> {
        let keys = DecodingKey::from_secret(secret)
            .ok()
            .zip(EncodingKey::from_secret(secret).ok())
            .filter(|_| secret.len() >= 32);
        let (key, signing) = keys.ok_or("the secret is too short; use at least 32 random characters")?;
        self.verifying.push(Key { id: None, algorithms: vec![Algorithm::HS256], key });
        self.signing = Some(signing);
        Ok(())
    }

    pub fn add_jwks(&mut self, json: &str) -> Result<(), String> {
        self.verifying.extend(key_set::read(json)?);
        Ok(())
    }

    /// From now on the keys are the issuer's, which the driver fetches at this interval.
    pub fn discover(&mut self, interval: Duration) {
        self.discovery = self.issuer.clone().map(|issuer| (Arc::new(Discovery::new(issuer)), interval));
    }

    pub fn discovery(&self) -> Option<(&Discovery, Duration)> {
        self.discovery.as_ref().map(|(discovery, interval)| (&**discovery, *interval))
    }

    /// What discovery has found, if it is used and has ever succeeded.
    pub fn provider(&self) -> Option<Arc<Provider>> {
        self.discovery()?.0.provider()
    }

    /// For a reload: what has been fetched from the same issuer stays in force.
    pub fn inherit(&self, running: &Self) {
        if let (Some((discovery, _)), Some(provider)) = (self.discovery(), running.provider()) {
            discovery.restore(Provider::clone(&provider));
        }
    }

    /// Whether both have their keys from one discovery, or neither has any.
    pub fn shares_discovery(&self, other: &Self) -> bool {
        let [own, other] = [self, other].map(|keys| keys.discovery.as_ref().map(|(shared, _)| Arc::as_ptr(shared)));
        own == other
    }

    pub fn set_id_claim(&mut self, name: &str) -> Result<(), &'static str> {
        if ["", "exp", "nbf", "scope", "scp", "iss", "aud"].contains(&name) {
            return Err("write the claim that names the user, such as \"sub\" or \"preferred_username\"");
        }
        self.id_claim = name.into();
        Ok(())
    }

    /// Whom a token for logging on speaks for.
    pub fn verify(&self, token: &str, now: SystemTime) -> Result<McpttId, TokenError> {
        let (user, scopes) = self.verify_any(token, now)?;
        scopes.service.then_some(user).ok_or(TokenError::Scope)
    }

    /// The same for a token that may be for documents alone.
    pub fn verify_any(&self, token: &str, now: SystemTime) -> Result<(McpttId, Scopes), TokenError> {
        let claims = if self.checks_signatures { self.signed_claims(token)? } else { unverified_claims(token)? };
        let (user, now) = (self.user_of(&claims)?, unix_seconds(now) as f64);
        let [service, configuration, groups] =
            [[SCOPE, RELEASE_13_SCOPE], CONFIGURATION_SCOPES, GROUP_SCOPES].map(|names| {
                let given = [&claims.scope, &claims.scp].into_iter().flatten().flat_map(Words::iter);
                given.flat_map(str::split_ascii_whitespace).any(|scope| names.contains(&scope))
            });
        let scopes = Scopes { service, configuration, groups };
        let for_us = |audience: &String| claims.aud.iter().flat_map(Words::iter).any(|named| named == audience);
        let checks = [
            (now <= claims.exp + CLOCK_SKEW, TokenError::Expired),
            (claims.nbf.is_none_or(|nbf| now + CLOCK_SKEW >= nbf), TokenError::NotYetValid),
            (self.issuer.is_none() || self.issuer == claims.iss, TokenError::Issuer),
            (self.audience.as_ref().is_none_or(for_us), TokenError::Audience),
            (service || configuration || groups, TokenError::Scope),
        ];
        checks.into_iter().find(|(passed, _)| !passed).map_or(Ok((user, scopes)), |(_, error)| Err(error))
    }

    pub fn issue(&self, user: &McpttId, expires: SystemTime) -> Result<String, TokenError> {
        let name = self.id_pattern.as_ref().map_or(Some(user.as_str()), |pattern| pattern.claim_of(user));
        let mut claims = serde_json::json!({
            &self.id_claim: name.ok_or(TokenError::IdClaim)?, "scope": all_scopes(), "client_id": "mcptt-lab", "exp": unix_seconds(expires),
        });
        for (name, value) in [("iss", &self.issuer), ("aud", &self.audience)] {
            if let Some(value) = value {
                claims[name] = value.as_str().into();
            }
        }
        let key = self.signing.as_ref().ok_or(TokenError::NoSecret)?;
        jsonwebtoken::encode(&Header::new(Algorithm::HS256), &claims, key).map_err(|_| TokenError::NoSecret)
    }

    /// Whom a token claims to speak for. This names people in a capture, and proves nothing.
    pub fn claimed_user(&self, token: &str) -> Option<McpttId> {
        self.user_of(&unverified_claims(token).ok()?).ok()
    }

    fn user_of(&self, claims: &Claims) -> Result<McpttId, TokenError> {
        let name = claims.others.get(&self.id_claim).and_then(serde_json::Value::as_str);
        match &self.id_pattern {
            Some(pattern) => name.and_then(|name| pattern.id_of(name)).ok_or(TokenError::IdClaim),
            None if self.id_claim == ID_CLAIM => name.and_then(McpttId::parse).ok_or(TokenError::Malformed),
            None => name.and_then(McpttId::parse).ok_or(TokenError::IdClaim),
        }
    }

    fn signed_claims(&self, token: &str) -> Result<Claims, TokenError> {
        let header = jsonwebtoken::decode_header(token).map_err(|_| TokenError::Malformed)?;
        // The library would judge time by the system's clock; the core has its own.
        let mut validation = Validation::new(header.alg);
        (validation.validate_exp, validation.validate_nbf, validation.validate_aud) = (false, false, false);
        validation.required_spec_claims.clear();
        let fits = |key: &&Key| {
            key.algorithms.contains(&header.alg) && (key.id.is_none() || header.kid.is_none() || key.id == header.kid)
        };
        let fetched = self.discovery().map(|(discovery, _)| discovery.keys());
        for key in fetched.as_deref().unwrap_or(&self.verifying).iter().filter(fits) {
            match jsonwebtoken::decode(token, &key.key, &validation) {
                Ok(verified) => return Ok(verified.claims),
                Err(error) if matches!(error.kind(), ErrorKind::Json(_)) => return Err(TokenError::Malformed),
                Err(_) => {}
            }
        }
        if let Some((discovery, _)) = self.discovery() {
            discovery.doubt();
        }
        Err(if fetched.is_some_and(|keys| keys.is_empty()) { TokenError::NoKeys } else { TokenError::Signature })
    }
}

impl IdPattern {
    /// From text with one `{}`, which may stand for a name, a number or an address.
    pub fn parse(text: &str) -> Option<Self> {
        let (before, after) = text.split_once("{}").filter(|(_, after)| !after.contains("{}"))?;
        let pattern = Self(before.into(), after.into());
        ["1", "1@h", "+1", "sip:1@h"].iter().any(|claim| pattern.id_of(claim).is_some()).then_some(pattern)
    }

    /// Parsing drops a URI's parameters and undoes its escapes. By those a claim could name any user, so it may have none.
    fn id_of(&self, claim: &str) -> Option<McpttId> {
        let text = format!("{}{claim}{}", self.0, self.1);
        McpttId::parse(&text).filter(|id| !claim.is_empty() && id.as_str().eq_ignore_ascii_case(&text))
    }

    fn claim_of<'a>(&self, user: &'a McpttId) -> Option<&'a str> {
        user.as_str().strip_prefix(&self.0)?.strip_suffix(&self.1)
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys").field("issuer", &self.issuer).field("audience", &self.audience).finish_non_exhaustive()
    }
}

/// For logging on, and for both kinds of document.
pub(crate) fn all_scopes() -> String {
    format!("openid {SCOPE} {} {}", CONFIGURATION_SCOPES[0], GROUP_SCOPES[0])
}

/// [`Keys::claimed_user`] for one who has no configuration.
pub(crate) fn claimed_user(token: &str) -> Option<McpttId> {
    Keys::new(None, None).claimed_user(token)
}

fn unverified_claims(token: &str) -> Result<Claims, TokenError> {
    jsonwebtoken::dangerous::insecure_decode_claims(token).map_err(|_| TokenError::Malformed)
}

fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
}
