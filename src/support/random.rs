//! Unguessable identifiers that follow from the core's seed.

use super::Text;
use rand_chacha::ChaCha12Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use serde::{Deserialize, Serialize};
use std::fmt;
use std::ops::Range;
use std::time::Duration;

/// A tag, branch, entity tag or session identity of ours: sixteen hexadecimal digits on the wire.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Token(pub u64);

impl Token {
    /// Gives `None` for text that we cannot have written.
    pub fn parse(text: &str) -> Option<Self> {
        // Random digits defeat the prediction of branches, so this has none.
        let digits: [u8; 16] = text.as_bytes().try_into().ok()?;
        let is_hex = digits.iter().fold(true, |so_far, digit| so_far & digit.is_ascii_hexdigit());
        let value = |digit: &u8| u64::from((digit & 15) + 9 * (digit >> 6));
        is_hex.then(|| Self(digits.iter().fold(0, |so_far, digit| so_far << 4 | value(digit))))
    }
}

impl Text for Token {
    fn append_to(&self, out: &mut String) {
        // The mask tells the compiler that each takes one byte.
        out.extend((0..16).map(|at| char::from(b"0123456789abcdef"[(self.0 >> (60 - 4 * at)) as usize & 15] & 127)));
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

#[derive(Debug)]
pub(crate) struct Random(ChaCha12Rng);

impl Random {
    pub fn new(seed: [u8; 32]) -> Self {
        Self(ChaCha12Rng::from_seed(seed))
    }

    pub fn token(&mut self) -> Token {
        Token(self.0.next_u64())
    }

    /// A number in a range so small that the bias does not matter.
    pub fn within(&mut self, range: Range<u64>) -> u64 {
        range.start + self.0.next_u64() % (range.end - range.start)
    }

    /// A wait in steps of 10 ms.
    pub fn delay(&mut self, milliseconds: Range<u64>) -> Duration {
        Duration::from_millis(self.within(milliseconds) / 10 * 10)
    }
}
