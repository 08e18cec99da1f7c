//! A ladder diagram in text: a lane for each party, a row for each message, labels on the right.

use textwrap::core::display_width;

/// From one lifeline to the next, in characters, unless a name needs more or the width is short.
const SPACING: usize = 8;
/// An arrow needs a head and a shaft.
const MIN_SPACING: usize = 3;

#[derive(Debug)]
pub(crate) struct Ladder {
    parties: Vec<String>,
    spacing: usize,
}

impl Ladder {
    pub fn new(parties: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let parties: Vec<String> = parties.into_iter().map(Into::into).collect();
        let spacing = parties.iter().map(|party| display_width(party) + 1).fold(SPACING, usize::max);
        Self { parties, spacing }
    }

    /// Draws the lanes closer together, if they take more than `width`.
    pub(super) fn within(mut self, width: usize) -> Self {
        self.spacing = self.spacing.min(width / self.parties.len().max(1)).max(MIN_SPACING);
        self
    }

    /// Names that are too long to stand side by side take turns on several lines, each from its lifeline on.
    pub fn heading(&self) -> String {
        let longest = self.parties.iter().map(|party| display_width(party)).max().unwrap_or(0);
        let mut lines = vec![String::new(); (longest + 1).div_ceil(self.spacing).min(self.parties.len()).max(1)];
        for (lane, party) in self.parties.iter().enumerate() {
            let offset = if longest < self.spacing { (self.spacing - display_width(party)) / 2 } else { self.margin() };
            let turn = lane % lines.len();
            let gap = (lane * self.spacing + offset).saturating_sub(display_width(&lines[turn]));
            lines[turn] += &format!("{:gap$}{party}", "");
        }
        lines.join("\n")
    }

    /// A party that has no lane is drawn in the first.
    pub fn arrow(&self, from: &str, to: &str, label: &str) -> String {
        let lane = |name: &str| self.parties.iter().position(|party| party == name).unwrap_or(0);
        self.row(lane(from), lane(to)) + label
    }

    /// An arrow between two lanes, up to where its label begins. From a lane to itself, just the lifelines.
    pub(super) fn row(&self, from: usize, to: usize) -> String {
        let (from, to) = (from * self.spacing, to * self.spacing);
        let draw = |at: usize| match (at.is_multiple_of(self.spacing), (from.min(to)..=from.max(to)).contains(&at)) {
            (true, _) if at == from && from < to => '├',
            (true, _) if at == from && from > to => '┤',
            (true, true) if at != to => '┼',
            (true, _) => '│',
            (false, true) if at + 1 == to => '▶',
            (false, true) if at == to + 1 => '◀',
            (false, true) => '─',
            (false, false) => ' ',
        };
        let lanes: String = (0..=self.parties.len().saturating_sub(1) * self.spacing).map(draw).collect();
        format!("{}{lanes}  ", " ".repeat(self.margin()))
    }

    fn margin(&self) -> usize {
        (self.spacing - 1) / 2
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arrows_cross_the_lanes_between() {
        let ladder = Ladder::new(["alice", "bob", "server"]);
        assert_eq!(ladder.heading(), " alice    bob    server");
        assert_eq!(ladder.arrow("alice", "server", "INVITE"), "   ├───────┼──────▶│  INVITE");
        assert_eq!(ladder.arrow("server", "bob", "INVITE"), "   │       │◀──────┤  INVITE");
    }

    #[test]
    fn names_take_turns_where_lanes_are_narrow() {
        let ladder = Ladder::new(["alice", "bob", "server"]).within(12);
        assert_eq!(ladder.heading(), " alice   server\n     bob");
        assert_eq!(ladder.row(0, 2), " ├───┼──▶│  ");
    }
}
