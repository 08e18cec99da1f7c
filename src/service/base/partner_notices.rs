//! Urgent notices to partners. Behind one may be a whole crew, so each is stored, and repeated until it is
//! answered. They go one at a time, lest an alert overtake its cancellation.
//!
//! News that a call is about to carry is held in reserve, and goes as a notice only if the call fails to.

use super::{Context, Kind, Member, Notice, Retry, Saved};
use crate::body::identity::{GroupId, McpttId, domain};
use crate::body::{McpttInfo, location};
use crate::service::record::RestoreError;
use crate::sip::dialog::Outcome;
use crate::sip::{Body, Content};
use crate::support::{Alarm, Map, Timers, Token};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// For each recipient. Beyond it, the oldest that is not under way is dropped.
const MAX_WAITING: usize = 1024;
/// For all the recipients of one partner, which may invent them. Beyond it, new notices for that partner are dropped.
const MAX_PER_PARTNER: usize = 50_000;
/// With a partner that is silent, this is about twenty minutes.
const MAX_FAILURES: u32 = 20;
/// Longer than an INVITE is repeated.
const RESERVE_TIME: Duration = Duration::from_secs(35);

#[derive(Debug, Default)]
pub(crate) struct PartnerNotices {
    queues: BTreeMap<Member, Queue>,
    under_way: Map<Token, Member>,
    timers: Timers<Member>,
    last_serial: u64,
    /// By domain. Each notice that waits holds a clone, and so is counted.
    shares: Map<String, Arc<()>>,
}

#[derive(Debug, Default)]
struct Queue {
    /// Never empty. The first is under way, waits for its next attempt, or is in reserve.
    waiting: VecDeque<Record>,
    /// The group whose call is to carry the one notice that waits.
    reserved_for: Option<GroupId>,
    retry: Retry,
    alarm: Alarm,
}

#[derive(Debug, Serialize, Deserialize)]
struct Record {
    serial: u64,
    to: Recipient,
    info: String,
    location: Option<String>,
    #[serde(skip)]
    _share: Arc<()>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Recipient {
    User(McpttId),
    Constituent(GroupId),
}

impl PartnerNotices {
    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }
}

impl Context<'_> {
    pub(super) fn send_reliably(&mut self, to: Member, notice: &Notice) {
        self.add_delivery(to, notice, None);
    }

    /// For a member whom the call on `group` is about to tell. Behind earlier notices it is sent all the same, for
    /// those could undo what the call says.
    pub fn hold_in_reserve(&mut self, to: Member, group: &GroupId, notice: &Notice) {
        self.add_delivery(to, notice, Some(group));
    }

    /// The call on `group` has told the member.
    pub fn release_reserve(&mut self, to: &Member, group: &GroupId) {
        if self.shared.partner_notices.queues.get(to).is_some_and(|queue| queue.reserved_for.as_ref() == Some(group)) {
            self.drop_deliveries(to);
        }
    }

    pub fn on_delivery(&mut self, label: Token, outcome: &Outcome) {
        let (now, partner_notices) = (self.now(), &mut self.shared.partner_notices);
        let Some(to) = partner_notices.under_way.remove(&label) else { return };
        let Some(queue) = partner_notices.queues.get_mut(&to) else { return };
        if !Retry::is_called_for(outcome.code()) {
            queue.retry = Retry::default();
            if let Some(delivered) = queue.waiting.pop_front() {
                self.shared.journal.delete(Kind::PartnerNotice, delivered.key());
            }
            self.attempt_delivery(to);
        } else if queue.retry.failures() < MAX_FAILURES {
            partner_notices.timers.set(to, &mut queue.alarm, Some(now + queue.retry.next_wait()));
        } else {
            tracing::error!(count = queue.waiting.len(), "gave up telling a partner of emergencies or alerts");
            self.drop_deliveries(&to);
        }
    }

    pub fn repeat_deliveries(&mut self) {
        while let Some(to) = self.shared.partner_notices.timers.pop_due(self.now()) {
            self.attempt_delivery(to);
        }
    }

    /// Those that were in reserve are sent too, for their calls are lost.
    pub fn restore_deliveries(&mut self, saved: &mut Saved) -> Result<(), RestoreError> {
        let (now, notices) = (self.now(), &mut self.shared.partner_notices);
        for (_, mut record) in saved.take::<Record>(Kind::PartnerNotice)? {
            let (id, to) = match &record.to {
                Recipient::User(user) => (user.as_str(), Member::RemoteUser(user.clone())),
                Recipient::Constituent(group) => (group.as_str(), Member::Constituent(group.clone())),
            };
            record._share = notices.shares.entry(domain(id).into()).or_default().clone();
            notices.last_serial = notices.last_serial.max(record.serial);
            let queue = notices.queues.entry(to.clone()).or_default();
            queue.waiting.push_back(record);
            notices.timers.set(to, &mut queue.alarm, Some(now));
        }
        Ok(())
    }

    fn add_delivery(&mut self, to: Member, notice: &Notice, carrier: Option<&GroupId>) {
        let (id, recipient) = match &to {
            Member::Client(_) => return,
            Member::RemoteUser(user) => (user.as_str(), Recipient::User(user.clone())),
            Member::Constituent(group) => (group.as_str(), Recipient::Constituent(group.clone())),
        };
        let (now, notices) = (self.now(), &mut self.shared.partner_notices);
        let share = notices.shares.entry(domain(id).into()).or_default().clone();
        if Arc::strong_count(&share) > MAX_PER_PARTNER {
            return tracing::error!(partner = domain(id), "dropped an urgent notice, for too many are unanswered");
        }
        notices.last_serial = notices.last_serial.wrapping_add(1);
        let record = Record {
            serial: notices.last_serial,
            to: recipient,
            info: notice.info_for(id).to_xml(),
            location: notice.content.bodies.first().map(|report| String::from_utf8_lossy(&report.bytes).into()),
            _share: share,
        };
        let queue = notices.queues.entry(to.clone()).or_default();
        if queue.reserved_for.is_some() && queue.waiting.iter().any(|held| held.info == record.info) {
            return self.attempt_delivery(to);
        }
        self.shared.journal.put(Kind::PartnerNotice, record.key(), &record);
        queue.waiting.push_back(record);
        if queue.waiting.len() == 1 && carrier.is_some() {
            queue.reserved_for = carrier.cloned();
            notices.timers.set(to, &mut queue.alarm, Some(now + RESERVE_TIME));
        } else if queue.waiting.len() == 1 || queue.reserved_for.is_some() {
            self.attempt_delivery(to);
        } else if queue.waiting.len() > MAX_WAITING
            && let Some(oldest) = queue.waiting.remove(1)
        {
            self.shared.journal.delete(Kind::PartnerNotice, oldest.key());
        }
    }

    fn attempt_delivery(&mut self, to: Member) {
        let (reach, notices) = (self.reach_member(&to), &mut self.shared.partner_notices);
        let Some(queue) = notices.queues.get_mut(&to) else { return };
        let Some((content, reach)) = queue.waiting.front().map(Record::to_content).zip(reach) else {
            return self.drop_deliveries(&to);
        };
        queue.reserved_for = None;
        notices.timers.set(to.clone(), &mut queue.alarm, None);
        let label = self.token();
        self.message(&reach, content, Some(label));
        self.shared.partner_notices.under_way.insert(label, to);
    }

    fn drop_deliveries(&mut self, to: &Member) {
        let Some(mut queue) = self.shared.partner_notices.queues.remove(to) else { return };
        self.shared.partner_notices.timers.set(to.clone(), &mut queue.alarm, None);
        for record in queue.waiting {
            self.shared.journal.delete(Kind::PartnerNotice, record.key());
        }
    }
}

impl Record {
    /// Keys sort as the serial numbers do.
    fn key(&self) -> String {
        format!("{:020}", self.serial)
    }

    fn to_content(&self) -> Content {
        let mut content = Content::default().body(Body::new(McpttInfo::MEDIA_TYPE, self.info.clone()));
        content.bodies.extend(self.location.clone().map(|report| Body::new(location::MEDIA_TYPE, report)));
        content
    }
}
