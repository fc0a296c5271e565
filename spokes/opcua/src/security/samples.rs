//! Throw-away certificates and revocation lists, for tests.

use std::sync::Arc;

use opcua::crypto::PrivateKey;
use openssl::asn1::{Asn1Integer, Asn1Time};
use openssl::bn::BigNum;
use openssl::hash::MessageDigest;
use openssl::pkey::{PKey, Private};
use openssl::rsa::Rsa;
use openssl::x509::extension::{
    AuthorityKeyIdentifier, BasicConstraints, CrlNumber, SubjectKeyIdentifier,
};
use openssl::x509::{X509, X509CrlBuilder, X509NameBuilder, X509RevokedBuilder};
use spokewise_core::Timestamp;

use super::{Certificate, OwnIdentity, Peer};

/// The tests of chains need many different keys, and longer ones are slow to generate.
const QUICK_KEY_BITS: u32 = 1024;

pub struct Identity {
    key: PKey<Private>,
    x509: X509,
}

fn days_from_now(days: i64) -> Asn1Time {
    let now = Timestamp::now().unix_nanos() / 1_000_000_000;
    Asn1Time::from_unix(now as i64 + days * 86_400).unwrap()
}

impl Identity {
    pub fn application(bits: u32) -> Self {
        Self::new("application", bits, None, false, 30)
    }

    pub fn authority(name: &str) -> Self {
        Self::new(name, QUICK_KEY_BITS, None, true, 30)
    }

    pub fn issue(&self, name: &str, is_authority: bool, days_left: i64) -> Self {
        Self::new(name, QUICK_KEY_BITS, Some(self), is_authority, days_left)
    }

    fn new(name: &str, bits: u32, issuer: Option<&Self>, is_authority: bool, days: i64) -> Self {
        let key = PKey::from_rsa(Rsa::generate(bits).unwrap()).unwrap();
        let mut subject = X509NameBuilder::new().unwrap();
        subject.append_entry_by_text("CN", name).unwrap();
        let (subject, mut new) = (subject.build(), X509::builder().unwrap());
        let serial = Asn1Integer::from_bn(&BigNum::from_u32(rand::random()).unwrap());
        new.set_version(2).unwrap();
        new.set_serial_number(&serial.unwrap()).unwrap();
        new.set_subject_name(&subject).unwrap();
        new.set_issuer_name(issuer.map_or(&subject, |issuer| issuer.x509.subject_name())).unwrap();
        new.set_not_before(&days_from_now(-10)).unwrap();
        new.set_not_after(&days_from_now(days)).unwrap();
        new.set_pubkey(&key).unwrap();
        let key_id = SubjectKeyIdentifier::new().build(&new.x509v3_context(None, None));
        new.append_extension(key_id.unwrap()).unwrap();
        if is_authority {
            new.append_extension(BasicConstraints::new().critical().ca().build().unwrap()).unwrap();
        }
        new.sign(issuer.map_or(&key, |issuer| &issuer.key), MessageDigest::sha256()).unwrap();
        Self { key, x509: new.build() }
    }

    pub fn der(&self) -> Vec<u8> {
        self.x509.to_der().unwrap()
    }

    pub fn pem(&self) -> Vec<u8> {
        self.x509.to_pem().unwrap()
    }

    /// Returns a list in PEM. It is valid for five days from the day on which it was issued.
    pub fn revocation_list(&self, days_ago: i64, revoked: &[&Self]) -> Vec<u8> {
        let mut list = X509CrlBuilder::new().unwrap();
        list.set_issuer_name(self.x509.subject_name()).unwrap();
        list.set_last_update(&days_from_now(-days_ago)).unwrap();
        list.set_next_update(&days_from_now(5 - days_ago)).unwrap();
        let scratch = X509::builder().unwrap();
        let context = scratch.x509v3_context(Some(&self.x509), None);
        let key_id = AuthorityKeyIdentifier::new().keyid(true).build(&context);
        list.append_extension(key_id.unwrap()).unwrap();
        let number = CrlNumber::new(BigNum::from_u32(1).unwrap()).unwrap();
        list.append_extension(number.build().unwrap()).unwrap();
        for identity in revoked {
            let mut entry = X509RevokedBuilder::new().unwrap();
            entry.set_serial_number(identity.x509.serial_number()).unwrap();
            entry.set_revocation_date(&days_from_now(-days_ago)).unwrap();
            list.add_revoked(entry.build()).unwrap();
        }
        list.sign(&self.key, MessageDigest::sha256()).unwrap();
        list.build().unwrap().to_pem().unwrap()
    }

    /// `issuers` follow its certificate on the wire.
    pub fn as_own(&self, issuers: &[u8]) -> Arc<OwnIdentity> {
        Arc::new(OwnIdentity {
            certificate: Certificate::parse(&self.der()).unwrap(),
            chain: [&self.der(), issuers].concat(),
            key: PrivateKey::from_pem(&self.key.private_key_to_pem_pkcs8().unwrap()).unwrap(),
            application_uri: "urn:example:application".into(),
        })
    }

    pub fn as_peer(&self) -> Arc<Peer> {
        Arc::new(Peer::parse(&self.der()).unwrap())
    }
}
