//! The keys of the hub and of a peer, and what a session does with them.

use std::sync::Arc;

use opcua::crypto::{KeySize, PrivateKey, PublicKey, SecurityPolicy};
use opcua::types::SignatureData;
use spokewise_core::{Error, ErrorKind, Result};
use x509_cert::der::asn1::BitString;
use x509_cert::der::{Decode, Encode};
use x509_cert::spki::SubjectPublicKeyInfoOwned;
use x509_cert::time::{Time, Validity};

use super::certificate::x509;
use super::{Certificate, leaf_certificate};

const MIN_KEY_BITS: usize = 1024;
/// A password with its length and the nonce needs few blocks, and each block is slow to decrypt.
const MAX_SECRET_BYTES: usize = 8192;

/// The hub's certificate and key.
pub struct OwnIdentity {
    pub certificate: Certificate,
    /// The certificate, and those of its issuers if the operator has added them.
    pub chain: Vec<u8>,
    pub key: PrivateKey,
    pub application_uri: String,
}

/// What an application or a user has presented.
pub struct Peer {
    pub certificate: Certificate,
    pub chain: Vec<u8>,
    pub key: PublicKey,
}

/// The two ends of a secured channel.
#[derive(Clone)]
pub struct Protection {
    pub policy: SecurityPolicy,
    pub own: Arc<OwnIdentity>,
    pub peer: Arc<Peer>,
}

impl Peer {
    pub fn parse(chain: &[u8]) -> Result<Self> {
        let certificate = Certificate::parse(chain)?;
        let key = public_key(&certificate.der).filter(|key| key.bit_length() >= MIN_KEY_BITS);
        let key = key.ok_or_else(|| {
            Error::invalid("the certificate's key is not an RSA key of 1024 to 4096 bits")
        })?;
        Ok(Self { certificate, chain: chain.to_vec(), key })
    }

    /// Whether it has signed our certificate and nonce. Stacks from before OPC UA 1.04 sign the
    /// whole chain, and later ones its first certificate (Part 4, 5.6.3).
    pub fn has_signed(
        &self,
        policy: SecurityPolicy,
        signature: &SignatureData,
        own: &OwnIdentity,
        nonce: &[u8],
    ) -> bool {
        [leaf_certificate(&own.chain), &own.chain].iter().any(|certificate| {
            let signed = [certificate, nonce].concat();
            policy
                .asymmetric_verify_signature(&self.key, &signed, signature.signature.as_ref())
                .is_ok()
        })
    }
}

/// The library returns a key only from a certificate that its strict parser accepts. So the key is
/// put into an empty certificate.
fn public_key(der: &[u8]) -> Option<PublicKey> {
    let key = x509(der).ok()?.public_key().ok()?.public_key_to_der().ok()?;
    let key = SubjectPublicKeyInfoOwned::from_der(&key).ok()?;
    let empty = x509_cert::Certificate {
        signature_algorithm: key.algorithm.clone(),
        signature: BitString::from_bytes(&[]).ok()?,
        tbs_certificate: x509_cert::TbsCertificate {
            version: x509_cert::Version::V3,
            serial_number: 1_u8.into(),
            signature: key.algorithm.clone(),
            issuer: Default::default(),
            validity: Validity { not_before: Time::INFINITY, not_after: Time::INFINITY },
            subject: Default::default(),
            subject_public_key_info: key,
            issuer_unique_id: None,
            subject_unique_id: None,
            extensions: None,
        },
    };
    opcua::crypto::X509::from_der(&empty.to_der().ok()?).ok()?.public_key().ok()
}

/// Proves possession of `key` to the holder of the certificate.
pub fn sign(
    policy: SecurityPolicy,
    key: &PrivateKey,
    certificate: &[u8],
    nonce: &[u8],
) -> Result<SignatureData> {
    let mut signature = vec![0; key.size()];
    policy.asymmetric_sign(key, &[certificate, nonce].concat(), &mut signature).map_err(failed)?;
    let algorithm = policy.asymmetric_signature_algorithm().into();
    Ok(SignatureData { algorithm, signature: signature.into() })
}

pub fn encrypt(policy: SecurityPolicy, key: &PublicKey, plain: &[u8]) -> Result<Vec<u8>> {
    let mut cipher = vec![0; policy.calculate_cipher_text_size(plain.len(), key)];
    policy.asymmetric_encrypt(key, plain, &mut cipher).map_err(failed)?;
    Ok(cipher)
}

pub fn decrypt(policy: SecurityPolicy, key: &PrivateKey, cipher: &[u8]) -> Option<Vec<u8>> {
    // The library panics on a part of a block.
    cipher.len().is_multiple_of(key.size()).then_some(())?;
    let mut plain = vec![0; cipher.len()];
    let length = policy.asymmetric_decrypt(key, cipher, &mut plain).ok()?;
    plain.truncate(length);
    Some(plain)
}

/// Encrypts a password as Part 4, 7.41.2.2 describes.
pub fn seal_password(
    policy: SecurityPolicy,
    server: &Peer,
    password: &[u8],
    nonce: &[u8],
) -> Result<Vec<u8>> {
    let length = ((password.len() + nonce.len()) as u32).to_le_bytes();
    encrypt(policy, &server.key, &[&length, password, nonce].concat())
}

pub fn unseal_password(
    policy: SecurityPolicy,
    own: &OwnIdentity,
    sealed: &[u8],
    nonce: &[u8],
) -> Option<Vec<u8>> {
    let plain = decrypt(policy, &own.key, sealed.get(..sealed.len().min(MAX_SECRET_BYTES))?)?;
    let (length, rest) = plain.split_first_chunk()?;
    let (secret, padding) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    secret.strip_suffix(nonce).filter(|_| padding.iter().all(|byte| *byte == 0)).map(Vec::from)
}

fn failed(fault: opcua::types::Error) -> Error {
    ErrorKind::Internal.because(format!("a key cannot be used: {fault}"))
}
