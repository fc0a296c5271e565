//! Trust by authority: the chain from a peer's certificate to a trusted one, and revocation lists.

use openssl::error::ErrorStack;
use openssl::stack::Stack;
use openssl::x509::store::X509StoreBuilder;
use openssl::x509::verify::X509VerifyFlags;
use openssl::x509::{CrlStatus, X509, X509Crl, X509Ref, X509StoreContext, X509VerifyResult};
use spokewise_core::{Error, ErrorKind, Result, Timestamp, excerpt};

use super::certificate::{documents, name_text, split_chain, thumbprint, timestamp, x509};
use super::{Certificate, Pki, Role};

/// An authority or an issuer, as an operator needs to see it.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Authority {
    pub role: Role,
    pub certificate: Certificate,
    /// When its newest revocation list was issued. Without a list, none of its certificates is
    /// trusted.
    pub list_issued: Option<Timestamp>,
    pub list_expires: Option<Timestamp>,
}

/// What the authorities say of a certificate.
#[derive(Debug, PartialEq)]
pub enum Verdict {
    /// The certificate is trusted. There is a warning for each revocation list that is out of date.
    Trusted(Vec<String>),
    Revoked(String),
    /// No authority trusts the certificate. There is a reason if the hub has any trusted authority.
    Unknown(Option<String>),
}

const LISTS: &str = "revocations";

impl Pki {
    pub fn authorities(&self) -> Result<Vec<Authority>> {
        let (lists, mut all) = (self.revocation_lists()?, Vec::new());
        for role in Role::ALL {
            for (_, certificate) in self.certificates(role.folder())? {
                let list = newest_list(&lists, &*x509(&certificate.der)?);
                all.push(Authority {
                    role,
                    certificate,
                    list_issued: list.and_then(|list| timestamp(list.last_update())),
                    list_expires: list.and_then(|list| timestamp(list.next_update()?)),
                });
            }
        }
        Ok(all)
    }

    /// Adds certificates of authorities, their revocation lists or both, as PEM or DER. A list
    /// replaces an older one from the same authority. If any is refused, none is added.
    pub fn add_authorities(&self, role: Role, file: &[u8]) -> Result<()> {
        let (mut certificates, mut lists) = (Vec::new(), Vec::new());
        for der in documents(file) {
            match X509Crl::from_der(&der) {
                Ok(list) => lists.push((list, der)),
                Err(_) => certificates.push(authority(&der)?),
            }
        }
        if certificates.is_empty() && lists.is_empty() {
            return Err(Error::invalid("send certificates or revocation lists, as PEM or DER"));
        }
        let mut known = [self.held(Role::Authority)?, self.held(Role::Issuer)?].concat();
        known.extend(certificates.iter().filter_map(|new| x509(&new.der).ok()));
        lists.sort_by_key(|(list, _)| timestamp(list.last_update()));
        let held = self.revocation_lists()?;
        let files = lists.iter().map(|(list, _)| list_file(list, &known, &held));
        // The lists are saved first, so that an authority is never trusted without its list.
        for (file, (_, der)) in files.collect::<Result<Vec<_>>>()?.iter().zip(&lists) {
            self.save(file, der)?;
        }
        for Certificate { thumbprint, der, .. } in &certificates {
            self.save(&format!("{}/{thumbprint}.der", role.folder()), der)?;
            for other in Role::ALL.into_iter().filter(|other| *other != role) {
                self.remove(self.certificates(other.folder())?, thumbprint)?;
            }
        }
        self.revocations.send_replace(());
        Ok(())
    }

    /// `chain` is what the peer presented, which may include its issuers.
    pub(crate) fn check_chain(&self, chain: &[u8]) -> Result<Verdict> {
        let (authorities, lists) = (self.held(Role::Authority)?, self.revocation_lists()?);
        let mut presented = split_chain(chain).filter_map(|der| x509(der).ok());
        let Some(leaf) = presented.next() else { return Ok(Verdict::Unknown(None)) };
        let issuers: Vec<_> = self.held(Role::Issuer)?.into_iter().chain(presented).collect();
        if let Some(revoked) = revocation(&leaf, &[&authorities[..], &issuers].concat(), &lists) {
            return Ok(Verdict::Revoked(revoked));
        }
        if authorities.is_empty() {
            return Ok(Verdict::Unknown(None));
        }
        let path = match verify(&leaf, &authorities, &issuers) {
            Ok(Ok(path)) => path,
            Ok(Err(reason)) => return Ok(unknown(reason.error_string())),
            Err(fault) => return Ok(unknown(fault)),
        };
        let mut warnings = Vec::new();
        for pair in path.windows(2) {
            let name = excerpt(&name_text(pair[1].subject_name()));
            let Some(list) = newest_list(&lists, &pair[1]) else {
                return Ok(unknown(format_args!("the hub has no revocation list of {name}")));
            };
            if is_listed(&lists, &pair[0], &pair[1]) {
                return Ok(Verdict::Revoked(revoked_by(&pair[1])));
            }
            let expiry = list.next_update().and_then(timestamp);
            warnings.extend(
                (expiry.filter(|expiry| *expiry < Timestamp::now()))
                    .map(|expiry| format!("the revocation list of {name} expired at {expiry}")),
            );
        }
        Ok(Verdict::Trusted(warnings))
    }

    fn held(&self, role: Role) -> Result<Vec<X509>> {
        self.certificates(role.folder())?.iter().map(|(_, held)| x509(&held.der)).collect()
    }

    /// A list that cannot be read is an error, because it may name the certificate that is being
    /// checked.
    fn revocation_lists(&self) -> Result<Vec<X509Crl>> {
        let mut lists = Vec::new();
        for file in self.files(LISTS)? {
            let held = documents(&std::fs::read(&file).unwrap_or_default());
            let read: Option<Vec<_>> = held.iter().map(|der| X509Crl::from_der(der).ok()).collect();
            lists.extend(read.filter(|read| !read.is_empty()).ok_or_else(|| {
                ErrorKind::Internal.because(format!("{} is not a revocation list", file.display()))
            })?);
        }
        Ok(lists)
    }
}

fn unknown(reason: impl std::fmt::Display) -> Verdict {
    Verdict::Unknown(Some(format!("no trusted authority vouches for it ({reason})")))
}

fn authority(der: &[u8]) -> Result<Certificate> {
    let unreadable = |_| Error::invalid("this is neither a certificate nor a revocation list");
    let (certificate, parsed) = (Certificate::parse(der).map_err(unreadable)?, x509(der)?);
    // The OpenSSL crate shows basic constraints only in a certificate's text.
    let text = parsed.to_text().unwrap_or_default();
    if String::from_utf8_lossy(&text).lines().any(|line| line.trim_start().starts_with("CA:TRUE")) {
        return Ok(certificate);
    }
    Err(Error::invalid(format!(
        "{} is not a certificate authority: its basic constraints do not say CA",
        excerpt(&certificate.subject)
    )))
}

/// Returns the file name for a new list, if the list may be added.
fn list_file(list: &X509Crl, known: &[X509], held: &[X509Crl]) -> Result<String> {
    let name = excerpt(&name_text(list.issuer_name()));
    let signer = known.iter().find(|known| has_signed(known, list)).ok_or_else(|| {
        Error::invalid(format!(
            "no known authority has signed this revocation list; add {name} first"
        ))
    })?;
    if newest_list(held, signer).is_some_and(|held| held.last_update() > list.last_update()) {
        return Err(
            ErrorKind::Conflict.because(format!("the hub has a newer revocation list of {name}"))
        );
    }
    Ok(format!("{LISTS}/{}.crl", thumbprint(&signer.to_der().unwrap_or_default())))
}

/// Returns the path from the certificate to a trusted authority, including both.
fn verify(
    leaf: &X509Ref,
    authorities: &[X509],
    issuers: &[X509],
) -> Result<Result<Vec<X509>, X509VerifyResult>, ErrorStack> {
    let (mut store, mut untrusted) = (X509StoreBuilder::new()?, Stack::new()?);
    authorities.iter().try_for_each(|authority| store.add_cert(authority.clone()))?;
    issuers.iter().try_for_each(|issuer| untrusted.push(issuer.clone()))?;
    // A plant's own authority may be trusted without the company's root above it.
    store.set_flags(X509VerifyFlags::PARTIAL_CHAIN)?;
    X509StoreContext::new()?.init(&store.build(), leaf, &untrusted, |context| {
        if !context.verify_cert()? {
            return Ok(Err(context.error()));
        }
        Ok(Ok(context.chain().into_iter().flatten().map(ToOwned::to_owned).collect()))
    })
}

/// Follows the signatures upwards. A revocation counts whether or not the chain is trusted.
fn revocation(leaf: &X509Ref, known: &[X509], lists: &[X509Crl]) -> Option<String> {
    let mut certificate = leaf;
    for _ in 0..known.len() {
        let issuer = known.iter().find(|issuer| {
            issuer.issued(certificate) == X509VerifyResult::OK
                && issuer.public_key().and_then(|key| certificate.verify(&key)).unwrap_or(false)
        })?;
        if is_listed(lists, certificate, issuer) {
            return Some(revoked_by(issuer));
        }
        certificate = issuer;
    }
    None
}

fn revoked_by(issuer: &X509Ref) -> String {
    let name = excerpt(&name_text(issuer.subject_name()));
    format!("it, or its issuer, has been revoked by {name}")
}

fn has_signed(issuer: &X509Ref, list: &X509Crl) -> bool {
    issuer.subject_name().try_cmp(list.issuer_name()).is_ok_and(|order| order.is_eq())
        && issuer.public_key().and_then(|key| list.verify(&key)).unwrap_or(false)
}

fn newest_list<'a>(lists: &'a [X509Crl], issuer: &X509Ref) -> Option<&'a X509Crl> {
    let signed = lists.iter().filter(|list| has_signed(issuer, list));
    signed.max_by_key(|list| timestamp(list.last_update()))
}

fn is_listed(lists: &[X509Crl], certificate: &X509Ref, issuer: &X509Ref) -> bool {
    lists.iter().filter(|list| has_signed(issuer, list)).any(|list| {
        matches!(list.get_by_serial(certificate.serial_number()), CrlStatus::Revoked(_))
    })
}

#[cfg(test)]
mod tests;
