//! Other people's messages: the torture tests of RFC 4475 and RFC 5118, and traffic from MCPTT and
//! IMS systems. They go to the core, never to a socket.

use crate::support::*;
use mcptt::sip::{Message, Name};
use std::path::PathBuf;

pub fn folder(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("MCPTT_CORPUS").expect("MCPTT_CORPUS must name the corpus folder")).join(name)
}

/// What a server that reads the message, but has none of its users or dialogs, may say.
const NORMAL: [&str; 3] = ["200", "404", "481"];

#[test]
#[ignore = "needs the corpus"]
fn each_torture_message_is_treated_as_its_rfc_says() {
    let table = std::fs::read_to_string(folder("rfc4475/expected.tsv")).unwrap();
    let rows: Vec<Vec<&str>> = table.lines().skip(1).map(|row| row.split('\t').collect()).collect();
    assert_eq!(rows.len(), 61);
    for row in rows {
        let (file, class, expected) = (row[0], row[2], row[3]);
        let bytes = std::fs::read(folder("rfc4475").join(file)).unwrap();
        assert!(class != "valid" || Message::parse(bytes.clone()).is_ok(), "{file} must parse");
        let mut net = Net::lab();
        let flow = net.flow("peer");
        net.inject(flow, bytes);
        let responses: Vec<String> = net.drain("peer").iter().map(Msg::kind).collect();
        let allowed = match (class, &expected[..3]) {
            (_, "non") => vec![],
            ("either", _) => [&NORMAL[..], &["400"]].concat(),
            // We authenticate no REGISTER, so "else process normally" applies.
            (_, "pro" | "401") => NORMAL.to_vec(),
            (_, status) => vec![status],
        };
        assert_eq!(responses.len(), usize::from(!allowed.is_empty()), "{file}");
        assert!(
            responses.iter().all(|status| allowed.contains(&&**status)),
            "{file} got {responses:?}, not: {expected}"
        );
    }
}

#[test]
#[ignore = "needs the corpus"]
fn real_mcptt_and_ims_messages_are_read() {
    let files = std::fs::read_dir(folder("mcptt-messages")).unwrap().map(|entry| entry.unwrap().path());
    let files: Vec<PathBuf> =
        files.filter(|path| path.extension().is_some_and(|extension| extension == "sip")).collect();
    assert_eq!(files.len(), 9);
    for file in files {
        let bytes = std::fs::read(&file).unwrap();
        let message = Message::parse(bytes.clone()).unwrap();
        assert_eq!(message.to_bytes(), bytes);
        assert!(message.via().is_ok() && message.cseq().is_ok() && message.address(Name::From).is_ok(), "{file:?}");
        let Some(uri) = message.request_uri() else { continue };
        assert!(message.header(Name::Contact).is_none() || message.address(Name::Contact).is_ok(), "{file:?}");

        // Addressed to this server, each is refused for who sent it, and none for its syntax.
        let mut net = Net::with(&format!("server.psi = ['{uri}']"));
        let flow = net.flow("peer");
        net.inject(flow, bytes);
        let response = net.drain("peer")[0].kind();
        assert!(["200", "403", "403 101", "404 141", "489"].contains(&&*response), "{file:?} got {response}");
    }
}
