//! One MESSAGE to many. They are sent in slices, so that a large fan-out delays nothing else.

use super::{Context, Member};
use crate::body::identity::{McpttId, PublicId};
use crate::body::{Field, McpttInfo, RegroupDocument};
use crate::sip::Content;
use crate::sip::dialog::Route;
use crate::support::Set;
use std::collections::VecDeque;

/// What each recipient is told. A client's answer is not awaited.
#[derive(Debug, Clone)]
pub(crate) struct Notice {
    /// `mcptt-request-uri` is set to each recipient in turn.
    pub info: McpttInfo,
    /// Further header fields and bodies.
    pub content: Content,
    /// A regroup document to add, with each recipient as its list of users.
    pub personal: Option<Box<RegroupDocument>>,
    /// Whether it goes ahead of all that are not.
    pub urgent: bool,
}

impl Notice {
    pub fn new(info: McpttInfo, content: Content) -> Self {
        Self { info, content, personal: None, urgent: false }
    }

    pub(super) fn info_for(&self, recipient: &str) -> McpttInfo {
        self.info.clone().with(Field::RequestUri, recipient)
    }
}

#[derive(Debug)]
struct FanOut {
    notice: Notice,
    recipients: std::vec::IntoIter<Member>,
    /// The core forks to the clients that share an identity, so those get one request between them.
    told: Set<(McpttId, PublicId, Route)>,
}

#[derive(Debug, Default)]
pub(crate) struct Notices {
    urgent: VecDeque<FanOut>,
    ordinary: VecDeque<FanOut>,
    backlog: usize,
}

impl Notices {
    pub fn push(&mut self, recipients: Vec<Member>, notice: Notice) {
        if !recipients.is_empty() {
            self.backlog += recipients.len();
            let queue = if notice.urgent { &mut self.urgent } else { &mut self.ordinary };
            queue.push_back(FanOut { notice, recipients: recipients.into_iter(), told: Set::default() });
        }
    }

    /// How many MESSAGEs are still to be sent.
    pub fn backlog(&self) -> usize {
        self.backlog
    }

    /// Ordinary notices wait while the transaction layer is full; they are never dropped.
    pub fn is_ready(&self, overloaded: bool) -> bool {
        !self.urgent.is_empty() || (!overloaded && !self.ordinary.is_empty())
    }

    /// Sends up to `count` MESSAGEs.
    pub(super) fn send(&mut self, cx: &mut Context<'_>, count: usize) {
        for _ in 0..count {
            if !self.is_ready(cx.sip().is_overloaded()) {
                return;
            }
            let queue = if self.urgent.is_empty() { &mut self.ordinary } else { &mut self.urgent };
            self.backlog -= 1;
            if queue.front_mut().is_some_and(|fan_out| fan_out.send_next(cx) == 0) {
                queue.pop_front();
            }
        }
    }
}

impl FanOut {
    /// Gives the number of recipients that are left.
    fn send_next(&mut self, cx: &mut Context<'_>) -> usize {
        if let Some((reach, member)) =
            self.recipients.next().and_then(|member| Some((cx.reach_member(&member)?, member)))
        {
            let shared = reach.party.user().filter(|user| cx.clients().of_user(&user.id).len() > 1);
            if self.notice.urgent && member.client().is_none() {
                cx.send_reliably(member, &self.notice);
            } else if shared
                .is_none_or(|user| self.told.insert((user.id.clone(), reach.identity.clone(), reach.route.clone())))
            {
                let mut content = self.notice.content.clone();
                content.bodies.insert(0, self.notice.info_for(reach.party.id()).to_body());
                if let Some(document) = &mut self.notice.personal {
                    document.users = Some(vec![reach.party.id().into()]);
                    content.bodies.push(document.to_body());
                }
                cx.message(&reach, content, None);
            }
        }
        self.recipients.len()
    }
}
