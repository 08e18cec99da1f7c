//! One page of a list that is kept in no order, and may change between pages.

use serde::Serialize;
use serde_json::Value;
use std::collections::BTreeMap;
use std::fmt::Display;
use utoipa::{IntoParams, ToSchema};

/// Which page is wanted.
#[derive(Debug, Clone, IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct Window {
    /// The most items in the page.
    #[param(required = false, minimum = 1, maximum = 1000, default = 100)]
    pub limit: usize,
    /// The `next` of the page before.
    pub after: Option<String>,
}

#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct Page<T = Value> {
    pub items: Vec<T>,
    /// Null on the last page.
    #[schema(required)]
    pub next: Option<String>,
}

impl Window {
    /// The items in the order of their keys, which must differ.
    pub fn select<K: Ord + AsRef<str> + Display, T, V>(
        &self,
        all: impl Iterator<Item = (K, T)>,
        show: impl Fn(T) -> V,
    ) -> Page<V> {
        self.first(all.filter(|(key, _)| self.after.as_deref().is_none_or(|after| key.as_ref() > after)), show)
    }

    /// The same by number. It gives `None` if `after` is not one.
    pub fn select_by_number<T, V>(
        &self,
        all: impl Iterator<Item = (u64, T)>,
        show: impl Fn(T) -> V,
    ) -> Option<Page<V>> {
        let after: Option<u64> = self.after.as_deref().map(str::parse).transpose().ok()?;
        Some(self.first(all.filter(|(key, _)| Some(*key) > after), show))
    }

    fn first<K: Ord + Display, T, V>(&self, rest: impl Iterator<Item = (K, T)>, show: impl Fn(T) -> V) -> Page<V> {
        let (mut chosen, mut is_cut) = (BTreeMap::new(), false);
        for (key, item) in rest {
            if chosen.len() == self.limit {
                is_cut = true;
                let Some(last) = chosen.last_entry().filter(|last| *last.key() > key) else { continue };
                last.remove();
            }
            chosen.insert(key, item);
        }
        let next = chosen.last_key_value().filter(|_| is_cut).map(|(key, _)| key.to_string());
        Page { items: chosen.into_values().map(show).collect(), next }
    }
}
