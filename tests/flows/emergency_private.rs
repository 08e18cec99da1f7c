//! Emergency private calls (TS 24.379 §11.1.1.4.3 to §11.1.1.4.6).

use crate::support::*;

fn crew() -> Net {
    let mut net = Net::with(
        "profile.dispatcher.allow = ['emergency-private-call', 'cancel-private-emergency-call']
         profile.trainee.allow = ['private-call', 'private-call-participation', 'emergency-private-call']
         profile.trainee.emergency_recipient = '@bob'\nprofile.trainee.callable = []",
    );
    net.log_on(&["alice", "bob", "grace"]);
    net
}

#[test]
fn it_needs_the_right_and_the_preconfigured_recipient() {
    let mut net = crew();
    for (who, callee) in [("bob", "alice"), ("grace", "alice")] {
        net.ask(who, private_call(who, callee).param(&emergency(true)), "403")
            .assert_values(&[("emergency-ind", "false"), ("alert-ind", "false")]);
    }
    net.ask("alice", private_call("alice", "bob").param(&(peril(true) + &alert(true))), "403 150");
    let invitation =
        net.talk("grace", "bob", private_call("grace", "bob").param(&emergency(true)).part(LOCATION, "<broken"));
    assert_eq!((invitation.header("Resource-Priority"), invitation.part(LOCATION)), ("mcpttp.15", ""));
    invitation.assert_values(&[("emergency-ind", "true"), ("alert-ind", "false")]);
    net.finish();
}

#[test]
fn an_alert_is_passed_on_or_withdrawn_by_info() {
    let mut net = crew();
    let alerting = |who: &str| {
        private_call(who, "bob").param(&(emergency(true) + &flag("alert-ind", true))).part(LOCATION, REPORT)
    };
    let invitation = net.talk("alice", "bob", alerting("alice"));
    assert_eq!(
        invitation.assert_values(&[("alert-ind", "true"), ("mc-org", "Example Fire Service")]).part(LOCATION),
        REPORT
    );

    net.send("grace", alerting("grace"));
    let invitation = net.expect("bob", "INVITE");
    net.answer("bob", invitation.assert_values(&[("alert-ind", "false")]));
    let ok = net.expect("grace", "200 149");
    net.expect_silence();
    let mut caller = net.confirm("grace", &ok);
    let info = net.accept("grace", "INFO");
    assert_eq!(
        [info.header("Info-Package"), info.header("Content-Disposition")],
        ["g.3gpp.mcptt-info", "Info-Package"]
    );
    info.assert_values(&[("emergency-ind", "true"), ("alert-ind", "false")]);
    net.hang_up(&mut caller);
    net.accept("bob", "BYE");
    net.finish();
}

#[test]
fn a_call_is_upgraded_and_downgraded_by_those_who_may() {
    let mut net = crew();
    let mut call = net.call("alice", "bob");
    net.ask_within(&mut call.callee, indicate("bob", &emergency(true)), "403")
        .assert_values(&[("emergency-ind", "false")]);
    let offer = call.invitation.part(SDP).to_owned();
    let change = |net: &mut Net, caller: &mut Dialog, on: bool, priority: &str| {
        let request = net.within(caller, indicate("alice", &emergency(on)));
        let passed_on = net.expect("bob", "INVITE");
        assert_eq!((passed_on.header("Resource-Priority"), passed_on.part(SDP)), (priority, &*offer));
        net.answer(
            "bob",
            passed_on.assert_values(&[("emergency-ind", &on.to_string()), ("mcptt-calling-user-id", "@alice")]),
        );
        let ok = net.conclude("alice", &request, "200");
        net.confirm("alice", &ok);
    };
    change(&mut net, &mut call.caller, true, "mcpttp.15");
    net.ask_within(&mut call.caller, indicate("alice", &emergency(true)), "200");
    net.ask_within(&mut call.callee, indicate("bob", &emergency(false)), "403")
        .assert_values(&[("emergency-ind", "true")]);
    net.ask_within(&mut call.caller, indicate("alice", &emergency(false)).set("Resource-Priority", "mcpttp.15"), "403");
    change(&mut net, &mut call.caller, false, "mcpttp.0");
    net.end(call);
    net.finish();
}
