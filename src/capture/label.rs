//! What a message means, in a few words of the service's own.

use crate::body::presence::{self, Publication};
use crate::body::{Document, Field, McpttInfo, RegroupAction, RegroupDocument, XmlLimits, resource_lists};
use crate::identity::short_name;
use crate::sip::{BodyLimits, Message, Method, Name, Parts};

/// How many IDs of a list are named.
const MAX_NAMED: usize = 4;

/// One line of text, with no token and no control character in it.
pub(crate) fn label(message: &Message) -> String {
    let parts = Parts::of(message, BodyLimits { parts: 16, depth: 3 }).unwrap_or_default();
    let info = parts.get(McpttInfo::MEDIA_TYPE).and_then(|bytes| McpttInfo::parse(bytes).ok()).unwrap_or_default();
    let reading = Reading { message, parts, info };
    let (head, meaning) = match message.method() {
        Some(method) => (message.start_line().split(' ').next().unwrap_or_default(), reading.request(method)),
        None => (message.start_line().split_once(' ').map_or("", |(_, status)| status), reading.warning()),
    };
    let text = meaning.map_or_else(|| head.to_owned(), |meaning| format!("{head}: {meaning}"));
    text.chars().take(200).map(|c| if c.is_control() { ' ' } else { c }).collect()
}

struct Reading<'a> {
    message: &'a Message,
    parts: Parts<'a>,
    info: McpttInfo,
}

impl Reading<'_> {
    fn warning(&self) -> Option<String> {
        Some(self.message.header(Name::Warning)?.split('"').nth(1)?.into())
    }

    fn request(&self, method: Method) -> Option<String> {
        let event = self.message.value(Name::Event).ok().flatten().map(|event| event.word);
        match (method, event) {
            (Method::Invite, _) => self.call(),
            (Method::Message, _) => self
                .regroup()
                .or_else(|| self.forwarding())
                .or_else(|| self.info.text(Field::RequestType).map(String::from)),
            (Method::Publish, Some("poc-settings")) if self.message.header(Name::Expires) == Some("0") => {
                Some("log off".into())
            }
            (Method::Publish, Some("poc-settings")) if self.info.text(Field::AccessToken).is_some() => {
                Some("log on".into())
            }
            (Method::Publish, Some("presence")) => self.presence("affiliate to", "activate"),
            (Method::Notify, Some("presence")) => self.presence("affiliated to", "active as"),
            (_, event) => event.map(String::from),
        }
    }

    fn call(&self) -> Option<String> {
        let kind = self.info.text(Field::SessionType)?;
        let listed =
            self.document(resource_lists::MEDIA_TYPE).and_then(|document| resource_lists::read(&document).ok());
        let flags = [
            (Field::Emergency, "emergency "),
            (Field::ImminentPeril, "imminent peril "),
            (Field::Broadcast, "broadcast "),
            (Field::CallForwarding, "forwarded "),
        ];
        let mut text: String =
            flags.iter().filter(|(field, _)| self.info.is_set(*field)).map(|(_, word)| *word).collect();
        text += &format!("{kind} call");
        match (self.name(Field::CallingUserId), listed) {
            (Some(caller), _) => {
                text += &self
                    .name(Field::CallingGroupId)
                    .map_or(format!(" from {caller}"), |group| format!(" on {group} from {caller}"))
            }
            (None, Some(callees)) => text += &format!(" to {}", names(&callees, ", ")),
            (None, None) => text.extend(self.name(Field::RequestUri).map(|target| format!(" to {target}"))),
        }
        Some(text)
    }

    fn regroup(&self) -> Option<String> {
        let document = RegroupDocument::parse(self.parts.get(RegroupDocument::MEDIA_TYPE)?).ok()?;
        let regroup = short_name(&document.regroup);
        Some(match (document.action, document.groups.as_ref().or(document.users.as_ref())) {
            (RegroupAction::Create, members) => {
                format!("regroup {regroup} = {}", names(members.map_or(&[], Vec::as_slice), " + "))
            }
            (RegroupAction::Remove, _) => format!("cancel regroup {regroup}"),
        })
    }

    fn forwarding(&self) -> Option<String> {
        if let Some(outcome) = self.info.text(Field::ForwardingOutcome) {
            return Some(format!("forwarding outcome, {outcome}"));
        }
        let reason = self
            .info
            .text(Field::ForwardingReasonDetail)
            .or(self.info.text(Field::ForwardingReason))?
            .replace('-', " ");
        let target = self.name(Field::ForwardingTargetId).or(self.name(Field::ForwardingTargetOriginalId))?;
        Some(format!("{} forwards to {target}, {reason}", self.name(Field::ForwardedBy)?))
    }

    fn presence(&self, of_groups: &str, of_aliases: &str) -> Option<String> {
        let publication = Publication::read(&self.document(presence::MEDIA_TYPE)?).ok()?;
        Some(format!(
            "{} {}",
            if publication.about_aliases { of_aliases } else { of_groups },
            names(&publication.wanted, ", ")
        ))
    }

    fn name(&self, field: Field) -> Option<&str> {
        self.info.text(field).map(short_name)
    }

    fn document(&self, media_type: &str) -> Option<Document<'_>> {
        Document::parse(self.parts.get(media_type)?, XmlLimits::default()).ok()
    }
}

fn names(ids: &[String], separator: &str) -> String {
    let named = ids.iter().take(MAX_NAMED).map(|id| short_name(id)).collect::<Vec<_>>().join(separator);
    match ids.len() {
        0 => "nothing".into(),
        1..=MAX_NAMED => named,
        count => format!("{named} and {} more", count - MAX_NAMED),
    }
}
