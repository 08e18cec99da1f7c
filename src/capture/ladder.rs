//! A ladder diagram in text: a column for each party, a row for each message, labels on the right.

/// From one column to the next, in characters, unless a name needs more.
const MIN_SPACING: usize = 8;

#[derive(Debug)]
pub(crate) struct Ladder {
    parties: Vec<String>,
    spacing: usize,
}

impl Ladder {
    pub fn new(parties: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let parties: Vec<String> = parties.into_iter().map(Into::into).collect();
        let spacing = parties.iter().map(|party| party.chars().count() + 1).fold(MIN_SPACING, usize::max);
        Self { parties, spacing }
    }

    pub fn heading(&self) -> String {
        self.parties.iter().map(|party| format!("{party:^0$}", self.spacing)).collect::<String>().trim_end().into()
    }

    /// A party that has no column is drawn in the first.
    pub fn arrow(&self, from: &str, to: &str, label: &str) -> String {
        let place = |name: &str| self.parties.iter().position(|party| party == name).unwrap_or(0) * self.spacing;
        let (from, to) = (place(from), place(to));
        let draw = |at: usize| match (at.is_multiple_of(self.spacing), (from.min(to)..=from.max(to)).contains(&at)) {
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
        let rungs: String = (0..=self.parties.len().saturating_sub(1) * self.spacing).map(draw).collect();
        format!("{}{rungs}  {label}", " ".repeat((self.spacing - 1) / 2))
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
