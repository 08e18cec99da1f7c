//! What a second system adds to the set-up of a private call.

use crate::support::commands::{hang_up, named};
use crate::support::{Lab, Phone, code};
use crate::times::Times;
use mcptt::Transport::Udp;
use mcptt::client::{AnswerMode, Dial, Target};
use std::time::{Duration, Instant};

const CALLS: usize = 2000;
const TARGET: Duration = Duration::from_millis(2);

pub fn run() -> bool {
    let labs = Lab::partners().map(|lab| lab.with("server.state", "state.db"));
    let [fire, police] = [&labs[0], &labs[1]].map(Lab::start);
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| fire.user(user, Udp));
    let mut pat = police.user("pat@partner", Udp);
    let mut is_met = true;
    for has_floor_control in [false, true] {
        let by_turns = (0..CALLS).map(|_| [&mut bob, &mut pat].map(|it| set_up(&mut alice, it, has_floor_control)));
        let (within, across): (Vec<_>, Vec<_>) = by_turns.map(Into::into).unzip();
        let [within, across] = [within, across].map(Times::from_iter);
        println!("{} floor control", if has_floor_control { "with" } else { "without" });
        println!("    in one system: {within}\n    across two:    {across}");
        is_met &= across.percentile(99) < within.percentile(99) + TARGET;
    }
    is_met
}

/// From the INVITE to its 200, on servers that have been idle for a moment.
fn set_up(caller: &mut Phone, callee: &mut Phone, has_floor_control: bool) -> Duration {
    let dial = Dial::private(Target::User(named(&callee.peer.user))).answer_mode(AnswerMode::Automatic);
    let dial = if has_floor_control { dial } else { dial.without_floor_control() };
    std::thread::sleep(Duration::from_millis(1));
    let began = Instant::now();
    let call = caller.begin(|client| client.call(dial));
    callee.expect("INVITE");
    assert_eq!(code(&caller.response()), 200);
    let time = began.elapsed();
    callee.expect("ACK");
    caller.begin(hang_up(call));
    callee.expect("BYE");
    assert_eq!(code(&caller.response()), 200);
    time
}
