//! A web server that says what a test tells it to. It begins as an identity provider with one key.

use super::certificates::Issued;
use super::requests;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde_json::{Value, json};
use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

pub const METADATA: &str = "/.well-known/openid-configuration";

#[derive(Clone)]
pub enum Reply {
    /// A status, perhaps with header fields after it, and a body.
    Whole(&'static str, String),
    /// It sends the head, and then nothing until the other side gives up.
    Stalled,
    Endless,
}

#[derive(Default)]
struct State {
    replies: HashMap<String, Reply>,
    /// The path and the body of each.
    requests: Vec<(String, String)>,
    is_stopped: bool,
}

pub struct Provider {
    pub issuer: String,
    address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl Provider {
    pub fn start(certificate: Option<&Issued>) -> Self {
        let (listener, tls) = (TcpListener::bind("127.0.0.1:0").unwrap(), certificate.map(tls_config));
        let (address, scheme) = (listener.local_addr().unwrap(), if tls.is_some() { "https" } else { "http" });
        let provider = Self { issuer: format!("{scheme}://{address}"), address, state: Arc::default() };
        provider.describe(json!({}));
        provider.publish(&["ec"]);
        let state = provider.state.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !state.lock().unwrap().is_stopped) {
                let (state, tls) = (state.clone(), tls.clone());
                std::thread::spawn(move || match tls.map(|tls| rustls::ServerConnection::new(tls).unwrap()) {
                    Some(tls) => answer(rustls::StreamOwned::new(tls, stream), &state),
                    None => answer(stream, &state),
                });
            }
        });
        provider
    }

    pub fn reply(&self, path: &str, reply: Reply) {
        self.state.lock().unwrap().replies.insert(path.into(), reply);
    }

    /// Serves its metadata, with these changes.
    pub fn describe(&self, changes: Value) {
        let at = |path| format!("{}/{path}", self.issuer);
        let metadata = json!({
            "issuer": self.issuer, "jwks_uri": at("keys"), "authorization_endpoint": at("auth"), "token_endpoint": at("token"),
        });
        self.reply(METADATA, Reply::Whole("200 OK", merged(metadata, changes).to_string()));
    }

    /// Serves these keys of `fixtures/keys`.
    pub fn publish(&self, ids: &[&str]) {
        let all: Value = serde_json::from_str(include_str!("../../../fixtures/keys/jwks.json")).unwrap();
        let key = |id: &&str| all["keys"].as_array().unwrap().iter().find(|key| key["kid"] == *id).unwrap();
        let keys: Vec<&Value> = ids.iter().map(key).collect();
        self.reply("/keys", Reply::Whole("200 OK", json!({ "keys": keys }).to_string()));
    }

    /// The bodies of the requests for a path.
    pub fn requests(&self, path: &str) -> Vec<String> {
        let state = self.state.lock().unwrap();
        state.requests.iter().filter(|(asked, _)| asked == path).map(|(_, body)| body.clone()).collect()
    }

    /// Bob's token with these changes, signed with the key `ec` or `ed`.
    pub fn token(&self, key_id: &str, changes: Value) -> String {
        let (algorithm, key) = match key_id {
            "ec" => (
                Algorithm::ES256,
                EncodingKey::from_ec_der(include_bytes!("../../../fixtures/keys/test-only-es256.der")),
            ),
            _ => (
                Algorithm::EdDSA,
                EncodingKey::from_ed_der(include_bytes!("../../../fixtures/keys/test-only-ed25519.der")),
            ),
        };
        let expiry = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() + 3600;
        let claims = json!({ "iss": self.issuer, "mcptt_id": requests::id("bob"), "scope": "3gpp:mc:ptt_service", "exp": expiry });
        let mut header = Header::new(algorithm);
        header.kid = Some(key_id.into());
        jsonwebtoken::encode(&header, &merged(claims, changes), &key).unwrap()
    }
}

impl Drop for Provider {
    fn drop(&mut self) {
        self.state.lock().unwrap().is_stopped = true;
        let _ = TcpStream::connect(self.address);
    }
}

fn merged(mut object: Value, changes: Value) -> Value {
    object.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    object
}

fn tls_config(own: &Issued) -> Arc<rustls::ServerConfig> {
    let chain = vec![CertificateDer::from_pem_file(&own.certificate).unwrap()];
    #[expect(deprecated, reason = "the program uses ring too")]
    let builder = rustls::ServerConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    Arc::new(builder.with_single_cert(chain, PrivateKeyDer::from_pem_file(&own.key).unwrap()).unwrap())
}

fn answer(stream: impl Read + Write, state: &Mutex<State>) -> io::Result<()> {
    let (mut reader, mut head, mut body) = (BufReader::new(stream), String::new(), String::new());
    while reader.read_line(&mut head)? > 2 {}
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    reader.by_ref().take(length.unwrap_or(0)).read_to_string(&mut body)?;
    let (path, stream) = (head.split(' ').nth(1).unwrap_or_default(), reader.get_mut());
    let reply = {
        let mut state = state.lock().unwrap();
        state.requests.push((path.into(), body));
        state.replies.get(path).cloned().unwrap_or(Reply::Whole("404 Not Found", String::new()))
    };
    match reply {
        Reply::Whole(status, body) => {
            write!(stream, "HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}", body.len())?;
            stream.flush()
        }
        Reply::Stalled => {
            stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
            stream.read(&mut [0]).map(drop)
        }
        Reply::Endless => io::copy(&mut b"HTTP/1.1 200 OK\r\n\r\n".chain(io::repeat(b' ')), stream).map(drop),
    }
}
