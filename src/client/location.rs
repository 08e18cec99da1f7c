//! Reporting our position as the server configures it, and asking for others' (TS 24.379 §13.3).

use super::Client;
use super::event::{EventKind, Id, document};
use crate::body::identity::{AliasId, McpttId, PublicId};
use crate::body::location::{self, Cause, LocationInfo, Position, Reporting, Trigger};
use crate::body::{Field, McpttInfo, resource_lists};
use crate::sip::dialog::Addressing;
use crate::sip::{Body, Message, Method, Name};
use crate::support::Token;
use std::time::{Duration, Instant};

#[derive(Debug, Default)]
pub(super) struct Reporter {
    reporting: Reporting,
    /// For each trigger, outside an emergency and in one.
    trigger_ids: [[Option<String>; 2]; 3],
    /// Who has configured us, and takes the reports.
    recipient: Option<PublicId>,
    /// When the configuration came, and what we have reported since.
    configured: Option<Instant>,
    last: Option<(Instant, Position)>,
    /// Whether the user has raised an alert that has not been cancelled, and so is in an emergency.
    pub is_alerting: bool,
}

impl Client {
    /// Says where the device is now. That is sent with alerts, on request, and as the server has configured.
    pub fn set_position(&mut self, position: Position) {
        self.settings.position = Some(position);
        self.report_if_due();
    }

    /// Reports the position at once, whatever is configured.
    pub fn report_location(&mut self) -> Id {
        let id = self.next_id();
        self.send_report(Cause::Unasked, Some(id));
        id
    }

    /// Asks where users are. An [`EventKind::Location`] follows for each who can be found.
    /// With `refresh`, their clients are asked even if they have reported lately.
    pub fn request_locations(&mut self, users: &[McpttId], refresh: bool) -> Id {
        self.ask_about(users, location::request(&(self.last_id + 1).to_string(), refresh))
    }

    /// The same for those who have a functional alias active.
    pub fn request_alias_locations(&mut self, alias: &AliasId, refresh: bool) -> Id {
        let info = self.info().with(Field::LocationOfFunctionalAlias, alias);
        let request = location::request(&(self.last_id + 1).to_string(), refresh);
        self.request(Method::Message, &self.tagged().body(info.to_body()).body(request))
    }

    /// Changes when the clients of other users report, until they log off.
    pub fn configure_reporting(&mut self, users: &[McpttId], reporting: Reporting) -> Id {
        self.ask_about(users, reporting.to_body())
    }

    pub(super) fn on_location(&mut self, message: &Message, info: &McpttInfo) -> Option<EventKind> {
        let document = document(message, location::MEDIA_TYPE)?;
        let sender = || PublicId::of(&message.address(Name::PAssertedIdentity).ok()?.uri());
        match LocationInfo::read(&document).ok()? {
            LocationInfo::Report(report) => Some(EventKind::Location {
                user: McpttId::parse(report.user()?)?,
                position: report.position,
                emergency: report.is_emergency(),
            }),
            LocationInfo::Request { id, .. } => {
                self.reporter.recipient = sender();
                self.send_report(Cause::Request(&id), None);
                Some(EventKind::LocationRequested)
            }
            LocationInfo::Configuration(configuration) => {
                let reporter = &mut self.reporter;
                for (ids, trigger) in reporter.trigger_ids.iter_mut().zip(Trigger::ALL) {
                    for (id, emergency) in ids.iter_mut().zip([false, true]) {
                        let earlier = id.take().filter(|_| configuration.is_update());
                        *id = configuration.trigger_id(trigger, emergency).or(earlier);
                    }
                }
                let reporting = configuration.reporting(reporter.reporting);
                (reporter.reporting, reporter.recipient) = (reporting, sender());
                (reporter.configured, reporter.last) = (Some(self.sip.now()), None);
                self.report_if_due();
                Some(EventKind::Reporting { by: info.text(Field::CallingUserId).and_then(McpttId::parse), reporting })
            }
        }
    }

    /// A client that does not know where it is reports only on request.
    pub(super) fn next_report(&self) -> Option<(Instant, Trigger)> {
        let (position, Reporter { reporting, configured, last, .. }) = (self.settings.position?, &self.reporter);
        let emergency = self.reporter.is_alerting;
        let Some((then, there)) = *last else {
            return configured.filter(|_| reporting.is_wanted_in(emergency)).map(|since| (since, Trigger::Configured));
        };
        let (seconds, trigger) = match reporting.distance {
            Some(metres) if position.metres_from(there) >= metres.into() => {
                (reporting.min_interval_in(emergency), Trigger::Distance)
            }
            _ => (reporting.interval_in(emergency)?, Trigger::Interval),
        };
        Some((then + Duration::from_secs(seconds.into()), trigger))
    }

    pub(super) fn report_if_due(&mut self) {
        if let Some((_, trigger)) = self.next_report().filter(|(due, _)| *due <= self.sip.now()) {
            let [normal, urgent] = self.reporter.trigger_ids[trigger as usize].clone();
            let id = urgent.filter(|_| self.reporter.is_alerting).or(normal);
            self.send_report(id.as_deref().map_or(Cause::Unasked, Cause::Trigger), None);
        }
    }

    fn send_report(&mut self, cause: Cause<'_>, id: Option<Id>) {
        let report = location::report(self.settings.position, self.reporter.is_alerting, cause);
        let content = self.tagged().body(self.info().to_body()).body(report);
        let to = self.reporter.recipient.as_ref().unwrap_or(&self.settings.service).as_str();
        let addressing = Addressing { from: self.settings.identity.as_str(), to, route: &self.route };
        self.sip.send(Method::Message, addressing, &content, id.map(|id| Token(id.0)));
        self.reporter.last = self.settings.position.map(|position| (self.sip.now(), position));
    }

    fn ask_about(&mut self, users: &[McpttId], body: Body) -> Id {
        let list = resource_lists::write(users.iter().map(McpttId::as_str));
        self.request(Method::Message, &self.tagged().body(self.info().to_body()).body(list).body(body))
    }
}
