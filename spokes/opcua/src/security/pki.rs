//! The hub's OPC UA certificate and its trust list, as files that outlive a restart.
//!
//! ```text
//! own/certificate.der, own/key.pem    made once
//! trusted/*.der, rejected/*.der
//! authorities/, issuers/              certificates of certificate authorities
//! revocations/                        their revocation lists
//! pinned/<host>_<port>.json           what each server was last seen with
//! ```

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use opcua::crypto::{PrivateKey, X509, X509Data};
use serde::{Deserialize, Serialize};
use spokewise_core::{Error, ErrorKind, Result, Target, excerpt};
use spokewise_net::off_runtime;
use tokio::sync::{OnceCell, watch};
use x509_cert::der::pem::LineEnding;

use super::certificate::documents;
use super::{Certificate, OwnIdentity, Role, Standing, Strength};

const OWN_CERTIFICATE: &str = "own/certificate.der";
const OWN_KEY: &str = "own/key.pem";
const PIN_FORMAT: u32 = 1;
const MAX_REJECTED: usize = 100;
const VALID_DAYS: u32 = 20 * 365;

pub struct Pki {
    root: PathBuf,
    own: OnceCell<Arc<OwnIdentity>>,
    /// Changes whenever trust may have been withdrawn, so that open connections are checked again.
    pub(crate) revocations: watch::Sender<()>,
}

/// The certificate and the strongest protection that a server has been used with.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Pin {
    format: u32,
    pub server: String,
    pub strength: Strength,
    /// The certificate as DER in base64.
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
        Arc::new(Self { root, own: OnceCell::new(), revocations: watch::Sender::new(()) })
    }

    /// Returns the hub's certificate, and makes one if there is none yet.
    pub async fn own_certificate(&self) -> Result<Certificate> {
        Ok(self.own().await?.certificate.clone())
    }

    /// Lists every server certificate that is known. A pinned one comes with its server.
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
        self.save(&format!("trusted/{}.der", certificate.thumbprint), &certificate.der)?;
        self.remove(self.certificates("rejected")?, thumbprint).map(drop)
    }

    /// Removes a certificate from every list. Its server is then met as if for the first time.
    pub fn forget(&self, thumbprint: &str) -> Result<()> {
        let mut files = Vec::new();
        for folder in ["trusted", "rejected"].into_iter().chain(Role::ALL.map(Role::folder)) {
            files.extend(self.certificates(folder)?);
        }
        for (file, pin) in self.pins()? {
            files.push((file, pin.certificate()?));
        }
        self.remove(files, thumbprint)?.then_some(()).ok_or_else(|| unknown(thumbprint))?;
        self.revocations.send_replace(());
        Ok(())
    }

    pub(crate) async fn own(&self) -> Result<Arc<OwnIdentity>> {
        let load = || async {
            let root = self.root.clone();
            off_runtime(move || load_or_make(&root)).await
        };
        self.own.get_or_try_init(load).await.cloned()
    }

    pub(crate) fn holds(&self, folder: &str, certificate: &Certificate) -> Result<bool> {
        Ok(self.certificates(folder)?.iter().any(|(_, held)| held.der == certificate.der))
    }

    /// Anyone who connects can add to this folder, so the oldest files are removed at the limit.
    pub(crate) fn reject(&self, certificate: &Certificate) -> Result<()> {
        let name = format!("rejected/{}.der", certificate.thumbprint);
        if self.root.join(&name).exists() {
            return Ok(());
        }
        let mut files = self.files("rejected")?;
        files.sort_by_cached_key(|file| {
            std::cmp::Reverse(file.metadata().and_then(|m| m.modified()).ok())
        });
        files.iter().skip(MAX_REJECTED - 1).try_for_each(|oldest| remove_file(oldest))?;
        self.save(&name, &certificate.der)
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
    pub(super) fn certificates(&self, folder: &str) -> Result<Vec<(PathBuf, Certificate)>> {
        let read = |file: PathBuf| {
            let held = documents(&fs::read(&file).unwrap_or_default());
            // A peer's certificate may be followed by its issuers, and that does not make them
            // trusted.
            let max = if ["trusted", "rejected"].contains(&folder) { 1 } else { usize::MAX };
            let parsed = held.into_iter().filter_map(|der| Certificate::parse(&der).ok());
            parsed.take(max).map(move |certificate| (file.clone(), certificate))
        };
        Ok(self.files(folder)?.into_iter().flat_map(read).collect())
    }

    pub(super) fn files(&self, folder: &str) -> Result<Vec<PathBuf>> {
        let folder = self.root.join(folder);
        let mut files: Vec<_> = match fs::read_dir(&folder) {
            Err(fault) if fault.kind() == io::ErrorKind::NotFound => Vec::new(),
            entries => entries
                .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
                .map_err(failed(&folder))?,
        };
        // A mounted secret has folders beside its files.
        files.retain(|file| !file.is_dir());
        files.sort();
        Ok(files)
    }

    pub(super) fn remove(
        &self,
        files: Vec<(PathBuf, Certificate)>,
        thumbprint: &str,
    ) -> Result<bool> {
        let mut found = false;
        for (file, _) in
            files.iter().filter(|(_, held)| held.thumbprint.eq_ignore_ascii_case(thumbprint))
        {
            remove_file(file)?;
            found = true;
        }
        Ok(found)
    }

    /// Writes a temporary file and then renames it, so that no reader sees half a file.
    pub(super) fn save(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let (draft, file) = (draft_in(&self.root), self.root.join(name));
        make_folder(file.parent().unwrap_or(&self.root))?;
        write_private(&draft, bytes)?;
        fs::rename(&draft, &file).map_err(failed(&file))
    }
}

fn load_or_make(root: &Path) -> Result<Arc<OwnIdentity>> {
    let folder = root.join("own");
    if !folder.exists() {
        let draft = draft_in(root);
        make(&draft)?;
        // Another process may have been quicker. Its certificate is then used.
        if let Err(fault) = fs::rename(&draft, &folder) {
            fs::remove_dir_all(&draft).map_err(failed(&draft))?;
            folder.exists().then_some(()).ok_or_else(|| failed(&folder)(fault))?;
        }
    }
    let unusable = |name: &str| {
        ErrorKind::Internal.because(format!("{} is unusable", root.join(name).display()))
    };
    let file = fs::read(root.join(OWN_CERTIFICATE)).map_err(failed(&root.join(OWN_CERTIFICATE)))?;
    let chain = documents(&file).concat();
    let certificate = Certificate::parse(&chain).map_err(|_| unusable(OWN_CERTIFICATE))?;
    // Servers compare the application URI with the certificate's, so it is always taken from there.
    let application_uri = certificate.application_uri.clone();
    let key = fs::read(root.join(OWN_KEY)).ok().and_then(|file| spokewise_net::pem_text(&file));
    let key = key.and_then(|pem| PrivateKey::from_pem(pem.trim().as_bytes()).ok());
    Ok(Arc::new(OwnIdentity {
        key: key.ok_or_else(|| unusable(OWN_KEY))?,
        application_uri: application_uri.ok_or_else(|| unusable(OWN_CERTIFICATE))?,
        certificate,
        chain,
    }))
}

fn remove_file(file: &Path) -> Result<()> {
    match fs::remove_file(file) {
        Err(fault) if fault.kind() != io::ErrorKind::NotFound => Err(failed(file)(fault)),
        _ => Ok(()),
    }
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
