//! Where clients are (TS 24.379 §13): their reports, and what profiles and dispatchers ask them to report.
//!
//! Reports come by the thousand each second, so one is neither stored nor audited. Whoever reads one is.

use super::actor::Actor;
use super::aliases::Aliases;
use super::audit::Subject;
use super::base::{ClientKey, Context, Expiring, Member, Notice, Rejection, Request, Sender, Warning, require};
use crate::body::identity::{AliasId, McpttId};
use crate::body::location::{self, Configuration, LocationInfo, Position, Report, Reporting};
use crate::body::{Document, Field, McpttInfo, XmlLimits};
use crate::directory::{PartnerService, Right, User};
use crate::sip::{Body, Content, Reply};
use siphasher::sip::SipHasher13;
use slotmap::SecondaryMap;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

/// An older report does not answer a request.
const MAX_AGE: Duration = Duration::from_secs(30);
/// How long a client has to answer one.
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_TARGETS: usize = 1000;
/// Of dispatchers' updates to one client's configuration, the latest are kept.
const MAX_UPDATES: usize = 8;
/// The time of a fix that is further ahead than this is not believed.
const MAX_CLOCK_ERROR: Duration = Duration::from_secs(86_400);

#[derive(Debug, Default)]
pub(super) struct Locations {
    reports: SecondaryMap<ClientKey, LastReport>,
    configured: SecondaryMap<ClientKey, Configured>,
    /// For each user, who waits for their report.
    inquiries: Expiring<Arc<Inquiry>>,
}

#[derive(Debug)]
pub(super) struct LastReport {
    /// As it came. The next one takes its room.
    document: Vec<u8>,
    pub received: Instant,
    pub is_emergency: bool,
    /// It outlasts reports that have none: where a radio lost the sky is where to look for it.
    pub fix: Option<Fix>,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Fix {
    pub position: Position,
    pub received: Instant,
    /// By the client's clock.
    pub taken: Option<SystemTime>,
}

/// What a client has been told to report.
#[derive(Debug, Default)]
struct Configured {
    by_profile: Reporting,
    /// A dispatcher's, which replaces that.
    full: Option<Arc<Notice>>,
    updates: Vec<Arc<Notice>>,
}

#[derive(Debug)]
struct Inquiry {
    requester: Member,
    /// The ID of their request, and that of ours to the targets.
    their_id: String,
    our_id: String,
}

impl Locations {
    pub fn last_report(&self, client: ClientKey) -> Option<&LastReport> {
        self.reports.get(client)
    }

    /// A MESSAGE that is about location and nothing else.
    pub fn message(
        &mut self,
        cx: &mut Context<'_>,
        aliases: &Aliases,
        request: &Request<'_>,
        sender: &Sender,
    ) -> Result<(), Rejection> {
        let (document, bytes) = read(request)?;
        match LocationInfo::read(&document)? {
            // It needs no feature tag, for real clients send none.
            LocationInfo::Report(report) => {
                cx.reply(request.incoming.key, &Reply::ok());
                self.keep(cx, sender, report, bytes);
                Ok(())
            }
            LocationInfo::Request { id, refresh } => self.request(cx, aliases, request, sender, id, refresh),
            LocationInfo::Configuration(configuration) => self.configure(cx, request, sender, configuration),
        }
    }

    /// A partner's request to locate one of our users, or its answer to such a request of ours.
    pub fn of_partner(&mut self, cx: &mut Context<'_>, request: &Request<'_>, sender: &Actor) -> Result<(), Rejection> {
        cx.require_service([sender.id().as_str()], PartnerService::Location)?;
        match LocationInfo::read(&read(request)?.0)? {
            LocationInfo::Request { id, refresh } => {
                let targets = Vec::from_iter(cx.user(&sender.recipient(request)?).map(|user| user.id.clone()));
                audit_request(cx, sender.id(), targets.clone(), Vec::new());
                self.inquire(cx, request, sender, targets, id, refresh);
            }
            LocationInfo::Report(report) => {
                cx.reply(request.incoming.key, &Reply::ok());
                self.answer_inquiries(cx, sender.id(), report);
            }
            LocationInfo::Configuration(_) => {
                let reason = "a partner does not configure our clients";
                return Err(Rejection::forbidden(Warning::LocationConfigurationNotAuthorised, reason));
            }
        }
        Ok(())
    }

    /// Keeps the report that has come with a call or an alert, if one has and it can be read.
    pub fn note(&mut self, cx: &mut Context<'_>, request: &Request<'_>, sender: &Sender) {
        if request.bodies.has_location()
            && let Ok((document, bytes)) = read(request)
            && let Ok(LocationInfo::Report(report)) = LocationInfo::read(&document)
        {
            self.keep(cx, sender, report, bytes);
        }
    }

    /// §13.2.2. A client that is authorised again may have restarted, so it is told all that holds for it.
    pub fn on_authorised(&mut self, cx: &mut Context<'_>, client: ClientKey) {
        let is_current = !self.follow_profile(cx, client);
        if let Some(configured) = self.configured.get(client).filter(|_| is_current) {
            configured.tell(cx, client, configured.by_profile != Reporting::default());
        }
    }

    /// Tells a client if its profile now asks for something else, and gives whether it did.
    pub fn follow_profile(&mut self, cx: &mut Context<'_>, client: ClientKey) -> bool {
        let wanted = cx.clients()[client].profile.location;
        if self.configured.get(client).map(|it| it.by_profile).unwrap_or_default() == wanted {
            return false;
        }
        let configured = self.configured_mut(client);
        configured.by_profile = wanted;
        configured.tell(cx, client, true);
        true
    }

    pub fn on_logged_off(&mut self, client: ClientKey) {
        self.reports.remove(client);
        self.configured.remove(client);
    }

    /// Clients go on reporting as they were told before a restart.
    pub fn restore(&mut self, cx: &Context<'_>) {
        for client in cx.clients().keys().filter(|key| cx.clients()[*key].profile.location != Reporting::default()) {
            self.configured_mut(client).by_profile = cx.clients()[client].profile.location;
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.inquiries.handle_timeout(now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.inquiries.deadline()
    }

    fn keep(&mut self, cx: &mut Context<'_>, sender: &Sender, report: Report<'_>, bytes: &[u8]) {
        let received = cx.now();
        let (mut document, earlier) =
            self.reports.remove(sender.client).map_or((Vec::new(), None), |last| (last.document, last.fix));
        bytes.clone_into(&mut document);
        let taken = report.fix_time().filter(|time| *time < cx.wall_time(received) + MAX_CLOCK_ERROR);
        let fix = report.position.map(|position| Fix { position, received, taken }).or(earlier);
        self.reports.insert(sender.client, LastReport { document, received, is_emergency: report.is_emergency(), fix });
        self.answer_inquiries(cx, &sender.user.id, report);
    }

    fn answer_inquiries(&mut self, cx: &mut Context<'_>, target: &McpttId, report: Report<'_>) {
        if let Some(id) = report.id() {
            for inquiry in self.inquiries.take(target, |inquiry| inquiry.our_id == id) {
                inquiry.answer(cx, target, report);
            }
        }
    }

    /// The answer is the same whoever the targets are, and wherever.
    fn request(
        &mut self,
        cx: &mut Context<'_>,
        aliases: &Aliases,
        request: &Request<'_>,
        sender: &Sender,
        their_id: String,
        refresh: bool,
    ) -> Result<(), Rejection> {
        let alias = request.info().text(Field::LocationOfFunctionalAlias).and_then(AliasId::parse);
        let mut named = listed(request, alias.is_some())?;
        let allowed = require(sender, Right::LocationRequest, Warning::LocationRequestNotAuthorised)
            .and_then(|()| cx.require_service(named.iter().map(McpttId::as_str), PartnerService::Location));
        if let Err(rejection) = allowed {
            audit_request(cx, &sender.user.id, Vec::new(), named.into_iter().collect());
            return Err(rejection);
        }
        named.extend(alias.iter().flat_map(|alias| aliases.holders(alias)).take(MAX_TARGETS).cloned());
        let (targets, beyond): (Vec<_>, _) = named.into_iter().partition(|target| reaches(cx, &sender.user, target));
        audit_request(cx, &sender.user.id, targets.clone(), beyond);
        self.inquire(cx, request, &Actor::of_sender(sender.clone(), None), targets, their_id, refresh);
        Ok(())
    }

    fn inquire(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request<'_>,
        requester: &Actor,
        targets: Vec<McpttId>,
        their_id: String,
        refresh: bool,
    ) {
        cx.reply(request.incoming.key, &Reply::ok());
        // It follows from the request, so that a replay arrives at the same.
        let our_id = format!("{:016x}", SipHasher13::new().hash(request.message.call_id().as_bytes()));
        let (inquiry, mut asked) = (Arc::new(Inquiry { requester: requester.member(), their_id, our_id }), Vec::new());
        for target in &targets {
            if cx.directory().home_of(target.as_str()).is_some() {
                self.inquiries.insert(target, inquiry.clone(), cx.now() + PATIENCE);
                send_to_partner(cx, requester.id(), target, location::request(&inquiry.our_id, refresh));
            }
            let clients = cx.clients().of_user(target);
            let latest = clients.iter().filter_map(|key| self.reports.get(*key)).max_by_key(|last| last.received);
            match latest.filter(|last| !refresh && cx.now() - last.received <= MAX_AGE) {
                Some(last) => inquiry.answer_from(cx, target, last),
                None if clients.is_empty() => {}
                None => {
                    asked.extend_from_slice(clients);
                    self.inquiries.insert(target, inquiry.clone(), cx.now() + PATIENCE);
                }
            }
        }
        cx.announce(Member::clients(asked), notice(McpttInfo::new(), location::request(&inquiry.our_id, false)));
    }

    fn configure(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request<'_>,
        sender: &Sender,
        configuration: Configuration<'_>,
    ) -> Result<(), Rejection> {
        let named = listed(request, false)?;
        require(sender, Right::LocationConfigure, Warning::LocationConfigurationNotAuthorised)?;
        cx.reply(request.incoming.key, &Reply::ok());
        let (by, body) = (sender.user.id.clone(), configuration.to_body());
        let users =
            Vec::from_iter(named.into_iter().filter(|user| cx.user(user).is_some() && reaches(cx, &sender.user, user)));
        let clients = Vec::from_iter(users.iter().flat_map(|user| cx.clients().of_user(user)).copied());
        let text = String::from_utf8_lossy(&body.bytes).into();
        let order = Arc::new(notice(McpttInfo::new().with(Field::CallingUserId, &by), body));
        for client in &clients {
            self.configured_mut(*client).add(order.clone(), configuration.is_update());
        }
        cx.announce(Member::clients(clients), Notice::clone(&order));
        cx.audit_for([sender.user.id.as_str()], Subject::LocationConfiguration { by, users, configuration: text });
        Ok(())
    }

    fn configured_mut(&mut self, client: ClientKey) -> &mut Configured {
        self.configured.entry(client).expect("the client is logged on").or_default()
    }
}

impl Configured {
    fn add(&mut self, order: Arc<Notice>, is_update: bool) {
        if !is_update {
            (self.full, self.updates) = (Some(order), Vec::new());
            return;
        }
        if self.updates.len() == MAX_UPDATES {
            self.updates.remove(0);
        }
        self.updates.push(order);
    }

    fn tell(&self, cx: &mut Context<'_>, client: ClientKey, with_profile: bool) {
        if with_profile && self.full.is_none() {
            cx.announce(Member::clients([client]), notice(McpttInfo::new(), self.by_profile.to_body()));
        }
        for order in self.full.iter().chain(&self.updates) {
            cx.announce(Member::clients([client]), Notice::clone(order));
        }
    }
}

impl Inquiry {
    /// The requester may have lost the right while they waited.
    fn answer(&self, cx: &mut Context<'_>, target: &McpttId, report: Report<'_>) {
        let report = report.passed_on(&self.their_id, target);
        let client = self.requester.client().and_then(|key| cx.clients().get(key));
        if let Member::RemoteUser(requester) = &self.requester {
            send_to_partner(cx, target, requester, report);
        } else if client.is_some_and(|it| it.profile.allows(Right::LocationRequest) && reaches(cx, &it.user, target)) {
            cx.announce(vec![self.requester.clone()], notice(McpttInfo::new(), report));
        }
    }

    fn answer_from(&self, cx: &mut Context<'_>, target: &McpttId, last: &LastReport) {
        if let Ok(document) = Document::parse(&last.document, XmlLimits { depth: cx.settings().limits.xml_depth })
            && let Ok(LocationInfo::Report(report)) = LocationInfo::read(&document)
        {
            self.answer(cx, target, report);
        }
    }
}

fn read<'a>(request: &Request<'a>) -> Result<(Document<'a>, &'a [u8]), Rejection> {
    let bytes = request.bodies.parts.get(location::MEDIA_TYPE).filter(|bytes| bytes.len() <= location::MAX_BYTES);
    let document = bytes.map(|_| request.bodies.document(location::MEDIA_TYPE)).transpose()?.flatten();
    let too_long = || Rejection::malformed(format_args!("the location body is over {} bytes", location::MAX_BYTES));
    document.zip(bytes).ok_or_else(too_long)
}

/// The users that a dispatcher's MESSAGE lists.
fn listed(request: &Request<'_>, may_be_empty: bool) -> Result<BTreeSet<McpttId>, Rejection> {
    request.require_feature_tags()?;
    let entries = request.bodies.recipients()?.unwrap_or_default();
    if entries.len() > MAX_TARGETS || (entries.is_empty() && !may_be_empty) {
        let reason = format!("the request must list 1 to {MAX_TARGETS} users");
        return Err(Rejection::forbidden(Warning::InvalidLocationTargets, reason));
    }
    Ok(entries.iter().filter_map(|entry| McpttId::parse(entry)).collect())
}

/// Those who have no organisation count as one. Of a partner's user, the partner is the judge.
fn reaches(cx: &Context<'_>, requester: &User, target: &McpttId) -> bool {
    cx.user(target).is_some_and(|target| requester.organisation == target.organisation)
        || cx.directory().home_for(target.as_str(), PartnerService::Location).is_some()
}

fn audit_request(cx: &mut Context<'_>, by: &McpttId, users: Vec<McpttId>, beyond: Vec<McpttId>) {
    let organisations = cx.organisations(users.iter().chain([by]).map(McpttId::as_str));
    cx.audit(organisations, Subject::LocationRequest { by: by.clone(), users, beyond });
}

fn send_to_partner(cx: &mut Context<'_>, from: &McpttId, to: &McpttId, body: Body) {
    if let Some(reach) =
        cx.reach_remote(to).filter(|_| cx.require_service([to.as_str()], PartnerService::Location).is_ok())
    {
        let info = McpttInfo::new().with(Field::RequestUri, to).with(Field::CallingUserId, from);
        cx.message(&reach, Content::default().body(info.to_body()).body(body), None);
    }
}

fn notice(info: McpttInfo, body: Body) -> Notice {
    Notice::new(info, Content::default().body(body))
}
