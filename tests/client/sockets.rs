//! The driver against a running server.

use crate::calls::{frame, private};
use crate::net::{LAB, id, token};
use mcptt::client::Settings;
use mcptt::{ClientDriver, Config, Server};
use std::time::Duration;

/// Runs both clients until the first tells of this.
async fn until(one: &mut ClientDriver, other: &mut ClientDriver, words: &str) {
    loop {
        tokio::select! {
            event = one.next_event() => if event.unwrap().to_string().contains(words) { return },
            event = other.next_event() => drop(event.unwrap()),
        }
    }
}

#[tokio::test]
async fn speech_passes_from_a_client_on_udp_to_one_on_tcp() {
    let config = LAB.replace(":5060", ":0").replace(":8060", ":0");
    let server = Server::bind(Config::parse(&config, "lab.toml").unwrap()).unwrap();
    let endpoints = server.endpoints().to_vec();
    let story = async {
        let connect = |who, index: usize| ClientDriver::connect(Settings::new(id(who), id("mcptt"), endpoints[index]));
        let (alice, bob) = (&mut connect("alice", 0).await.unwrap(), &mut connect("bob", 1).await.unwrap());
        alice.client().log_on(&token("alice"));
        until(alice, bob, "request 1 done").await;
        bob.client().log_on(&token("bob"));
        until(bob, alice, "request 1 done").await;
        let call = alice.client().call(private("bob").talking());
        until(alice, bob, "you may talk").await;
        loop {
            alice.client().talk(call, &frame()).unwrap();
            if tokio::time::timeout(Duration::from_millis(20), until(bob, alice, "ms of speech")).await.is_ok() {
                break;
            }
        }
        alice.client().hang_up(call).unwrap();
        until(bob, alice, "the other side hung up").await;
    };
    let story = async { tokio::time::timeout(Duration::from_secs(60), story).await.unwrap() };
    server.run(story).await.unwrap();
}
