//! Requests to the HTTP interface, one on each connection.

use super::{PATIENCE, Server, requests};
use serde_json::Value;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

/// The tokens of the administrators: of everything, and of one organisation each.
pub const OPERATOR: &str = "lab-only-admin-token";
pub const FIRE: &str = "token-of-the-fire-service";
pub const AMBULANCE: &str = "token-of-the-ambulance-service";

pub struct Http {
    pub address: SocketAddr,
    pub token: Option<String>,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl Http {
    /// In the path and in the body, `~bob` stands for the ID of bob.
    pub fn send(&self, method: &str, path: &str, body: &str) -> Answer {
        self.send_with(method, path, "", body)
    }

    /// `fields` are whole lines.
    pub fn send_with(&self, method: &str, path: &str, fields: &str, body: &str) -> Answer {
        let (path, body) = (expand(path), expand(body));
        let token = self.token.as_ref().map(|token| format!("Authorization: Bearer {token}\r\n")).unwrap_or_default();
        let length = body.len();
        self.exchange(format!(
            "{method} {path} HTTP/1.1\r\nHost: lab\r\nConnection: close\r\n{token}{fields}Content-Length: {length}\r\n\r\n{body}"
        ))
    }

    /// Posts a file as it is.
    pub fn upload(&self, path: &str, file: &[u8]) -> Answer {
        let (token, length) = (self.token.as_deref().unwrap_or_default(), file.len());
        let fields =
            format!("Host: lab\r\nConnection: close\r\nAuthorization: Bearer {token}\r\nContent-Length: {length}");
        self.exchange([format!("POST {path} HTTP/1.1\r\n{fields}\r\n\r\n").as_bytes(), file].concat())
    }

    pub fn exchange(&self, request: impl AsRef<[u8]>) -> Answer {
        let (mut stream, mut bytes) = (TcpStream::connect(self.address).unwrap(), Vec::new());
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        // A refusal may come, and the connection be reset, before all is sent.
        let _ = stream.write_all(request.as_ref());
        let _ = stream.read_to_end(&mut bytes);
        let text = String::from_utf8(bytes).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").unwrap_or_else(|| panic!("no response: {text:?}"));
        Answer { status: head[9..12].parse().unwrap(), head: head.to_ascii_lowercase(), body: body.into() }
    }

    /// Gives the JSON of the answer, which must have this status.
    #[track_caller]
    pub fn expect(&self, status: u16, method: &str, path: &str, body: Value) -> Value {
        let answer = self.send(method, path, &if body.is_null() { String::new() } else { body.to_string() });
        assert_eq!(answer.status, status, "{method} {path}: {}", answer.body);
        serde_json::from_str(&answer.body.replace("sip:", "~").replace("@mcptt.example.org", "")).unwrap_or_default()
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.expect(200, "GET", path, Value::Null)
    }

    #[track_caller]
    pub fn delete(&self, status: u16, path: &str) {
        self.expect(status, "DELETE", path, Value::Null);
    }

    /// One field of each item of a list.
    #[track_caller]
    pub fn column(&self, path: &str, field: &str) -> Vec<Value> {
        self.get(path)["items"].as_array().unwrap().iter().map(|item| item[field].clone()).collect()
    }

    /// The value of a series, or 0 if there is none yet.
    pub fn metric(&self, series: &str) -> f64 {
        let text = self.send("GET", "/metrics", "").body;
        text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok()).unwrap_or(0.0)
    }
}

impl Answer {
    pub fn header(&self, name: &str) -> &str {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap_or_default()
    }
}

impl Server {
    pub fn http(&self, token: &str) -> Http {
        Http { address: self.admin_address(), token: Some(token.into()).filter(|token: &String| !token.is_empty()) }
    }

    pub fn http_as(&self, user: &str) -> Http {
        self.http(&Self::token(user))
    }
}

/// Writes out each `~bob`.
pub fn expand(text: &str) -> String {
    let mut pieces = text.split('~');
    let start = pieces.next().unwrap().to_owned();
    pieces.fold(start, |done, piece| {
        let (name, rest) =
            piece.split_at(piece.find(|c: char| !c.is_alphanumeric() && c != '-').unwrap_or(piece.len()));
        done + &if name.is_empty() { "~".into() } else { requests::id(name) } + rest
    })
}
