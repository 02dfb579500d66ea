//! The `invitations` target, which feeds the parsers of secrets, keys, invitations and signed statements.

use super::members::{ROTATION, member, secret};
use crate::trust::{self, AddressClaim, BootId, Claims, INVITATION, Invitation, PublicKey, Rotation, Secret};

/// The size of an Ed25519 signature.
const SIGNATURE_SIZE: usize = 64;

/// Tries the input as text, as the bytes behind a correct checksum, and as the bytes behind a correct
/// signature.
pub fn run(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    text.parse::<Secret>().ok();
    text.parse::<PublicKey>().ok();
    trust::revocations_in(&text);
    Rotation::items_in(&text);
    drop(trust::redact(&text));
    check_round_trip(&text);
    check_round_trip(&trust::encode(INVITATION, input));

    let mesh = secret().mesh();
    let [certificate, revocation] = secret().sign_anything(input);
    mesh.verify(&certificate).ok();
    mesh.verify_revocation(&revocation).ok();
    if let Ok(claim) = AddressClaim::parse(&mesh, input) {
        claim.is_signed();
    }
}

/// Checks that an invitation that can be read is the same after it is written and read again.
fn check_round_trip(text: &str) {
    if let Ok(invitation) = text.parse::<Invitation>() {
        assert_eq!(invitation.to_text().parse(), Ok(invitation));
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let own = member(1);
    let certificate = own.certificate.clone();
    let address_claim = AddressClaim::new(&own, BootId([1; 8]));
    let defaults = vec![("peers".into(), "192.0.2.1:6980".into())];
    let (next_secret, rotation) = &*ROTATION;
    let moved = rotation.passage(&own).expect("the rotation keeps every member").identity;
    let later =
        Invitation { mesh: moved.mesh, certificate: moved.certificate, key: None, defaults: Vec::new() };
    let invitation =
        Invitation { mesh: own.mesh, certificate: own.certificate, key: Some(own.key), defaults }.to_text();
    let revocation = secret().revoke(certificate.key, certificate.name());
    let limits = Claims { has_exact_default_routes: true, expires: Some(1), ..certificate.claims.clone() };
    let unsigned = |signed: &[u8]| signed[..signed.len() - SIGNATURE_SIZE].to_vec();
    vec![
        invitation.as_bytes().to_vec(),
        trust::decode(INVITATION, &invitation).expect("the invitation has just been encoded").to_vec(),
        address_claim.encoded().to_vec(),
        unsigned(certificate.encoded()),
        unsigned(secret().certify(certificate.key, limits).encoded()),
        unsigned(revocation.encoded()),
        revocation.to_text().into_bytes(),
        secret().to_text().as_bytes().to_vec(),
        certificate.key.to_string().into_bytes(),
        next_secret.to_text().as_bytes().to_vec(),
        trust::decode(INVITATION, &later.to_text()).expect("the invitation has just been encoded").to_vec(),
        rotation.to_text().into_bytes(),
    ]
}
