//! The running client: it takes lines, keeps speech flowing, and shows what happens.

use super::background::Background;
use super::backlog::Backlog;
use super::documents::Documents;
use super::input::Lines;
use super::login::{Provider, Tokens};
use super::names::Names;
use super::screen::{Screen, harmless};
use super::speech::{Burst, Listener};
use super::xcap::Group;
use crate::ClientDriver;
use crate::cli::Failure;
use crate::client::{CallError, Credential, EventKind, FloorEvent, GroupId, Id, PublicId, SpeechFrame};
use crate::support::earliest;
use serde_json::{Value, json};
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

/// How long the server has to show that it is there.
pub(super) const FIRST_ANSWER: Duration = Duration::from_secs(5);
/// How long a client that leaves waits for the server to note it.
const LAST_ANSWER: Duration = Duration::from_secs(2);

/// Why a command did not succeed.
pub(super) enum Stop {
    /// This ends a script. At a terminal the user may try again.
    Failed(String),
    Unreachable(io::Error),
    Fatal(Failure),
}

pub(super) type Outcome<T = ()> = Result<T, Stop>;

impl From<String> for Stop {
    fn from(why: String) -> Self {
        Self::Failed(why)
    }
}

impl From<CallError> for Stop {
    fn from(error: CallError) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Fatal(error.into())
    }
}

pub(super) struct Session {
    pub driver: ClientDriver,
    pub names: Names,
    pub credential: Credential,
    /// Whether the server is known to be the registrar.
    pub registers: bool,
    /// Where it sets up a pre-established session each time it logs on.
    pub pre_established_psi: Option<PublicId>,
    pub screen: Screen,
    pub listener: Listener,
    pub backlog: Backlog,
    pub is_script: bool,
    pub is_logged_on: bool,
    /// When it last got back to a server that it had lost.
    pub reconnected: Option<Instant>,
    /// The subscription to the affiliations, while there is one.
    pub watch: Option<Id>,
    /// The one from before the server was lost, which that may refuse to end.
    pub lost_watch: Option<Id>,
    pub affiliations: Vec<GroupId>,
    /// The regroup that the user last made or was told of.
    pub regroup: Option<GroupId>,
    /// The request that a command waits for, and the words of that command.
    pub asked: Option<(Id, String)>,
    /// The call that the user has chosen for commands.
    pub selected: Option<Id>,
    pub ringing: Vec<Id>,
    pub burst: Option<Burst>,
    /// If the client provisions itself.
    pub documents: Option<Documents>,
    /// Those of the user's documents, as they were last shown.
    pub groups: Option<Vec<Group>>,
    pub renewal: Background<Result<(Rc<Provider>, Tokens), String>>,
}

impl Session {
    pub fn new(driver: ClientDriver, names: Names, credential: Credential, screen: Screen) -> Self {
        Self {
            driver,
            names,
            credential,
            registers: false,
            pre_established_psi: None,
            screen,
            listener: Listener::default(),
            backlog: Backlog::default(),
            is_script: false,
            is_logged_on: false,
            reconnected: None,
            watch: None,
            lost_watch: None,
            affiliations: Vec::new(),
            regroup: None,
            asked: None,
            selected: None,
            ringing: Vec::new(),
            burst: None,
            documents: None,
            groups: None,
            renewal: Background::default(),
        }
    }

    pub async fn play(&mut self, lines: &mut Lines) -> Result<(), Failure> {
        for number in 1_u64.. {
            let outcome = match self.next_line(lines).await {
                Err(Stop::Unreachable(error)) if !self.is_script => self.reconnect(lines, error).await,
                outcome => outcome,
            };
            match (outcome, &lines.script) {
                (Ok(true), _) => {}
                (Ok(false), _) => break,
                (Err(Stop::Failed(why)), Some(script)) => {
                    return Err(Failure::Found(harmless(&format!("{script}, line {number}: {why}"))));
                }
                (Err(Stop::Failed(why)), None) => self.screen.error(&why)?,
                (Err(Stop::Unreachable(error)), _) => {
                    let server = self.driver.client().settings().server;
                    return Err(Failure::CouldNotRun(format!("lost the server at {server}: {error}")));
                }
                (Err(Stop::Fatal(failure)), _) => return Err(failure),
            }
        }
        Ok(())
    }

    /// Hangs up and logs off, as far as that can still be done.
    pub async fn leave(&mut self) {
        self.screen.printer = None;
        while let Ok(true) = self.sum_up_burst() {}
        if self.is_logged_on {
            let _ = tokio::time::timeout(LAST_ANSWER, self.log_off()).await;
        }
    }

    /// Waits for a line and runs it. Tells whether to go on.
    async fn next_line(&mut self, lines: &mut Lines) -> Outcome<bool> {
        let line = loop {
            tokio::select! {
                biased;
                outcome = self.advance(None) => drop(outcome?),
                line = lines.receiver.recv() => break line,
            }
        };
        let Some(line) = line.transpose()? else { return Ok(false) };
        let words = shlex::split(line.trim_start_matches('\u{feff}').trim());
        let words = words.ok_or_else(|| "a quotation mark is not closed".to_owned())?;
        match &words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            [] => {}
            ["quit" | "exit"] => return Ok(false),
            words => self.run(words).await?,
        }
        Ok(true)
    }

    /// Runs until an event, which it shows and gives, or until a timer or the `deadline`. It may be cancelled.
    pub async fn advance(&mut self, deadline: Option<Instant>) -> Outcome<Option<EventKind>> {
        let (frame, pause) = (self.burst.as_ref().and_then(|burst| burst.due), self.listener.deadline());
        let alarm = earliest([frame, pause, deadline]);
        tokio::select! {
            biased;
            event = self.driver.next_event() => {
                let event = event.map_err(Stop::Unreachable)?.kind;
                self.note(&event);
                self.show(&event)?;
                if let (Some(documents), false) = (&mut self.documents, matches!(event, EventKind::Speech { .. })) {
                    documents.note(&event);
                    self.review_documents()?;
                }
                return Ok(Some(event));
            }
            () = tokio::time::sleep_until(alarm.unwrap_or_else(Instant::now).into()), if alarm.is_some() => {}
            Some(progress) = async { Some(self.documents.as_mut()?.next().await) } => {
                return self.on_progress(progress).map(|()| None);
            }
            renewed = self.renewal.outcome() => return self.on_renewal(renewed).map(|()| None),
        }
        if alarm == frame {
            self.send_frame();
        } else if alarm == pause {
            self.sum_up_burst()?;
        }
        Ok(None)
    }

    fn note(&mut self, event: &EventKind) {
        match event {
            EventKind::Affiliations { groups } if self.is_logged_on => self.affiliations.clone_from(groups),
            EventKind::WatchEnded { id } if self.watch == Some(*id) => self.watch = None,
            EventKind::Unregistered { .. } => self.is_logged_on = false,
            EventKind::Regrouped { regroup, .. } => self.regroup = Some(regroup.clone()),
            EventKind::Incoming { call, answered: false, .. } => self.ringing.push(*call),
            EventKind::Connected { call, .. } => self.ringing.retain(|ringing| ringing != call),
            EventKind::Ended { call, .. } => {
                self.ringing.retain(|ringing| ringing != call);
                self.burst.take_if(|burst| burst.call == *call);
            }
            EventKind::Floor { call, floor } => {
                let Some(burst) = self.burst.as_mut().filter(|burst| burst.call == *call) else { return };
                match floor {
                    FloorEvent::Granted { .. } => burst.due = burst.due.or(Some(Instant::now())),
                    FloorEvent::Idle | FloorEvent::Taken { .. } | FloorEvent::Queued { .. } if burst.due.is_none() => {}
                    FloorEvent::Shared { .. } | FloorEvent::Overridden { .. } | FloorEvent::Finished { .. } => {}
                    _ => self.burst = None,
                }
            }
            _ => {}
        }
    }

    fn show(&mut self, event: &EventKind) -> Outcome {
        let mut value = json!(event);
        let words = match (event, &self.asked) {
            (EventKind::Speech { call, frames, .. }, _) => {
                if self.listener.hear(*call, frames).map_err(Stop::Fatal)? {
                    self.backlog.add(&value);
                }
                return Ok(());
            }
            // The last report of a subscription that logging off has ended.
            (EventKind::Affiliations { .. }, _) if !self.is_logged_on => return Ok(()),
            (EventKind::Refused { id, .. }, _) if self.lost_watch == Some(*id) => return Ok(()),
            (EventKind::Done { id } | EventKind::Refused { id, .. }, Some((asked, command))) if id == asked => {
                value["command"] = json!(command);
                // A refusal is told as the failure of its command.
                if matches!(event, EventKind::Done { .. }) { format!("{command}: done") } else { String::new() }
            }
            (EventKind::Done { .. } | EventKind::WatchEnded { .. } | EventKind::Documents { .. }, _) => String::new(),
            _ => event.to_string(),
        };
        self.tell(&words, &value)
    }

    pub fn tell(&mut self, words: &str, value: &Value) -> Outcome {
        self.backlog.add(value);
        Ok(self.screen.show(words, value)?)
    }

    fn send_frame(&mut self) {
        let Some(burst) = &mut self.burst else { return };
        let (call, client) = (burst.call, self.driver.client());
        if burst.next_frame(Instant::now()).is_none_or(|frame| client.talk(call, &frame).is_err()) {
            // A call without floor control has nothing to release.
            let _ = client.release_floor(call);
            self.burst = None;
        }
    }

    /// Tells whether there was one.
    fn sum_up_burst(&mut self) -> Outcome<bool> {
        let Some((call, frames)) = self.listener.take_burst() else { return Ok(false) };
        let words =
            format!("call {call}: heard {:.2} s of speech", SpeechFrame::DURATION.as_secs_f64() * frames as f64);
        self.tell(&words, &json!({ "event": "heard", "call": call, "frames": frames })).map(|()| true)
    }
}
