//! Decides which discovered device gets which nodes, and stores the result.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use spokewise_core::{ErrorKind, Result, Storage};

use super::hello::SearchArea;
use super::known::KnownDevice;
use crate::device::{Device, DeviceConfig};
use crate::identity::{Announcement, Greeting, Prober, Verifier};
use crate::link::{WriteFunctions, target_at};
use crate::plant::Plant;
use crate::points::Layout;

const KEY_PREFIX: &str = "modbus/";
const MAX_ATTEMPTS: usize = 3;

/// The known devices, by the names of their objects.
type Devices = BTreeMap<String, KnownDevice>;

pub struct Roster {
    pub plant: Arc<Plant>,
    pub prober: Arc<Prober>,
    storage: Option<Arc<dyn Storage>>,
    functions: WriteFunctions,
    /// This lock is held while a change is stored, and never while waiting for a device.
    known: tokio::sync::Mutex<Devices>,
    /// The devices that have announced themselves and have no nodes yet.
    arriving: Mutex<HashMap<SocketAddr, KnownDevice>>,
}

/// The nodes that a device is to have.
#[derive(Default)]
struct Assignment {
    /// The name of an existing object, or `None` for a new one.
    object: Option<String>,
    /// What an operator should know about it.
    warning: Option<String>,
}

impl Roster {
    pub async fn load(
        plant: Arc<Plant>,
        prober: Arc<Prober>,
        storage: Option<Arc<dyn Storage>>,
        functions: WriteFunctions,
        area: &SearchArea,
    ) -> Result<Self> {
        let stored = match &storage {
            Some(storage) => storage.load().await?,
            None => Vec::new(),
        };
        let (known, arriving) = Default::default();
        let mut roster = Self { plant, prober, storage, functions, known, arriving };
        for (key, text) in stored {
            let Some(name) = key.strip_prefix(KEY_PREFIX) else { continue };
            match KnownDevice::load(&text)
                .and_then(|known| Ok((roster.config(name, &known)?, known)))
            {
                Ok((config, mut known)) => {
                    let disabled = match area.may_cover(known.source.ip()) {
                        true => known.is_disabled.then(|| displaced(&known)),
                        false => Some("the session no longer searches where it was".to_owned()),
                    };
                    known.is_disabled = disabled.is_some();
                    roster.plant.install(DeviceConfig { disabled, ..config });
                    roster.known.get_mut().insert(name.to_owned(), known);
                }
                Err(error) => {
                    roster.plant.set_warning(name, Some(format!("stored unreadably: {error}")))
                }
            }
        }
        Ok(roster)
    }

    /// Notes an answer to a hello. Only an equal revision proves that the blocks are unchanged.
    pub fn is_up_to_date(&self, source: SocketAddr, greeting: &Greeting) -> bool {
        let mut is_known = false;
        self.for_verifiers_at(source, |verifier| {
            verifier.clear_silence();
            is_known |= verifier.expected.greeting == *greeting;
        });
        is_known && greeting.revision.is_some()
    }

    /// Asks a sender for its announcement, and serves it.
    pub async fn discover(&self, source: SocketAddr) -> Result<()> {
        let announced = self.prober.describe(source).await;
        if !announced.as_ref().is_err_and(|error| error.kind.is_outage()) {
            let differs = |expected: &Announcement| announced.as_ref() != Ok(expected);
            self.for_verifiers_at(source, |verifier| {
                if differs(&verifier.expected) {
                    verifier.invalidate();
                }
            });
        }
        let newcomer = KnownDevice { source, announcement: announced?, is_disabled: false };
        self.plant.links.host.resolve(&target_at(newcomer.address())).await?;
        self.arriving.lock().insert(source, newcomer.clone());
        let admitted = self.admit(newcomer).await;
        self.arriving.lock().remove(&source);
        admitted
    }

    /// Removes a device, unless it still answers.
    pub async fn forget(&self, device: &Device) -> Result<()> {
        let name = &device.config.name;
        if device.answers().await {
            return Err(
                ErrorKind::Conflict.because(format!("{name} still answers; unplug it first"))
            );
        }
        let mut known = self.known.lock().await;
        self.store(vec![(name, None)]).await?;
        known.remove(name);
        self.plant.remove(name);
        Ok(())
    }

    async fn admit(&self, newcomer: KnownDevice) -> Result<()> {
        for _ in 0..MAX_ATTEMPTS {
            let rivals = rivals(&*self.known.lock().await, &newcomer);
            if rivals.values().any(|rival| *rival == newcomer) {
                return Ok(());
            }
            let assignment = self.assign(&newcomer, &rivals).await?;
            let mut known = self.known.lock().await;
            if self::rivals(&known, &newcomer) == rivals {
                return self.commit(&mut known, newcomer, assignment).await;
            }
        }
        Err(ErrorKind::Conflict.because("other devices keep claiming its address or its id"))
    }

    async fn assign(&self, newcomer: &KnownDevice, rivals: &Devices) -> Result<Assignment> {
        let (here, elsewhere): (Vec<_>, Vec<_>) =
            rivals.iter().partition(|(_, rival)| rival.has_endpoint_of(newcomer));
        for (name, rival) in here.iter().filter(|(_, rival)| !rival.is_disabled) {
            if rival.source != newcomer.source && self.still_announces(rival).await {
                return Err(ErrorKind::Conflict.because(format!("{name} has that port and unit")));
            }
        }
        if let Some((name, _)) = here.iter().find(|(_, rival)| rival.has_identity_of(newcomer)) {
            return Ok(Assignment { object: Some(name.to_string()), warning: None });
        }
        if let Some((name, twin)) = elsewhere.first() {
            // If two devices have already shared this id, it cannot show that one of them has
            // moved.
            let has_moved = elsewhere.len() == 1
                && !self.plant.device(name)?.answers().await
                && !self.still_announces(twin).await;
            let warning = match has_moved {
                true => format!("it has moved from {} to {}", twin.address(), newcomer.address()),
                false => format!("it has the name and id of {name}, which keeps its own nodes"),
            };
            return Ok(Assignment {
                object: has_moved.then(|| name.to_string()),
                warning: Some(warning),
            });
        }
        let namesakes = here.iter().filter(|(_, rival)| rival.has_name_of(newcomer));
        let Some((name, earlier)) = namesakes.min_by_key(|(_, rival)| rival.is_disabled) else {
            return Ok(Assignment::default());
        };
        // The earlier device may only have moved, so it gets the time to answer from elsewhere.
        self.prober.send_hello();
        tokio::time::sleep(self.prober.timeout).await;
        if earlier.has_id()
            && self.arriving.lock().values().any(|other| other.has_identity_of(earlier))
        {
            return Ok(Assignment::default());
        }
        let warning = "it has been replaced by a device of the same name and another id".to_owned();
        Ok(Assignment { object: Some(name.to_string()), warning: Some(warning) })
    }

    async fn commit(
        &self,
        known: &mut Devices,
        newcomer: KnownDevice,
        assignment: Assignment,
    ) -> Result<()> {
        let name = assignment.object.unwrap_or_else(|| {
            let title = newcomer.title();
            let numbered = (2..).map(|number| format!("{title}_{number}"));
            let mut names = [title.clone()].into_iter().chain(numbered);
            names
                .find(|name| !known.contains_key(name))
                .expect("there are more numbers than devices")
        });
        let config = self.config(&name, &newcomer)?;
        self.plant.check_room(&config)?;
        let mut changed = rivals(known, &newcomer);
        changed.retain(|rival_name, rival| *rival_name != name && rival.has_endpoint_of(&newcomer));
        for (rival_name, rival) in &mut changed {
            rival.is_disabled = true;
            self.plant.device(rival_name)?.disable(displaced(rival));
        }
        tracing::info!(device = name, address = %newcomer.address(), "a device is configured");
        changed.insert(name.clone(), newcomer);
        let stored =
            self.store(changed.iter().map(|(name, known)| (name, Some(known))).collect()).await;
        known.append(&mut changed);
        self.plant.install(config);
        let unstored = stored.err().map(|error| format!("it could not be stored: {error}"));
        self.plant.set_warning(&name, unstored.or(assignment.warning));
        Ok(())
    }

    async fn still_announces(&self, known: &KnownDevice) -> bool {
        self.prober.describe(known.source).await.is_ok_and(|announcement| {
            let now = KnownDevice { announcement, ..known.clone() };
            now.has_identity_of(known) && now.has_endpoint_of(known)
        })
    }

    async fn store(&self, edits: Vec<(&String, Option<&KnownDevice>)>) -> Result<()> {
        let Some(storage) = &self.storage else { return Ok(()) };
        let edit = |(name, known): (_, Option<&KnownDevice>)| {
            (format!("{KEY_PREFIX}{name}"), known.map(KnownDevice::stored))
        };
        storage.change(edits.into_iter().map(edit).collect()).await
    }

    fn config(&self, name: &str, known: &KnownDevice) -> Result<DeviceConfig> {
        let KnownDevice { source, announcement, .. } = known;
        Ok(DeviceConfig {
            name: name.to_owned(),
            display_name: known.title(),
            target: target_at(known.address()),
            unit: announcement.greeting.unit,
            layout: Layout::of_blocks(&announcement.blocks)?,
            functions: self.functions,
            disabled: None,
            verifier: Some(Verifier::new(*source, announcement.clone(), self.prober.clone())),
        })
    }

    fn for_verifiers_at(&self, source: SocketAddr, visit: impl FnMut(&Verifier)) {
        let is_there = |device: &Device| {
            device.config.verifier.as_ref().is_some_and(|verifier| verifier.source == source)
                && !device.is_disabled()
        };
        self.plant
            .devices(is_there)
            .iter()
            .filter_map(|device| device.config.verifier.as_ref())
            .for_each(visit);
    }
}

/// Returns the known devices that have a newcomer's address and unit, or its name and id.
fn rivals(known: &Devices, newcomer: &KnownDevice) -> Devices {
    let is_rival = |device: &KnownDevice| {
        device.has_endpoint_of(newcomer) || device.has_id() && device.has_identity_of(newcomer)
    };
    known
        .iter()
        .filter(|(_, device)| is_rival(device))
        .map(|(name, device)| (name.clone(), device.clone()))
        .collect()
}

fn displaced(known: &KnownDevice) -> String {
    format!("another device has taken {}", known.address())
}
