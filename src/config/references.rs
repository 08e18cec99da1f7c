//! Checks that whatever an entry names is defined.

use super::problem::{ProblemKind, Problems};
use crate::body::identity::{McpttId, domain};
use crate::directory::{Directory, Source};
use std::borrow::Borrow;
use std::sync::Arc;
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
    pub fn name(self) -> &'static str {
        match self {
            Self::User => "[[user]]",
            Self::Group => "[[group]]",
            Self::FunctionalAlias => "[[functional_alias]]",
        }
    }
}

/// Where an ID is known.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Standing {
    pub defined: Option<Table>,
    /// Where a file defines it, if a change has taken it from there. The files may go on naming it.
    pub withdrawn: Option<Table>,
}

impl Standing {
    pub fn is_in(self, table: Table) -> bool {
        self.defined == Some(table) || self.withdrawn == Some(table)
    }
}

/// What references are checked against.
pub(super) struct References<'a> {
    standing: &'a dyn Fn(&str) -> Standing,
    /// Only its partners and its sources count.
    others: &'a Directory,
    pub problems: &'a mut Problems,
}

impl<'a> References<'a> {
    pub fn new(standing: &'a dyn Fn(&str) -> Standing, others: &'a Directory, problems: &'a mut Problems) -> Self {
        Self { standing, others, problems }
    }

    /// A partner's users and groups are defined at the partner, and those of a source at the source.
    pub fn one<T: Borrow<str> + Clone>(&mut self, table: Table, id: &Spanned<T>) -> T {
        let text: &str = id.get_ref().borrow();
        let may_have = |source: &Source| match table {
            Table::User => source.has_user(text),
            Table::Group => source.has_group(text),
            Table::FunctionalAlias => false,
        };
        let is_elsewhere = || self.partner_domain(text).is_some() || self.others.sources.iter().any(may_have);
        if !(self.standing)(text).is_in(table) && !is_elsewhere() {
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

    /// An ID that must be in the domain of a partner.
    pub fn of_partner(&mut self, user: &Spanned<McpttId>) -> McpttId {
        if self.partner_domain(user.get_ref().as_str()).is_none() {
            self.problems.at(user, "no [[partner]] has the domain of this ID; add one, or correct this");
        }
        user.get_ref().clone()
    }

    /// The domain of the partner that a user belongs to.
    pub fn partner_of(&self, user: &McpttId) -> Option<Arc<str>> {
        self.partner_domain(user.as_str()).filter(|_| (self.standing)(user.as_str()).defined.is_none()).cloned()
    }

    fn partner_domain(&self, id: &str) -> Option<&'a Arc<str>> {
        self.others.partners.iter().map(|partner| &partner.domain).find(|partner| ***partner == *domain(id))
    }
}
