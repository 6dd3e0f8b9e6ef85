//! Signing away from the server, as an offline authority or as its delegate.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keymesh_signing::SigningKey;
use keymesh_tenancy::Timestamp;
use zeroize::Zeroizing;

use crate::{Claims, IdentityKey, Label, MeshCertificate, TrustError};

const DEFAULT_LIFETIME: Duration = Duration::from_secs(365 * 86_400);
/// With it, nothing can take a private key for a public one.
const PRIVATE_MARK: &str = "keymesh-authority-key:";

/// A private key, and the certificates that entitle it if it is a delegate's.
#[derive(Debug)]
#[non_exhaustive]
pub struct Issuer {
    /// What it signs with.
    pub key: SigningKey,
    /// A delegate's own certificate, and those of its issuers.
    pub chain: Vec<MeshCertificate>,
}

impl Issuer {
    /// The content of an authority's key file.
    pub fn encode_key(key: &SigningKey) -> Zeroizing<String> {
        let seed = Zeroizing::new(STANDARD.encode(key.expose_seed()));
        Zeroizing::new([PRIVATE_MARK, &seed, "\n"].concat())
    }

    /// Reads an authority's key file, or a node's device key, which is how a node with ENROLL or ADMIN signs.
    pub fn decode_key(text: &str) -> Result<SigningKey, TrustError> {
        let seed = STANDARD.decode(text.trim().trim_start_matches(PRIVATE_MARK)).map(Zeroizing::new);
        let key = seed.ok().and_then(|seed| SigningKey::from_seed(&seed).ok());
        key.ok_or(TrustError::Malformed("a private key is 32 bytes in base64"))
    }

    /// An authority has no `chain`. A delegate's must have a certificate for `key`.
    pub fn new(key: SigningKey, chain: Vec<MeshCertificate>) -> Result<Self, TrustError> {
        let issuer = Self { key, chain };
        if issuer.chain.is_empty() || issuer.own_claims().is_some() {
            Ok(issuer)
        } else {
            Err(TrustError::NoCertificate)
        }
    }

    /// In a year, or with a delegate's own certificate if that ends sooner.
    pub fn default_expiry(&self, now: Timestamp) -> Timestamp {
        self.own_claims().and_then(Claims::expires_at).into_iter().fold(now + DEFAULT_LIFETIME, Timestamp::min)
    }

    /// Refuses what a delegate may not grant at this time.
    pub fn may_issue(&self, claims: &Claims, now: Timestamp) -> Result<(), TrustError> {
        let Some(own) = self.own_claims() else { return Ok(()) };
        if own.mesh_id != claims.mesh_id {
            return Err(TrustError::WrongMesh);
        }
        own.expires_at().filter(|_| own.has_expired(now)).map_or(Ok(()), |at| Err(TrustError::Expired(at)))?;
        own.may_issue(claims)
    }

    /// Whether this issuer, or one above it, has certified `subject` as the device key of that node.
    pub fn has_certified(&self, certificate: &MeshCertificate, subject: IdentityKey, node_id: &Label) -> bool {
        let mut known = self.chain.iter().map(|link| link.issuer).chain([IdentityKey::of(&self.key)]);
        (certificate.claims.subject, &certificate.claims.node_id) == (subject, node_id)
            && known.any(|issuer| issuer == certificate.issuer)
            && certificate.check_signature().is_ok()
    }

    fn own_claims(&self) -> Option<&Claims> {
        let own = self.chain.iter().map(|link| &link.claims).filter(|it| it.subject == IdentityKey::of(&self.key));
        own.max_by_key(|claims| claims.issued_at())
    }
}
