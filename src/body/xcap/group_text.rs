//! A group document, cut where it names users. So a member's own view costs little, however large the group.

use super::validation::DURATIONS;
use crate::body::identity::McpttId;
use crate::body::tree::{NodeId, ROOT, Tree};
use crate::support::Map;
use siphasher::sip::SipHasher13;
use std::hash::Hasher;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

type Span = Range<usize>;

#[derive(Debug)]
pub(crate) struct GroupText {
    text: Arc<str>,
    digest: u64,
    /// What every reader sees, and what each user sees besides.
    public: Vec<Span>,
    private: Map<McpttId, Vec<Span>>,
    /// The digest of what a member sees who has no part of their own, and of each who has.
    public_digest: u64,
    private_digests: Map<McpttId, u64>,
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
            public_digest: 0,
            private_digests: Map::default(),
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
            let names =
                named.first().zip(named.last()).map(|(first, last)| tree[*first].span.start..tree[*last].span.end);
            let frame = between(&text, tree[rule].span.clone(), names.into_iter().collect());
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
        cut.digest_parts();
        cut
    }

    /// It changes whenever the text does: that which a member sees, or else the whole.
    pub fn digest(&self, member: Option<&McpttId>) -> u64 {
        member.map_or(self.digest, |user| self.private_digests.get(user).copied().unwrap_or(self.public_digest))
    }

    /// A part counts with its place in the public text. One that many share is read once.
    fn digest_parts(&mut self) {
        self.public_digest = SipHasher13::new().hash(self.for_member(None, "").as_bytes());
        let lengths = self.public.iter().scan(0, |sum, span| Some(std::mem::replace(sum, *sum + span.len())));
        let (places, mut digests): (Vec<usize>, Map<&Span, u64>) = (lengths.collect(), Map::default());
        for (user, spans) in &self.private {
            let mut hasher = SipHasher13::new_with_keys(self.public_digest, 0);
            for span in spans {
                let place = places.get(self.public.partition_point(|public| public.start < span.start));
                let digest = || SipHasher13::new().hash(self.text[span.clone()].as_bytes());
                hasher.write_u64(place.map_or(0, |place| *place as u64));
                hasher.write_u64(*digests.entry(span).or_insert_with(digest));
            }
            self.private_digests.insert(user.clone(), hasher.finish());
        }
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
