//! All keys of a node. Signalling, media and the API read them at any time, so a change reaches calls that are up.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use jiff::{SignedDuration, Timestamp};
use parking_lot::RwLock;

use super::certificate::Certificate;
use super::derivation::{Material, salted_id};
use super::domain::Domain;
use super::exchange::{self, Draft};
use super::group_keys::{GroupKey, GroupKeys, OVERLAP};
use super::master::MasterSecrets;
use super::mikey::{KeyParameters, Message};
use super::secret::Seals;
use super::spk::Spk;

/// Of one group in one term.
const MAX_REVOCATIONS: u8 = 15;
const WARNING_TIME: SignedDuration = SignedDuration::from_hours(30 * 24);
/// A KMS may issue the next period's keys only shortly before it.
const KEY_SET_WARNING_TIME: SignedDuration = SignedDuration::from_hours(3 * 24);

/// What we share with one MCPTT system.
#[derive(Clone, Default)]
pub struct Partner {
    pub name: String,
    pub certificates: Vec<Arc<Certificate>>,
    pub spks: Vec<Spk>,
    /// The URI under which its GMS signs, and to which our GMKs are made out.
    pub gms: Option<String>,
    pub heeds_gmk_status: bool,
}

impl Partner {
    /// The SPK to send with.
    pub fn spk(&self, now: Timestamp) -> Option<&Spk> {
        self.spks.iter().filter(|spk| spk.valid_from <= now && now < spk.valid_to()).max_by_key(|spk| spk.valid_from)
    }

    /// The newest that holds, of those that list the domain of `uri` or else of those that list none.
    pub fn certificate_for(&self, uri: &str, now: Timestamp) -> Result<&Arc<Certificate>, String> {
        let fitting = self.certificates.iter().filter(|it| it.may_serve(uri));
        let best = fitting.max_by_key(|it| (it.fault(now).is_none(), !it.domains.is_empty(), it.valid_from));
        let best = best.ok_or_else(|| format!("there is no KMS certificate for the domain of {uri}"))?;
        best.fault(now).map_or(Ok(best), Err)
    }
}

#[derive(Clone, Default)]
pub struct Settings {
    /// Those of the operator's KMS, then our own, then ours under other secrets.
    pub domains: Vec<Arc<Domain>>,
    /// In the order of the MCPTT systems.
    pub partners: Vec<Partner>,
    /// The URI under which we sign GMKs and are given them.
    pub gms: String,
    pub gmk_lifetime: Option<SignedDuration>,
}

impl Settings {
    pub fn secrets(&self) -> impl Iterator<Item = &MasterSecrets> {
        self.domains.iter().filter_map(|domain| domain.secrets())
    }

    pub fn own_domain(&self) -> Option<&Arc<Domain>> {
        self.domains.iter().find(|domain| domain.secrets().is_some())
    }

    /// A message from our user `from` to `to`, a user of `partner`.
    pub fn draft(
        &self,
        partner: usize,
        [from, to]: [&str; 2],
        material: Material,
        now: Timestamp,
    ) -> Result<Draft, String> {
        let theirs = self.partners.get(partner).ok_or("the system has no keys")?.certificate_for(to, now)?;
        let has_user = |it: &&Arc<Domain>| {
            it.certificate.fault(now).is_none() && it.certificate.uids(from, now).into_iter().any(|uid| it.knows(uid))
        };
        let ours = self.domains.iter().find(has_user).ok_or("the gateway has no master secrets")?;
        let (initiator, responder) = ((from.into(), ours.clone()), (to.into(), theirs.clone()));
        Ok(Draft { material, parameters: None, initiator, responder, time: now })
    }

    /// The message that gives a GMK of ours to the GMS of `partner` (7.3.3.3).
    pub fn draft_gmk(&self, partner: usize, group: &str, gmk: &GroupKey, now: Timestamp) -> Result<Draft, String> {
        let to = self.partners.get(partner).and_then(|it| it.gms.as_ref()).ok_or("the system has no protection.gms")?;
        let GroupKey { material, activation, expiry, is_revoked, .. } = gmk.clone();
        let material = Material { id: salted_id(&material.key, material.id, to), ..material };
        let parameters = KeyParameters { is_revoked, activation: Some(activation), expiry, groups: vec![group.into()] };
        Ok(Draft { parameters: Some(parameters), ..self.draft(partner, [&self.gms, to], material, now)? })
    }

    /// The GMK of `group` in a message from the GMS of `partner`. It is for us as a GMS, or for the `member` as
    /// which GSM-R is in the group. Gives too whether the message names its groups.
    pub fn open_gmk(
        &self,
        partner: usize,
        message: &[u8],
        (group, member): (&str, Option<&str>),
        now: Timestamp,
    ) -> Result<(GroupKey, bool), String> {
        let partner = self.partners.get(partner).ok_or("the system has no keys")?;
        let opened = &exchange::open(&Message::read(message)?, &partner.certificates, &self.domains, now)?;
        let gms = partner.gms.as_ref().ok_or("the system has no protection.gms")?;
        if !opened.initiator.is(gms) {
            return Err(format!("it is not signed by {gms}"));
        }
        let responder = std::iter::once(self.gms.as_str()).chain(member).find(|uri| opened.responder.is(uri));
        let responder =
            responder.ok_or_else(|| format!("it is made out neither to {} nor to the group's gateway_id", self.gms))?;
        let (key, groups) = GroupKey::from_message(opened, responder, partner.heeds_gmk_status)?;
        let is_for_it = groups.is_empty() || groups.iter().any(|named| named == group);
        is_for_it.then_some((key, !groups.is_empty())).ok_or("it is for another group".into())
    }

    /// What is missing or about to end, each with its subject.
    pub fn warnings(&self, now: Timestamp) -> Vec<(String, String)> {
        let (soon, mut all) = (now + WARNING_TIME, Vec::new());
        for partner @ Partner { name, certificates, spks, .. } in &self.partners {
            for certificate in certificates {
                let has_successor =
                    |time| certificates.iter().any(|it| it.kms_uri == certificate.kms_uri && it.fault(time).is_none());
                let ends =
                    || Some(format!("the certificate of {} ends at {}", certificate.kms_uri, certificate.valid_to?));
                let fault =
                    certificate.fault(now).filter(|_| !has_successor(now)).or(ends().filter(|_| !has_successor(soon)));
                all.extend(fault.map(|fault| (format!("{name} {}", certificate.kms_uri), format!("{name}: {fault}"))));
            }
            let fault = match (partner.spk(now), partner.spk(soon)) {
                (None, _) if !spks.is_empty() => Some("no SPK is in force, so floor control cannot be sent".into()),
                (Some(spk), None) => Some(format!("the SPK {:08x} ends at {}", spk.material.id, spk.valid_to())),
                _ => None,
            };
            all.extend(fault.map(|fault| (format!("{name} spk"), format!("{name}: {fault}"))));
        }
        for domain in &self.domains {
            let (uri, time) = (&domain.certificate.kms_uri, now + KEY_SET_WARNING_TIME);
            let lacking =
                [now, time].map(|time| (domain.users_without_keys(time), time)).into_iter().find(|it| !it.0.is_empty());
            let lacking = lacking.map(|(users, time)| {
                let first = users.iter().min().copied().unwrap_or_default();
                format!("{} users, such as {first}, have no key set of {uri} for {}", users.len(), time.strftime("%F"))
            });
            all.extend(domain.certificate.fault(soon).or(lacking).map(|fault| (uri.clone(), fault)));
        }
        all
    }

    /// When the GMKs of ours that hold at `time` begin and end.
    fn term(&self, time: Timestamp) -> (Timestamp, Option<Timestamp>) {
        // An activation time of 0 would mean "now".
        let first = Timestamp::UNIX_EPOCH + SignedDuration::from_hours(24);
        let Some(lifetime) = self.gmk_lifetime else { return (first, None) };
        let start = Timestamp::from_second(time.as_second() - time.as_second() % lifetime.as_secs()).unwrap_or(first);
        (start, Some(start + lifetime))
    }
}

#[derive(Default)]
pub struct Keyring {
    settings: RwLock<Arc<Settings>>,
    group_keys: RwLock<GroupKeys>,
    /// Of the group keys.
    changes: AtomicU64,
}

impl Keyring {
    pub fn settings(&self) -> Arc<Settings> {
        self.settings.read().clone()
    }

    pub fn set_settings(&self, settings: Arc<Settings>) {
        *self.settings.write() = settings;
    }

    /// The secrets that `work` serialises or deserialises are sealed under the master secrets.
    pub fn with_seals<T>(&self, work: impl FnOnce() -> T) -> T {
        Seals(self.settings().secrets().map(|secrets| secrets.derive(&[b"seal"])).collect()).apply(work)
    }

    /// Those that a GMS or the operator has given us.
    pub fn received_keys(&self, group: &str) -> Vec<GroupKey> {
        self.group_keys.read().of(group).into()
    }

    /// Of a group that is homed with us: those of this term and the terms beside it, the revoked ones too. They come
    /// in one list for each of our master secrets.
    pub fn own_keys(&self, group: &str, now: Timestamp) -> Vec<Vec<GroupKey>> {
        let (settings, stored) = (self.settings(), self.received_keys(group));
        let next = settings.term(now).1.unwrap_or(now);
        let mut terms = [now - OVERLAP, now, next].map(|time| settings.term(time)).to_vec();
        terms.dedup();
        let of_secrets = |secrets| {
            let mut keys = Vec::new();
            for (term, predecessors) in terms.iter().flat_map(|term| (0..=MAX_REVOCATIONS).map(move |it| (*term, it))) {
                if predecessors == 0 || keys.last().is_some_and(|last: &GroupKey| last.is_revoked) {
                    let key = GroupKey::derived(secrets, group, term, predecessors);
                    let is_revoked = stored.iter().any(|it| it.is_revoked && it.material.id == key.material.id);
                    keys.push(GroupKey { is_revoked, ..key });
                }
            }
            keys
        };
        settings.secrets().map(of_secrets).collect()
    }

    /// Whether another key could take its place, and all revocations that count can still be remembered.
    pub fn may_revoke_own(&self, group: &str, now: Timestamp) -> bool {
        self.own_keys(group, now).iter().flatten().filter(|key| key.is_revoked).count() < MAX_REVOCATIONS.into()
    }

    pub fn is_of_another_group(&self, group: &str, key: &GroupKey) -> bool {
        self.group_keys.read().is_of_another(group, key)
    }

    /// False if that changes nothing.
    pub fn add_group_key(&self, group: &str, key: GroupKey) -> bool {
        let is_new = self.group_keys.write().add(group, key);
        self.changes.fetch_add(is_new.into(), Ordering::Relaxed);
        is_new
    }

    pub fn groups(&self) -> Vec<String> {
        self.group_keys.read().groups().map(str::to_owned).collect()
    }

    /// It rises whenever [`Self::sealed_group_keys`] would give something else.
    pub fn changes(&self) -> u64 {
        self.changes.load(Ordering::Relaxed)
    }

    pub fn sealed_group_keys(&self) -> serde_json::Result<Vec<u8>> {
        let copy = self.group_keys.read().clone();
        self.with_seals(|| serde_json::to_vec(&copy))
    }

    /// Adds those that were stored. Gives whether they were all that we have.
    pub fn merge_sealed(&self, sealed: &[u8]) -> Result<bool, String> {
        let stored = self.with_seals(|| serde_json::from_slice::<GroupKeys>(sealed));
        let mut stored = stored.map_err(|_| "the stored group keys do not open under these master secrets")?;
        let has_changed = self.group_keys.write().merge(stored.clone());
        self.changes.fetch_add(has_changed.into(), Ordering::Relaxed);
        let ours = self.group_keys.read().clone();
        Ok(!stored.merge(ours))
    }
}
