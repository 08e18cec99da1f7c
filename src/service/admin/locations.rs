//! The last positions of clients, and the record of who has read them.

use super::{Admin, Query};
use crate::body::identity::McpttId;
use crate::service::audit::{Moment, Subject};
use crate::service::base::ClientKey;
use crate::service::view::LocationView;
use crate::support::{Map, Page, Set};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// A console reads every few seconds, so a record stands for all readings of its users until its period ends.
const PERIOD: Duration = Duration::from_secs(300);

/// For each reader: when their period ends, and whom its records name so far.
#[derive(Debug, Default)]
pub(in crate::service) struct Readings(Map<String, (Instant, Set<McpttId>)>);

impl Admin<'_, '_> {
    /// It gives `None` if the query's `after` cannot be of this list.
    pub fn locations(&mut self, query: &Query, reader: &str) -> Option<Page<LocationView>> {
        let has_reported = |key| self.procedures.locations.last_report(key).is_some();
        let page = self.select_clients_if(query, has_reported, |key| self.describe_location(key))?;
        self.audit_reading(reader, &page.items);
        Some(page)
    }

    fn describe_location(&self, key: ClientKey) -> LocationView {
        let (client, moment) = (&self.cx.clients()[key], |at| Moment(self.cx.wall_time(at)));
        let last = self.procedures.locations.last_report(key).expect("only clients that have reported are chosen");
        LocationView {
            user: client.user.id.clone(),
            alias: client.user.display_name.clone(),
            organisation: client.user.organisation.clone(),
            client: client.binding.id.clone(),
            reported: moment(last.received),
            emergency: last.is_emergency,
            position: last.fix.map(|fix| fix.position),
            located: last.fix.map(|fix| moment(fix.received)),
            fix_time: last.fix.and_then(|fix| fix.taken).map(Moment),
        }
    }

    /// Each organisation gets a record of its own, which names none of another's users.
    fn audit_reading(&mut self, reader: &str, read: &[LocationView]) {
        let (now, Readings(readings)) = (self.cx.now(), &mut self.procedures.readings);
        readings.retain(|_, (until, _)| now < *until);
        let (until, recorded) = readings.entry(reader.into()).or_insert_with(|| (now + PERIOD, Set::default()));
        let mut unrecorded: BTreeMap<&Option<String>, Vec<McpttId>> = BTreeMap::new();
        for location in read {
            if recorded.insert(location.user.clone()) {
                unrecorded.entry(&location.organisation).or_default().push(location.user.clone());
            }
        }
        let until = Moment(self.cx.wall_time(*until));
        for (organisation, users) in unrecorded {
            let subject = Subject::LocationReading { by: reader.into(), users, until };
            self.cx.audit(organisation.iter().cloned().collect(), subject);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Config, Core, Output};
    use std::time::SystemTime;

    #[test]
    fn a_reader_is_recorded_again_once_the_period_is_over() {
        let start = Instant::now();
        let mut core = Core::new(Config::lab(), [0; 32], start, SystemTime::now());
        let read = [LocationView {
            user: "sip:bob@h".parse().unwrap(),
            alias: None,
            organisation: None,
            client: "1".parse().unwrap(),
            reported: Moment(SystemTime::now()),
            emergency: false,
            position: None,
            located: None,
            fix_time: None,
        }];
        let is_recorded = [(0, "one"), (1, "one"), (2, "other"), (299, "one"), (300, "one")].map(|(second, reader)| {
            core.administer(start + Duration::from_secs(second), |admin| admin.audit_reading(reader, &read));
            std::iter::from_fn(|| core.poll_output()).any(|output| matches!(output, Output::Audit(_)))
        });
        assert_eq!(is_recorded, [true, false, true, false, true]);
    }
}
