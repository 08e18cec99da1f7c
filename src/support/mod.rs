//! Small tools that every layer of the core uses.

mod counter;
mod index;
mod page;
mod random;
pub(crate) mod recent;
mod scan;
mod shared;
mod text;
mod throttle;
mod timers;

pub(crate) use counter::Counter;
pub(crate) use index::Index;
pub(crate) use page::{Page, Window};
pub(crate) use random::{Random, Token};
pub(crate) use scan::{has_byte, has_pair};
pub(crate) use shared::{SharedIndex, SharedMap};
pub(crate) use text::Text;
pub(crate) use throttle::Throttle;
pub(crate) use timers::{Alarm, Timers, earliest};

/// Its order is arbitrary, so nothing that the core sends may follow from iterating over one.
pub(crate) type Map<K, V> = std::collections::HashMap<K, V, ahash::RandomState>;
pub(crate) type Set<K> = std::collections::HashSet<K, ahash::RandomState>;
