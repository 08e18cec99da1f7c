//! TLS to the database. The certificate and the host name are always verified.

use crate::config::Database;
use crate::runtime::store::StoreError;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use tokio_postgres_rustls::MakeRustlsConnect;

/// Every public authority together takes a twentieth of this.
const MAX_FILE_BYTES: u64 = 4 << 20;

pub(super) fn connector(database: &Database) -> Result<MakeRustlsConnect, StoreError> {
    let mut roots = RootCertStore::empty();
    if database.uses_tls() {
        roots.add_parsable_certificates(match &database.authorities {
            Some(file) => read(file)?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        if roots.is_empty() {
            return Err(StoreError::Unavailable(
                "no authority to trust; name a PEM file of them in sslrootcert".into(),
            ));
        }
    }
    #[expect(deprecated, reason = "ring has no post-quantum key exchange, but is small and needs only a C compiler")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let versions = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| StoreError::Unavailable(error.to_string()))?;
    Ok(MakeRustlsConnect::new(versions.with_root_certificates(roots).with_no_client_auth()))
}

fn read(file: &Path) -> Result<Vec<CertificateDer<'static>>, StoreError> {
    let mut text = Vec::new();
    std::fs::File::open(file)
        .and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut text))
        .map_err(|error| StoreError::Unavailable(format!("cannot read sslrootcert: {error}")))?;
    Ok(CertificateDer::pem_slice_iter(&text).map_while(Result::ok).collect())
}
