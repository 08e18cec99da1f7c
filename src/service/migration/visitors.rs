//! A visitor's log-on, which waits until their primary system has agreed, and is then served again from its start.

use super::{Key, Migrations, Record, Stage, key};
use crate::body::identity::McpttId;
use crate::service::base::{Context, Rejection, Warning};
use crate::sip::dialog::Outcome;
use crate::sip::flow::Flow;
use crate::sip::transaction::Incoming;
use std::collections::VecDeque;
use std::time::Instant;

const MAX_WAITING: usize = 4096;
/// Of one user, lest they take all the room.
const MAX_WAITING_EACH: usize = 16;

#[derive(Debug, Default)]
pub(crate) struct LogOns {
    /// The oldest is first.
    waiting: Vec<LogOn>,
    agreed: VecDeque<Incoming>,
}

#[derive(Debug)]
struct LogOn {
    user: McpttId,
    request: Incoming,
    deadline: Instant,
}

impl Migrations {
    /// Has a log-on wait, and asks the primary system unless that is being done. With two questions under way, the
    /// earlier could arrive last.
    pub fn ask(&mut self, cx: &mut Context<'_>, user: &McpttId, request: Incoming) {
        let Some(primary_id) = cx.user(user).and_then(|user| user.primary_id.clone()) else { return };
        let (key, deadline) = (key(user, &primary_id), cx.now() + cx.settings().service.partner_timeout);
        cx.sip_mut().transactions().keep(request.key);
        self.log_ons.waiting.push(LogOn { user: user.clone(), request, deadline });
        if self.table.get(&key).is_none_or(|migration| migration.record.stage != Stage::Asking) {
            let (instance, since, stage) = (Some(cx.token()), cx.moment(), Stage::Asking);
            let record = Record { primary_id, partner_id: user.clone(), is_visit: true, instance, since, stage };
            self.insert(cx, record, None);
            self.tell(cx, &key);
        }
    }

    /// Unless the primary system has refused, it may hold a migration that nobody now waits for.
    pub(super) fn on_consent(&mut self, cx: &mut Context<'_>, key: &Key, outcome: &Outcome) {
        let waiting = self.log_ons.take(|log_on| log_on.user == key.0);
        match outcome.code() {
            ..300 if !waiting.is_empty() => {
                self.begin(cx, Record { since: cx.moment(), ..self.table[key].record.clone() });
                return self.log_ons.agreed.extend(waiting.into_iter().map(|log_on| log_on.request));
            }
            403 => self.remove(cx, key),
            _ => self.end(cx, key),
        }
        let what = outcome.response().map_or("could not be reached".into(), |it| format!("answered {}", it.code()));
        refuse(cx, waiting, &format!("the primary system {} {what}", key.1));
    }
}

impl LogOns {
    pub fn has_room(&self, user: &McpttId) -> bool {
        self.waiting.len() < MAX_WAITING && self.waiting.iter().filter(|it| it.user == *user).count() < MAX_WAITING_EACH
    }

    /// The next that can be served.
    pub fn poll(&mut self) -> Option<Incoming> {
        self.agreed.pop_front()
    }

    /// Served later, a REGISTER would bind a connection that is gone.
    pub fn on_closed(&mut self, cx: &mut Context<'_>, flow: Flow) {
        let gone = self.take(|LogOn { request, .. }| request.path.is_pinned() && request.path.flow == flow);
        refuse(cx, gone, "its connection closed while it waited");
    }

    pub(super) fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        let late = self.waiting.iter().take_while(|log_on| log_on.deadline <= cx.now()).count();
        refuse(cx, self.waiting.drain(..late).collect(), "the primary system has not agreed in time");
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.waiting.first().map(|log_on| log_on.deadline)
    }

    fn take(&mut self, fits: impl Fn(&LogOn) -> bool) -> Vec<LogOn> {
        self.waiting.extract_if(.., |log_on| fits(log_on)).collect()
    }
}

fn refuse(cx: &mut Context<'_>, log_ons: Vec<LogOn>, reason: &str) {
    for LogOn { user, request, .. } in log_ons {
        cx.refuse(request.key, user.as_str(), Rejection::forbidden(Warning::AuthorisationFailed, reason));
    }
}
