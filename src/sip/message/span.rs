//! A place in a text. It lets the owner of a text remember what a parser has found in it.

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Span {
    start: u32,
    end: u32,
}

impl Span {
    /// Where `part`, which was sliced from `whole`, lies in it.
    pub fn of(part: &str, whole: &str) -> Self {
        let start = part.as_ptr() as usize - whole.as_ptr() as usize;
        Self { start: start as u32, end: (start + part.len()) as u32 }
    }

    /// The same for a part that may be absent, and is then empty.
    pub fn of_optional(part: Option<&str>, whole: &str) -> Self {
        part.filter(|part| !part.is_empty()).map_or(Self::default(), |part| Self::of(part, whole))
    }

    pub fn within(self, whole: &str) -> &str {
        &whole[self.start as usize..self.end as usize]
    }

    pub fn len(self) -> usize {
        (self.end - self.start) as usize
    }
}
