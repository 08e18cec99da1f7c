//! The two sheets, and their columns.

use serde::Deserialize;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Sheet {
    /// A row for each user.
    #[default]
    Users,
    /// A row for each member of each group.
    Members,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Column {
    Id,
    Alias,
    Organisation,
    Profiles,
    Preselected,
    Enabled,
    Restricted,
    Groups,
    Group,
    User,
}

impl Sheet {
    pub(super) fn columns(self) -> &'static [Column] {
        use Column::*;
        match self {
            Self::Users => &[Id, Alias, Organisation, Profiles, Preselected, Enabled, Restricted, Groups],
            Self::Members => &[Group, User],
        }
    }

    /// The one whose first row these cells are, if any.
    pub(super) fn headed_by(cells: &[&str]) -> Option<Self> {
        let has = |column: Column| cells.iter().any(|cell| column.is_named(cell));
        if has(Column::Id) {
            Some(Self::Users)
        } else {
            (has(Column::Group) && has(Column::User)).then_some(Self::Members)
        }
    }
}

impl TryFrom<String> for Sheet {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        match name.as_str() {
            "users" => Ok(Self::Users),
            "members" => Ok(Self::Members),
            _ => Err("write users or members"),
        }
    }
}

impl Column {
    pub const COUNT: usize = Self::User as usize + 1;
    /// Those that are keys of `[[user]]`, but for its ID.
    pub const USER_KEYS: [Self; 6] =
        [Self::Alias, Self::Organisation, Self::Profiles, Self::Preselected, Self::Enabled, Self::Restricted];

    pub fn name(self) -> &'static str {
        match self {
            Self::Id => "id",
            Self::Alias => "alias",
            Self::Organisation => "organisation",
            Self::Profiles => "profiles",
            Self::Preselected => "preselected",
            Self::Enabled => "enabled",
            Self::Restricted => "restricted",
            Self::Groups => "groups",
            Self::Group => "group",
            Self::User => "user",
        }
    }

    pub fn is_named(self, cell: &str) -> bool {
        cell.eq_ignore_ascii_case(self.name())
            || (self == Self::Organisation && cell.eq_ignore_ascii_case("organization"))
    }
}

/// What a spreadsheet calls the column with this index: A, B, and so on to XFD.
pub(super) fn letters(index: usize) -> String {
    let rest = if index < 26 { String::new() } else { letters(index / 26 - 1) };
    format!("{rest}{}", char::from(b'A' + (index % 26) as u8))
}
