//! Which device gets which nodes, and the storing of that.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use spokewise_core::{ErrorKind, Result, Storage};

use super::announcement::Greeting;
use super::hello::Reach;
use super::inquirer::Inquirer;
use super::known::Known;
use super::{Announcement, Voucher};
use crate::device::{Device, Profile};
use crate::link::{WriteFunctions, target_at};
use crate::plant::Plant;
use crate::points::Layout;

const KEY_PREFIX: &str = "modbus/";
const MOST_TRIES: usize = 3;

/// By the names of their objects.
type Devices = BTreeMap<String, Known>;

pub struct Roster {
    pub plant: Arc<Plant>,
    pub inquirer: Arc<Inquirer>,
    storage: Option<Arc<dyn Storage>>,
    functions: WriteFunctions,
    /// Held while a change is stored, and never while a device is waited for.
    known: tokio::sync::Mutex<Devices>,
    /// Announced, and not yet decided on.
    arriving: Mutex<HashMap<SocketAddr, Known>>,
}

/// The nodes that a device is to have.
#[derive(Default)]
struct Claim {
    /// `None` for new ones.
    object: Option<String>,
    /// What an operator should know about it.
    remark: Option<String>,
}

impl Roster {
    pub async fn load(
        plant: Arc<Plant>,
        inquirer: Arc<Inquirer>,
        storage: Option<Arc<dyn Storage>>,
        functions: WriteFunctions,
        reach: &Reach,
    ) -> Result<Self> {
        let stored = match &storage {
            Some(storage) => storage.load().await?,
            None => Vec::new(),
        };
        let (known, arriving) = Default::default();
        let mut roster = Self { plant, inquirer, storage, functions, known, arriving };
        for (key, text) in stored {
            let Some(name) = key.strip_prefix(KEY_PREFIX) else { continue };
            match Known::load(&text).and_then(|known| Ok((roster.profile(name, &known)?, known))) {
                Ok((profile, mut known)) => {
                    let bar = match reach.may_cover(known.source.ip()) {
                        true => known.is_barred.then(|| displaced(&known)),
                        false => Some("the session no longer searches where it was".to_owned()),
                    };
                    known.is_barred = bar.is_some();
                    roster.plant.install(Profile { bar, ..profile });
                    roster.known.get_mut().insert(name.to_owned(), known);
                }
                Err(error) => {
                    roster.plant.remark(name, Some(format!("stored unreadably: {error}")))
                }
            }
        }
        Ok(roster)
    }

    /// Takes note of an answer to a hello. Only a revision shows that the blocks are the same.
    pub fn is_up_to_date(&self, source: SocketAddr, greeting: &Greeting) -> bool {
        let mut is_known = false;
        self.for_vouchers_at(source, |voucher| {
            voucher.end_muteness();
            is_known |= voucher.expected.greeting == *greeting;
        });
        is_known && greeting.revision.is_some()
    }

    /// Asks a sender for its announcement, and serves it.
    pub async fn meet(&self, source: SocketAddr) -> Result<()> {
        let announced = self.inquirer.interview(source).await;
        if !announced.as_ref().is_err_and(|error| error.kind.is_outage()) {
            let differs = |expected: &Announcement| announced.as_ref() != Ok(expected);
            self.for_vouchers_at(source, |voucher| {
                if differs(&voucher.expected) {
                    voucher.doubt();
                }
            });
        }
        let newcomer = Known { source, announcement: announced?, is_barred: false };
        self.plant.links.host.resolve(&target_at(newcomer.address())).await?;
        self.arriving.lock().insert(source, newcomer.clone());
        let admitted = self.admit(newcomer).await;
        self.arriving.lock().remove(&source);
        admitted
    }

    /// Removes a device that is absent.
    pub async fn forget(&self, device: &Device) -> Result<()> {
        let name = &device.profile.name;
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

    async fn admit(&self, newcomer: Known) -> Result<()> {
        for _ in 0..MOST_TRIES {
            let rivals = rivals(&*self.known.lock().await, &newcomer);
            if rivals.values().any(|rival| *rival == newcomer) {
                return Ok(());
            }
            let claim = self.claim(&newcomer, &rivals).await?;
            let mut known = self.known.lock().await;
            if self::rivals(&known, &newcomer) == rivals {
                return self.settle(&mut known, newcomer, claim).await;
            }
        }
        Err(ErrorKind::Conflict.because("other devices keep claiming its address or its id"))
    }

    async fn claim(&self, newcomer: &Known, rivals: &Devices) -> Result<Claim> {
        let (here, elsewhere): (Vec<_>, Vec<_>) =
            rivals.iter().partition(|(_, rival)| rival.has_place_of(newcomer));
        for (name, rival) in here.iter().filter(|(_, own)| !own.is_barred) {
            if rival.source != newcomer.source && self.still_announces(rival).await {
                return Err(ErrorKind::Conflict.because(format!("{name} has that port and unit")));
            }
        }
        if let Some((name, _)) = here.iter().find(|(_, rival)| rival.has_identity_of(newcomer)) {
            return Ok(Claim { object: Some(name.to_string()), remark: None });
        }
        if let Some((name, twin)) = elsewhere.first() {
            // An id that two devices have had at once says nothing about a third.
            let has_moved = elsewhere.len() == 1
                && !self.plant.device(name)?.answers().await
                && !self.still_announces(twin).await;
            let remark = match has_moved {
                true => format!("it has moved from {} to {}", twin.address(), newcomer.address()),
                false => format!("it has the name and id of {name}, which keeps its own nodes"),
            };
            return Ok(Claim { object: has_moved.then(|| name.to_string()), remark: Some(remark) });
        }
        let namesakes = here.iter().filter(|(_, rival)| rival.has_name_of(newcomer));
        let Some((name, earlier)) = namesakes.min_by_key(|(_, rival)| rival.is_barred) else {
            return Ok(Claim::default());
        };
        // The earlier device may only have moved, so it gets the time to answer from elsewhere.
        self.inquirer.say_hello();
        tokio::time::sleep(self.inquirer.timeout).await;
        if earlier.has_id() && self.arriving.lock().values().any(|own| own.has_identity_of(earlier))
        {
            return Ok(Claim::default());
        }
        let remark = "it has been replaced by a device of the same name and another id".to_owned();
        Ok(Claim { object: Some(name.to_string()), remark: Some(remark) })
    }

    async fn settle(&self, known: &mut Devices, newcomer: Known, claim: Claim) -> Result<()> {
        let name = claim.object.unwrap_or_else(|| {
            let title = newcomer.title();
            let numbered = (2..).map(|number| format!("{title}_{number}"));
            let mut names = [title.clone()].into_iter().chain(numbered);
            names
                .find(|name| !known.contains_key(name))
                .expect("there are more numbers than devices")
        });
        let profile = self.profile(&name, &newcomer)?;
        self.plant.check_room(&profile)?;
        let mut changed = rivals(known, &newcomer);
        changed.retain(|own, rival| *own != name && rival.has_place_of(&newcomer));
        for (own, rival) in &mut changed {
            rival.is_barred = true;
            self.plant.device(own)?.bar(displaced(rival));
        }
        tracing::info!(device = name, address = %newcomer.address(), "a device is configured");
        changed.insert(name.clone(), newcomer);
        let stored =
            self.store(changed.iter().map(|(own, known)| (own, Some(known))).collect()).await;
        known.append(&mut changed);
        self.plant.install(profile);
        let unstored = stored.err().map(|error| format!("it could not be stored: {error}"));
        self.plant.remark(&name, unstored.or(claim.remark));
        Ok(())
    }

    async fn still_announces(&self, known: &Known) -> bool {
        self.inquirer.interview(known.source).await.is_ok_and(|announcement| {
            let now = Known { announcement, ..known.clone() };
            now.has_identity_of(known) && now.has_place_of(known)
        })
    }

    async fn store(&self, edits: Vec<(&String, Option<&Known>)>) -> Result<()> {
        let Some(storage) = &self.storage else { return Ok(()) };
        let edit = |(name, known): (_, Option<&Known>)| {
            (format!("{KEY_PREFIX}{name}"), known.map(Known::stored))
        };
        storage.change(edits.into_iter().map(edit).collect()).await
    }

    fn profile(&self, name: &str, known: &Known) -> Result<Profile> {
        let Known { source, announcement, .. } = known;
        Ok(Profile {
            name: name.to_owned(),
            display_name: known.title(),
            target: target_at(known.address()),
            unit: announcement.greeting.unit,
            layout: Layout::of_blocks(&announcement.blocks)?,
            functions: self.functions,
            bar: None,
            voucher: Some(Voucher::new(*source, announcement.clone(), self.inquirer.clone())),
        })
    }

    fn for_vouchers_at(&self, source: SocketAddr, visit: impl FnMut(&Voucher)) {
        let is_there = |device: &Device| {
            device.profile.voucher.as_ref().is_some_and(|own| own.source == source)
                && !device.is_barred()
        };
        self.plant
            .devices(is_there)
            .iter()
            .filter_map(|own| own.profile.voucher.as_ref())
            .for_each(visit);
    }
}

/// The known devices that have a newcomer's place, or its name and id.
fn rivals(known: &Devices, newcomer: &Known) -> Devices {
    let is_rival =
        |own: &Known| own.has_place_of(newcomer) || own.has_id() && own.has_identity_of(newcomer);
    known
        .iter()
        .filter(|(_, own)| is_rival(own))
        .map(|(name, own)| (name.clone(), own.clone()))
        .collect()
}

fn displaced(known: &Known) -> String {
    format!("another device has taken {}", known.address())
}
