//! MCPTT's two priority values, to and from eMLPP. No standard fixes the numbers, so each system
//! has its own table.

use serde::Deserialize;

use crate::iwf::{EmergencyLevel, Priority};
use crate::leg::headers::resource_priorities;
use crate::sip::Headers;

/// RFC 8101.
const NAMESPACES: [&str; 2] = ["mcpttp", "mcpttq"];

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PriorityRow {
    pub emlpp: Priority,
    pub resource_priority: ResourcePriority,
    pub user_requested_priority: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct ResourcePriority {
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

/// What Resource-Priority says unless a table is configured. A server knows one value for each state of a
/// call (TS 24.379 6.3.3.1.19), and no other.
fn by_state(state: EmergencyLevel) -> &'static str {
    match state {
        EmergencyLevel::None => "mcpttp.0",
        EmergencyLevel::ImminentPeril => "mcpttp.10",
        EmergencyLevel::Emergency => "mcpttp.15",
    }
}
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Vec<PriorityRow>")]
pub struct PriorityTable {
    /// One for each eMLPP level, most urgent first.
    rows: Vec<PriorityRow>,
    /// Whether we send Resource-Priority [`by_state`], and use the rows' values only to read it.
    follows_state: bool,
}

impl Default for PriorityTable {
    fn default() -> Self {
        let row = |(emlpp, value): (Priority, u8)| PriorityRow {
            emlpp,
            resource_priority: ResourcePriority { namespace: 0, value },
            user_requested_priority: value.into(),
        };
        Self { rows: Priority::ALL.into_iter().zip([15, 12, 8, 3, 0]).map(row).collect(), follows_state: true }
    }
}

impl TryFrom<Vec<PriorityRow>> for PriorityTable {
    type Error = &'static str;

    fn try_from(mut rows: Vec<PriorityRow>) -> Result<Self, Self::Error> {
        rows.sort_by_key(|row| row.emlpp.level());
        match rows.iter().map(|row| row.emlpp).eq(Priority::ALL) {
            true => Ok(Self { rows, follows_state: false }),
            false => Err("the table needs exactly one row for each eMLPP level, 0 to 4"),
        }
    }
}

impl PriorityTable {
    /// The more urgent of what the two values say.
    pub fn read(&self, headers: &Headers, requested: Option<u64>) -> Option<Priority> {
        let by_header = NAMESPACES.into_iter().flat_map(|namespace| resource_priorities(headers, namespace));
        let by_header =
            by_header.filter_map(|value| self.level(value.into(), |row| row.resource_priority.value.into()));
        by_header.chain(requested.and_then(|value| self.level(value, |row| row.user_requested_priority))).max()
    }

    /// The same in a call that is up. The value for a normal call says nothing about its level.
    pub fn read_change(&self, headers: &Headers, requested: Option<u64>) -> Option<Priority> {
        let is_normal =
            self.value_for(EmergencyLevel::None).is_some_and(|normal| headers.has_token("Resource-Priority", normal));
        self.read(headers, requested).filter(|_| requested.is_some() || !is_normal)
    }

    /// The Resource-Priority for a state, if it follows the state.
    pub fn value_for(&self, state: EmergencyLevel) -> Option<&'static str> {
        self.follows_state.then(|| by_state(state))
    }

    /// The row with the highest value up to `value`; of equals, the least urgent. A value above
    /// the table is on some other scale, and must not be taken for a railway emergency.
    fn level(&self, value: u64, column: impl Fn(&PriorityRow) -> u64) -> Option<Priority> {
        self.rows.iter().any(|row| column(row) >= value).then_some(())?;
        self.rows.iter().filter(|row| column(row) <= value).max_by_key(|row| column(row)).map(|row| row.emlpp)
    }

    /// Writes Resource-Priority, and gives the value for `user-requested-priority`.
    pub fn write(&self, headers: &mut Headers, priority: Priority, state: EmergencyLevel) -> u64 {
        let PriorityRow { resource_priority: ResourcePriority { namespace, value }, user_requested_priority, .. } =
            self.rows[usize::from(priority.level())];
        match self.value_for(state) {
            Some(value) => headers.push("Resource-Priority", value),
            None => headers.push("Resource-Priority", format_args!("{}.{value}", NAMESPACES[namespace])),
        }
        user_requested_priority
    }
}
