//! Checks that each ID is defined once, and that whatever an entry names is defined.

use super::problem::{ProblemKind, Problems};
use super::values::Label;
use crate::body::identity::{McpttId, domain};
use crate::support::{Map, Set};
use std::borrow::Borrow;
use std::ops::Range;
use toml::Spanned;

pub(super) type List<T> = Vec<Spanned<T>>;

/// The table that an ID is defined in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Table {
    User,
    Group,
    FunctionalAlias,
}

impl Table {
    fn name(self) -> &'static str {
        match self {
            Self::User => "[[user]]",
            Self::Group => "[[group]]",
            Self::FunctionalAlias => "[[functional_alias]]",
        }
    }
}

/// Every ID that is defined, against which references are checked.
pub(super) struct References<'a> {
    defined: Map<&'a str, Table>,
    /// What a file defines and a change has replaced or deleted. The files may go on naming it.
    withdrawn: &'a Map<&'a str, Table>,
    partner_domains: &'a [&'a str],
    pub problems: &'a mut Problems,
}

impl<'a> References<'a> {
    pub fn new(withdrawn: &'a Map<&'a str, Table>, partner_domains: &'a [&'a str], problems: &'a mut Problems) -> Self {
        Self { defined: Map::default(), withdrawn, partner_domains, problems }
    }

    /// A partner's users and groups are defined at the partner.
    pub fn one<T: Borrow<str> + Clone>(&mut self, table: Table, id: &Spanned<T>) -> T {
        let text: &str = id.get_ref().borrow();
        let is_in = |ids: &Map<&str, Table>| ids.get(text) == Some(&table);
        if !is_in(&self.defined) && !is_in(self.withdrawn) && !self.partner_domains.contains(&domain(text)) {
            self.problems.add(
                ProblemKind::UnknownId,
                id.span(),
                format!("no {} has the id {text:?}; add one, or correct this", table.name()),
            );
        }
        id.get_ref().clone()
    }

    pub fn all<T: Borrow<str> + Clone, C: FromIterator<T>>(&mut self, table: Table, ids: &[Spanned<T>]) -> C {
        ids.iter().map(|id| self.one(table, id)).collect()
    }

    /// The domain of the partner that a user belongs to.
    pub fn partner_of(&self, user: &McpttId) -> Option<&'a str> {
        self.partner_domains
            .iter()
            .copied()
            .find(|partner| !self.defined.contains_key(user.as_str()) && *partner == domain(user.as_str()))
    }

    pub fn define(&mut self, fragment: usize, table: Table, span: Range<usize>, text: &'a str) {
        self.problems.fragment = fragment;
        if let Some(earlier) = self.defined.insert(text, table) {
            self.problems.add(
                ProblemKind::Duplicate,
                span,
                format!("a {} already has the id {text:?}; give this one another", earlier.name()),
            );
        }
    }

    pub fn display_name<'n>(&mut self, taken: &mut Set<&'n str>, name: Option<&'n Spanned<Label>>) -> Option<String> {
        let text = &name?.get_ref().0;
        if !taken.insert(text) {
            self.problems.add(
                ProblemKind::Duplicate,
                name?.span(),
                format!("the alias {text:?} is already in use; choose another"),
            );
        }
        Some(text.clone())
    }
}
