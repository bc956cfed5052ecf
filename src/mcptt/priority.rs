//! MCPTT's two priority values, to and from eMLPP. No standard that is at hand fixes the numbers, so each system
//! has its own table.

use serde::Deserialize;

use crate::iwf::{EmergencyLevel, Priority};
use crate::leg::headers::resource_priorities;
use crate::sip::Headers;

/// RFC 8101.
const NAMESPACES: [&str; 2] = ["mcpttp", "mcpttq"];
const USUAL_VALUES: [u8; 5] = [15, 12, 8, 3, 0];
/// Ours. They have the form of TS 103 765-2 6.2.5, and are unlikely to be any railway's.
const FRMCS_PLACEHOLDERS: [u64; 5] = [999_900, 999_800, 999_700, 999_600, 999_500];
/// Four digits of category, and two of sub-category.
const SIX_DIGITS: std::ops::Range<u64> = 100_000..1_000_000;
const SUB_CATEGORIES: u64 = 100;

/// How a system uses MCPTT.
#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SystemProfile {
    #[default]
    Mcptt,
    Frmcs,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PriorityRow {
    emlpp: Priority,
    resource_priority: Option<ResourcePriority>,
    user_requested_priority: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
struct ResourcePriority {
    /// Its place in [`NAMESPACES`].
    namespace: usize,
    value: u8,
}

impl TryFrom<String> for ResourcePriority {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let parse = || {
            let (name, value) = text.split_once('.')?;
            let namespace = NAMESPACES.into_iter().position(|namespace| namespace == name)?;
            Some(Self { namespace, value: value.parse().ok().filter(|value| *value <= 15)? })
        };
        parse().ok_or_else(|| {
            format!(
                "{text:?} is not an MCPTT resource priority; write \"mcpttp.N\" or \"mcpttq.N\" with N from 0 to 15"
            )
        })
    }
}

impl PriorityRow {
    fn header(&self) -> Option<String> {
        self.resource_priority.map(|ResourcePriority { namespace, value }| format!("{}.{value}", NAMESPACES[namespace]))
    }
}

/// A server knows one value for each state of a call (TS 24.379 6.3.3.1.19), and no other.
fn by_state(state: EmergencyLevel) -> &'static str {
    match state {
        EmergencyLevel::None => "mcpttp.0",
        EmergencyLevel::ImminentPeril => "mcpttp.10",
        EmergencyLevel::Emergency => "mcpttp.15",
    }
}

/// What Resource-Priority says.
#[derive(Clone, Debug, PartialEq)]
pub enum HeaderUse {
    /// The rows' values are then used only to read it.
    State,
    Level,
    /// FRMCS: this normal value, always (TS 103 765-2 6.2.5).
    Nothing(String),
}

#[derive(Clone, Debug, PartialEq)]
pub struct PriorityTable {
    /// Most urgent first. Of a level's rows, the first is the one that is sent.
    rows: Vec<PriorityRow>,
    pub header_use: HeaderUse,
}

impl PriorityTable {
    pub fn usual(profile: SystemProfile) -> Self {
        let row = |(index, emlpp): (usize, Priority)| PriorityRow {
            emlpp,
            resource_priority: Some(ResourcePriority { namespace: 0, value: USUAL_VALUES[index] }),
            user_requested_priority: match profile {
                SystemProfile::Mcptt => USUAL_VALUES[index].into(),
                SystemProfile::Frmcs => FRMCS_PLACEHOLDERS[index],
            },
        };
        let header_use = match profile {
            SystemProfile::Mcptt => HeaderUse::State,
            SystemProfile::Frmcs => HeaderUse::Nothing(by_state(EmergencyLevel::None).into()),
        };
        Self { rows: Priority::ALL.into_iter().enumerate().map(row).collect(), header_use }
    }

    pub fn new(profile: SystemProfile, mut rows: Vec<PriorityRow>) -> Result<Self, &'static str> {
        rows.sort_by_key(|row| row.emlpp.level());
        let levels = || rows.iter().map(|row| row.emlpp);
        let header_use = match profile {
            SystemProfile::Mcptt if !levels().eq(Priority::ALL) => {
                return Err("the table needs exactly one row for each eMLPP level, 0 to 4");
            }
            SystemProfile::Mcptt if rows.iter().any(|row| row.resource_priority.is_none()) => {
                return Err("each row needs its resource_priority, unless the profile is \"frmcs\"");
            }
            SystemProfile::Mcptt => HeaderUse::Level,
            SystemProfile::Frmcs if !Priority::ALL.iter().all(|level| levels().any(|listed| listed == *level)) => {
                return Err("the table needs at least one row for each eMLPP level, 0 to 4");
            }
            SystemProfile::Frmcs => {
                let stated = rows.iter().filter(|row| row.emlpp == Priority::LOWEST).find_map(PriorityRow::header);
                HeaderUse::Nothing(stated.unwrap_or(by_state(EmergencyLevel::None).into()))
            }
        };
        Ok(Self { rows, header_use })
    }

    /// The more urgent of what the two values say. In FRMCS, what the body says.
    pub fn read(&self, headers: &Headers, requested: Option<u64>) -> Option<Priority> {
        if matches!(self.header_use, HeaderUse::Nothing(_)) {
            return self.level_in_frmcs(requested?);
        }
        let by_header = NAMESPACES.into_iter().flat_map(|namespace| resource_priorities(headers, namespace));
        let in_header = |row: &PriorityRow| row.resource_priority.map_or(0, |it| it.value.into());
        let by_header = by_header.filter_map(|value| self.level(value.into(), in_header));
        by_header.chain(requested.and_then(|value| self.level(value, |row| row.user_requested_priority))).max()
    }

    /// The same in a call that is up. The value for a normal call says nothing about its level.
    pub fn read_change(&self, headers: &Headers, requested: Option<u64>) -> Option<Priority> {
        let is_normal =
            self.value_for(EmergencyLevel::None).is_some_and(|normal| headers.has_token("Resource-Priority", normal));
        self.read(headers, requested).filter(|_| requested.is_some() || !is_normal)
    }

    /// The Resource-Priority for a state, unless it follows the level.
    pub fn value_for(&self, state: EmergencyLevel) -> Option<&str> {
        match &self.header_use {
            HeaderUse::State => Some(by_state(state)),
            HeaderUse::Level => None,
            HeaderUse::Nothing(normal) => Some(normal),
        }
    }

    /// The row with the highest value up to `value`; of equals, the least urgent. A value above
    /// the table is on some other scale, and must not be taken for a railway emergency.
    fn level(&self, value: u64, column: impl Fn(&PriorityRow) -> u64) -> Option<Priority> {
        self.rows.iter().any(|row| column(row) >= value).then_some(())?;
        self.rows.iter().filter(|row| column(row) <= value).max_by_key(|row| column(row)).map(|row| row.emlpp)
    }

    /// A value is a code, and its size means nothing. One that is not listed counts as the least urgent of its category.
    fn level_in_frmcs(&self, value: u64) -> Option<Priority> {
        let least_urgent = |divisor: u64| {
            self.rows.iter().rfind(|row| row.user_requested_priority / divisor == value / divisor).map(|row| row.emlpp)
        };
        least_urgent(1).or_else(|| least_urgent(SUB_CATEGORIES).filter(|_| SIX_DIGITS.contains(&value)))
    }

    /// Writes Resource-Priority, and gives the value for `user-requested-priority`.
    pub fn write(&self, headers: &mut Headers, priority: Priority, state: EmergencyLevel) -> u64 {
        let row = self.row(priority);
        if let Some(value) = self.value_for(state).map(str::to_owned).or_else(|| row.header()) {
            headers.push("Resource-Priority", value);
        }
        row.user_requested_priority
    }

    fn row(&self, priority: Priority) -> &PriorityRow {
        self.rows.iter().find(|row| row.emlpp == priority).expect("a table has a row for each level")
    }
}
