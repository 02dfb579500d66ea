//! Tests of what the items of a rotation give to whom, and of what a record accepts.

use std::sync::Arc;

use super::Rotation;
use crate::testing::{identity, invited, secret};
use crate::trust::{
    Certificate, Claims, DEFAULT_SUBNET, Entropy, Identity, InvalidStatement, Invitation, Secret, Verifier,
};

fn certificates(members: &[Identity]) -> Vec<Arc<Certificate>> {
    members.iter().map(|member| member.certificate.clone()).collect()
}

/// Rotates the test mesh, and keeps the holder n1 and the invited n2.
fn first_rotation() -> (Secret, Rotation) {
    let kept = certificates(&[identity(&secret(), 1), invited(&secret(), 2)]);
    Rotation::empty(&secret().mesh()).rotate(&secret(), &kept, &mut Entropy::new([5; 32]))
}

#[test]
fn a_holder_gets_the_secret_an_invited_member_only_the_mesh_key_and_others_nothing() {
    let (new, rotation) = first_rotation();
    let holder = rotation.passage(&identity(&secret(), 1)).unwrap();
    assert_eq!(holder.secret, Some(new.clone()));
    assert!(new.mesh().verify(holder.identity.certificate.encoded()).is_ok());

    let guest = rotation.passage(&invited(&secret(), 2)).unwrap();
    assert_eq!(guest.secret, None);
    assert!(guest.identity.mesh == new.mesh());
    assert_ne!(new.mesh().shared_key("gate"), secret().mesh().shared_key("gate"));

    assert!(rotation.passage(&identity(&secret(), 3)).is_none());
    assert!(rotation.passage(&identity(&secret(), 2)).is_none(), "n2 was kept as an invited member");
    let impostor = Identity { key: identity(&secret(), 3).key, ..identity(&secret(), 1) };
    assert!(rotation.passage(&impostor).is_none());
}

#[test]
fn no_item_shows_a_key_in_the_clear() {
    let (new, rotation) = first_rotation();
    let bytes = rotation.items().collect::<Vec<_>>().concat();
    for key in [new.seed(), new.mesh().key(), secret().mesh().key()] {
        assert!(!bytes.windows(key.len()).any(|window| window == key));
    }
}

#[test]
fn the_new_secret_and_its_invitations_survive_as_text_with_the_same_automatic_addresses() {
    let (new, _) = first_rotation();
    assert_eq!(new.to_text().parse(), Ok(new.clone()));
    let Identity { mesh, certificate, key, .. } = invited(&new, 4);
    let invitation = Invitation { mesh, certificate, key: Some(key.clone()), defaults: Vec::new() };
    assert_eq!(invitation.to_text().parse(), Ok(invitation));

    let addresses = |secret: &Secret| secret.mesh().automatic_addresses(DEFAULT_SUBNET, &key, 1);
    assert_eq!(addresses(&new), addresses(&secret()));
    assert!(new.mesh().succeeds(&secret().mesh()));
    assert!(!secret().mesh().succeeds(&new.mesh()));
    assert!(!new.mesh().succeeds(&Secret::from_random([2; 32]).mesh()));
}

#[test]
fn an_old_certificate_counts_only_if_a_ticket_says_the_same() {
    let (new, rotation) = first_rotation();
    let kept = invited(&secret(), 2).certificate;
    assert!(new.mesh().has_issued(&rotation.verify(kept.encoded()).unwrap()));

    let with_more_rights = Claims { groups: vec!["ops".parse().unwrap()], ..kept.claims.clone() };
    for refused in [secret().certify(kept.key, with_more_rights), identity(&secret(), 3).certificate] {
        assert_eq!(rotation.verify(refused.encoded()), Err(InvalidStatement::Forged));
    }
}

#[test]
fn no_altered_item_is_accepted() {
    let (new, rotation) = first_rotation();
    for item in rotation.items() {
        assert_eq!(Rotation::empty(&new.mesh()).insert(item), Ok(true));
        for index in 0..item.len() {
            let mut altered = item.to_vec();
            altered[index] ^= 1;
            assert_ne!(Rotation::empty(&new.mesh()).insert(&altered), Ok(true), "byte {index}");
            assert!(!matches!(Rotation::empty(&secret().mesh()).successor(&altered), Ok(Some(_))));
        }
    }
    let foreign = Rotation::empty(&Secret::from_random([2; 32]).mesh());
    assert!(rotation.items().all(|item| matches!(foreign.successor(item), Ok(None))));
}

#[test]
fn a_later_member_finds_the_keys_of_the_last_eight_generations() {
    let mut secrets = vec![secret()];
    let mut rotation = Rotation::empty(&secret().mesh());
    let entropy = &mut Entropy::new([5; 32]);
    for generation in 0..10 {
        let kept = certificates(&[identity(&secrets[generation], 1)]);
        let (new, next) = rotation.rotate(&secrets[generation], &kept, entropy);
        secrets.push(new);
        rotation = next;
    }
    let mesh = secrets[10].mesh();
    let mut learnt = Rotation::empty(&mesh);
    assert!(!learnt.is_complete());
    for item in Rotation::items_in(&rotation.to_text()).unwrap() {
        assert_eq!(learnt.insert(&item), Ok(true));
    }
    assert!(learnt.is_complete());
    assert_eq!(learnt.tally(), rotation.tally());
    assert!(learnt.generations(&mesh) == Vec::from_iter(secrets[2..].iter().rev().map(Secret::mesh)));
}
