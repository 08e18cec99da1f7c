//! Our subscriptions to changes in the documents that we have copies of (RFC 5875).

use super::{FetchOutcome, Fetching, Sources};
use crate::body::resource_lists;
use crate::body::xcap::diff;
use crate::directory::{Subject, bare_tag};
use crate::service::base::{Bodies, Context, Rejection};
use crate::sip::dialog::{Addressing, Outcome, WatchEvent, WatchKey};
use crate::sip::{Checked, Content, Name};
use crate::support::{Set, Token};
use std::collections::BTreeSet;

/// There may be a hundred thousand to renew, with a server that is away.
const MAX_UNCONFIRMED: usize = 64;
/// Of one user (TS 24.484 §8.3).
const MAX_DOCUMENTS: usize = 256;
const MAX_NAME_BYTES: usize = 512;

/// The subscriptions to one source that are not yet in force.
#[derive(Debug, Default)]
pub(super) struct Lane {
    pub queued: BTreeSet<Subject>,
    /// The last to leave the queue, so that each has its turn.
    last: Option<Subject>,
    unconfirmed: Set<WatchKey>,
}

impl Sources {
    pub fn on_watch(&mut self, cx: &mut Context<'_>, key: WatchKey, event: &WatchEvent) {
        let Some(subject) = self.by_watch.get(&key).cloned() else { return };
        let lane = self.followed[&subject].lane;
        match event {
            WatchEvent::Notified(notify) => match read(cx, notify) {
                Ok(Some(entries)) => self.on_listed(cx, &subject, entries),
                // It is pending, or about to end.
                Ok(None) => {}
                Err(why) => warn(cx, &subject, &format!("a NOTIFY cannot be read: {}", why.reason())),
            },
            WatchEvent::Ended if self.sought.contains(&subject) => self.give_up(cx, &subject, FetchOutcome::Failed),
            WatchEvent::Ended => {
                self.detach(&subject);
                self.try_later(cx, &subject);
            }
        }
        self.lanes[lane].unconfirmed.remove(&key);
        self.admit_queued(cx, lane);
    }

    /// The refusal of a SUBSCRIBE. The end of its subscription follows.
    pub fn on_outcome(&mut self, cx: &mut Context<'_>, label: Token, outcome: &Outcome) {
        let Some(subject) = self.by_label.get(&label).cloned() else { return };
        warn(cx, &subject, &format!("the SUBSCRIBE failed with {}", outcome.code()));
        match outcome.code() {
            404 if self.sought.contains(&subject) => self.give_up(cx, &subject, FetchOutcome::Done),
            // Whether the documents are gone is for HTTP to say.
            404 if self.followed[&subject].fetching == Fetching::No => self.fetch(cx, &subject),
            _ => {}
        }
    }

    /// Subscribes when its turn comes, unless there is a subscription.
    pub(super) fn enqueue(&mut self, cx: &mut Context<'_>, subject: &Subject) {
        if let Some(lane) = self.followed.get(subject).filter(|it| it.watch.is_none()).map(|followed| followed.lane) {
            self.lanes[lane].queued.insert(subject.clone());
            self.admit_queued(cx, lane);
        }
    }

    pub(super) fn admit_queued(&mut self, cx: &mut Context<'_>, lane: usize) {
        while self.lanes[lane].unconfirmed.len() < MAX_UNCONFIRMED {
            let Lane { queued, last, .. } = &mut self.lanes[lane];
            let next = last.as_ref().and_then(|last| queued.range(last..).next()).or(queued.first());
            let Some(subject) = next.cloned() else { return };
            queued.remove(&subject);
            *last = Some(subject.clone());
            self.subscribe(cx, &subject);
        }
    }

    pub(super) fn subscribe(&mut self, cx: &mut Context<'_>, subject: &Subject) {
        let Some(followed) = self.followed.get_mut(subject) else { return };
        let (source, settings, label) = (&self.configured[followed.lane], cx.settings(), cx.token());
        let Some(route) = cx.route_to_server(source.address) else { return };
        // With no core between us, it may be unable to resolve our usual Contact.
        let contact = source.address.and_then(|address| cx.sip_mut().transactions().uri_towards(address));
        let content = Content::default()
            .header(Name::Contact, format_args!("<{}>", contact.as_ref().unwrap_or(&settings.contact)))
            .header(Name::Accept, diff::MEDIA_TYPE)
            .header(Name::PAssertedIdentity, format_args!("<{}>", settings.psi[0]))
            .header(Name::PChargingVector, format_args!("icid-value={label};orig-ioi={}", settings.host))
            .body(resource_lists::write([subject.path().as_str()]));
        let addressing = Addressing { from: settings.psi[0].as_str(), to: source.psi.as_str(), route: &route };
        let key = cx.watches().start(addressing, "xcap-diff", source.expires, content);
        cx.watches().report_refusal(key, label);
        followed.watch = Some((key, label));
        self.lanes[followed.lane].unconfirmed.insert(key);
        self.by_watch.insert(key, subject.clone());
        self.by_label.insert(label, subject.clone());
    }

    /// Forgets a subject's subscription, and gives it.
    pub(super) fn detach(&mut self, subject: &Subject) -> Option<WatchKey> {
        let followed = self.followed.get_mut(subject)?;
        let (key, label) = followed.watch.take()?;
        followed.listed = None;
        self.lanes[followed.lane].unconfirmed.remove(&key);
        self.by_watch.remove(&key);
        self.by_label.remove(&label);
        Some(key)
    }

    /// The first NOTIFY lists every document, and a later one at least those that have changed.
    fn on_listed(&mut self, cx: &mut Context<'_>, subject: &Subject, entries: Vec<diff::Entry>) {
        let Some(followed) = self.followed.get_mut(subject) else { return };
        let listed = followed.listed.get_or_insert_default();
        for entry in entries {
            let Some(name) = subject.document_at(&entry.path).filter(|name| name.len() <= MAX_NAME_BYTES) else {
                continue;
            };
            listed.remove(&name);
            if let Some(tag) = entry.new.filter(|_| listed.len() < MAX_DOCUMENTS) {
                listed.insert(name, bare_tag(&tag));
            }
        }
        self.compare(cx, subject);
    }
}

fn read(cx: &Context<'_>, notify: &Checked) -> Result<Option<Vec<diff::Entry>>, Rejection> {
    let document = Bodies::read(cx, notify)?.document(diff::MEDIA_TYPE)?;
    Ok(document.map(|document| diff::read(&document)).transpose()?.map(|(_, entries)| entries))
}

fn warn(cx: &mut Context<'_>, subject: &Subject, cause: &str) {
    if cx.sip_mut().transactions().may_log() {
        tracing::warn!(cause, "cannot follow the documents of the {subject}");
    }
}
