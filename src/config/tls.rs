//! `[tls]`: the server's own certificate, and the authorities that vouch for other servers.

use super::problem::Problems;
use super::text;
use crate::sip::{Scheme, Uri};
use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use serde::Deserialize;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;
use toml::Spanned;
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct Section {
    pub certificate: Option<Spanned<PathBuf>>,
    key: Option<Spanned<PathBuf>>,
    pub ca: Option<Spanned<PathBuf>>,
}

/// What the files hold.
#[derive(Debug, Clone, Default)]
pub(crate) struct Tls {
    pub own: Option<Arc<CertifiedKey>>,
    pub authorities: Option<Arc<RootCertStore>>,
    /// From when, and until when, our own certificate is valid.
    pub validity: Option<(SystemTime, SystemTime)>,
}

impl Tls {
    /// Why clients will refuse the certificate at `now`. That does not stop the server, whose other listeners are needed.
    pub fn lapse(&self, now: SystemTime) -> Option<String> {
        let ((from, until), date) = (self.validity?, humantime::format_rfc3339_seconds);
        if now > until {
            return Some(format!("tls.certificate expired at {}; renew it, and reload", date(until)));
        }
        (now < from).then(|| format!("tls.certificate is not valid until {}; check the clock", date(from)))
    }

    /// A note, if the certificate has neither of the names by which peers know us.
    pub(super) fn misnaming(&self, domain: &str, host: &str) -> Option<String> {
        let names = names_in(self.own.as_ref()?.cert.first()?).unwrap_or_default();
        (!has_name(&names, domain) && !has_name(&names, host)).then(|| {
            format!("tls.certificate is for {names:?}, so peers that expect {domain} or {host} will refuse it")
        })
    }
}

impl Section {
    pub fn read(&self, folder: &Path, problems: &mut Problems) -> Tls {
        let mut tls = Tls::default();
        match (&self.certificate, &self.key) {
            (Some(certificate), Some(key)) => match certified_key(folder, certificate, key) {
                Ok((own, validity)) => (tls.own, tls.validity) = (Some(Arc::new(own)), Some(validity)),
                Err((place, problem)) => problems.at(place, problem),
            },
            (Some(given), None) | (None, Some(given)) => problems.at(given, "set both tls.certificate and tls.key"),
            (None, None) => {}
        }
        if let Some(ca) = &self.ca {
            match read(&folder.join(ca.get_ref()), authorities) {
                Ok(authorities) => tls.authorities = Some(Arc::new(authorities)),
                Err(problem) => problems.at(ca, problem),
            }
        }
        tls
    }
}

/// Certificates in PEM, as roots of trust.
pub(crate) fn authorities(pem: &str) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(pem)? {
        roots.add(certificate).map_err(|error| format!("a certificate is damaged: {error}"))?;
    }
    Ok(roots)
}

/// Names are compared whole, so a wildcard matches nothing (RFC 5922 §7.2).
pub(crate) fn has_name(names: &[String], wanted: &str) -> bool {
    names.iter().any(|name| name.eq_ignore_ascii_case(wanted.trim_end_matches('.')))
}

/// RFC 5922 §7.1: the domains of its `sip:` URIs, or else its DNS names, or with no alternative names
/// its common name. Its IP addresses count too.
pub(crate) fn names_in(certificate: &[u8]) -> Option<Vec<String>> {
    let certificate = Certificate::from_der(certificate).ok()?.tbs_certificate;
    let Some((_, SubjectAltName(alternatives))) = certificate.get().ok()? else {
        let attributes = certificate.subject.0.iter().flat_map(|name| name.0.iter());
        let common = attributes.filter(|attribute| attribute.oid == COMMON_NAME);
        return Some(
            common.filter_map(|attribute| Some(str::from_utf8(attribute.value.value()).ok()?.into())).collect(),
        );
    };
    let (mut domains, mut hosts, mut addresses) = (Vec::new(), Vec::new(), Vec::new());
    for alternative in &alternatives {
        match alternative {
            GeneralName::UniformResourceIdentifier(uri) => {
                let uri =
                    Uri::parse(uri.as_str()).ok().filter(|uri| uri.scheme() == Scheme::Sip && uri.user().is_none());
                domains.extend(uri.and_then(|uri| uri.host()).map(String::from));
            }
            GeneralName::DnsName(name) => hosts.push(name.to_string()),
            GeneralName::IpAddress(octets) => {
                let v4 = <[u8; 4]>::try_from(octets.as_bytes()).map(IpAddr::from);
                addresses
                    .extend(v4.or(<[u8; 16]>::try_from(octets.as_bytes()).map(IpAddr::from)).map(|ip| ip.to_string()));
            }
            _ => {}
        }
    }
    Some([if domains.is_empty() { hosts } else { domains }, addresses].concat())
}

type Place<'a> = &'a Spanned<PathBuf>;

fn certified_key<'a>(
    folder: &Path,
    certificate: Place<'a>,
    key: Place<'a>,
) -> Result<(CertifiedKey, (SystemTime, SystemTime)), (Place<'a>, String)> {
    let (chain_file, key_file) = (folder.join(certificate.get_ref()), folder.join(key.get_ref()));
    let chain = read(&chain_file, certificates).map_err(|problem| (certificate, problem))?;
    let damaged = |error: &dyn std::fmt::Display| {
        (certificate, format!("{}: the certificate cannot be used: {error}", chain_file.display()))
    };
    let validity = Certificate::from_der(&chain[0]).map_err(|error| damaged(&error))?.tbs_certificate.validity;

    let bad_key = |advice: &str| (key, format!("{}: {advice}", key_file.display()));
    let pem = text::read(&key_file).map_err(|error| (key, error.to_string()))?;
    if pem.contains("ENCRYPTED") {
        return Err(bad_key("the key has a passphrase; remove it with `openssl pkey`"));
    }
    let secret =
        PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| bad_key("it holds no private key in PEM form"))?;
    let secret = rustls::crypto::ring::sign::any_supported_type(&secret).map_err(|_| {
        bad_key("this kind of key is not supported; use RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519")
    })?;
    let own = CertifiedKey::new(chain, secret);
    match own.keys_match() {
        Ok(()) => Ok((own, (validity.not_before.to_system_time(), validity.not_after.to_system_time()))),
        Err(rustls::Error::InconsistentKeys(_)) => Err(bad_key(&format!(
            "the key does not fit the first certificate in {}; give the key that it was made for, and put the server's own certificate first",
            chain_file.display()
        ))),
        Err(error) => Err(damaged(&error)),
    }
}

fn read<T>(file: &Path, parse: fn(&str) -> Result<T, String>) -> Result<T, String> {
    parse(&text::read(file).map_err(|error| error.to_string())?).map_err(|why| format!("{}: {why}", file.display()))
}

/// At least one.
fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if !found.is_empty() => Ok(found),
        Ok(_) => Err("it holds no certificate in PEM form".into()),
        Err(_) => Err("a certificate is cut short or damaged".into()),
    }
}
