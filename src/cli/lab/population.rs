//! Who is in a kit, and in which groups.
//!
//! The users are counted off five times over, and every ten in that line are a group. So each user has five groups,
//! and neighbouring groups have no member in common.

use std::fmt;
use std::str::FromStr;

const GROUPS_PER_USER: u32 = 5;
const GROUP_SIZE: u32 = 10;
/// Enough for a regroup of two groups with different members.
const MIN_USERS: u32 = 2 * GROUP_SIZE;
/// Names have six digits.
const MAX_USERS: u32 = 1_000_000;
/// Each needs a profile of its own, to name its target.
const FORWARDERS: u32 = 5;

#[derive(Debug, Clone, Copy)]
pub(super) struct Population(u32);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct User(u32);

#[derive(Debug, Clone, Copy)]
pub(super) struct Group(pub u32);

impl Population {
    pub fn len(self) -> u32 {
        self.0
    }

    /// Counts on from the first user after the last.
    pub fn user(self, index: u32) -> User {
        User(index % self.0)
    }

    pub fn groups(self) -> impl ExactSizeIterator<Item = Group> {
        (0..self.group_members().div_ceil(GROUP_SIZE)).map(Group)
    }

    /// With an odd number of users, the last group is half full.
    pub fn full_groups(self) -> u32 {
        self.group_members() / GROUP_SIZE
    }

    pub fn members(self, Group(group): Group) -> impl Iterator<Item = User> {
        (group * GROUP_SIZE..self.group_members().min((group + 1) * GROUP_SIZE)).map(move |index| self.user(index))
    }

    /// The member who calls the group, and raises its alerts.
    pub fn leader(self, Group(group): Group) -> User {
        self.user(group * GROUP_SIZE + group % GROUP_SIZE)
    }

    /// In the order of their names.
    pub fn groups_of(self, User(user): User) -> impl Iterator<Item = Group> {
        (0..GROUPS_PER_USER).map(move |round| Group((round * self.0 + user) / GROUP_SIZE))
    }

    /// How many users, from the first, take their own calls. The rest forward them.
    pub fn answering(self) -> u32 {
        self.0 - FORWARDERS
    }

    /// Those who forward every call, each with their target.
    pub fn forwardings(self) -> [(User, User); FORWARDERS as usize] {
        std::array::from_fn(|index| (User(self.answering() + index as u32), User(index as u32)))
    }

    fn group_members(self) -> u32 {
        self.0 * GROUPS_PER_USER
    }
}

impl FromStr for Population {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let users = text.parse().ok().filter(|users| (MIN_USERS..=MAX_USERS).contains(users));
        users.map(Self).ok_or_else(|| format!("write a whole number from {MIN_USERS} to {MAX_USERS}"))
    }
}

impl User {
    /// The fields `user` and `client` of an injection file.
    pub fn with_client(self) -> String {
        format!("{self};urn:uuid:00000000-0000-4000-8000-{:012}", self.0)
    }
}

impl fmt::Display for User {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "u{:06}", self.0)
    }
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "g{:06}", self.0)
    }
}

/// The MCPTT ID of a user or a group, as the scenarios form it.
pub(super) fn id(name: impl fmt::Display) -> String {
    format!("sip:{name}@mcptt.example.org")
}
