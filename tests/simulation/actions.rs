//! Every procedure that a user may begin, with or without the right to.

use crate::cast::*;
use crate::dice::Dice;
use crate::flows::*;
use crate::handset::Handset;
use crate::quirks::Quirk;
use mcptt::body::Field;
use mcptt::client::{
    AliasId, AnswerMode, Dial, ForwardingSettings, GroupId, Id, McpttId, Position, Priority, Reporting, Topic, Urgency,
};
use mcptt::sip::StatusCode;
use std::time::SystemTime;

/// Who mostly does a thing.
#[derive(Clone, Copy)]
enum By {
    Anyone,
    Dispatcher,
    /// Someone in a call.
    Participant,
    Caller,
    Callee,
    Subscriber,
    /// The one who migrates, in any system.
    Traveller,
}

/// A user's turn, with some choices made.
struct Turn<'a> {
    own: &'a mut Handset,
    dice: &'a mut Dice,
    who: Name,
    other: Name,
    /// Mostly one that the user belongs to.
    group: Name,
    on: bool,
    /// What is changed in the request.
    quirks: Vec<Quirk>,
}

/// Its name, how often it is chosen, by whom, and the command. That may find nothing to do.
type Procedure = (&'static str, usize, By, fn(&mut Turn<'_>));

const PROCEDURES: &[Procedure] =
    &[
        ("log-on", 6, By::Anyone, |it| _ = it.own.client.log_on(&it.own.token)),
        // The client ends its calls and subscriptions first. Otherwise that is left to the server.
        ("log-off", 1, By::Anyone, |it| {
            if it.on { _ = it.own.client.log_off() } else { it.own.scscf.send(log_off(it.who)) }
        }),
        ("migration", 2, By::Traveller, |it| _ = it.own.client.log_on(&it.own.token)),
        ("", 2, By::Traveller, |it| it.call(group("medic"))),
        ("", 2, By::Anyone, |it| it.call(private(TRAVELLER))),
        ("registration", 2, By::Anyone, |it| {
            it.own.scscf.send(third_party_register(it.who, Some(own_register(it.who, it.on.then_some(&it.own.token)))));
        }),
        ("deregistration", 1, By::Anyone, |it| it.own.scscf.send(third_party_register(it.who, None).set("Expires", 0))),
        ("", 2, By::Anyone, |it| it.own.client.set_multicast(!it.dice.one_in(3))),
        ("suspension of a bearer", 1, By::Anyone, |it| {
            it.own.client.report_suspension("00000100f110".parse().unwrap(), it.dice.one_in(4));
        }),
        ("pre-established session", 5, By::Anyone, |it| match it.dice.one_in(6) {
            true => it.own.client.end_pre_established(),
            false => _ = it.own.client.pre_establish(typed("mcptt-pre")),
        }),
        ("answer mode", 1, By::Anyone, |it| _ = it.own.client.set_answer_mode(answer_mode(it.on))),
        ("profile", 1, By::Anyone, |it| _ = it.own.client.select_profile(it.dice.pick(&[1, 2]))),
        ("affiliation", 8, By::Anyone, |it| _ = it.own.client.affiliate(&some_groups(it.who, it.dice))),
        ("affiliation of another", 1, By::Dispatcher, |it| {
            it.own.client.affiliate_user(&typed(it.other), &some_groups(it.other, it.dice));
        }),
        ("advice to affiliate", 1, By::Dispatcher, |it| {
            it.own.client.advise_affiliation(&typed(it.other), &[typed(it.group)], &[]);
        }),
        ("alias", 3, By::Anyone, |it| {
            it.own.client.activate_aliases(&[typed(ALIAS)][usize::from(it.dice.one_in(4))..], it.on);
        }),
        ("watching settings", 1, By::Anyone, |it| it.watch(Topic::Settings)),
        ("watching affiliations", 1, By::Anyone, |it| it.watch(Topic::Affiliations)),
        ("watching a group", 1, By::Dispatcher, |it| it.watch(Topic::Members(typed(it.group)))),
        ("watching aliases", 1, By::Anyone, |it| {
            it.watch(if it.on { Topic::Aliases } else { Topic::Holders(typed(ALIAS)) })
        }),
        ("watching a roster", 2, By::Participant, |it| it.in_a_call(|it, call| it.watch(Topic::Roster(call)))),
        ("ending a subscription", 2, By::Subscriber, |it| {
            if let Some(subscription) = it.dice.choose(&it.own.subscriptions) {
                it.own.client.unwatch(*subscription);
                // Or it is refreshed, and left to lapse.
                it.quirk_if(it.on, |draft| draft.set("Expires", 60));
            }
        }),
        ("forwarding settings", 6, By::Anyone, |it| {
            let mut change = it.forwarding_to(it.other);
            let ForwardingSettings { immediate, no_answer, user_not_available, manual_input, .. } = &mut change;
            let is_on = !it.dice.one_in(4);
            *it.dice.choose([immediate, no_answer, user_not_available, manual_input]).unwrap() = Some(is_on);
            it.own.client.set_forwarding(&change);
        }),
        ("another's forwarding settings", 1, By::Dispatcher, |it| {
            let mut change = it.forwarding_to("dave");
            change.owner = Some(typed(GUARDED));
            it.own.client.set_forwarding(&change);
        }),
        ("private call", 9, By::Anyone, |it| it.call_on_any_terms(private(it.other).answer_mode(answer_mode(it.on)))),
        ("private call without floor control", 1, By::Anyone, |it| it.call(private(it.other).without_floor_control())),
        ("emergency private call", 1, By::Dispatcher, |it| it.call(private(it.other).priority(Priority::Emergency))),
        ("first-to-answer call", 1, By::Anyone, |it| {
            it.call(Dial::first_to_answer(&all_typed(&[it.other, "dave", "carol", "lee@third"])))
        }),
        ("call to an alias", 2, By::Anyone, |it| it.call(Dial::private(typed::<AliasId>(ALIAS)))),
        // It claims a forwarding or a transfer that there has mostly not been.
        ("", 1, By::Anyone, |it| {
            it.call(private(it.other).with(if it.on { Field::CallForwarding } else { Field::CallTransfer }, true));
        }),
        ("forwarding by hand", 6, By::Callee, |it| {
            for call in &it.own.ringing {
                if it.own.client.forward(*call, typed::<McpttId>(it.other)).is_ok() {
                    return;
                }
            }
        }),
        ("call-back", 1, By::Dispatcher, |it| match it.on {
            true => _ = it.own.client.request_call_back(&typed(it.other), Urgency::Normal, SystemTime::UNIX_EPOCH),
            false => _ = it.own.client.cancel_call_back(&typed(it.other)),
        }),
        ("transfer", 2, By::Dispatcher, |it| {
            let target = it.dice.pick(&CLIENTS);
            for call in it.own.client.calls() {
                if it.own.client.transfer(call, typed::<McpttId>(target)).is_ok() {
                    return;
                }
            }
            // With no private call to hand over, it asks all the same.
            let request = message_to(it.who, it.other, "request-type", "transfer-private-call-request");
            it.own.scscf.send(request.param(&uri("mcptt-called-party-id", target)));
        }),
        ("ambient listening", 3, By::Dispatcher, |it| {
            it.call(if it.on { Dial::listen_to(&typed(it.other)) } else { Dial::be_heard_by(&typed(it.other)) });
        }),
        ("remotely initiated call", 2, By::Dispatcher, |it| {
            let (client, user) = (&mut it.own.client, typed(it.other));
            match it.on {
                true => client.request_private_call(&user, &typed(it.dice.pick(&CLIENTS)), true),
                false => client.request_group_call(&user, &typed(it.group), false),
            };
        }),
        ("group selection", 2, By::Dispatcher, |it| {
            it.own.client.request_group_selection(&typed(it.other), &typed(it.group));
        }),
        ("binding an alias", 2, By::Anyone, |it| match it.dice.one_in(4) {
            true => _ = it.own.client.unbind_alias(&typed(ALIAS), &[typed(it.group)]),
            false => _ = it.own.client.bind_alias(&typed(ALIAS), &[typed(it.group)]),
        }),
        ("group call", 10, By::Anyone, |it| it.call_on_any_terms(group(it.group))),
        ("chat call", 2, By::Anyone, |it| it.call_on_any_terms(group("lounge"))),
        ("broadcast", 1, By::Anyone, |it| it.call_on_any_terms(group(it.group).broadcast())),
        ("priority request", 3, By::Anyone, |it| {
            let (plain, has_no_codec) = (group(it.group), it.dice.one_in(5));
            let dial = match it.dice.below(3) {
                0 => plain.with(Field::Emergency, it.on),
                1 => plain.with(Field::ImminentPeril, it.on),
                _ => plain.priority(Priority::Emergency).alerting(),
            };
            it.call_on_any_terms(dial);
            it.quirk_if(has_no_codec, |draft| draft.replace("AMR-WB", "PCMU"));
        }),
        ("rejoining", 2, By::Participant, |it| {
            it.in_a_call(|it, call| it.call(group("fire").rejoining(it.own.calls[&call].clone())));
        }),
        ("change of priority", 3, By::Participant, |it| {
            let priority = it.dice.pick(&[Priority::Normal, Priority::ImminentPeril, Priority::Emergency]);
            it.in_a_call(|it, call| _ = it.own.client.set_priority(call, priority));
            // Or the indications are any, whatever the priority of the call.
            let indications = it.dice.pick(&[emergency(false), emergency(true) + &alert(true), peril(false)]);
            it.quirk_if(it.on, move |draft| draft.without_part(INFO).part(INFO, info(&indications)));
            let (offer, has_other_terms) =
                (sdp(it.who).replace("mc_queueing;", it.dice.pick(&TERMS)), it.dice.one_in(2));
            it.quirk_if(has_other_terms, move |draft| draft.without_part(SDP).part(SDP, offer));
        }),
        // The client changes only the priority, so this is made from such a request.
        ("change of media", 1, By::Participant, |it| {
            it.in_a_call(|it, call| _ = it.own.client.set_priority(call, Priority::ImminentPeril));
            let offer = sdp(it.who).replace("i=speech", if it.on { "i=speech\r\na=sendonly" } else { "i=speech" });
            let start = it.dice.pick(&["INVITE", "UPDATE"]).into();
            it.quirk_if(true, move |draft| Draft { start, parts: vec![(SDP.into(), offer)], ..draft });
        }),
        ("hanging up", 8, By::Participant, |it| it.in_a_call(|it, call| it.own.client.hang_up(call).unwrap())),
        ("cancelling a call", 2, By::Caller, |it| {
            if let Some(call) = it.own.calling().last() {
                it.own.client.hang_up(call).unwrap();
            }
        }),
        // One in a pre-established session may have been answered, and still await its Connect.
        ("", 3, By::Callee, |it| match it.own.ringing.last() {
            Some(call) if it.dice.one_in(3) => _ = it.own.client.decline(*call, StatusCode::Decline),
            Some(call) => _ = it.own.client.answer(*call),
            None => {}
        }),
        ("alert", 2, By::Anyone, |it| {
            let (client, group) = (&mut it.own.client, typed(it.group));
            _ = if it.on { client.alert(&group) } else { client.cancel_alert(&group, None) };
            it.quirk_if(true, |draft| draft.part(LOCATION, REPORT));
        }),
        ("location report", 1, By::Anyone, |it| {
            it.own.client.set_position(Position::new(it.dice.below(90) as f64, 0.0).unwrap());
            it.own.client.report_location();
        }),
        ("location request", 1, By::Dispatcher, |it| {
            it.own.client.request_locations(&all_typed(&[it.other, "bob"]), it.on);
        }),
        // An interval would keep the world from coming to rest.
        ("location configuration", 1, By::Dispatcher, |it| {
            let mut reporting = Reporting::default();
            reporting.distance = it.on.then_some(100);
            it.own.client.configure_reporting(&[typed(it.other)], reporting);
        }),
        ("cancelling an emergency", 2, By::Dispatcher, |it| {
            let priority = if it.on { Priority::Emergency } else { Priority::ImminentPeril };
            it.own.client.cancel_group_priority(&typed(it.group), priority);
        }),
        ("group regroup", 4, By::Dispatcher, |it| it.regroup(true)),
        ("user regroup", 1, By::Dispatcher, |it| it.regroup(false)),
        ("cancelling a regroup", 4, By::Dispatcher, |it| {
            if let Some((name, _)) = it.own_regroup(|_| true) {
                it.own.client.cancel_regroup(&typed(name));
            }
        }),
    ];

/// What an offer may say of the floor.
const TERMS: [&str; 4] = ["mc_queueing;", "", "mc_queueing;mc_implicit_request;", "mc_implicit_request;mc_granted;"];

/// The names of all that should succeed now and then.
pub fn repertoire() -> impl Iterator<Item = &'static str> {
    let calls = ["forwarded call", "transferred call", "call to a holder"];
    let sequels = ["outcome of a forwarding", "refreshing a subscription", "reg event"];
    PROCEDURES.iter().map(|(name, ..)| *name).filter(|name| !name.is_empty()).chain(calls).chain(sequels)
}

/// Someone does something.
pub fn act(handsets: &mut [Handset], dice: &mut Dice) {
    let lots = PROCEDURES.iter().flat_map(|procedure| std::iter::repeat_n(procedure, procedure.1));
    let (name, _, by, command) = dice.choose(lots).unwrap();
    let by = if dice.one_in(6) { By::Anyone } else { *by };
    let fits = |handset: &&mut Handset| match by {
        By::Anyone => true,
        By::Dispatcher => DISPATCHERS.contains(&handset.name),
        By::Participant => !handset.calls.is_empty(),
        By::Caller => handset.calling().next().is_some(),
        By::Callee => !handset.ringing.is_empty(),
        By::Subscriber => !handset.subscriptions.is_empty(),
        By::Traveller => handset.name == TRAVELLER || VISITORS.contains(&handset.name),
    };
    let Some(own) = dice.choose(handsets.iter_mut().filter(fits)) else { return };
    let who = own.name;
    let mine = GROUPS.iter().chain(&REGROUPS).map(|(name, _)| *name).filter(|name| is_in(who, name));
    let any = dice.pick(&GROUPS).0;
    let (group, other, on) = (dice.choose(mine.chain([any])).unwrap(), dice.pick(&CLIENTS), dice.one_in(2));
    let mut turn = Turn { own, dice, who, other, group, on, quirks: Vec::new() };
    command(&mut turn);
    turn.own.attempt(name, turn.quirks, turn.dice);
}

fn private(callee: Name) -> Dial {
    Dial::private(typed::<McpttId>(callee))
}

fn group(name: Name) -> Dial {
    if name == "lounge" { Dial::chat(typed(name)) } else { Dial::group(typed(name)) }
}

fn answer_mode(is_automatic: bool) -> AnswerMode {
    if is_automatic { AnswerMode::Automatic } else { AnswerMode::Manual }
}

fn some_groups(user: Name, dice: &mut Dice) -> Vec<GroupId> {
    GROUPS.iter().map(|(name, _)| *name).filter(|name| is_in(user, name) != dice.one_in(6)).map(typed).collect()
}

impl Turn<'_> {
    fn quirk_if(&mut self, is_wanted: bool, quirk: impl FnOnce(Draft) -> Draft + 'static) {
        if is_wanted {
            self.quirks.push(Box::new(quirk));
        }
    }

    fn in_a_call(&mut self, command: impl FnOnce(&mut Self, Id)) {
        if let Some(call) = self.dice.choose(self.own.calls.keys().copied()) {
            command(self, call);
        }
    }

    fn call(&mut self, dial: Dial) {
        self.own.client.call(dial);
    }

    fn call_on_any_terms(&mut self, dial: Dial) {
        let terms = self.dice.pick(&TERMS);
        self.call(if terms == TERMS[2] { dial.talking() } else { dial });
        self.quirk_if(!terms.contains("mc_queueing"), move |draft| draft.replace("mc_queueing;", terms));
    }

    /// Some subscriptions are short, so that the client has to refresh them.
    fn watch(&mut self, topic: Topic) {
        self.own.subscriptions.insert(self.own.client.watch(topic));
        let is_short = self.dice.one_in(2);
        self.quirk_if(is_short, |draft| draft.set("Expires", 60));
    }

    fn forwarding_to(&mut self, target: Name) -> ForwardingSettings {
        let mut change = ForwardingSettings::default();
        change.target = Some(typed::<McpttId>(target).into());
        change.target_display_name = Some(format!("Name {}", self.dice.below(1 << 30)));
        change
    }

    /// Mostly one of the user's own system.
    fn own_regroup(&mut self, fits: impl Fn(&[Name]) -> bool) -> Option<(Name, &'static [Name])> {
        let system = home(self.who).min(1) ^ usize::from(self.dice.one_in(8));
        self.dice.choose(REGROUPS.into_iter().filter(|(name, parts)| home(name) == system && fits(parts)))
    }

    /// Each system has templates of its own.
    fn regroup(&mut self, of_groups: bool) {
        let Some((name, parts)) = self.own_regroup(|parts| is_group(parts[0]) == of_groups) else { return };
        let template = format!("{}@{}", self.dice.pick(&["template", "template", "announce"]), SYSTEMS[home(self.who)]);
        match of_groups {
            true => self.own.client.regroup(&typed(name), &typed(&template), &all_typed(parts)),
            false => self.own.client.regroup_users(&typed(name), &typed(&template), &all_typed(parts)),
        };
    }
}
