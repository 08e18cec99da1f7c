//! Access tokens: signed JWTs from the identity server (TS 33.180 annex B).

use crate::body::identity::McpttId;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::{AlgorithmParameters, EllipticCurve, Jwk, PublicKeyUse};
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde::Deserialize;
use std::fmt;
use std::time::SystemTime;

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
}

/// The key decides the algorithm and a token never does, so a public key cannot be taken for a shared secret.
#[derive(Clone)]
struct Key {
    id: Option<String>,
    algorithms: Vec<Algorithm>,
    key: DecodingKey,
}

#[derive(Deserialize)]
struct Claims {
    mcptt_id: McpttId,
    exp: f64,
    nbf: Option<f64>,
    scope: Option<Words>,
    /// The scopes, as some providers name them.
    scp: Option<Words>,
    iss: Option<String>,
    aud: Option<Words>,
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
        Self { verifying: Vec::new(), signing: None, issuer, audience, checks_signatures: true }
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

    /// Takes the RSA, P-256, P-384 and Ed25519 signing keys of a key set (RFC 7517), and passes over the others.
    pub fn add_jwks(&mut self, json: &str) -> Result<(), String> {
        #[derive(Deserialize)]
        struct KeySet {
            keys: Vec<serde_json::Value>,
        }
        let set: KeySet = serde_json::from_str(json).map_err(|error| {
            format!(
                "line {} is not part of a JSON key set; use what the identity server's jwks_uri gives",
                error.line()
            )
        })?;
        let usable: Vec<Key> =
            set.keys.into_iter().filter_map(|key| Key::from_jwk(&serde_json::from_value(key).ok()?)).collect();
        if usable.is_empty() {
            return Err("it has no RSA, P-256, P-384 or Ed25519 signing key; add one".into());
        }
        self.verifying.extend(usable);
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
        let now = unix_seconds(now) as f64;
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
        checks.into_iter().find(|(passed, _)| !passed).map_or(Ok((claims.mcptt_id, scopes)), |(_, error)| Err(error))
    }

    pub fn issue(&self, user: &McpttId, expires: SystemTime) -> Result<String, TokenError> {
        let mut claims = serde_json::json!({
            "mcptt_id": user, "scope": format!("openid {SCOPE} {} {}", CONFIGURATION_SCOPES[0], GROUP_SCOPES[0]), "client_id": "mcptt-lab", "exp": unix_seconds(expires),
        });
        for (name, value) in [("iss", &self.issuer), ("aud", &self.audience)] {
            if let Some(value) = value {
                claims[name] = value.as_str().into();
            }
        }
        let key = self.signing.as_ref().ok_or(TokenError::NoSecret)?;
        jsonwebtoken::encode(&Header::new(Algorithm::HS256), &claims, key).map_err(|_| TokenError::NoSecret)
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
        for key in self.verifying.iter().filter(fits) {
            match jsonwebtoken::decode(token, &key.key, &validation) {
                Ok(verified) => return Ok(verified.claims),
                Err(error) if matches!(error.kind(), ErrorKind::Json(_)) => return Err(TokenError::Malformed),
                Err(_) => {}
            }
        }
        Err(TokenError::Signature)
    }
}

impl Key {
    /// An RSA key that names no `alg` serves every RSA signature (RFC 7517 §4.4).
    fn from_jwk(jwk: &Jwk) -> Option<Self> {
        use Algorithm::{ES256, ES384, EdDSA, PS256, PS384, PS512, RS256, RS384, RS512};
        let mut algorithms = match &jwk.algorithm {
            _ if jwk.common.public_key_use == Some(PublicKeyUse::Encryption) => return None,
            AlgorithmParameters::RSA(_) => vec![RS256, RS384, RS512, PS256, PS384, PS512],
            AlgorithmParameters::EllipticCurve(key) if key.curve == EllipticCurve::P256 => vec![ES256],
            AlgorithmParameters::EllipticCurve(key) if key.curve == EllipticCurve::P384 => vec![ES384],
            AlgorithmParameters::OctetKeyPair(key) if key.curve == EllipticCurve::Ed25519 => vec![EdDSA],
            _ => return None,
        };
        if let Some(named) = jwk.common.key_algorithm {
            let named: Algorithm = named.to_string().parse().ok()?;
            algorithms = vec![algorithms.contains(&named).then_some(named)?];
        }
        Some(Self { id: jwk.common.key_id.clone(), algorithms, key: DecodingKey::from_jwk(jwk).ok()? })
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys").field("issuer", &self.issuer).field("audience", &self.audience).finish_non_exhaustive()
    }
}

/// Whom a token claims to speak for. This names people in a capture, and proves nothing.
pub(crate) fn claimed_user(token: &str) -> Option<McpttId> {
    unverified_claims(token).ok().map(|claims| claims.mcptt_id)
}

fn unverified_claims(token: &str) -> Result<Claims, TokenError> {
    jsonwebtoken::dangerous::insecure_decode_claims(token).map_err(|_| TokenError::Malformed)
}

fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
}
