//! A ladder diagram in text: a column for each party, a row for each message, labels on the right.

/// From one column to the next, in characters.
const SPACING: usize = 8;

#[derive(Debug)]
pub(crate) struct Ladder {
    parties: Vec<String>,
}

impl Ladder {
    pub fn new(parties: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { parties: parties.into_iter().map(Into::into).collect() }
    }

    pub fn heading(&self) -> String {
        self.parties
            .iter()
            .map(|party| format!("{party:^SPACING$.0$}", SPACING - 1))
            .collect::<String>()
            .trim_end()
            .into()
    }

    /// A party that has no column is drawn in the first.
    pub fn arrow(&self, from: &str, to: &str, label: &str) -> String {
        let place = |name: &str| self.parties.iter().position(|party| party == name).unwrap_or(0) * SPACING;
        let (from, to) = (place(from), place(to));
        let draw = |at: usize| match (at % SPACING == 0, (from.min(to)..=from.max(to)).contains(&at)) {
            (true, _) if at == from && from != to => {
                if from < to {
                    '├'
                } else {
                    '┤'
                }
            }
            (true, true) if at != to => '┼',
            (true, _) => '│',
            (false, true) if at + 1 == to => '▶',
            (false, true) if at == to + 1 => '◀',
            (false, true) => '─',
            (false, false) => ' ',
        };
        let rungs: String = (0..=self.parties.len().saturating_sub(1) * SPACING).map(draw).collect();
        format!("   {rungs}  {label}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arrows_cross_the_columns_between() {
        let ladder = Ladder::new(["alice", "bob", "server"]);
        assert_eq!(ladder.heading(), " alice    bob    server");
        assert_eq!(ladder.arrow("alice", "server", "INVITE"), "   ├───────┼──────▶│  INVITE");
        assert_eq!(ladder.arrow("server", "bob", "INVITE"), "   │       │◀──────┤  INVITE");
    }
}
