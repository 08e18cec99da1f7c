//! The driver against a running server.

use crate::calls::{frame, private};
use crate::net::{LAB, id, token};
use mcptt::client::{Credential, Settings};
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
    let config = LAB.replace(":5060", ":0").replace(":5062", ":0").replace(":8060", ":0").replace(":8061", ":0");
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

#[tokio::test]
async fn a_client_connects_again_after_a_restart_and_has_its_groups() {
    let folder = tempfile::tempdir().unwrap();
    let lab = LAB.replace(":5060", ":0").replace(":8060", ":0").replace(":8061", ":0");
    let lab = lab.replace("[server]", &format!("[server]\nstate = {:?}", folder.path().join("state.db")));
    let bind = |port: &str| Server::bind(Config::parse(&lab.replace(":5062", port), "lab.toml").unwrap()).unwrap();
    let first = bind(":0");
    let endpoint = first.client_endpoints()[1];
    let bob = &mut ClientDriver::connect(Settings::new(id("bob"), id("mcptt"), endpoint)).await.unwrap();
    let expect = async |bob: &mut ClientDriver, words: &str| {
        let wait = async { while !bob.next_event().await.unwrap().to_string().contains(words) {} };
        tokio::time::timeout(Duration::from_secs(60), wait).await.unwrap();
    };
    let story = async {
        bob.client().register(Credential::Token(token("bob")));
        expect(bob, "request 1 done").await;
        bob.client().affiliate(&[id("fire")]);
        expect(bob, "request 2 done").await;
    };
    first.run(story).await.unwrap();
    assert!(bob.next_event().await.is_err());

    let story = async {
        bob.reconnect().await.unwrap();
        bob.client().register(Credential::Token(token("bob")));
        expect(bob, "request 3 done").await;
        bob.client().watch(mcptt::client::Topic::Affiliations);
        expect(bob, "affiliated to fire").await;
    };
    bind(&format!(":{}", endpoint.address.port())).run(story).await.unwrap();
}
