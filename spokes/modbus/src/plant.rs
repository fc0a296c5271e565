//! A session's devices, and its watchers, which stay when a device is replaced.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use spokewise_core::{
    Change, Changed, Changes, ErrorKind, Feed, Health, Path, Reading, Reshaped, Result, State,
    Status, Value, excerpt,
};
use spokewise_net::report_health;
use tokio::sync::{Notify, watch};
use tokio_util::task::AbortOnDropHandle;

use crate::device::{Device, DeviceConfig, Timing};
use crate::link::Links;

const MAX_DEVICES: usize = 1000;
const MAX_POINTS: usize = 500_000;
const MAX_WARNINGS: usize = 50;

pub struct Plant {
    pub links: Arc<Links>,
    pub health: watch::Sender<Health>,
    timing: Timing,
    inventory: Mutex<Inventory>,
    on_change: Arc<Notify>,
}

#[derive(Default)]
struct Inventory {
    devices: BTreeMap<String, (Arc<Device>, AbortOnDropHandle<()>)>,
    watchers: HashMap<u64, (Path, Feed)>,
    model_watchers: HashMap<u64, Feed>,
    last_watcher: u64,
    /// The warnings, by their subject.
    warnings: BTreeMap<String, String>,
}

struct WatchGuard {
    plant: Weak<Plant>,
    number: u64,
}

impl Plant {
    pub fn new(links: Arc<Links>, timing: Timing) -> Arc<Self> {
        let (health, inventory, on_change) = Default::default();
        Arc::new(Self { links, health, timing, inventory, on_change })
    }

    pub fn device(&self, name: &str) -> Result<Arc<Device>> {
        let found = self.inventory.lock().devices.get(name).map(|(device, _)| device.clone());
        found.ok_or_else(|| {
            ErrorKind::NotFound.because(format!("there is no device {}", excerpt(name)))
        })
    }

    pub fn devices(&self, is_wanted: impl Fn(&Device) -> bool) -> Vec<Arc<Device>> {
        self.inventory.lock().devices().filter(|device| is_wanted(device)).cloned().collect()
    }

    pub fn check_room(&self, config: &DeviceConfig) -> Result<()> {
        let others = self.devices(|device| device.config.name != config.name);
        let points = others.iter().map(|device| device.config.layout.points().len()).sum::<usize>();
        Self::check_size(others.len() + 1, points + config.layout.points().len())
    }

    pub fn check_size(devices: usize, points: usize) -> Result<()> {
        if devices <= MAX_DEVICES && points <= MAX_POINTS {
            return Ok(());
        }
        Err(ErrorKind::TooLarge.because(format!(
            "a session has at most {MAX_DEVICES} devices and {MAX_POINTS} points"
        )))
    }

    /// Starts to serve a device, and replaces any device of the same name.
    pub fn install(&self, config: DeviceConfig) {
        let (name, link) = (config.name.clone(), self.links.to(&config.target));
        let device = Arc::new(Device::new(config, link, self.timing, self.on_change.clone()));
        let inventory = &mut *self.inventory.lock();
        let scanned = device.clone();
        let task = self.links.runtime.spawn(async move { scanned.run_background().await });
        match inventory.devices.insert(name.clone(), (device.clone(), AbortOnDropHandle::new(task)))
        {
            Some((earlier, _)) => inventory.retire(&earlier, Some(&device)),
            None => inventory.notify_model(Reshaped::Added.at(Path::new([name]))),
        }
        inventory
            .watchers
            .iter()
            .for_each(|(number, (path, feed))| inventory.attach(&device, *number, path, feed));
        self.on_change.notify_one();
    }

    pub fn remove(&self, name: &str) {
        let inventory = &mut *self.inventory.lock();
        if let Some((device, _)) = inventory.devices.remove(name) {
            inventory.retire(&device, None);
        }
        inventory.warnings.remove(name);
        self.on_change.notify_one();
    }

    pub fn close(&self) {
        let inventory = &mut *self.inventory.lock();
        inventory.devices().for_each(|device| device.disable("the session has ended".to_owned()));
        inventory.devices.clear();
    }

    pub fn watch(self: &Arc<Self>, path: Path) -> Changes {
        let ((feed, changes), inventory) = (Changes::channel(), &mut *self.inventory.lock());
        let guard = self.guard(inventory);
        inventory
            .devices_under(&path)
            .for_each(|device| inventory.attach(device, guard.number, &path, &feed));
        inventory.watchers.insert(guard.number, (path, feed));
        changes.holding(guard)
    }

    pub fn watch_model(self: &Arc<Self>) -> Changes {
        let ((feed, changes), inventory) = (Changes::channel(), &mut *self.inventory.lock());
        let guard = self.guard(inventory);
        inventory.model_watchers.insert(guard.number, feed);
        changes.holding(guard)
    }

    fn guard(self: &Arc<Self>, inventory: &mut Inventory) -> WatchGuard {
        inventory.last_watcher += 1;
        WatchGuard { plant: Arc::downgrade(self), number: inventory.last_watcher }
    }

    /// Sets or clears the warning about a subject. Each warning is logged once.
    pub fn set_warning(&self, subject: &str, warning: Option<String>) {
        let warnings = &mut self.inventory.lock().warnings;
        match warning {
            same if warnings.get(subject) == same.as_ref() => return,
            Some(warning) => {
                tracing::warn!("{subject}: {warning}");
                warnings.insert(subject.to_owned(), warning)
            }
            None => warnings.remove(subject),
        };
        self.on_change.notify_one();
    }

    /// Keeps the session's health up to date, and never returns.
    pub async fn track_health(&self) {
        loop {
            let was_connecting = self.health.borrow().state == State::Connecting;
            let now = self.inventory.lock().health(was_connecting);
            report_health(&self.health, now);
            self.on_change.notified().await;
        }
    }
}

impl Inventory {
    fn devices(&self) -> impl Iterator<Item = &Arc<Device>> {
        self.devices.values().map(|(device, _)| device)
    }

    fn devices_under(&self, path: &Path) -> impl Iterator<Item = &Arc<Device>> {
        let devices = match path.segments().first() {
            Some(name) => self.devices.range::<String, _>(name..=name),
            None => self.devices.range::<String, _>(..),
        };
        devices.map(|(_, (device, _))| device)
    }

    fn attach(&self, device: &Device, watcher: u64, path: &Path, feed: &Feed) {
        let Some(points) = device.points_under(path) else { return };
        let all = self.devices_under(path).filter_map(|device| device.points_under(path));
        feed.expect_sources(all.map(|points| points.len()).sum());
        device.watchers.add(watcher, points, feed);
    }

    fn retire(&self, device: &Device, successor: Option<&Device>) {
        device.disable("the device has just been configured anew".to_owned());
        device.watchers.clear();
        for (watched, feed) in self.watchers.values() {
            let paths = device
                .points_under(watched)
                .into_iter()
                .flatten()
                .map(|index| device.path_of(index));
            for gone in paths.filter(|path| {
                successor.and_then(|successor| successor.points_under(path)).is_none()
            }) {
                feed.send(Change::value(gone, Reading::empty(Status::GONE)), 0);
            }
        }
        // Anything under the device may have changed, so the event names no single node.
        let (path, what) = (Path::new([&device.config.name]), Changed::Event(Value::record([])));
        self.notify_model(Arc::new(Change { path: path.into(), what }));
    }

    fn notify_model(&self, change: Arc<Change>) {
        self.model_watchers.values().for_each(|feed| feed.send(change.clone(), 0));
    }

    /// The session is down only when none of its devices answers.
    fn health(&self, was_connecting: bool) -> Health {
        let (mut warnings, mut outages, mut present, mut untried) = (Vec::new(), Vec::new(), 0, 0);
        warnings
            .extend(self.warnings.iter().map(|(subject, warning)| format!("{subject}: {warning}")));
        for device in self.devices() {
            let DeviceConfig { name, verifier, .. } = &device.config;
            match device.last_outcome() {
                None => untried += 1,
                Some(Err(reason)) => outages.push(format!("{name}: {reason}")),
                Some(Ok(())) => {
                    present += 1;
                    if verifier.as_ref().is_some_and(|verifier| verifier.is_silent()) {
                        warnings.push(format!("{name}: it does not announce itself, so it is read as stored and not written"));
                    }
                }
            }
        }
        let mut health = match (present, untried) {
            (0, 1..) if was_connecting => Health::default(),
            (0, 0) if !outages.is_empty() => Health::down(outages.remove(0)),
            _ => Health::connected(),
        };
        warnings.append(&mut outages);
        if let Some(more @ 1..) = warnings.len().checked_sub(MAX_WARNINGS) {
            warnings.splice(MAX_WARNINGS.., [format!("and {more} more")]);
        }
        health.warnings = warnings;
        health
    }
}

impl Drop for WatchGuard {
    fn drop(&mut self) {
        let Some(plant) = self.plant.upgrade() else { return };
        let inventory = &mut *plant.inventory.lock();
        inventory.model_watchers.remove(&self.number);
        let Some((path, _)) = inventory.watchers.remove(&self.number) else { return };
        for device in inventory.devices_under(&path) {
            device.watchers.remove(self.number, device.points_under(&path).unwrap_or_default());
        }
    }
}
