//! The GMKs and SPKs of the keyring, as SRTP asks for them (TS 33.180 7.4.2, 9.4.5).

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::ProtectionPolicy;
use crate::clock::Instant;
use crate::keys::group_keys::{GroupKey, in_force, is_accepted};
use crate::keys::{Material, Stream, salted_id};
use crate::media::srtp::{KeySource, Master, Suite};

/// An SPK's indices are counted from so long before its time, so that there are some in its first moment.
const HEAD_START_SECONDS: i64 = 86_400;

/// `ids` make the MKI.
pub(super) fn master(material: &Material, stream: Stream, csb_id: u32, ids: &[u32]) -> Master {
    let mki = ids.iter().flat_map(|id| id.to_be_bytes()).collect();
    Master::new(Suite::AesGcm, material.srtp_master(stream, csb_id).expose(), mki)
}

/// Whose GMKs a leg of a group call uses.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct GroupKeyNames {
    /// Each with whether it is homed with us. We send under the first that has a key.
    pub groups: Vec<(String, bool)>,
    /// Who talks on each end, until floor control names others.
    pub talker: String,
    pub peers_talker: String,
}

impl ProtectionPolicy {
    /// In lists within which one key replaces another. A key of ours can have reached only a system with a GMS.
    fn group_keys(&self, (group, is_ours): &(String, bool), time: Timestamp) -> Vec<Vec<GroupKey>> {
        match is_ours {
            true if self.with_partner(|partner| partner.gms.as_ref().map(drop)).is_none() => Vec::new(),
            true => self.security.keyring.own_keys(group, time),
            false => vec![self.security.keyring.received_keys(group)],
        }
    }

    pub fn gmk_in_force(&self, groups: &[(String, bool)], time: Timestamp) -> Option<GroupKey> {
        groups.iter().find_map(|group| in_force(self.group_keys(group, time).first()?, time).cloned())
    }
}

pub(super) struct Gmks(pub Arc<ProtectionPolicy>, pub Vec<(String, bool)>);

impl KeySource for Gmks {
    fn for_sending(&self, talker: &str, now: Instant) -> Option<(Master, u64)> {
        let gmk = self.0.gmk_in_force(&self.1, now.time_of_day())?.material;
        let guk_id = salted_id(&gmk.key, gmk.id, talker);
        Some((master(&gmk, Stream::Group, guk_id, &[gmk.id, guk_id]), 0))
    }

    fn for_receiving(&self, mki: &[u8], talker: &str, now: Instant) -> Option<Master> {
        let (ids, time) =
            (Vec::from_iter(mki.as_chunks().0.iter().copied().map(u32::from_be_bytes)), now.time_of_day());
        let named = |keys: Vec<GroupKey>| {
            keys.iter().find(|key| Some(&key.material.id) == ids.first() && is_accepted(key, &keys, time)).cloned()
        };
        let gmk = self.1.iter().flat_map(|group| self.0.group_keys(group, time)).find_map(named)?.material;
        let guk_id = ids.get(1).copied().unwrap_or_else(|| salted_id(&gmk.key, gmk.id, talker));
        Some(master(&gmk, Stream::Group, guk_id, &ids))
    }
}

pub(super) struct Spks(pub Arc<ProtectionPolicy>);

fn control_master(spk: &Material) -> Master {
    master(spk, Stream::Control, spk.id, &[spk.id])
}

impl KeySource for Spks {
    fn for_sending(&self, _: &str, now: Instant) -> Option<(Master, u64)> {
        self.0.with_partner(|partner| {
            let spk = partner.spk(now.time_of_day())?;
            Some((control_master(&spk.material), (spk.valid_from.as_second() - HEAD_START_SECONDS).max(0) as u64))
        })
    }

    fn for_receiving(&self, mki: &[u8], _: &str, _: Instant) -> Option<Master> {
        self.0.with_partner(|partner| {
            partner
                .spks
                .iter()
                .find(|spk| spk.material.id.to_be_bytes() == mki)
                .map(|spk| control_master(&spk.material))
        })
    }
}
