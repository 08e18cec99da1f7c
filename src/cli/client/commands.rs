//! The commands: their words, and what each asks of the client.

use super::backlog::Backlog;
use super::session::{Outcome, Session, Stop};
use crate::body::identity::short_name;
use crate::client::{
    AnswerMode, Credential, Dial, ForwardingSettings, GroupId, Id, Position, Priority, Reporting, Target, Topic,
    Urgency,
};
use crate::sip::StatusCode;
use serde_json::json;
use std::time::{Duration, SystemTime};

/// How long the server has to report the affiliations, once it has taken a request about them.
pub(super) const AFFILIATION_TIME: Duration = Duration::from_secs(3);

pub(super) const HELP: &str = "\
At the prompt:
  log on | log off               The client logs on by itself at the start
  groups                         Show the groups that you are a member of; it needs --documents
  affiliate GROUP...             Join groups
  deaffiliate [GROUP...]         Leave these groups, or all
  call NAME [OPTION...]          Call a user, group or alias. Before NAME: private, group, chat or alias, to say which
                                 Options: emergency, peril, alert, broadcast, manual, auto, forced, duplex, as ALIAS
  call first USER...             Ring them all; the first to answer gets the call
  call back USER                 Ask to be called back
  listen to USER | let USER listen   Ambient listening: open their microphone, or yours
  make USER call NAME [silently]   Have their client call a user; with group before NAME, a group
  make USER select GROUP         Have their clients select a group
  answer [CALL]                  Answer a call that rings
  answer mode auto|manual        Choose whether calls ring
  decline [CALL]                 Refuse a call that rings
  talk [FILE.awb]                Ask for the floor, send the file and release; without a file, hold the floor
  release                        Let go of the floor
  hang up [CALL]                 Leave a call
  select CALL                    Make commands act on this call, and not on the newest
  priority emergency|peril|normal   Change the priority of the call
  transfer USER                  Hand a private call over
  forward USER                   Forward the call that rings
  forward WHEN... to USER        Forward calls: always, no-answer, unavailable, manual
  forward off | forward          Stop forwarding; show the settings
  regroup NAME from TEMPLATE groups GROUP...   Join groups into one
  regroup NAME from TEMPLATE users USER...     The same for users
  alert GROUP                    Raise an emergency alert
  cancel regroup NAME | cancel alert GROUP [USER] | cancel emergency GROUP | cancel peril GROUP | cancel call back USER
  activate ALIAS... | take over ALIAS... | deactivate   Choose the functional aliases
  bind ALIAS to GROUP... | unbind ALIAS from GROUP...  Have an active alias stand for you on these groups
  position LATITUDE LONGITUDE    Say where you are, in degrees north and east
  locate [now] USER...|ALIAS     Ask where others are; with now, their devices are asked anew
  track USER... every SECONDS | track USER... off   Change how often others report
  multicast on|off               Listen to the server's multicast bearers, or go back to unicast
  multicast suspend|resume TMGI  Report that the radio network is about to suspend a bearer, or will not
  profile INDEX                  Select a user profile
  watch members GROUP | watch holders ALIAS | watch aliases | watch settings | watch roster
  status                         Show the affiliations and calls
  wait EVENT [SECONDS]           Wait for an event, such as incoming, connected, heard or ended; at most 10 s by default
  sleep SECONDS                  Let time pass
  help | quit";

impl Session {
    pub async fn run(&mut self, words: &[&str]) -> Outcome {
        match *words {
            ["wait", event] => return self.wait(event, None).await,
            ["wait", event, seconds] => return self.wait(event, Some(seconds)).await,
            ["sleep", seconds] => return self.sleep(seconds).await,
            ["help" | "?"] => return Ok(self.screen.help(HELP)?),
            ["status"] => return self.status(),
            _ => self.backlog = Backlog::default(),
        }
        let command = words.join(" ");
        match *words {
            ["log", "on"] => self.log_on().await?,
            ["log", "off"] => self.log_off().await?,
            ["groups"] => self.show_groups()?,
            ["affiliate", ref groups @ ..] if !groups.is_empty() => self.affiliate(groups, &command).await?,
            ["deaffiliate", ref groups @ ..] => self.deaffiliate(groups, &command).await?,
            ["call", first, ..] if first != "back" => self.call(self.dial(&words[1..])?).await?,
            ["listen", "to", user] => self.call(Dial::listen_to(&self.names.one(user)?)).await?,
            ["let", user, "listen"] => self.call(Dial::be_heard_by(&self.names.one(user)?)).await?,
            ["answer"] | ["answer", _] => {
                let call = self.ringing_call(words.get(1).copied())?;
                self.driver.client().answer(call)?;
                self.selected = Some(call);
            }
            ["decline"] | ["decline", _] => {
                let call = self.ringing_call(words.get(1).copied())?;
                self.driver.client().decline(call, StatusCode::Decline)?;
            }
            ["hang", "up"] | ["hang", "up", _] => {
                let call = self.call_numbered(words.get(2).copied())?;
                self.driver.client().hang_up(call)?;
            }
            ["select", number] => self.selected = Some(self.call_numbered(Some(number))?),
            ["talk"] | ["talk", _] => self.talk(words.get(1).copied()).await?,
            ["release"] => self.release()?,
            ["multicast", state @ ("on" | "off")] => self.driver.client().set_multicast(state == "on"),
            _ => {
                let request = self.request(words)?;
                self.answer_to(request, &command).await?;
            }
        }
        Ok(())
    }

    /// The commands that are one request to the server.
    fn request(&mut self, words: &[&str]) -> Outcome<Id> {
        let (call, ringing) = (self.call_numbered(None), self.ringing_call(None));
        let (client, names) = (self.driver.client(), &self.names);
        Ok(match *words {
            ["answer", "mode", "auto"] => client.set_answer_mode(AnswerMode::Automatic),
            ["answer", "mode", "manual"] => client.set_answer_mode(AnswerMode::Manual),
            ["profile", index] => client.select_profile(index.parse().map_err(|_| format!("{index:?} is no index"))?),
            ["priority", "emergency"] => client.set_priority(call?, Priority::Emergency)?,
            ["priority", "peril"] => client.set_priority(call?, Priority::ImminentPeril)?,
            ["priority", "normal"] => client.set_priority(call?, Priority::Normal)?,
            ["transfer", "alias", alias] => client.transfer(call?, Target::Alias(names.one(alias)?))?,
            ["transfer", target] => client.transfer(call?, names.target(target)?)?,
            ["call", "back", user] => client.request_call_back(&names.one(user)?, Urgency::Normal, SystemTime::now()),
            ["cancel", "call", "back", user] => client.cancel_call_back(&names.one(user)?),
            ["make", user, "select", group] => client.request_group_selection(&names.one(user)?, &names.one(group)?),
            ["make", user, "call", "group", group, ref rest @ ..] if matches!(rest, [] | ["silently"]) => {
                client.request_group_call(&names.one(user)?, &names.one(group)?, rest.is_empty())
            }
            ["make", user, "call", callee, ref rest @ ..] if matches!(rest, [] | ["silently"]) => {
                client.request_private_call(&names.one(user)?, &names.one(callee)?, rest.is_empty())
            }
            ["bind", alias, "to", _, ..] => client.bind_alias(&names.one(alias)?, &names.all(&words[3..])?),
            ["unbind", alias, "from", _, ..] => client.unbind_alias(&names.one(alias)?, &names.all(&words[3..])?),
            ["forward"] => client.set_forwarding(&ForwardingSettings::default()),
            ["forward", "off"] => client.set_forwarding(&forwarding(&[])?),
            ["forward", "alias", alias] | ["forward", "to", "alias", alias] => {
                client.forward(ringing?, Target::Alias(names.one(alias)?))?
            }
            ["forward", ref conditions @ .., "to", "alias", alias] => {
                let target = Some(Target::Alias(names.one(alias)?));
                client.set_forwarding(&ForwardingSettings { target, ..forwarding(conditions)? })
            }
            ["forward", target] | ["forward", "to", target] => client.forward(ringing?, names.target(target)?)?,
            ["forward", ref conditions @ .., "to", target] => {
                let target = Some(names.target(target)?);
                client.set_forwarding(&ForwardingSettings { target, ..forwarding(conditions)? })
            }
            ["regroup", name, "from", template, kind @ ("groups" | "users"), ref members @ ..] => {
                let (regroup, template) = (self.regroup.insert(names.one(name)?), names.one(template)?);
                match kind {
                    "groups" => client.regroup(regroup, &template, &names.all(members)?),
                    _ => client.regroup_users(regroup, &template, &names.all(members)?),
                }
            }
            ["cancel", "regroup", name] => client.cancel_regroup(&names.one(name)?),
            ["alert", group] => client.alert(&names.one(group)?),
            ["cancel", "alert", group] => client.cancel_alert(&names.one(group)?, None),
            ["cancel", "alert", group, user] => client.cancel_alert(&names.one(group)?, Some(&names.one(user)?)),
            ["cancel", "emergency", group] => client.cancel_group_priority(&names.one(group)?, Priority::Emergency),
            ["cancel", "peril", group] => client.cancel_group_priority(&names.one(group)?, Priority::ImminentPeril),
            ["position", north, east] => {
                let position =
                    north.parse().ok().zip(east.parse().ok()).and_then(|(north, east)| Position::new(north, east));
                client.set_position(position.ok_or_else(|| "write degrees north and east, as 52.19 -2.22".to_owned())?);
                client.report_location()
            }
            ["locate", "now", ref users @ ..] | ["locate", ref users @ ..]
                if !users.is_empty() && words[1..] != ["now"] =>
            {
                let refresh = words[1] == "now";
                match names.target(users[0])? {
                    Target::Alias(alias) if users.len() == 1 => client.request_alias_locations(&alias, refresh),
                    _ => client.request_locations(&names.all(users)?, refresh),
                }
            }
            ["track", ref users @ .., "off"] => client.configure_reporting(&names.all(users)?, Reporting::default()),
            ["track", ref users @ .., "every", seconds] => {
                let interval = seconds.parse().ok().filter(|seconds| *seconds > 0);
                let interval = Some(interval.ok_or_else(|| format!("{seconds:?} is not a whole number of seconds"))?);
                client.configure_reporting(&names.all(users)?, Reporting { interval, ..Reporting::default() })
            }
            ["activate", _, ..] => client.activate_aliases(&names.all(&words[1..])?, false),
            ["take", "over", _, ..] => client.activate_aliases(&names.all(&words[2..])?, true),
            ["multicast", verb @ ("suspend" | "resume"), tmgi] => {
                client.report_suspension(tmgi.parse()?, verb == "suspend")
            }
            ["deactivate"] => client.activate_aliases(&[], false),
            ["watch", "members", group] => client.watch(Topic::Members(names.one(group)?)),
            ["watch", "holders", alias] => client.watch(Topic::Holders(names.one(alias)?)),
            ["watch", "aliases"] => client.watch(Topic::Aliases),
            ["watch", "settings"] => client.watch(Topic::Settings),
            ["watch", "roster"] => client.watch(Topic::Roster(call?)),
            _ => return Err(Stop::Failed(misuse(words.first().copied().unwrap_or_default()))),
        })
    }

    pub async fn log_on(&mut self) -> Outcome {
        if self.documents.is_some() {
            return self.provision().await;
        }
        let mut refusal = None;
        if let (Credential::Token(token), false) = (&self.credential, self.registers) {
            let request = self.driver.client().log_on(token);
            refusal = self.outcome_of(request, "log on").await?;
            // Only a listener for clients challenges.
            self.registers = refusal.as_ref().is_some_and(|refusal| refusal.status == 401);
        }
        self.registers |= !matches!(self.credential, Credential::Token(_));
        if self.registers {
            let request = self.driver.client().register(self.credential.clone());
            refusal = self.outcome_of(request, "log on").await?;
        }
        if let Some(refusal) = refusal {
            let advice = if matches!((refusal.status, refusal.warning), (401 | 403, None)) && self.registers {
                "; the server does not accept the token or password"
            } else {
                ""
            };
            return Err(Stop::Failed(format!("log on: refused: {refusal}{advice}")));
        }
        self.is_logged_on = true;
        self.pre_establish().await?;
        self.watch_affiliations().await
    }

    pub async fn pre_establish(&mut self) -> Outcome {
        let Some(psi) = self.pre_established_psi.clone() else { return Ok(()) };
        let request = self.driver.client().pre_establish(psi);
        self.answer_to(request, "pre-establish").await
    }

    pub async fn watch_affiliations(&mut self) -> Outcome {
        if self.watch.is_none() {
            self.watch = Some(self.driver.client().watch(Topic::Affiliations));
            // The first report has the affiliations that the profile makes, or that an earlier run has left.
            self.until(AFFILIATION_TIME, |session| session.watch.is_none() || session.backlog.has("affiliations"))
                .await?;
        }
        Ok(())
    }

    pub async fn log_off(&mut self) -> Outcome {
        let request = self.driver.client().log_off();
        if let Some(documents) = &mut self.documents {
            documents.forget();
        }
        (self.is_logged_on, self.watch, self.affiliations) = (false, None, Vec::new());
        self.answer_to(request, "log off").await
    }

    /// The server accepts any list, and then reports what it has granted.
    async fn affiliate(&mut self, names: &[&str], command: &str) -> Outcome {
        let groups: Vec<GroupId> = self.names.all(names)?;
        let mut wanted = [&self.affiliations[..], &groups].concat();
        wanted.sort_unstable();
        wanted.dedup();
        self.publish_affiliations(wanted, command).await?;
        let missing = |session: &Self| groups.iter().find(|group| !session.affiliations.contains(group));
        self.until(AFFILIATION_TIME, |session| missing(session).is_none()).await?;
        match missing(self).map(|group| short_name(group.as_str())) {
            Some(group) => Err(format!("the server did not affiliate you to {group}; is it a group of yours?").into()),
            None => Ok(()),
        }
    }

    async fn deaffiliate(&mut self, names: &[&str], command: &str) -> Outcome {
        let groups: Vec<GroupId> = self.names.all(names)?;
        let kept = self.affiliations.iter().filter(|group| !groups.is_empty() && !groups.contains(group));
        let kept: Vec<GroupId> = kept.cloned().collect();
        let is_change = kept != self.affiliations;
        self.publish_affiliations(kept, command).await?;
        self.until(AFFILIATION_TIME, |it| !is_change || it.watch.is_none() || it.backlog.has("affiliations")).await?;
        Ok(())
    }

    pub async fn publish_affiliations(&mut self, groups: Vec<GroupId>, command: &str) -> Outcome {
        let request = self.driver.client().affiliate(&groups);
        self.answer_to(request, command).await?;
        if self.watch.is_none() {
            self.affiliations = groups;
        }
        Ok(())
    }

    fn status(&mut self) -> Outcome {
        let (calls, user) = (self.driver.client().calls(), self.driver.client().settings().user.clone());
        let list = |items: Vec<String>| if items.is_empty() { "none".into() } else { items.join(", ") };
        let words = format!(
            "{user} is logged {}; groups: {}; calls: {}",
            if self.is_logged_on { "on" } else { "off" },
            list(self.affiliations.iter().map(|group| short_name(group.as_str()).into()).collect()),
            list(calls.iter().map(Id::to_string).collect()),
        );
        let (logged_on, groups) = (self.is_logged_on, &self.affiliations);
        let value =
            json!({ "event": "status", "user": user, "logged_on": logged_on, "groups": groups, "calls": calls });
        self.tell(&words, &value)
    }
}

/// Switches these conditions on, and the others off. Forwarding by hand is a right that is only ever switched on.
fn forwarding(conditions: &[&str]) -> Result<ForwardingSettings, String> {
    let known = ["always", "no-answer", "unavailable", "manual"];
    if let Some(other) = conditions.iter().find(|condition| !known.contains(condition)) {
        return Err(format!("{other:?} is no condition for forwarding; there are {}", known.join(", ")));
    }
    let [immediate, no_answer, user_not_available, manual] = known.map(|name| Some(conditions.contains(&name)));
    let manual_input = manual.filter(|on| *on);
    Ok(ForwardingSettings { immediate, no_answer, user_not_available, manual_input, ..ForwardingSettings::default() })
}

/// What to say of a line that is no command: the forms that begin with its first word, if there are any.
fn misuse(verb: &str) -> String {
    let forms = HELP.lines().filter_map(|line| line.strip_prefix("  ")?.split("  ").next());
    let forms = forms.flat_map(|forms| forms.split(" | "));
    let forms: Vec<&str> = forms.filter(|form| !form.is_empty() && form.split(' ').next() == Some(verb)).collect();
    if forms.is_empty() {
        format!("{verb:?} is no command; help lists them")
    } else {
        format!("write {}", forms.join(", or "))
    }
}
