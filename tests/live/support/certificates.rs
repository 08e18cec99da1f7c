//! A certificate authority of a test's own. It writes PEM files, which are named after their owners.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, SanType};
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

pub const DAY: Duration = Duration::from_secs(86_400);

pub struct Authority {
    /// Its own certificate, for those who trust it.
    pub certificate: PathBuf,
    issuer: CertifiedIssuer<'static, KeyPair>,
}

/// The files of a certificate and of its key.
#[derive(Debug, Clone)]
pub struct Issued {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl Authority {
    /// It writes `NAME.pem` in `folder`, and what it issues goes there too.
    pub fn new(folder: &Path, name: &str) -> Self {
        let mut parameters = CertificateParams::default();
        parameters.distinguished_name.push(DnType::CommonName, name);
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let issuer = CertifiedIssuer::self_signed(parameters, new_key()).unwrap();
        let certificate = folder.join(format!("{name}.pem"));
        fs::write(&certificate, issuer.pem()).unwrap();
        Self { certificate, issuer }
    }

    /// Writes `OWNER.pem` and `OWNER.key`, good for 30 days. Each name is a host, an IP address or a `sip:` URI.
    pub fn issue(&self, owner: &str, names: &[&str]) -> Issued {
        let now = SystemTime::now();
        self.issue_valid(owner, names, now - DAY, now + 30 * DAY)
    }

    pub fn issue_valid(&self, owner: &str, names: &[&str], from: SystemTime, until: SystemTime) -> Issued {
        let mut parameters = CertificateParams::default();
        parameters.distinguished_name.push(DnType::CommonName, owner);
        parameters.subject_alt_names = names.iter().copied().map(alternative_name).collect();
        (parameters.not_before, parameters.not_after) = (from.into(), until.into());
        let key = new_key();
        let path = |extension: &str| self.certificate.with_file_name(format!("{owner}.{extension}"));
        let issued = Issued { certificate: path("pem"), key: path("key") };
        fs::write(&issued.certificate, parameters.signed_by(&key, &self.issuer).unwrap().pem()).unwrap();
        fs::write(&issued.key, key.serialize_pem()).unwrap();
        issued
    }
}

fn new_key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}

fn alternative_name(name: &str) -> SanType {
    match name.parse() {
        Ok(address) => SanType::IpAddress(address),
        Err(_) if name.starts_with("sip:") => SanType::URI(name.try_into().unwrap()),
        Err(_) => SanType::DnsName(name.try_into().unwrap()),
    }
}
