//! What a user may do next, with or without the right to.

use crate::cast::*;
use crate::client::Client;
use crate::flows::*;
use crate::world::Dice;

pub fn act(client: &mut Client, token: &str, dice: &mut Dice) {
    let (who, other) = (client.name, dice.pick(&CLIENTS));
    let (regroup_name, parts) = dice.pick(&REGROUPS);
    let mine = GROUPS.iter().chain(&REGROUPS).map(|(name, _)| *name).filter(|name| belongs(&id(who), &id(name)));
    let mine: Vec<Name> = mine.chain([dice.pick(&GROUPS).0]).collect();
    let group = dice.pick(&mine);
    let call = if group == "lounge" { chat(who, group) } else { group_call(who, group) };
    let on = dice.one_in(2);
    let indication = dice.pick(&[emergency(on), emergency(true) + &alert(true), peril(on)]);
    let condition = dice.pick(&["immediate", "no-answer", "user-not-available", "manual-input"]);

    let draft = match dice.below(40) {
        0 => log_off(who),
        1..=3 => log_on(who, token),
        4 => settings(who, dice.pick(&["manual", "automatic"]), dice.pick(&[1, 2])),
        5..=7 => affiliate(who, &mine.into_iter().filter(|name| is_group(name) && !dice.one_in(4)).collect::<Vec<_>>()),
        8 => activate(who, if on { &["duty-officer"] } else { &[] }),
        9 => subscribe(who, dice.pick(&["presence", "poc-settings"]), dice.pick(&[who, who, group])),
        10..=11 => {
            let (target, name) = (id(other), format!("Name {}", dice.below(1 << 30)));
            let changes = [("target-mcptt-id", &*target), ("target-display-name", &name), (condition, &on.to_string())];
            forwarding_settings(who, &changes)
        }
        12..=15 => private_call(who, other).set("Answer-Mode", dice.pick(&["Auto", "Manual"])),
        16 => dice.pick(&[
            forwarded_call(who, other),
            private_call(who, "duty-officer"),
            invite(who, "first-to-answer").part(LIST, list(&[other, "dave", "carol"])),
        ]),
        17..=21 => call,
        22 => call.param(&indication),
        23 => signal(who, group, &dice.pick(&[alert(on), emergency(false), peril(false)])),
        24..=25 if is_group(parts[0]) => at_home(who, regroup(who, regroup_name, parts)),
        24..=25 => at_home(who, regroup_users(who, regroup_name, parts)),
        26 => cancel_regroup(who, regroup_name),
        27..=31 if DISPATCHERS.contains(&who) && on => cancel_regroup(who, regroup_name),
        27..=33 if DISPATCHERS.contains(&who) && is_group(parts[0]) => at_home(who, regroup(who, regroup_name, parts)),
        _ => return go_on_with_a_call(client, other, &indication, dice),
    };
    client.send(draft);
}

/// Each system has a template of its own.
fn at_home(who: Name, regroup: Draft) -> Draft {
    regroup.replace(&id("template"), &id(&format!("template@{}", SYSTEMS[home(who)])))
}

fn go_on_with_a_call(client: &mut Client, other: Name, indication: &str, dice: &mut Dice) {
    let (who, calls) = (client.name, client.calls.keys().cloned().collect::<Vec<_>>());
    if let Some(invite) = client.ringing.last().filter(|_| dice.one_in(4)) {
        let caller = invite.value("mcptt-calling-user-id");
        client.send(forward_by_hand(who, "caller", other).replace(&id("caller"), &caller));
    } else if let Some(invite) = client.ringing.pop() {
        client.respond(&invite, dice.pick(&[200, 200, 603]));
    } else if let Some(invite) = client.calling.pop() {
        client.send(follow_up("CANCEL", &invite));
    } else if !calls.is_empty() {
        let call = dice.pick(&calls);
        let session = client.calls[&call].target.clone();
        match dice.below(8) {
            0..=1 => client.within(&call, indicate(who, indication)),
            2 => client.send(subscribe(who, "conference", "fire").uri(&session)),
            3 => client.send(group_call(who, "fire").uri(&session)),
            _ => client.hang_up(&call),
        }
    }
}

/// Leaves every call.
pub fn wind_up(client: &mut Client) {
    client.is_done = true;
    std::mem::take(&mut client.ringing).iter().for_each(|invite| client.respond(invite, 603));
    client.calls.keys().cloned().collect::<Vec<_>>().iter().for_each(|call| client.hang_up(call));
}
