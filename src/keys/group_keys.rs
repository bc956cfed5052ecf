//! The GMKs of each group, and which of them is in force (TS 33.180 5.7, 7.3).

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::derivation::{Material, Purpose, salted_id};
use super::exchange::Opened;
use super::master::MasterSecrets;
use super::secret::Secret;

const MAX_KEYS_OF_GROUP: usize = 16;
const MAX_GROUPS: usize = 20_000;
/// For how long before and after its time a key still opens speech, as clocks differ and talkers go on.
pub const OVERLAP: SignedDuration = SignedDuration::from_mins(10);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct GroupKey {
    /// With the GMK-ID.
    pub material: Material,
    pub activation: Timestamp,
    pub expiry: Option<Timestamp>,
    pub is_revoked: bool,
    /// Of the message that has brought it, which need not be opened again.
    #[serde(default)]
    pub digest: u64,
}

impl GroupKey {
    /// `responder` is whom the message is for. Gives the groups that it names too.
    pub fn from_message(opened: &Opened, responder: &str, heeds_status: bool) -> Result<(Self, Vec<String>), String> {
        let Material { key, id, .. } = &opened.material;
        if !Purpose::Gmk.tags(*id) {
            return Err(format!("it holds a {}, not a GMK", Purpose::name_of(*id)));
        }
        let stated = opened.parameters.clone().map_err(|()| "its key parameters do not open")?.unwrap_or_default();
        let key = Self {
            material: Material { id: salted_id(key, *id, responder), ..opened.material.clone() },
            activation: stated.activation.unwrap_or(opened.time),
            expiry: stated.expiry,
            is_revoked: stated.is_revoked && heeds_status,
            digest: 0,
        };
        Ok((key, stated.groups))
    }

    /// It follows from the master secrets, so both nodes of a pair have the same with nothing stored. It holds from
    /// `activation` to `expiry`, and has had `predecessors` in that time.
    pub(super) fn derived(
        secrets: &MasterSecrets,
        group: &str,
        (activation, expiry): (Timestamp, Option<Timestamp>),
        predecessors: u8,
    ) -> Self {
        let since = activation.as_second().to_be_bytes();
        let [first, second] =
            [0, 1].map(|part| secrets.derive(&[b"gmk", &[part, predecessors], &since, group.as_bytes()]));
        let (key, other) = (Secret::new(std::array::from_fn(|index| first.expose()[index])), second.expose());
        let id = Purpose::Gmk.id(u32::from_be_bytes(std::array::from_fn(|index| other[index])));
        let material = Material { key, id, rand: other[16..].into() };
        // A successor within one term ranks above the key that it replaces.
        let activation = activation + SignedDuration::from_secs(predecessors.into());
        Self { material, activation, expiry, is_revoked: false, digest: 0 }
    }

    fn holds_at(&self, time: Timestamp) -> bool {
        !self.is_revoked && self.activation <= time && self.expiry.is_none_or(|expiry| time < expiry)
    }
}

fn latest(keys: &[GroupKey], time: Timestamp) -> Option<&GroupKey> {
    keys.iter()
        .filter(|key| key.activation <= time)
        .max_by_key(|key| (key.activation, key.holds_at(time), key.material.id))
}

/// The one to send with. A key that has been replaced never comes back, as it may be in the wrong hands.
pub fn in_force(keys: &[GroupKey], time: Timestamp) -> Option<&GroupKey> {
    latest(keys, time).filter(|key| key.holds_at(time))
}

/// Whether `key`, one of `keys`, opens speech: it is in force, was so a moment ago, or is about to be.
pub fn is_accepted(key: &GroupKey, keys: &[GroupKey], time: Timestamp) -> bool {
    let is_replaced = latest(keys, time - OVERLAP).is_some_and(|other| other.activation > key.activation);
    !is_replaced && [time - OVERLAP, time, time + OVERLAP].into_iter().any(|time| key.holds_at(time))
}

/// Those that we have been given, and those of ours that are revoked.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct GroupKeys(BTreeMap<String, Vec<GroupKey>>);

impl GroupKeys {
    pub fn of(&self, group: &str) -> &[GroupKey] {
        self.0.get(group).map_or(&[], Vec::as_slice)
    }

    pub fn groups(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub fn is_of_another(&self, group: &str, key: &GroupKey) -> bool {
        let has_it = |keys: &[GroupKey]| keys.iter().any(|known| known.material.id == key.material.id);
        !has_it(self.of(group)) && self.0.values().any(|keys| has_it(keys))
    }

    /// False if that changes nothing. A revocation is never taken back.
    pub fn add(&mut self, group: &str, key: GroupKey) -> bool {
        if self.0.len() >= MAX_GROUPS && !self.0.contains_key(group) {
            return false;
        }
        let keys = self.0.entry(group.into()).or_default();
        let before = keys.clone();
        let known = keys.extract_if(.., |known| known.material.id == key.material.id).next();
        keys.push(match known {
            Some(known) if known.is_revoked => known,
            _ => key,
        });
        keys.sort_by_key(|key| (key.activation, key.material.id));
        keys.drain(..keys.len().saturating_sub(MAX_KEYS_OF_GROUP));
        *keys != before
    }

    /// Adds what another node or an earlier start has known. Of a key that both know, only a revocation is news.
    pub fn merge(&mut self, other: Self) -> bool {
        let mut has_changed = false;
        for (group, key) in
            other.0.into_iter().flat_map(|(group, keys)| keys.into_iter().map(move |it| (group.clone(), it)))
        {
            if key.is_revoked || self.of(&group).iter().all(|known| known.material.id != key.material.id) {
                has_changed |= self.add(&group, key);
            }
        }
        has_changed
    }
}
