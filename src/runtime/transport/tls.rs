//! TLS handshakes, and the check of a peer's name (RFC 5922).

use crate::config::{has_name, names_in};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::{NoServerSessionStorage, ParsedCertificate, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme};
use std::io;
use std::sync::{Arc, LazyLock};
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but is small and needs only a C compiler")]
static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| Arc::new(rustls::crypto::ring::default_provider()));

static SYSTEM_AUTHORITIES: LazyLock<RootCertStore> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
});

/// The thread that does the arithmetic of all handshakes. It is started by the first.
static HANDSHAKES: LazyLock<io::Result<Handle>> = LazyLock::new(|| {
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new()
        .name("handshakes".into())
        .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(handle)
});

/// A stream, and the names in the peer's certificate if it showed one.
pub(crate) type Secured = (Box<TlsStream<TcpStream>>, Vec<String>);

#[derive(Debug, Clone)]
pub(crate) struct Tls {
    /// For clients and HTTP, which are not asked for a certificate.
    one_way: Option<Arc<ServerConfig>>,
    /// For other servers, which may show one.
    mutual: Option<Arc<ServerConfig>>,
    outgoing: Arc<ClientConfig>,
}

impl Tls {
    /// With no `authorities`, those of the system vouch for the servers that we call, and nobody for those that call us.
    pub fn new(own: Option<Arc<CertifiedKey>>, authorities: Option<Arc<RootCertStore>>) -> Self {
        let own = own.map(|own| Arc::new(SingleCertAndKey::from(own)));
        let server = |authorities: Option<Arc<RootCertStore>>| {
            let builder =
                ServerConfig::builder_with_provider(PROVIDER.clone()).with_safe_default_protocol_versions().ok()?;
            let verifier = match authorities {
                Some(roots) => WebPkiClientVerifier::builder_with_provider(roots, PROVIDER.clone())
                    .allow_unauthenticated()
                    .build()
                    .ok()?,
                None => WebPkiClientVerifier::no_client_auth(),
            };
            let mut config = builder.with_client_cert_verifier(verifier).with_cert_resolver(own.clone()?);
            // A connection lasts for hours, and a resumed one would skip the check of a certificate.
            (config.session_storage, config.send_tls13_tickets) = (Arc::new(NoServerSessionStorage {}), 0);
            Some(Arc::new(config))
        };
        let (one_way, mutual) = (server(None), server(authorities.clone()));
        let builder = ClientConfig::builder_with_provider(PROVIDER.clone()).with_safe_default_protocol_versions();
        let builder = builder
            .expect("ring has TLS 1.2 and 1.3")
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(ChainVerifier(authorities)));
        let mut outgoing = match own {
            Some(own) => builder.with_client_cert_resolver(own),
            None => builder.with_no_client_auth(),
        };
        outgoing.resumption = rustls::client::Resumption::disabled();
        Self { one_way, mutual, outgoing: Arc::new(outgoing) }
    }

    /// For HTTPS, which checks names by the web's rules.
    pub fn for_web(own: Option<Arc<CertifiedKey>>, authorities: Option<Arc<RootCertStore>>) -> ClientConfig {
        let builder = ClientConfig::builder_with_provider(PROVIDER.clone()).with_safe_default_protocol_versions();
        let roots = authorities.unwrap_or_else(|| Arc::new(SYSTEM_AUTHORITIES.clone()));
        let builder = builder.expect("ring has TLS 1.2 and 1.3").with_root_certificates(roots);
        match own {
            Some(own) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own))),
            None => builder.with_no_client_auth(),
        }
    }

    pub async fn accept(self, stream: TcpStream, asks_for_certificate: bool) -> io::Result<Secured> {
        let config = if asks_for_certificate { self.mutual } else { self.one_way };
        let acceptor = TlsAcceptor::from(config.ok_or_else(|| io::Error::other("tls.certificate is not set"))?);
        shake_hands(async move { Ok(acceptor.accept(stream).await?.into()) }).await
    }

    /// The server's certificate must have one of the `expected` names. It is told the first.
    pub async fn connect(self, stream: TcpStream, expected: &[String]) -> io::Result<Secured> {
        let name = ServerName::try_from(expected.first().cloned().unwrap_or_default()).map_err(io::Error::other)?;
        let connector = TlsConnector::from(self.outgoing);
        let (stream, names) = shake_hands(async move { Ok(connector.connect(name, stream).await?.into()) }).await?;
        if !expected.iter().any(|name| has_name(&names, name)) {
            return Err(io::Error::other(format!("its certificate is for {names:?}, and not for {expected:?}")));
        }
        Ok((stream, names))
    }
}

/// Dropping the future ends the handshake.
async fn shake_hands(
    handshake: impl Future<Output = io::Result<TlsStream<TcpStream>>> + Send + 'static,
) -> io::Result<Secured> {
    let thread = HANDSHAKES.as_ref().map_err(|error| io::Error::other(error.to_string()))?;
    let mut task = JoinSet::new();
    let secure = async move {
        let stream = Box::new(handshake.await?);
        let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let names = certificate.and_then(|certificate| names_in(certificate)).unwrap_or_default();
        Ok((stream, names))
    };
    task.spawn_on(secure, thread);
    task.join_next().await.expect("there is one task")?
}

/// Checks all but the name, whose rules are not the web's. [`Tls::connect`] checks that before anything is sent.
#[derive(Debug)]
struct ChainVerifier(Option<Arc<RootCertStore>>);

type Signed = Result<HandshakeSignatureValid, rustls::Error>;

impl ServerCertVerifier for ChainVerifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let (roots, algorithms) =
            (self.0.as_deref().unwrap_or_else(|| &SYSTEM_AUTHORITIES), PROVIDER.signature_verification_algorithms);
        rustls::client::verify_server_cert_signed_by_trust_anchor(
            &ParsedCertificate::try_from(own)?,
            roots,
            chain,
            now,
            algorithms.all,
        )?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        verify_tls12_signature(message, own, signed, &PROVIDER.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        verify_tls13_signature(message, own, signed, &PROVIDER.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER.signature_verification_algorithms.supported_schemes()
    }
}
