//! The keys that verify tokens, and the sets that they come in (RFC 7517).

use jsonwebtoken::jwk::{AlgorithmParameters, EllipticCurve, Jwk, PublicKeyUse};
use jsonwebtoken::{Algorithm, DecodingKey};
use serde::Deserialize;

/// The key decides the algorithm and a token never does, so a public key cannot be taken for a shared secret.
#[derive(Clone)]
pub(super) struct Key {
    pub id: Option<String>,
    pub algorithms: Vec<Algorithm>,
    pub key: DecodingKey,
}

/// Takes the RSA, P-256, P-384 and Ed25519 signing keys of a set, and passes over the others.
pub(super) fn read(json: &str) -> Result<Vec<Key>, String> {
    #[derive(Deserialize)]
    struct KeySet {
        keys: Vec<serde_json::Value>,
    }
    let set: KeySet = serde_json::from_str(json).map_err(|error| {
        format!("line {} is not part of a JSON key set; use what the identity server's jwks_uri gives", error.line())
    })?;
    let usable: Vec<Key> =
        set.keys.into_iter().filter_map(|key| Key::from_jwk(&serde_json::from_value(key).ok()?)).collect();
    if usable.is_empty() {
        return Err("it has no RSA, P-256, P-384 or Ed25519 signing key; add one".into());
    }
    Ok(usable)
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
