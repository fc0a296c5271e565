use std::net::IpAddr;

use opcua::crypto::X509;
use spokewise_core::{Error, Result, Timestamp};
use x509_cert::der::{Decode, Header, Reader, SliceReader};
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// Approved by an operator, for any server that it names.
    Trusted,
    /// Accepted on first use, for one server.
    Pinned,
    Rejected,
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
    pub fn parse(der: &[u8]) -> Result<Self> {
        let unreadable = || Error::invalid("the certificate cannot be read");
        let parsed =
            x509_cert::Certificate::from_der(der).map_err(|_| unreadable())?.tbs_certificate;
        let names = parsed.get::<SubjectAltName>().ok().flatten().map(|(_, names)| names.0);
        let (mut application_uri, mut hosts) = (None, Vec::new());
        for name in names.into_iter().flatten() {
            match name {
                GeneralName::UniformResourceIdentifier(uri) => {
                    application_uri.get_or_insert(uri.to_string());
                }
                GeneralName::DnsName(host) => hosts.push(host.to_string().to_ascii_lowercase()),
                GeneralName::IpAddress(octets) => {
                    let v4 = <[u8; 4]>::try_from(octets.as_bytes()).map(IpAddr::from);
                    let address =
                        v4.or_else(|_| <[u8; 16]>::try_from(octets.as_bytes()).map(IpAddr::from));
                    hosts.extend(address.ok().map(|address| address.to_string()));
                }
                _ => {}
            }
        }
        let time = |time: x509_cert::time::Time| {
            Timestamp::from_unix_nanos(time.to_unix_duration().as_nanos().try_into().ok()?)
        };
        Ok(Self {
            thumbprint: X509::from_der(der).map_err(|_| unreadable())?.thumbprint().as_hex_string(),
            subject: parsed.subject.to_string(),
            application_uri,
            hosts,
            not_before: time(parsed.validity.not_before),
            not_after: time(parsed.validity.not_after),
            der: der.to_vec(),
        })
    }
}

/// The first certificate of a chain, which servers send as one run of bytes.
pub fn leaf_certificate(chain: &[u8]) -> &[u8] {
    let length = SliceReader::new(chain).and_then(|mut reader| {
        let header = Header::decode(&mut reader)?;
        usize::try_from((reader.position() + header.length)?)
    });
    length.ok().and_then(|length| chain.get(..length)).unwrap_or(chain)
}
