//! Certificates are read with OpenSSL, which accepts all that devices in plants make. A thumbprint
//! is always taken from the bytes that were presented.

use std::net::IpAddr;

use openssl::asn1::{Asn1Time, Asn1TimeRef};
use openssl::x509::{X509, X509NameRef};
use spokewise_core::{Error, Result, Timestamp};
use x509_cert::der::{Decode, Header, Reader, SliceReader};

const MAX_CHAIN_LENGTH: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// An operator has approved it, for any server that it names.
    Trusted,
    /// It was accepted on first use, for one server.
    Pinned,
    Rejected,
}

/// What a certificate of a certificate authority is kept for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// Every certificate that it has issued is trusted.
    Authority,
    /// It completes chains, and makes nothing trusted.
    Issuer,
}

impl Role {
    pub(super) const ALL: [Self; 2] = [Self::Authority, Self::Issuer];

    pub(super) fn folder(self) -> &'static str {
        match self {
            Self::Authority => "authorities",
            Self::Issuer => "issuers",
        }
    }
}

/// What an operator needs to see of a certificate.
#[derive(Debug, Clone, PartialEq)]
pub struct Certificate {
    /// SHA-1 in lower-case hexadecimal, which is what OPC UA tools show.
    pub thumbprint: String,
    pub subject: String,
    pub application_uri: Option<String>,
    /// The host names and addresses that it was issued for.
    pub hosts: Vec<String>,
    pub not_before: Option<Timestamp>,
    pub not_after: Option<Timestamp>,
    pub der: Vec<u8>,
}

impl Certificate {
    /// Reads a certificate, or the first certificate of a chain.
    pub fn parse(der: &[u8]) -> Result<Self> {
        let der = leaf_certificate(der);
        let parsed = x509(der)?;
        let (mut application_uri, mut hosts) = (None, Vec::new());
        for name in parsed.subject_alt_names().into_iter().flatten() {
            application_uri = application_uri.or(name.uri().map(str::to_owned));
            hosts.extend(name.dnsname().map(str::to_ascii_lowercase));
            hosts.extend(name.ipaddress().and_then(address).map(|address| address.to_string()));
        }
        Ok(Self {
            thumbprint: thumbprint(der),
            subject: name_text(parsed.subject_name()),
            application_uri,
            hosts,
            not_before: timestamp(parsed.not_before()),
            not_after: timestamp(parsed.not_after()),
            der: der.to_vec(),
        })
    }

    /// Returns a message if the certificate is not valid today.
    pub(crate) fn validity_problem(&self) -> Option<String> {
        let (from, until) = self.not_before.zip(self.not_after)?;
        (!(from..=until).contains(&Timestamp::now()))
            .then(|| format!("is valid only from {from} to {until}"))
    }
}

pub(super) fn x509(der: &[u8]) -> Result<X509> {
    X509::from_der(der).map_err(|_| Error::invalid("the certificate cannot be read"))
}

pub(super) fn thumbprint(der: &[u8]) -> String {
    openssl::sha::sha1(der).iter().map(|byte| format!("{byte:02x}")).collect()
}

pub(super) fn name_text(name: &X509NameRef) -> String {
    let parsed = name.to_der().ok().and_then(|der| x509_cert::name::Name::from_der(&der).ok());
    parsed.map_or_else(|| format!("{name:?}"), |name| name.to_string())
}

pub(super) fn timestamp(time: &Asn1TimeRef) -> Option<Timestamp> {
    let since = Asn1Time::from_unix(0).ok()?.diff(time).ok()?;
    let seconds = i128::from(since.days) * 86_400 + i128::from(since.secs);
    Timestamp::from_unix_nanos(seconds * 1_000_000_000)
}

fn address(octets: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(octets).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from)).ok()
}

/// Returns the first certificate of a chain, which peers send as one run of bytes.
pub fn leaf_certificate(chain: &[u8]) -> &[u8] {
    let length = SliceReader::new(chain).and_then(|mut reader| {
        let header = Header::decode(&mut reader)?;
        usize::try_from((reader.position() + header.length)?)
    });
    length.ok().and_then(|length| chain.get(..length)).unwrap_or(chain)
}

/// Splits a chain into its certificates.
pub(super) fn split_chain(mut chain: &[u8]) -> impl Iterator<Item = &[u8]> {
    let each = std::iter::from_fn(move || {
        let (first, rest) = chain.split_at(leaf_certificate(chain).len());
        chain = rest;
        (!first.is_empty()).then_some(first)
    });
    each.take(MAX_CHAIN_LENGTH)
}

/// Returns the DER of everything in a file: its PEM blocks, or else its own bytes.
pub fn documents(file: &[u8]) -> Vec<Vec<u8>> {
    use base64::Engine;
    // DER starts with a SEQUENCE of more than 127 bytes, and no text starts like that.
    if matches!(file, [0x30, 0x81..=0x84, ..]) {
        return split_chain(file).map(<[u8]>::to_vec).collect();
    }
    let text = spokewise_net::pem_text(file).unwrap_or_default();
    let blocks = text.split("-----BEGIN ").skip(1).filter_map(|block| {
        let letters: String = block.split("-----").nth(1)?.split_whitespace().collect();
        base64::prelude::BASE64_STANDARD.decode(letters).ok()
    });
    blocks.collect()
}
