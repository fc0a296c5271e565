//! The hub's OPC UA certificate and its trust list, as files that outlive a restart.
//!
//! ```text
//! own/certificate.der, own/key.pem    made once
//! trusted/*.der, rejected/*.der
//! unchecked/                          clients of faces that trust any
//! pinned/<host>_<port>.json           what each server was last seen with
//! ```

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use opcua::crypto::{CertificateStore, PrivateKey, X509, X509Data};
use opcua::server::ServerBuilder;
use serde::{Deserialize, Serialize};
use spokewise_core::{Error, ErrorKind, Result, Target, excerpt};
use tokio::sync::OnceCell;
use x509_cert::der::pem::LineEnding;

use super::{Certificate, Standing, Strength};

const OWN_CERTIFICATE: &str = "own/certificate.der";
const OWN_KEY: &str = "own/key.pem";
const PIN_FORMAT: u32 = 1;
const MOST_REJECTED: usize = 100;
const VALID_DAYS: u32 = 20 * 365;

pub struct Pki {
    root: PathBuf,
    own: OnceCell<Arc<Own>>,
}

pub struct Own {
    pub certificate: X509,
    pub key: PrivateKey,
    pub application_uri: String,
    pub description: Certificate,
}

/// The certificate and the strongest protection that a server has been used with.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Pin {
    format: u32,
    pub server: String,
    pub strength: Strength,
    /// DER in base64.
    certificate: String,
}

impl Pin {
    pub fn new(target: &Target, strength: Strength, certificate: &Certificate) -> Self {
        let certificate = BASE64_STANDARD.encode(&certificate.der);
        Self { format: PIN_FORMAT, server: target.authority(), strength, certificate }
    }

    pub fn certificate(&self) -> Result<Certificate> {
        Certificate::parse(&BASE64_STANDARD.decode(&self.certificate).unwrap_or_default())
    }
}

impl Pki {
    /// Touches nothing on disk until a secured server is met.
    pub fn new(root: PathBuf) -> Arc<Self> {
        Arc::new(Self { root, own: OnceCell::new() })
    }

    /// The hub's certificate, made now if there is none yet.
    pub async fn own_certificate(&self) -> Result<Certificate> {
        Ok(self.own().await?.description.clone())
    }

    /// Every server certificate that is known; a pinned one comes with its server.
    pub fn list(&self) -> Result<Vec<(Standing, Certificate, Option<String>)>> {
        let mut all = Vec::new();
        for (standing, folder) in [(Standing::Trusted, "trusted"), (Standing::Rejected, "rejected")]
        {
            all.extend(
                self.certificates(folder)?.into_iter().map(|(_, found)| (standing, found, None)),
            );
        }
        for (_, pin) in self.pins()? {
            all.push((Standing::Pinned, pin.certificate()?, Some(pin.server)));
        }
        Ok(all)
    }

    /// Puts a rejected or pinned certificate on the trust list.
    pub fn trust(&self, thumbprint: &str) -> Result<()> {
        let known = self.list()?.into_iter().map(|(_, certificate, _)| certificate);
        let certificate =
            known.into_iter().find(|known| known.thumbprint.eq_ignore_ascii_case(thumbprint));
        let certificate = certificate.ok_or_else(|| unknown(thumbprint))?;
        // The library's server looks for a client's certificate under a name of its own making.
        let name =
            X509::from_der(&certificate.der).map(|own| CertificateStore::cert_file_name(&own));
        let name = name.ok().filter(|name| name.len() < 250 && !name.contains(char::is_control));
        let name = name.unwrap_or_else(|| format!("{}.der", certificate.thumbprint));
        self.save(&format!("trusted/{name}"), &certificate.der)?;
        self.remove(self.certificates("rejected")?, thumbprint).map(drop)
    }

    /// Removes a certificate from every list. Its server is then met as if for the first time.
    pub fn forget(&self, thumbprint: &str) -> Result<()> {
        let mut files = [self.certificates("trusted")?, self.certificates("rejected")?].concat();
        for (file, pin) in self.pins()? {
            files.push((file, pin.certificate()?));
        }
        if self.remove(files, thumbprint)? { Ok(()) } else { Err(unknown(thumbprint)) }
    }

    pub(crate) async fn own(&self) -> Result<Arc<Own>> {
        let load = || async {
            let root = self.root.clone();
            let loading = tokio::task::spawn_blocking(move || load_or_make(&root));
            loading.await.map_err(|fault| ErrorKind::Internal.because(fault.to_string()))?
        };
        self.own.get_or_try_init(load).await.cloned()
    }

    /// Where the library reads our certificate and key from.
    pub(super) fn key_files(&self) -> CertificateStore {
        let (certificate, key) = (Some(Path::new(OWN_CERTIFICATE)), Some(Path::new(OWN_KEY)));
        CertificateStore::new_with_x509_data(&self.root, false, certificate, key, None::<X509Data>)
            .0
    }

    pub(super) fn holds(&self, folder: &str, certificate: &Certificate) -> Result<bool> {
        Ok(self.certificates(folder)?.iter().any(|(_, held)| held.der == certificate.der))
    }

    /// Gives a server our certificate, and the trust list unless any client is to be let in.
    pub(crate) fn identify(
        &self,
        own: &Own,
        server: ServerBuilder,
        trusts_any: bool,
    ) -> Result<ServerBuilder> {
        let root = std::path::absolute(&self.root).map_err(failed(&self.root))?;
        Ok(server
            .application_uri(&own.application_uri)
            .certificate_path(root.join(OWN_CERTIFICATE))
            .private_key_path(root.join(OWN_KEY))
            // The library files whoever it lets in as trusted, which they must not be elsewhere.
            .pki_dir(if trusts_any { root.join("unchecked") } else { root })
            .trust_client_certs(trusts_any))
    }

    /// Bounds the folders that strangers can add to.
    pub(crate) fn tidy(&self) -> Result<()> {
        for folder in ["rejected", "unchecked/trusted", "unchecked/rejected"] {
            let mut files = self.files(folder)?;
            files.sort_by_cached_key(|file| {
                std::cmp::Reverse(file.metadata().and_then(|m| m.modified()).ok())
            });
            for oldest in files.iter().skip(MOST_REJECTED - 1) {
                fs::remove_file(oldest).map_err(failed(oldest))?;
            }
        }
        Ok(())
    }

    pub(super) fn reject(&self, certificate: &Certificate) -> Result<()> {
        self.tidy()?;
        self.save(&format!("rejected/{}.der", certificate.thumbprint), &certificate.der)
    }

    pub(super) fn pin_of(&self, target: &Target) -> Result<Option<Pin>> {
        let file = self.root.join(pin_file(&target.authority()));
        file.try_exists().map_err(failed(&file))?.then(|| read_pin(&file)).transpose()
    }

    pub(super) fn pin(&self, pin: &Pin) -> Result<()> {
        self.save(&pin_file(&pin.server), &serde_json::to_vec_pretty(pin).unwrap_or_default())
    }

    fn pins(&self) -> Result<Vec<(PathBuf, Pin)>> {
        self.files("pinned")?.into_iter().map(|file| Ok((file.clone(), read_pin(&file)?))).collect()
    }

    /// An operator may also copy certificates in, as DER or PEM and under any name.
    fn certificates(&self, folder: &str) -> Result<Vec<(PathBuf, Certificate)>> {
        let read = |file: PathBuf| {
            let bytes = fs::read(&file).ok()?;
            let der = X509::from_pem(&bytes).and_then(|pem| pem.to_der()).unwrap_or(bytes);
            Some((file, Certificate::parse(&der).ok()?))
        };
        Ok(self.files(folder)?.into_iter().filter_map(read).collect())
    }

    fn files(&self, folder: &str) -> Result<Vec<PathBuf>> {
        let folder = self.root.join(folder);
        match fs::read_dir(&folder) {
            Err(fault) if fault.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            entries => entries
                .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
                .map_err(failed(&folder)),
        }
    }

    fn remove(&self, files: Vec<(PathBuf, Certificate)>, thumbprint: &str) -> Result<bool> {
        let mut found = false;
        for (file, _) in
            files.iter().filter(|(_, held)| held.thumbprint.eq_ignore_ascii_case(thumbprint))
        {
            fs::remove_file(file).map_err(failed(file))?;
            found = true;
        }
        Ok(found)
    }

    /// Writes beside the folders and then renames, so that no reader meets half a file.
    fn save(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let (draft, file) = (draft_in(&self.root), self.root.join(name));
        make_folder(file.parent().unwrap_or(&self.root))?;
        write_private(&draft, bytes)?;
        fs::rename(&draft, &file).map_err(failed(&file))
    }
}

fn load_or_make(root: &Path) -> Result<Arc<Own>> {
    let folder = root.join("own");
    if !folder.exists() {
        let draft = draft_in(root);
        make(&draft)?;
        // Another process may have been quicker; its certificate then stands.
        if let Err(fault) = fs::rename(&draft, &folder) {
            fs::remove_dir_all(&draft).map_err(failed(&draft))?;
            folder.exists().then_some(()).ok_or_else(|| failed(&folder)(fault))?;
        }
    }
    let unusable = |name: &str| {
        ErrorKind::Internal.because(format!("{} is unusable", root.join(name).display()))
    };
    let der = fs::read(root.join(OWN_CERTIFICATE)).map_err(failed(&root.join(OWN_CERTIFICATE)))?;
    let description = Certificate::parse(&der).map_err(|_| unusable(OWN_CERTIFICATE))?;
    Ok(Arc::new(Own {
        certificate: X509::from_der(&der).map_err(|_| unusable(OWN_CERTIFICATE))?,
        key: PrivateKey::read_pem_file(&root.join(OWN_KEY)).map_err(|_| unusable(OWN_KEY))?,
        // Servers compare the two, so the URI is always taken from the certificate.
        application_uri: description
            .application_uri
            .clone()
            .ok_or_else(|| unusable(OWN_CERTIFICATE))?,
        description,
    }))
}

fn make(folder: &Path) -> Result<()> {
    let host =
        X509Data::computer_hostnames().into_iter().next().unwrap_or_else(|| "localhost".into());
    let mut names = X509Data::sample_cert().alt_host_names;
    names.names.0.clear();
    names.add_uri(&format!("urn:{host}:spokewise:{:08x}", rand::random::<u32>()));
    names.add_dns(&host);
    names.add_dns("localhost");
    names.add_address("127.0.0.1");
    let request = X509Data {
        key_size: 2048,
        common_name: "Spokewise".into(),
        organization: "Spokewise".into(),
        organizational_unit: String::new(),
        country: String::new(),
        state: String::new(),
        alt_host_names: names,
        certificate_duration_days: VALID_DAYS,
    };
    let cannot =
        |fault: String| ErrorKind::Internal.because(format!("cannot make a certificate: {fault}"));
    let (certificate, key) = X509::cert_and_pkey(&request).map_err(cannot)?;
    let key = key.to_der().map_err(|fault| cannot(fault.to_string()))?;
    let key =
        key.to_pem("PRIVATE KEY", LineEnding::LF).map_err(|fault| cannot(fault.to_string()))?;
    make_folder(folder)?;
    write_private(&folder.join("key.pem"), key.as_bytes())?;
    write_private(&folder.join("certificate.der"), certificate.as_byte_string().as_ref())
}

fn read_pin(file: &Path) -> Result<Pin> {
    let pin = serde_json::from_slice::<Pin>(&fs::read(file).map_err(failed(file))?).ok();
    pin.filter(|pin| pin.format == PIN_FORMAT).ok_or_else(|| {
        ErrorKind::Internal
            .because(format!("{} is damaged or from a newer version", file.display()))
    })
}

fn pin_file(server: &str) -> String {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || matches!(letter, '.' | '-');
    format!("pinned/{}.json", server.replace(|letter| !is_plain(letter), "_"))
}

fn draft_in(root: &Path) -> PathBuf {
    root.join(format!(".draft-{:016x}", rand::random::<u64>()))
}

fn make_folder(folder: &Path) -> Result<()> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(failed(folder))
}

fn write_private(file: &Path, bytes: &[u8]) -> Result<()> {
    let opened = fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(file);
    opened
        .and_then(|mut out| out.write_all(bytes).and_then(|()| out.sync_all()))
        .map_err(failed(file))
}

fn failed(file: &Path) -> impl Fn(io::Error) -> Error + use<> {
    let file = file.display().to_string();
    move |fault| ErrorKind::Internal.because(format!("{file}: {fault}"))
}

fn unknown(thumbprint: &str) -> Error {
    ErrorKind::NotFound
        .because(format!("no known certificate has the thumbprint {}", excerpt(thumbprint)))
}
