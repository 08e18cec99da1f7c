//! What a message means, in a few words of the service's own.

use super::content::{Content, Location, Status};
use super::text::line;
use crate::body::identity::{domain, short_name};
use crate::body::{Field, RegroupAction};
use crate::sip::{Message, Method, Name, siprec};

/// How many IDs of a list are named.
const MAX_NAMED: usize = 4;

const INDICATIONS: [(Field, &str); 3] =
    [(Field::Emergency, "emergency"), (Field::ImminentPeril, "imminent peril"), (Field::Alert, "alert")];

/// One line of text, with no token and no control character in it.
pub(crate) fn label(message: &Message) -> String {
    Content::of(message).label()
}

impl Content<'_> {
    pub fn label(&self) -> String {
        let start = self.message.start_line();
        let head = match self.message.method() {
            Some(_) => start.split(' ').next().unwrap_or_default(),
            None => start.split_once(' ').map_or("", |(_, status)| status),
        };
        line(self.meaning().map_or_else(|| head.to_owned(), |meaning| format!("{head}: {meaning}")))
    }

    pub fn meaning(&self) -> Option<String> {
        let Some(method) = self.message.method() else { return self.response() };
        let ends = self.message.header(Name::Expires) == Some("0");
        let has_token = self.info.text(Field::AccessToken).is_some();
        match (method, self.event()) {
            (Method::Invite, _) if self.message.lists(Name::Require, siprec::OPTION) => {
                Some("recording session".into())
            }
            (Method::Update, _) if self.message.lists(Name::ContentType, siprec::METADATA) => {
                Some("recording metadata".into())
            }
            (Method::Invite, _) if self.is_pre_establishing() => Some("pre-established session".into()),
            (Method::Refer, _) if self.left_call().is_some() => Some("leave the call".into()),
            (Method::Invite | Method::Update | Method::Refer, _) => self.call(),
            (Method::Message, _) => self
                .regroup()
                .or_else(|| Some(self.bearers.as_ref()?.meaning()))
                .or_else(|| self.forwarding())
                .or_else(|| self.migration())
                .or_else(|| self.steering())
                .or_else(|| self.binding())
                .or_else(|| self.relayed())
                .or_else(|| self.emergency())
                .or_else(|| self.location()),
            (Method::Info, _) => self
                .indications("no ")
                .or_else(|| self.name(Field::NonAcknowledgedUser).map(|user| format!("not acknowledged by {user}"))),
            (Method::Bye, _) => self.info.text(Field::ReleaseReason).map(String::from),
            (Method::Publish, Some("poc-settings")) if ends => Some("log off".into()),
            (Method::Publish, Some("poc-settings")) | (Method::Register, _) if has_token => Some("log on".into()),
            (Method::Register, _) if self.is_mcptt() => Some(if ends { "de-register" } else { "register" }.into()),
            (Method::Publish, Some(event)) => self.state("affiliate to", "activate").or(Some(event.into())),
            (Method::Notify, Some(event)) => self.state("affiliated to", "active as").or(Some(event.into())),
            (_, event) => event.map(String::from),
        }
    }

    /// Who forwards to whom and why, if this is the request to forward a call.
    pub fn forwarded(&self) -> Option<(&str, &str, String)> {
        let reason = self.info.text(Field::ForwardingReasonDetail).or(self.info.text(Field::ForwardingReason))?;
        let target = self.name(Field::ForwardingTargetId).or(self.name(Field::ForwardingTargetOriginalId))?;
        Some((self.name(Field::ForwardedBy)?, target, reason.replace('-', " ")))
    }

    /// The groups or users of a regroup. A partner's are told from ours by their domain.
    pub fn regroup_members(&self) -> Option<String> {
        let document = self.regroup.as_ref().filter(|document| document.action == RegroupAction::Create)?;
        let members = document.groups.as_deref().or(document.users.as_deref()).unwrap_or_default();
        let home = domain(&document.regroup);
        Some(names_by(members, " + ", |id| match domain(id) {
            other if other != home && !other.is_empty() => format!("{}@{other}", short_name(id)),
            _ => short_name(id).into(),
        }))
    }

    /// The body of a refusal tells the client which state holds (TS 24.379 §6.3.3.1.14).
    fn response(&self) -> Option<String> {
        let refused = self.message.code().is_some_and(|code| code >= 300);
        let redirected = self.name(Field::RequestUri).filter(|_| self.message.code() == Some(300));
        (self.warning().map(String::from))
            .or_else(|| redirected.map(|user| format!("the alias is held by {user}")))
            .or_else(|| self.indications("no ").filter(|_| refused))
    }

    fn call(&self) -> Option<String> {
        let in_dialog = || self.message.address(Name::To).is_ok_and(|to| to.tag().is_some());
        // A re-INVITE with an answer mode invites its recipient to a call on a pre-established session.
        let begins = self.message.method() == Some(Method::Refer) || self.message.header(Name::AnswerMode).is_some();
        if self.has_indication() && in_dialog() && !begins {
            return self.emergency();
        }
        let kind = self.info.text(Field::SessionType)?;
        let flags = [
            (Field::Emergency, "emergency "),
            (Field::ImminentPeril, "imminent peril "),
            (Field::Broadcast, "broadcast "),
            (Field::CallForwarding, "forwarded "),
            (Field::CallTransfer, "transferred "),
        ];
        let mut text: String =
            flags.iter().filter(|(field, _)| self.info.is_set(*field)).map(|(_, word)| *word).collect();
        if self.info.is_set(Field::RemotelyInitiated) {
            text += "remotely initiated ";
        }
        if let Some(listening) = self.info.text(Field::AmbientListeningType) {
            text.extend([listening, " "]);
        }
        text.extend([kind, " call"]);
        match (self.name(Field::CallingUserId), &self.listed) {
            (Some(caller), _) => {
                if let Some(group) = self.group() {
                    text.extend([" on ", short_name(group)]);
                }
                text.extend([" from ", caller]);
            }
            (None, Some(callees)) => text.extend([" to ", &names(callees)]),
            (None, None) => {
                if let Some(target) = self.name(Field::RequestUri) {
                    text.extend([" to ", target]);
                }
            }
        }
        if self.info.is_set(Field::Alert) {
            text += ", with alert";
        }
        Some(text)
    }

    /// A change of an emergency, of imminent peril or of an alert, or the receipt for one.
    fn emergency(&self) -> Option<String> {
        let mut text = self.indications("cancel ")?;
        if self.is_receipt() {
            return Some(format!("receipt for {text}"));
        }
        let group = self.group().map(short_name);
        for (word, name) in
            [(" of ", self.name(Field::OriginatedBy)), (" on ", group), (" from ", self.name(Field::CallingUserId))]
        {
            if let Some(name) = name {
                text.extend([word, name]);
            }
        }
        Some(text)
    }

    /// Beside an indication that is true, one that is false says only that it is not raised too.
    fn indications(&self, negation: &str) -> Option<String> {
        let with = |value: bool| {
            let present = INDICATIONS.iter().filter(|(field, _)| self.info.flag(*field) == Some(value));
            Some(present.map(|(_, word)| *word).collect::<Vec<_>>().join(" and ")).filter(|words| !words.is_empty())
        };
        with(true).or_else(|| Some(format!("{negation}{}", with(false)?)))
    }

    fn regroup(&self) -> Option<String> {
        let document = self.regroup.as_ref()?;
        let regroup = short_name(&document.regroup);
        let mut text = match self.regroup_members() {
            Some(members) => format!("regroup {regroup} = {members}"),
            None => format!("cancel regroup {regroup}"),
        };
        // Between servers it names the users to be told, and no recipient (TS 24.379 §16.2.3).
        if self.info.text(Field::RequestUri).is_none() {
            let told = document
                .users
                .as_ref()
                .filter(|_| document.groups.is_some() || document.action == RegroupAction::Remove);
            if let Some(users) = told {
                text.extend([", for ", &names(users)]);
            }
            if let Some(user) = self.name(Field::CallingUserId) {
                text.extend([", asked by ", user]);
            }
        }
        Some(text)
    }

    fn forwarding(&self) -> Option<String> {
        if let Some(outcome) = self.info.text(Field::ForwardingOutcome) {
            return Some(format!("forwarding outcome, {outcome}"));
        }
        self.forwarded().map(|(by, target, reason)| format!("{by} forwards to {target}, {reason}"))
    }

    fn migration(&self) -> Option<String> {
        let (user, partner_id) = (self.name(Field::PrimaryId)?, self.info.text(Field::PartnerId)?);
        let place = format!("{}@{}", short_name(partner_id), domain(partner_id));
        Some(match (self.info.flag(Field::MigrationResult)?, self.info.is_set(Field::MigrationCheck)) {
            (true, false) => format!("{user} migrates, as {place}"),
            (true, true) => format!("check that {user} is still {place}"),
            (false, _) => format!("{user} is no longer {place}"),
        })
    }

    /// A request that another's client make a call or select a group, on its way to the server or from it.
    fn steering(&self) -> Option<String> {
        for (field, what) in
            [(Field::RemoteCallOutcome, "remote call"), (Field::GroupSelectionOutcome, "group selection")]
        {
            if let Some(outcome) = self.info.text(field) {
                return Some(format!("{what} outcome, {outcome}"));
            }
        }
        let group = self.name(Field::CallingGroupId).or(self.name(Field::RequestUri));
        let (verb, object) = match self.info.text(Field::RequestType)? {
            "remotely-initiated-private-call-request" => ("call", self.name(Field::CalledPartyId).unwrap_or("back")),
            "remotely-initiated-group-call-request" => ("call", group?),
            "group-selection-change-request" => ("select", group?),
            _ => return None,
        };
        let asker = self.name(Field::CallingUserId).map_or("ask".into(), |user| format!("{user} asks"));
        let asked = self.listed.as_deref().map(names).or_else(|| self.name(Field::RequestUri).map(String::from))?;
        let silently = if self.info.flag(Field::NotifyRemoteUser) == Some(false) { ", silently" } else { "" };
        let affiliating = if self.info.is_set(Field::AffiliationRequired) { " and affiliate" } else { "" };
        Some(format!("{asker} {asked} to {verb} {object}{affiliating}{silently}"))
    }

    fn binding(&self) -> Option<String> {
        let groups = names(self.listed.as_deref()?);
        Some(match self.info.flag(Field::Binding)? {
            true => format!("bind {} to {groups}", self.name(Field::BindingAlias)?),
            false => format!("unbind {} from {groups}", self.name(Field::UnbindingAlias)?),
        })
    }

    /// Call-back, transfer, settings and whatever else names its own type.
    fn relayed(&self) -> Option<String> {
        let kind = self.info.text(Field::RequestType).or(self.info.text(Field::ResponseType))?;
        Some(self.info.text(Field::TransferOutcome).map_or_else(|| kind.into(), |outcome| format!("{kind}, {outcome}")))
    }

    fn location(&self) -> Option<String> {
        let alias = self.name(Field::LocationOfFunctionalAlias).map(String::from);
        let targets = self.listed.as_deref().map(names).or(alias).map(|targets| format!(" for {targets}"));
        let by = self.name(Field::CallingUserId).map(|user| format!(" from {user}"));
        Some(match self.location.as_ref()? {
            Location::Report { of, has_position } => format!(
                "location report{}{}",
                of.as_ref().map(|user| format!(" of {}", short_name(user))).unwrap_or_default(),
                if *has_position { "" } else { ", no position" }
            ),
            Location::Request => format!("location request{}", targets.unwrap_or_default()),
            Location::Configuration => format!("location configuration{}", targets.or(by).unwrap_or_default()),
        })
    }

    fn state(&self, of_groups: &str, of_aliases: &str) -> Option<String> {
        Some(match self.status.as_ref()? {
            Status::Affiliations { groups, .. } => format!("{of_groups} {}", names(groups)),
            Status::Aliases(aliases) => format!("{of_aliases} {}", names(aliases)),
            Status::Members { of, users } => format!("{} has {}", short_name(of), names(users)),
            Status::Roster { group, users } => format!("in the call on {}: {}", short_name(group), names(users)),
        })
    }

    fn name(&self, field: Field) -> Option<&str> {
        self.info.text(field).map(short_name)
    }
}

pub(super) fn names(ids: &[String]) -> String {
    names_by(ids, ", ", |id| short_name(id).into())
}

fn names_by(ids: &[String], separator: &str, name: impl Fn(&str) -> String) -> String {
    let named = ids.iter().take(MAX_NAMED).map(|id| name(id)).collect::<Vec<_>>().join(separator);
    match ids.len() {
        0 => "nothing".into(),
        1..=MAX_NAMED => named,
        count => format!("{named} and {} more", count - MAX_NAMED),
    }
}
