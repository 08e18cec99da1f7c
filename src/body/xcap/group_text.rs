//! A group document, cut where it names users. So a member's own view costs little, however large the group.

use crate::body::identity::McpttId;
use crate::body::tree::{NodeId, ROOT, Tree};
use crate::support::Map;
use siphasher::sip::SipHasher13;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

type Span = Range<usize>;

/// How the names of a group's elements of the type `xs:duration` end.
const DURATIONS: [&str; 4] = [
    "-cancellation-timeout",
    "-hang-timer",
    "-maximum-duration",
    "network-timeout-for-acknowledgement-of-required-members",
];

#[derive(Debug)]
pub(crate) struct GroupText {
    text: Arc<str>,
    digest: u64,
    /// What every reader sees, and what each user sees besides.
    public: Vec<Span>,
    private: Map<McpttId, Vec<Span>>,
    /// The end of the content of `list-service`, where the mark of a regroup goes.
    end: usize,
    without_durations: OnceLock<Box<Self>>,
}

impl GroupText {
    /// Of a text that is no group document, only those who may read all see anything.
    pub fn new(text: Arc<str>) -> Self {
        let digest = SipHasher13::new().hash(text.as_bytes());
        let mut cut = Self {
            digest,
            public: Vec::new(),
            private: Map::default(),
            end: text.len(),
            text: text.clone(),
            without_durations: OnceLock::new(),
        };
        let Ok(tree) = Tree::read(&text) else { return cut };
        let Some(group) = tree.find(ROOT, "list-service") else { return cut };
        let user = |id: NodeId, attribute: &str| McpttId::parse(tree[id].attribute(attribute)?);
        let mut hidden = Vec::new();
        for list in tree.all(group, "list") {
            for &entry in &tree[list].children {
                hidden.push(tree[entry].span.clone());
                if let Some(user) = user(entry, "uri") {
                    cut.private.entry(user).or_default().push(tree[entry].span.clone());
                }
            }
        }
        // A rule for some users is shown to each of them as if it were theirs alone.
        for rule in
            tree.all(group, "ruleset/rule").into_iter().filter(|id| tree.find(*id, "conditions/identity").is_some())
        {
            let identities = tree.all(rule, "conditions/identity");
            let named: Vec<NodeId> = identities.iter().flat_map(|id| &tree[*id].children).copied().collect();
            let frame =
                between(&text, tree[rule].span.clone(), named.iter().map(|id| tree[*id].span.clone()).collect());
            hidden.push(tree[rule].span.clone());
            for (user, id) in
                named.iter().filter(|_| identities.len() == 1).filter_map(|id| Some((user(*id, "id")?, *id)))
            {
                cut.private.entry(user).or_default().extend(frame.iter().cloned().chain([tree[id].span.clone()]));
            }
        }
        cut.end = tree[group].content_end(&text).unwrap_or(tree[group].span.end);
        hidden.push(cut.end..cut.end);
        cut.public = between(&text, 0..text.len(), hidden);
        cut
    }

    /// It changes whenever the whole text does.
    pub fn digest(&self) -> u64 {
        self.digest
    }

    /// For the MCOP client, which drops a whole document that has a duration.
    pub fn without_durations(&self) -> &Self {
        self.without_durations.get_or_init(|| {
            let Ok(tree) = Tree::read(&self.text) else { return Box::new(Self::new(self.text.clone())) };
            let settings = tree.all(ROOT, "list-service").into_iter().flat_map(|group| &tree[group].children);
            let durations = settings.filter(|id| DURATIONS.iter().any(|end| tree[**id].name.ends_with(end)));
            let kept = between(&self.text, 0..self.text.len(), durations.map(|id| tree[*id].span.clone()).collect());
            Box::new(Self::new(kept.into_iter().map(|span| &self.text[span]).collect::<String>().into()))
        })
    }

    pub fn whole(&self, mark: &str) -> String {
        [&self.text[..self.end], mark, &self.text[self.end..]].concat()
    }

    /// With no user but this one in it.
    pub fn for_member(&self, user: Option<&McpttId>, mark: &str) -> String {
        let own = user.and_then(|user| self.private.get(user)).into_iter().flatten();
        let mut spans: Vec<&Span> = self.public.iter().chain(own).collect();
        spans.sort_by_key(|span| span.start);
        spans.dedup();
        spans
            .into_iter()
            .flat_map(|span| [if span.start == self.end { mark } else { "" }, &self.text[span.clone()]])
            .collect()
    }
}

/// What is left of `whole` without the `holes`. Of what stands between two of them, indentation and comments are left out too.
fn between(text: &str, whole: Span, mut holes: Vec<Span>) -> Vec<Span> {
    holes.sort_by_key(|hole| hole.start);
    let starts = [whole.start].into_iter().chain(holes.iter().map(|hole| hole.end));
    let ends = holes.iter().map(|hole| hole.start).chain([whole.end]);
    let has_markup = |span: &Span| {
        let mut pieces = text[span.clone()].split("<!--");
        pieces.next().is_some_and(|first| first.contains('<'))
            || pieces.any(|piece| piece.split_once("-->").is_none_or(|(_, after)| after.contains('<')))
    };
    starts.zip(ends).map(|(start, end)| start..end).filter(has_markup).collect()
}
