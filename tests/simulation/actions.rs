//! Every procedure that a user may begin, with or without the right to, and what a client does next by itself.

use crate::cast::*;
use crate::client::Client;
use crate::dice::Dice;
use crate::flows::*;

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
}

/// A user's turn, with some choices made.
struct Turn<'a> {
    client: &'a mut Client,
    dice: &'a mut Dice,
    who: Name,
    other: Name,
    /// Mostly one that the user belongs to.
    group: Name,
    on: bool,
}

/// Its name, how often it is chosen, by whom, and the request. It may do its own sending, or nothing.
type Procedure = (&'static str, usize, By, fn(&mut Turn<'_>) -> Option<Draft>);

const PROCEDURES: &[Procedure] = &[
    ("log-on", 6, By::Anyone, |it| Some(log_on(it.who, &it.client.token))),
    ("log-off", 1, By::Anyone, |it| Some(log_off(it.who))),
    ("registration", 2, By::Anyone, |it| {
        Some(third_party_register(it.who, Some(own_register(it.who, it.on.then_some(&it.client.token)))))
    }),
    ("deregistration", 1, By::Anyone, |it| Some(third_party_register(it.who, None).set("Expires", 0))),
    ("profile and answer mode", 2, By::Anyone, |it| {
        Some(settings(it.who, it.dice.pick(&["manual", "automatic"]), it.dice.pick(&[1, 2])))
    }),
    ("affiliation", 8, By::Anyone, |it| Some(affiliate(it.who, &it.some_groups(it.who)))),
    ("affiliation of another", 1, By::Dispatcher, |it| {
        Some(affiliate(it.other, &it.some_groups(it.other)).replace(&client(it.other), ""))
    }),
    ("advice to affiliate", 1, By::Dispatcher, |it| {
        let command = plain("affiliate", plain("group", id(it.group)));
        let list = format!("<command-list xmlns=\"urn:3gpp:ns:affiliationCommand:1.0\">{command}</command-list>");
        Some(signal(it.who, it.other, "").part("application/vnd.3gpp.mcptt-affiliation-command+xml", list))
    }),
    ("alias", 3, By::Anyone, |it| {
        let take_over = format!("{}</status>", plain("p:take-over", it.on));
        Some(activate(it.who, &[ALIAS][usize::from(it.dice.one_in(4))..]).replace("</status>", &take_over))
    }),
    ("watching settings", 1, By::Anyone, |it| Some(subscribe(it.who, "poc-settings", it.who))),
    ("watching affiliations", 1, By::Anyone, |it| Some(subscribe(it.who, "presence", it.who))),
    ("watching a group", 1, By::Dispatcher, |it| Some(subscribe(it.who, "presence", it.group))),
    ("watching aliases", 1, By::Anyone, |it| {
        let kind = plain("request-type", "functional-alias-status-determination");
        Some(subscribe(it.who, "presence", it.dice.pick(&[it.who, ALIAS])).extension(&kind))
    }),
    ("watching a roster", 2, By::Participant, |it| Some(subscribe(it.who, "conference", "fire").uri(&it.session()?))),
    ("refreshing or ending a subscription", 2, By::Subscriber, |it| {
        let (dialog, event) = it.dice.choose(&mut it.client.subscriptions)?;
        let request = Draft::new("SUBSCRIBE").set("Event", event).set("Expires", if it.on { 60 } else { 0 });
        Some(next(dialog, request))
    }),
    ("forwarding settings", 4, By::Anyone, |it| Some(it.forwarding_settings(&[]))),
    ("another's forwarding settings", 1, By::Dispatcher, |it| {
        Some(it.forwarding_settings(&[("owner", &id(GUARDED)), ("target-mcptt-id", "@dave")]))
    }),
    ("private call", 7, By::Anyone, |it| {
        Some(it.with_terms(private_call(it.who, it.other).set("Answer-Mode", if it.on { "Auto" } else { "Manual" })))
    }),
    ("private call without floor control", 1, By::Anyone, |it| Some(direct_call(it.who, it.other))),
    ("emergency private call", 1, By::Dispatcher, |it| Some(private_call(it.who, it.other).param(&emergency(true)))),
    ("first-to-answer call", 1, By::Anyone, |it| {
        Some(invite(it.who, "first-to-answer").part(LIST, list(&[it.other, "dave", "carol"])))
    }),
    ("call to an alias", 2, By::Anyone, |it| {
        Some(private_call(it.who, ALIAS).extension(&plain("call-to-functional-alias-ind", true)))
    }),
    // It claims a forwarding or a transfer that there has mostly not been.
    ("", 1, By::Anyone, |it| {
        let claim = if it.on { "call-forwarding-ind" } else { "call-transfer-ind" };
        Some(private_call(it.who, it.other).extension(&plain(claim, true)))
    }),
    ("forwarding by hand", 2, By::Callee, |it| {
        let caller = it.client.ringing.last()?.value("mcptt-calling-user-id");
        Some(forward_by_hand(it.who, "caller", it.other).replace(&id("caller"), &caller))
    }),
    ("call-back", 1, By::Dispatcher, |it| {
        let kind = if it.on { "private-call-call-back-request" } else { "private-call-call-back-cancel-request" };
        Some(message_to(it.who, it.other, "request-type", kind))
    }),
    ("transfer", 2, By::Dispatcher, |it| {
        let request = message_to(it.who, it.other, "request-type", "transfer-private-call-request");
        Some(request.param(&uri("mcptt-called-party-id", it.dice.pick(&CLIENTS))))
    }),
    ("group call", 10, By::Anyone, |it| Some(it.group_call())),
    ("chat call", 2, By::Anyone, |it| Some(it.with_terms(chat(it.who, "lounge")))),
    ("broadcast", 1, By::Anyone, |it| Some(it.group_call().param(&plain("broadcast-ind", true)))),
    ("priority request", 3, By::Anyone, |it| {
        let call = it.group_call().param(&it.indication());
        Some(if it.dice.one_in(5) { call.replace("AMR-WB", "PCMU") } else { call })
    }),
    ("rejoining", 2, By::Participant, |it| Some(group_call(it.who, "fire").uri(&it.session()?))),
    ("change of priority", 3, By::Participant, |it| {
        let request = indicate(it.who, &it.indication());
        let request = it.with_terms(request);
        Some(next(it.dice.choose(it.client.calls.values_mut())?, request))
    }),
    ("change of media", 1, By::Participant, |it| {
        let offer = sdp(it.who).replace("i=speech", if it.on { "i=speech\r\na=sendonly" } else { "i=speech" });
        let request = Draft::new(it.dice.pick(&["INVITE", "UPDATE"])).part(SDP, offer);
        Some(next(it.dice.choose(it.client.calls.values_mut())?, request))
    }),
    ("hanging up", 8, By::Participant, |it| {
        let call = it.dice.choose(it.client.calls.keys().cloned())?;
        it.client.hang_up(&call)
    }),
    ("cancelling a call", 2, By::Caller, |it| Some(follow_up("CANCEL", &it.client.calling.pop()?))),
    ("", 3, By::Callee, |it| {
        let invite = it.client.ringing.pop()?;
        it.client.respond(&invite, it.dice.pick(&[200, 200, 603]));
        None
    }),
    ("alert", 2, By::Anyone, |it| Some(signal(it.who, it.group, &alert(it.on)).part(LOCATION, REPORT))),
    ("cancelling an emergency", 2, By::Dispatcher, |it| {
        Some(signal(it.who, it.group, &if it.on { emergency(false) } else { peril(false) }))
    }),
    ("group regroup", 4, By::Dispatcher, |it| it.regroup(true)),
    ("user regroup", 1, By::Dispatcher, |it| it.regroup(false)),
    ("cancelling a regroup", 4, By::Dispatcher, |it| Some(cancel_regroup(it.who, it.own_regroup(|_| true)?.0))),
];

/// The names of all that should succeed now and then.
pub fn repertoire() -> impl Iterator<Item = &'static str> {
    let sequels = ["forwarded call", "outcome of a forwarding", "transferred call", "call to a holder", "reg event"];
    PROCEDURES.iter().map(|(name, ..)| *name).filter(|name| !name.is_empty()).chain(sequels)
}

/// Someone does something.
pub fn act(clients: &mut [Client], dice: &mut Dice) {
    let mut lot = dice.below(PROCEDURES.iter().map(|(_, weight, ..)| weight).sum());
    let is_drawn = |(_, weight, ..): &&Procedure| lot.checked_sub(*weight).map(|rest| lot = rest).is_none();
    let (name, _, by, request) = PROCEDURES.iter().find(is_drawn).unwrap();
    let by = if dice.one_in(6) { By::Anyone } else { *by };
    let fits = |client: &&mut Client| match by {
        By::Anyone => true,
        By::Dispatcher => DISPATCHERS.contains(&client.name),
        By::Participant => !client.calls.is_empty(),
        By::Caller => !client.calling.is_empty(),
        By::Callee => !client.ringing.is_empty(),
        By::Subscriber => !client.subscriptions.is_empty(),
    };
    let Some(client) = dice.choose(clients.iter_mut().filter(fits)) else { return };
    let who = client.name;
    let mine = GROUPS.iter().chain(&REGROUPS).map(|(name, _)| *name).filter(|name| is_in(who, name));
    let any = dice.pick(&GROUPS).0;
    let (group, other, on) = (dice.choose(mine.chain([any])).unwrap(), dice.pick(&CLIENTS), dice.one_in(2));
    if let Some(draft) = request(&mut Turn { client, dice, who, other, group, on }) {
        client.attempt(name, draft);
    }
}

/// What a client does about a request that it has accepted, or about a 300.
pub fn follow(client: &mut Client, message: &Msg, dice: &mut Dice) {
    let who = client.name;
    let to = |draft: Draft, element: &str| draft.replace(&id("them"), &message.value(element));
    let answer = |kind: &str| to(message_to(who, "them", "response-type", kind), "mcptt-calling-user-id");
    match &*message.value("request-type") {
        "forward-private-call-request" => {
            client.attempt("forwarded call", to(forwarded_call(who, "them"), "forwarding-target-id"));
            let outcome = answer("forwarding-private-call-response").param(&uri("mcptt-called-party-id", "them"));
            let outcome = to(outcome, "forwarding-target-id").extension(&plain("forwarding-call-outcome", "success"));
            client.attempt("outcome of a forwarding", outcome);
        }
        "transfer-private-call-request" => {
            let call = private_call(who, "them").extension(&plain("call-transfer-ind", true));
            client.attempt("transferred call", to(call, "mcptt-called-party-id"));
            client.send(answer("transfer-private-call-response"));
        }
        "private-call-call-back-request" => client.send(answer("private-call-call-back-response")),
        _ if !message.is_request() => {
            let call = private_call(who, "them").extension(&uri("called-functional-alias-URI", ALIAS));
            client.attempt("call to a holder", to(call, "mcptt-request-uri"));
        }
        // It plays its own S-CSCF.
        _ if message.text.starts_with("SUBSCRIBE") => {
            let state = dice.pick(&["active", "active", "terminated"]);
            let contact = format!("<contact id=\"1\" state=\"{state}\"><uri>{}</uri></contact>", contact_of(who));
            let document = format!(
                "<reginfo xmlns=\"urn:ietf:params:xml:ns:reginfo\" version=\"0\" state=\"full\">\
                 <registration aor=\"{}\" id=\"a\" state=\"{state}\">{contact}</registration></reginfo>",
                impu(who)
            );
            let notify = Draft::new("NOTIFY").set("Event", "reg").set("Subscription-State", state);
            let notify = notify.part("application/reginfo+xml", document);
            client.attempt("reg event", next(&mut client.dialog_of(message), notify));
        }
        _ => {}
    }
}

/// Leaves every call.
pub fn wind_up(client: &mut Client) {
    client.is_done = true;
    for invite in std::mem::take(&mut client.ringing).iter() {
        client.respond(invite, 603);
    }
    for call in client.calls.keys().cloned().collect::<Vec<_>>() {
        if let Some(bye) = client.hang_up(&call) {
            client.send(bye);
        }
    }
}

fn contact_of(who: Name) -> String {
    format!("sip:{}@192.0.2.10", who.replace('#', "-"))
}

/// Makes it the next request in a dialog.
pub fn next(dialog: &mut Dialog, draft: Draft) -> Draft {
    dialog.sequence += 1;
    dialog.address(draft)
}

impl Turn<'_> {
    fn some_groups(&mut self, user: Name) -> Vec<Name> {
        let names = GROUPS.iter().map(|(name, _)| *name);
        names.filter(|name| is_in(user, name) != self.dice.one_in(6)).collect()
    }

    fn session(&mut self) -> Option<String> {
        Some(self.dice.choose(self.client.calls.values())?.target.clone())
    }

    fn indication(&mut self) -> String {
        self.dice.pick(&[emergency(self.on), emergency(true) + &alert(true), peril(self.on)])
    }

    fn with_terms(&mut self, draft: Draft) -> Draft {
        let terms = ["mc_queueing;", "", "mc_queueing;mc_implicit_request;", "mc_implicit_request;mc_granted;"];
        draft.replace("mc_queueing;", self.dice.pick(&terms))
    }

    fn group_call(&mut self) -> Draft {
        let call = if self.group == "lounge" { chat } else { group_call };
        self.with_terms(call(self.who, self.group))
    }

    fn forwarding_settings(&mut self, fixed: &[(&str, &str)]) -> Draft {
        let (target, name) = (id(self.other), format!("Name {}", self.dice.below(1 << 30)));
        let condition = self.dice.pick(&["immediate", "no-answer", "user-not-available", "manual-input"]);
        let own = [("target-mcptt-id", &*target), (condition, if self.on { "true" } else { "false" })];
        let changes = [if fixed.is_empty() { &own } else { fixed }, &[("target-display-name", &name)]];
        forwarding_settings(self.who, &changes.concat())
    }

    /// Mostly one of the user's own system.
    fn own_regroup(&mut self, fits: impl Fn(&[Name]) -> bool) -> Option<(Name, &'static [Name])> {
        let system = home(self.who) ^ usize::from(self.dice.one_in(8));
        self.dice.choose(REGROUPS.into_iter().filter(|(name, parts)| home(name) == system && fits(parts)))
    }

    /// Each system has templates of its own.
    fn regroup(&mut self, of_groups: bool) -> Option<Draft> {
        let (name, parts) = self.own_regroup(|parts| is_group(parts[0]) == of_groups)?;
        let template = format!("{}@{}", self.dice.pick(&["template", "template", "announce"]), SYSTEMS[home(self.who)]);
        let request = if of_groups { regroup } else { regroup_users };
        Some(request(self.who, name, parts).replace(&id("template"), &id(&template)))
    }
}
