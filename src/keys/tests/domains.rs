//! Two security domains that have each other's certificate.

use jiff::SignedDuration;
use proptest::prelude::*;

use super::*;
use crate::keys::exchange::{self, Opened};
use crate::keys::group_keys::{GroupKey, in_force, is_accepted};
use crate::keys::mikey::Message;
use crate::keys::{Certificate, IdentityForm, Keyring, Material, Partner, Purpose, Settings, Spk};
use crate::testing::{damaged, seeded};

const GROUP: &str = "sip:yard@iwf.example.org";

/// The gateway's, and the MCPTT system's.
fn partners(identity_form: IdentityForm) -> [Settings; 2] {
    let names = ["iwf.example.org", "mc.example.org"];
    let domains = names.map(domain);
    [0, 1].map(|own| {
        let imported = Certificate::read_all(&domains[1 - own].certificate.to_xml()).unwrap().remove(0);
        let certificate =
            Certificate { identity_form: if own == 0 { identity_form } else { IdentityForm::Raw }, ..imported };
        let gms = Some(format!("sip:gms@{}", names[1 - own]));
        let partner = Partner {
            name: "other".into(),
            certificates: vec![certificate.into()],
            spks: Vec::new(),
            gms,
            heeds_gmk_status: true,
        };
        let gms = format!("sip:gms@{}", names[own]);
        Settings { domains: vec![domains[own].clone()], partners: vec![partner], gms, gmk_lifetime: None }
    })
}

fn open(at: &Settings, octets: &[u8], time: Timestamp) -> Result<Opened, String> {
    exchange::open(&Message::read(octets)?, &at.partners[0].certificates, &at.domains, time)
}

fn pck(from: &Settings, time: Timestamp) -> (Vec<u8>, Material) {
    let material = Material::random(Purpose::Pck);
    (from.draft(0, [CAB, ANN], material.clone(), time).unwrap().make().unwrap(), material)
}

#[test]
fn a_pck_crosses_in_each_form_and_across_the_turn_of_a_period_and_of_ntps_era() {
    let turn = Timestamp::from_second(1545 * MONTH as i64 - crate::keys::mikey::NTP_OFFSET).unwrap();
    let wrap: Timestamp = "2036-02-07T06:28:16Z".parse().unwrap();
    for (form, moment) in [(IdentityForm::Raw, turn), (IdentityForm::Hex, wrap), (IdentityForm::Base64, now())] {
        let ([ours, theirs], second) = (partners(form), SignedDuration::from_secs(1));
        let (message, material) = pck(&ours, moment - second);
        let opened = open(&theirs, &message, moment + second).unwrap();
        assert!(opened.material == material && opened.initiator.is(CAB) && opened.responder.is(ANN));
        assert_eq!((opened.time, opened.initiator.form, opened.responder.form), (moment - second, form, form));
    }
}

#[test]
fn a_message_from_or_for_another_domain_is_refused_with_the_reason() {
    let ([ours, theirs], [strangers, other]) = (partners(IdentityForm::Raw), partners(IdentityForm::Raw));
    let refusal = |at: &Settings, from: &Settings| open(at, &pck(from, now()).0, now()).err().unwrap();
    assert_eq!(refusal(&theirs, &strangers), "its signature is wrong");
    assert_eq!(refusal(&ours, &ours), "there is no certificate of kms.iwf.example.org");
    assert!(refusal(&Settings { domains: other.domains, ..theirs }, &ours).starts_with("its key does not open"));
}

#[test]
fn a_gmk_of_ours_reaches_the_gms_rolls_over_and_is_revoked() {
    let ([ours, theirs], ring, day) = (partners(IdentityForm::Raw), Keyring::default(), SignedDuration::from_hours(24));
    ring.set_settings(Settings { gmk_lifetime: Some(day), ..ours }.into());
    let passed_on = |key: &GroupKey| {
        let message = ring.settings().draft_gmk(0, GROUP, key, now()).unwrap().make().unwrap();
        assert!(theirs.open_gmk(0, &message, (GROUP, None), now()).unwrap().0 == *key);
        assert_eq!(theirs.open_gmk(0, &message, (CAB, None), now()).err().unwrap(), "it is for another group");
    };
    let keys = ring.own_keys(GROUP, now()).remove(0);
    let [today, tomorrow] = [now(), now() + day].map(|time| in_force(&keys, time).unwrap());
    assert!(today.material != tomorrow.material && today.expiry == Some(tomorrow.activation));
    assert!(ring.own_keys("sip:other@iwf.example.org", now())[0][0].material != today.material);
    passed_on(tomorrow);
    for (minutes, accepted) in [(-11, [true, false]), (-9, [true, true]), (9, [true, true]), (11, [false, true])] {
        let time = tomorrow.activation + SignedDuration::from_mins(minutes);
        assert_eq!([today, tomorrow].map(|key| is_accepted(key, &keys, time)), accepted);
    }

    let revoked = GroupKey { is_revoked: true, ..today.clone() };
    assert!(ring.add_group_key(GROUP, revoked.clone()) && !ring.add_group_key(GROUP, today.clone()));
    passed_on(&revoked);
    let other_node = Keyring::default();
    other_node.set_settings(ring.settings());
    assert_eq!(other_node.merge_sealed(&ring.sealed_group_keys().unwrap()), Ok(true));
    let keys = other_node.own_keys(GROUP, now()).remove(0);
    assert!(in_force(&keys, now()).unwrap().material != today.material && !is_accepted(&keys[0], &keys, now()));
    assert!(Keyring::default().merge_sealed(&ring.sealed_group_keys().unwrap()).is_err());
}

#[test]
fn the_files_of_secrets_read_back_and_their_faults_quote_nothing() {
    let (secrets, spk) = (MasterSecrets::random(), Spk::random(now(), vec!["iwf-a".into()]));
    assert_eq!(MasterSecrets::read(&secrets.to_text()).unwrap().fingerprint(), secrets.fingerprint());
    assert_eq!(Spk::read(&spk.to_text()).unwrap().to_text(), spk.to_text());
    assert_eq!(
        Spk::read(&spk.to_text().replace("T12:00:00Z", "")).unwrap().valid_from.to_string(),
        "2026-06-15T00:00:00Z"
    );
    let refusals = [
        MasterSecrets::read(&secrets.to_text()[..300]).err(),
        Spk::read(&spk.to_text().replace("\"\nid", "\nid")).err(),
    ];
    assert!(refusals.iter().all(|refusal| !refusal.as_ref().unwrap().contains(|it: char| it.is_ascii_digit())));
}

#[test]
fn no_damaged_message_opens() {
    let [ours, theirs] = partners(IdentityForm::Raw);
    let (whole, _) = pck(&ours, now());
    proptest!(seeded(200), |(octets in damaged(&whole))| prop_assert!(octets == whole || open(&theirs, &octets, now()).is_err()));
}
