//! The scale on which calls from both sides are compared.

use std::cmp::Ordering;
use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// An eMLPP level (EIRENE SRS table 10-1), from 0 for a railway emergency to 4 for all else.
/// The more urgent priority compares as greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "u8")]
#[schema(maximum = 4)]
pub struct Priority(u8);

impl Priority {
    /// Most urgent first.
    pub const ALL: [Self; 5] = [Self(0), Self(1), Self(2), Self(3), Self(4)];
    pub const HIGHEST: Self = Self(0);
    /// The level just below a railway emergency.
    pub const SAFETY: Self = Self(1);
    pub const LOWEST: Self = Self(4);

    pub fn level(self) -> u8 {
        self.0
    }
}

impl TryFrom<u8> for Priority {
    type Error = String;

    fn try_from(level: u8) -> Result<Self, String> {
        let priority = Self::ALL.get(usize::from(level)).copied();
        priority.ok_or_else(|| format!("{level} is not an eMLPP level; use 0 (highest) to 4 (lowest)"))
    }
}

impl Ord for Priority {
    fn cmp(&self, other: &Self) -> Ordering {
        other.0.cmp(&self.0)
    }
}

impl PartialOrd for Priority {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Priority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
