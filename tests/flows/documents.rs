//! Subscriptions to changes in documents (RFC 5875).

use crate::support::*;

const GROUPS: &str = "org.openmobilealliance.groups/global/byGroupID/";
const FIRE: &str = "org.openmobilealliance.groups/global/byGroupID/sip:fire@mcptt.example.org";
const MEDIC: &str = "org.openmobilealliance.groups/global/byGroupID/sip:medic@mcptt.example.org";
const PROFILES: &str = "org.3gpp.mcptt.user-profile/users/sip%3Abob%40mcptt.example.org/";
const RENAMED: &str = "group = [{ id = '@fire', alias = 'Brigade' }]";

fn watch(token: &str, paths: &[&str]) -> Draft {
    let entries: String = paths.iter().map(|path| format!("<entry uri=\"{path}\"/>")).collect();
    let list = format!(
        "<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\"><list>{entries}</list></resource-lists>"
    );
    let request = Draft::new("SUBSCRIBE").set("Event", "xcap-diff").set("Expires", 3600);
    with_token(request.part(INFO, info("")), token).part("application/resource-lists+xml", list)
}

/// For each document: the end of its path, and whether it has a previous tag and a new one.
fn changes(notify: &Msg) -> Vec<(&str, bool, bool)> {
    let documents = notify.part("application/xcap-diff+xml").split("<document sel=\"").skip(1);
    let named = documents.map(|it| (it.split(['"', '@']).next().unwrap().rsplit([':', '/']).next().unwrap(), it));
    named.map(|(name, it)| (name, it.contains("previous-etag"), it.contains("new-etag"))).collect()
}

#[test]
fn a_handset_that_has_not_logged_on_learns_of_each_change_and_of_nothing_else() {
    let mut net = Net::lab();
    let token = net.token("bob");
    let (_, first) = net.subscribe("bob", watch(&token, &[GROUPS, PROFILES]));
    assert_eq!(first.attributes("xcap-diff", "xcap-root"), ["http://127.0.0.1:8061/xcap-root/"]);
    assert_eq!(changes(&first), [("bob", false, true), ("fire", false, true), ("lounge", false, true)]);
    net.reload(&[]);
    net.reload(&["group = [{ id = '@medic', alias = 'Not of his' }]"]);
    net.advance(secs(1));
    net.expect_silence();

    net.reload(&[RENAMED]);
    let renamed = net.accept("bob", "NOTIFY");
    assert_eq!(changes(&renamed), [("bob", true, true), ("fire", true, true)]);
    assert_eq!(renamed.attributes("document", "previous-etag"), first.attributes("document", "new-etag")[..2]);
    net.reload(&["group = [{ id = '@fire', members = ['@dave'] }, { id = '@pump', members = ['@bob'] }]"]);
    assert_eq!(
        changes(&net.accept("bob", "NOTIFY")),
        [("bob", true, true), ("fire", true, false), ("pump", false, true)]
    );
    net.reload(&["profile.off.enabled = false\nuser = [{ id = '@bob', profiles = ['off'] }]"]);
    assert_eq!(net.accept("bob", "NOTIFY").header("Subscription-State"), "terminated;reason=rejected");
    net.finish();
}

#[test]
fn only_what_is_the_tokens_users_is_watched() {
    let mut net = Net::lab();
    let (bob, carol) = (net.token("bob"), net.token("carol"));
    net.ask("bob", watch("forged", &[FIRE]), "403 101");
    net.ask("bob", watch(&carol, &[FIRE, PROFILES, "no/such/thing"]), "403");
    net.ask("bob", watch(&bob, &[]), "400");
    net.ask("bob", watch(&bob, &[FIRE]).set("Accept", "application/pidf+xml"), "406");
    assert_eq!(changes(&net.subscribe("bob", watch(&bob, &[FIRE, MEDIC])).1), [("fire", false, true)]);
    net.finish();
}

#[test]
fn a_subscription_outlives_a_restart_and_is_told_what_changed_meanwhile() {
    let mut net = Net::lab();
    let token = net.token("bob");
    let (mut dialog, _) = net.subscribe("bob", watch(&token, &[GROUPS]));
    net.restart();
    net.expect_silence();
    net.nodes[0].config = config(&[RENAMED]);
    net.restart();
    assert_eq!(changes(&net.accept("bob", "NOTIFY")), [("fire", true, true), ("lounge", false, true)]);
    net.ask_within(&mut dialog, Draft::new("SUBSCRIBE").set("Event", "xcap-diff").set("Expires", 60), "200");
    assert_eq!(changes(&net.accept("bob", "NOTIFY")), [("fire", false, true), ("lounge", false, true)]);
    net.ask_within(&mut dialog, Draft::new("SUBSCRIBE").set("Event", "xcap-diff").set("Expires", 0), "200");
    net.accept("bob", "NOTIFY");
    net.finish();
}

#[test]
fn a_handset_that_keeps_restarting_holds_few_subscriptions() {
    let mut net = Net::with("service.max_clients = 1");
    let token = net.token("bob");
    for _ in 0..20 {
        net.ask("bob", watch(&token, &[FIRE]), "200");
        for notify in net.drain("bob") {
            net.respond("bob", &notify, Draft::new(200));
        }
    }
    assert_eq!(net.counts().subscriptions, 4);
    net.finish();
}
