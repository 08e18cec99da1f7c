//! The console of a large system, in Chromium: how soon it opens, and how soon it shows a change.

use crate::crowd::Crowd;
use crate::large::{USERS, directory, log_on_all};
use crate::support::commands::{self, named};
use crate::support::{Browser, Lab, OPERATOR};
use crate::times::Times;
use mcptt::Transport::{Tcp, Udp};
use serde_json::json;
use std::time::{Duration, Instant};

const ROUNDS: u32 = 20;
const MAX_OPENING: Duration = Duration::from_secs(1);
const MAX_DELAY: Duration = Duration::from_millis(500);

pub fn run() -> bool {
    let lab = Lab::durable().with("directory.files", vec!["large.toml"]).with_entries("partner", Vec::new());
    std::fs::write(lab.path("large.toml"), directory(USERS)).unwrap();
    let server = lab.start();
    log_on_all(&mut Crowd::new(&lab, &server, Tcp));
    let (mut browser, mut bob) = (Browser::signed_in(&server, OPERATOR), server.user("bob", Udp));
    let (mut openings, mut affiliations, mut alerts) = (Vec::new(), Vec::new(), Vec::new());
    for round in 0..ROUNDS {
        browser.evaluate("document.body.remove()");
        let began = Instant::now();
        browser.call("Page.reload", json!({ "ignoreCache": true }));
        browser.see(".chip", "Unit 400");
        openings.push(began.elapsed());
        // Each round meets the server's tick at another point.
        std::thread::sleep(Duration::from_millis(300) + round * Duration::from_millis(7));
        let began = Instant::now();
        bob.affiliate("fire");
        browser.see(".chip", "Engine 1");
        affiliations.push(began.elapsed());
        let began = Instant::now();
        bob.succeed(commands::alert("fire"));
        browser.see(".alarm", "Engine 1");
        alerts.push(began.elapsed());
        bob.succeed(|client| client.cancel_alert(&named("fire"), None));
        bob.succeed(|client| client.affiliate(&[]));
    }
    let [openings, affiliations, alerts] = [openings, affiliations, alerts].map(Times::from_iter);
    println!("opening: {openings}\nan affiliation shows: {affiliations}\nan alert shows: {alerts}");
    openings.percentile(100) < MAX_OPENING && affiliations.percentile(100).max(alerts.percentile(100)) < MAX_DELAY
}
