//! All that a new node needs, as one line of text.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use zeroize::Zeroizing;

use super::lineage::Lineage;
use super::text::{self, Fault, INVITATION, SECRET};
use super::{Certificate, InvalidStatement, Mesh, NodeKey};
use crate::cursor::{Cursor, Malformed, with_length};

#[derive(Clone, PartialEq)]
pub struct Invitation {
    pub mesh: Mesh,
    pub certificate: Arc<Certificate>,
    /// The node's private key. It is absent if the new node made its own, and only had the public half
    /// certified.
    pub key: Option<NodeKey>,
    /// Configuration keys, with the values that the new node takes as their defaults.
    pub defaults: Vec<(String, String)>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidInvitation {
    #[error(
        "this is not an invitation; one starts with `tunhop1` and the letter i, and `tunhop invite NAME` \
         prints it"
    )]
    Foreign,
    #[error("this is the mesh's secret, not an invitation; put it in TUNHOP_SECRET")]
    Secret,
    #[error("the invitation is damaged: it is cut short; copy all of it again")]
    CutShort,
    #[error("the invitation is damaged: some of it was changed or lost; copy all of it again")]
    Damaged,
    #[error("the invitation needs a newer tunhop")]
    Newer,
}

impl Invitation {
    pub fn to_text(&self) -> Zeroizing<String> {
        let mut bytes = self.mesh.emit();
        bytes.extend(with_length(self.certificate.encoded()));
        // The key is written as a list of none or one.
        bytes.push(self.key.iter().count() as u8);
        bytes.extend(self.key.iter().flat_map(NodeKey::private));
        bytes.push(self.defaults.len() as u8);
        for (key, value) in &self.defaults {
            bytes.extend(with_length(key.as_bytes()));
            bytes.extend(with_length(value.as_bytes()));
        }
        bytes.extend(self.mesh.lineage().emit().iter());
        text::encode(INVITATION, &bytes)
    }

    /// Whether this is `earlier` with a later end. Anyone can sign the same claims for another mesh.
    pub fn renews(&self, earlier: &Self) -> bool {
        self.mesh == earlier.mesh && self.certificate.renews(&earlier.certificate)
    }

    /// Whether this is what a rotation has made of `earlier`.
    pub fn succeeds(&self, earlier: &Self) -> bool {
        self.mesh.succeeds(&earlier.mesh) && self.certificate.is_alike(&earlier.certificate)
    }

    /// Bytes after the lineage are for later versions.
    fn parse(input: &mut Cursor) -> Result<Self, InvalidStatement> {
        let text = |input: &mut Cursor| {
            str::from_utf8(input.long_bytes()?).map(str::to_owned).map_err(|_| Malformed)
        };
        let mesh = Mesh::parse(input)?;
        let invitation = Self {
            certificate: mesh.verify(input.long_bytes()?)?.into(),
            key: input.counted(1, |input| input.array().map(NodeKey::from_random))?.pop(),
            defaults: input.counted(usize::MAX, |input| Ok((text(input)?, text(input)?)))?,
            mesh: mesh.with_lineage(Lineage::parse(input)?),
        };
        let is_its_key = invitation.key.as_ref().is_none_or(|key| key.public() == invitation.certificate.key);
        if is_its_key { Ok(invitation) } else { Err(InvalidStatement::Malformed) }
    }
}

impl FromStr for Invitation {
    type Err = InvalidInvitation;

    fn from_str(text: &str) -> Result<Self, InvalidInvitation> {
        match text::decode(INVITATION, text) {
            Ok(bytes) => Self::parse(&mut Cursor(&bytes)).map_err(|fault| match fault {
                InvalidStatement::TooNew => InvalidInvitation::Newer,
                InvalidStatement::Malformed | InvalidStatement::Forged => InvalidInvitation::Damaged,
            }),
            Err(Fault::CutShort) => Err(InvalidInvitation::CutShort),
            Err(Fault::Damaged) => Err(InvalidInvitation::Damaged),
            Err(Fault::Absent) if text.contains(SECRET) => Err(InvalidInvitation::Secret),
            Err(Fault::Absent) if has_later_version(text) => Err(InvalidInvitation::Newer),
            Err(Fault::Absent) => Err(InvalidInvitation::Foreign),
        }
    }
}

/// Returns whether `text` has the prefix of an invitation in a format that came after this one.
fn has_later_version(text: &str) -> bool {
    (2..=9).any(|version| text.contains(&format!("tunhop{version}i")))
}

/// An invitation holds keys, which must never reach a log.
impl fmt::Debug for Invitation {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Invitation")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{identity, secret};
    use crate::trust::{Claims, Secret};

    fn invitation() -> Invitation {
        let member = identity(&secret(), 7);
        let defaults = vec![("peers".into(), "vps.example.org:6980".into())];
        Invitation { mesh: member.mesh, certificate: member.certificate, key: Some(member.key), defaults }
    }

    #[test]
    fn an_invitation_survives_what_mail_and_chat_do_to_it() {
        let text = invitation().to_text();
        let wrapped = |between: &str| {
            text.as_bytes()
                .chunks(60)
                .map(|line| str::from_utf8(line).unwrap())
                .collect::<Vec<_>>()
                .join(between)
        };
        for sent in [
            wrapped("\r\n"),
            wrapped("=\r\n"),
            wrapped("\u{ad}\u{200b}-\n"),
            format!("Hello,\n> Run this: tunhop join {}\n> Regards", wrapped("\n> ")),
            format!("\u{feff}\u{a0}```\n“{}”.\n```", text.to_uppercase()),
        ] {
            assert_eq!(sent.parse(), Ok(invitation()), "{sent}");
        }
    }

    #[test]
    fn only_the_same_mesh_can_renew_an_invitation() {
        let signed_by = |secret: Secret, expires| {
            let Invitation { certificate: usual, .. } = invitation();
            let certificate =
                secret.certify(usual.key, Claims { expires: Some(expires), ..usual.claims.clone() });
            Invitation { mesh: secret.mesh(), certificate, ..invitation() }
        };
        let first = signed_by(secret(), 1);
        assert!(signed_by(secret(), 2).renews(&first));
        assert!(!signed_by(Secret::from_random([2; 32]), 2).renews(&first));
    }

    #[test]
    fn any_change_or_loss_is_reported_as_damage() {
        let text = invitation().to_text();
        for index in INVITATION.len()..text.len() {
            let before = &text[..index];
            let after = &text[index + 1..];
            let other = if text[index..].starts_with('a') { 'q' } else { 'a' };
            for damaged in [format!("{before}{other}{after}"), format!("{before}{after}"), before.into()] {
                assert!(
                    damaged.parse::<Invitation>().unwrap_err().to_string().contains("damaged"),
                    "{index}"
                );
            }
        }
        assert_eq!(secret().to_text().parse::<Invitation>(), Err(InvalidInvitation::Secret));
        assert_eq!(text.replace("p1i", "p2i").parse::<Invitation>(), Err(InvalidInvitation::Newer));
    }
}
