//! An active server that is cut off from its database.

use crate::nat::Namespace;
use crate::script::{Script, command};
use crate::standby::{assert_standby, await_record, await_standbys, sorted, turn};
use crate::support::commands::{alert, emergency_call, regroup};
use crate::support::lab::signal;
use crate::support::postgres::PASSWORD;
use crate::support::{Cluster, Lab, OPERATOR, Server, assert_contains, code, eventually, requests, text};
use mcptt::Transport::Udp;
use serde_json::Value;

#[test]
#[ignore = "needs PostgreSQL"]
fn it_stands_down_once_the_standby_serves_and_what_it_accepted_is_merged() {
    let cluster = Cluster::new();
    cluster.sql(&format!("CREATE ROLE cut LOGIN PASSWORD '{PASSWORD}' IN ROLE mcptt"));
    let mut founder = Lab::on(&cluster).start();
    assert!(founder.terminate().success());
    let lab = Lab::on(&cluster).with("server.state", cluster.url().replace("//mcptt", "//cut"));
    let (first, other_lab) = (lab.start(), Lab::on(&cluster));
    let second = other_lab.start();
    let [mut alice, mut bob, mut erin] = ["alice", "bob", "erin"].map(|user| first.user(user, Udp));
    erin.affiliate("medic");
    bob.affiliate("fire");
    let affiliations = "SELECT count(*) FROM mcptt_record WHERE kind = 'affiliation'";
    eventually("both are stored", || (cluster.sql(affiliations) == "2").then_some(()));
    await_standbys(&first, 1);

    // The standby is held back, so that there is time for the first to accept something.
    signal("STOP", second.id());
    cluster.sql("ALTER ROLE cut NOLOGIN");
    cluster.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'cut'");
    assert_eq!(code(&alice.ask(regroup("refused"))), 500);
    let [mut carol, mut dave] = ["carol", "dave"].map(|user| first.user(user, Udp));
    dave.affiliate("fire");
    dave.succeed(alert("fire"));
    bob.expect("MESSAGE");
    carol.affiliate("medic");
    carol.begin(emergency_call("medic"));
    erin.expect("INVITE");
    assert_eq!(code(&carol.response()), 200);
    erin.expect("ACK");
    signal("CONT", second.id());

    // The second knows nothing of the call, so it is ended.
    second.await_ready();
    for client in [&mut carol, &mut erin] {
        client.expect("BYE");
    }
    first.await_log("standing by");
    assert_standby(&first);

    turn([&mut bob, &mut dave], &second);
    cluster.sql("ALTER ROLE cut LOGIN");
    let notice = text(&bob.expect("MESSAGE"));
    assert_contains(&notice, "alert-ind");
    assert_contains(&notice, &requests::id("dave"));
    second.await_log("merged what another server accepted");
    assert_eq!(sorted(&second, "/v1/alerts", "user"), ["~dave"]);
    assert_eq!(sorted(&second, "/v1/emergencies", "group"), ["~medic"]);
    assert_eq!(sorted(&second, "/v1/clients", "user"), ["~alice", "~bob", "~carol", "~dave", "~erin"]);
    assert_eq!(cluster.sql(affiliations), "4");
    assert_eq!(cluster.sql("SELECT count(*) FROM mcptt_record WHERE kind IN ('alert', 'regroup')"), "1");
    assert_eq!(cluster.sql("SELECT count(*) FROM mcptt_late"), "0");
    eventually("the alert is audited", || (sorted(&second, "/v1/audit?kind=alert", "user") == ["~dave"]).then_some(()));
}

/// A server in a namespace, whose clients are there too.
struct Site<'a> {
    namespace: &'a Namespace,
    server: Server,
    lab: Lab,
}

impl<'a> Site<'a> {
    fn new(namespace: &'a Namespace, cluster: &Cluster, address: &str) -> Self {
        let lab = Lab::on(cluster)
            .with_entries("credential", Vec::new())
            .with("tokens.hs256_secret", "another-secret-that-is-long-enough-0123456789")
            .with("core.trusted", vec![format!("{address}/32")])
            .with("server.listen", vec![format!("udp:{address}:5060")]);
        Self { namespace, server: lab.start_with(namespace.enter(&lab.command(&["serve"]))), lab }
    }

    fn client(&self, user: &str, group: &str) -> Script {
        let config = self.lab.path("lab.toml");
        let command = command(&self.server.endpoints()[0].to_string(), &[user, "--config", config.to_str().unwrap()]);
        let mut client = Script::start(self.namespace.enter(&command));
        client.run(&format!("affiliate {group}"), &format!("affiliated to {group}"));
        client
    }

    fn alert(&self, user: &str, group: &str) -> Script {
        let mut client = self.client(user, group);
        client.run(&format!("alert {group}"), &format!("alert {group}: done"));
        client
    }

    fn get(&self, path: &str) -> String {
        let address = self.server.admin_address();
        self.namespace
            .run(&format!("curl -s --noproxy '*' -H 'Authorization: Bearer {OPERATOR}' 'http://{address}{path}'"))
    }

    #[track_caller]
    fn await_metric(&self, line: &str) {
        eventually(line, || self.get("/metrics").lines().any(|it| it == line).then_some(()));
    }

    fn users(&self, path: &str) -> Vec<String> {
        let page: Value = serde_json::from_str(&self.get(path)).unwrap();
        let items = page["items"].as_array().into_iter().flatten();
        let mut users: Vec<String> = items.map(|item| item["user"].as_str().unwrap().into()).collect();
        users.sort();
        users
    }
}

#[test]
#[ignore = "needs root, iproute2, curl and PostgreSQL"]
fn a_partition_heals_with_every_alert_present() {
    let [mainland, island] = [(); 2].map(|()| Namespace::new());
    mainland.link("cable", &island, "192.0.2");
    let cluster = Cluster::new_in(Some((mainland.process(), "192.0.2.2")));
    let (first, second) = (Site::new(&island, &cluster, "192.0.2.1"), Site::new(&mainland, &cluster, "192.0.2.2"));
    first.await_metric("mcptt_standbys 1");
    let _before = first.alert("bob", "fire");
    await_record(&cluster, "alert", "bob");

    // The link stays up, and every packet is lost.
    mainland.run("ip route add blackhole 192.0.2.1/32");
    second.await_metric("mcptt_active 1");
    first.await_metric("mcptt_active 1");
    let _cut_off = [first.alert("dave", "fire"), first.alert("carol", "medic")];
    let mut erin = second.alert("erin", "medic");

    mainland.run("ip route del blackhole 192.0.2.1/32");
    first.await_metric("mcptt_active 0");
    first.server.await_log("standing by");
    second.server.await_log("merged what another server accepted");
    let everyone = ["bob", "carol", "dave", "erin"].map(requests::id);
    assert_eq!(second.users("/v1/alerts"), everyone);
    assert_eq!(second.users("/v1/clients"), everyone);
    erin.run("", "carol");
    eventually("each is audited once", || (second.users("/v1/audit?kind=alert") == everyone).then_some(()));

    first.server.await_log("ready to take over");
    drop(second);
    first.await_metric("mcptt_active 1");
    assert_eq!(first.users("/v1/alerts"), everyone);
}
