//! A session's devices, and the watchers who outlast any one of them.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use spokewise_core::{
    Change, Changed, Changes, ErrorKind, Feed, Health, Path, Reading, Reshaped, Result, State,
    Status, Value, excerpt,
};
use tokio::sync::{Notify, watch};
use tokio_util::task::AbortOnDropHandle;

use crate::device::{Device, Pace, Profile};
use crate::link::Links;

const MOST_DEVICES: usize = 1000;
const MOST_POINTS: usize = 500_000;
const MOST_WARNINGS: usize = 50;

pub struct Plant {
    pub links: Arc<Links>,
    pub health: watch::Sender<Health>,
    pace: Pace,
    floor: Mutex<Floor>,
    on_change: Arc<Notify>,
}

#[derive(Default)]
struct Floor {
    devices: BTreeMap<String, (Arc<Device>, AbortOnDropHandle<()>)>,
    watchers: HashMap<u64, (Path, Feed)>,
    model_watchers: HashMap<u64, Feed>,
    watchers_ever: u64,
    /// Warnings, by what they are about.
    remarks: BTreeMap<String, String>,
}

struct Watching {
    plant: Weak<Plant>,
    number: u64,
}

impl Plant {
    pub fn new(links: Arc<Links>, pace: Pace) -> Arc<Self> {
        let (health, floor, on_change) = Default::default();
        Arc::new(Self { links, health, pace, floor, on_change })
    }

    pub fn device(&self, name: &str) -> Result<Arc<Device>> {
        let found = self.floor.lock().devices.get(name).map(|(device, _)| device.clone());
        found.ok_or_else(|| {
            ErrorKind::NotFound.because(format!("there is no device {}", excerpt(name)))
        })
    }

    pub fn devices(&self, is_wanted: impl Fn(&Device) -> bool) -> Vec<Arc<Device>> {
        self.floor.lock().devices().filter(|device| is_wanted(device)).cloned().collect()
    }

    pub fn check_room(&self, profile: &Profile) -> Result<()> {
        let others = self.devices(|device| device.profile.name != profile.name);
        let points =
            others.iter().map(|device| device.profile.layout.points().len()).sum::<usize>();
        Self::check_size(others.len() + 1, points + profile.layout.points().len())
    }

    pub fn check_size(devices: usize, points: usize) -> Result<()> {
        if devices <= MOST_DEVICES && points <= MOST_POINTS {
            return Ok(());
        }
        Err(ErrorKind::TooLarge.because(format!(
            "a session has at most {MOST_DEVICES} devices and {MOST_POINTS} points"
        )))
    }

    /// Serves a device, in the place of any that has its name.
    pub fn install(&self, profile: Profile) {
        let (name, link) = (profile.name.clone(), self.links.to(&profile.target));
        let device = Arc::new(Device::new(profile, link, self.pace, self.on_change.clone()));
        let floor = &mut *self.floor.lock();
        let attended = device.clone();
        let task = self.links.runtime.spawn(async move { attended.attend().await });
        match floor.devices.insert(name.clone(), (device.clone(), AbortOnDropHandle::new(task))) {
            Some((earlier, _)) => floor.retire(&earlier, Some(&device)),
            None => floor.reshape(Reshaped::Added.at(Path::new([name]))),
        }
        floor
            .watchers
            .iter()
            .for_each(|(number, (path, feed))| floor.seat(&device, *number, path, feed));
        self.on_change.notify_one();
    }

    pub fn remove(&self, name: &str) {
        let floor = &mut *self.floor.lock();
        if let Some((device, _)) = floor.devices.remove(name) {
            floor.retire(&device, None);
        }
        floor.remarks.remove(name);
        self.on_change.notify_one();
    }

    pub fn close(&self) {
        let floor = &mut *self.floor.lock();
        floor.devices().for_each(|device| device.bar("the session has ended".to_owned()));
        floor.devices.clear();
    }

    pub fn watch(self: &Arc<Self>, path: Path) -> Changes {
        let ((feed, changes), floor) = (Changes::channel(), &mut *self.floor.lock());
        let watching = self.watching(floor);
        floor.devices_under(&path).for_each(|own| floor.seat(own, watching.number, &path, &feed));
        floor.watchers.insert(watching.number, (path, feed));
        changes.holding(watching)
    }

    pub fn watch_model(self: &Arc<Self>) -> Changes {
        let ((feed, changes), floor) = (Changes::channel(), &mut *self.floor.lock());
        let watching = self.watching(floor);
        floor.model_watchers.insert(watching.number, feed);
        changes.holding(watching)
    }

    fn watching(self: &Arc<Self>, floor: &mut Floor) -> Watching {
        floor.watchers_ever += 1;
        Watching { plant: Arc::downgrade(self), number: floor.watchers_ever }
    }

    /// Sets or takes back the warning about something. Each is logged once.
    pub fn remark(&self, about: &str, remark: Option<String>) {
        let remarks = &mut self.floor.lock().remarks;
        match remark {
            same if remarks.get(about) == same.as_ref() => return,
            Some(remark) => {
                tracing::warn!("{about}: {remark}");
                remarks.insert(about.to_owned(), remark)
            }
            None => remarks.remove(about),
        };
        self.on_change.notify_one();
    }

    /// Never returns.
    pub async fn keep_health(&self) {
        loop {
            let was_connecting = self.health.borrow().state == State::Connecting;
            let now = self.floor.lock().health(was_connecting);
            self.health.send_if_modified(|health| std::mem::replace(health, now) != *health);
            self.on_change.notified().await;
        }
    }
}

impl Floor {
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

    fn seat(&self, device: &Device, watcher: u64, path: &Path, feed: &Feed) {
        let Some(points) = device.points_under(path) else { return };
        let all = self.devices_under(path).filter_map(|own| own.points_under(path));
        feed.expect_sources(all.map(|own| own.len()).sum());
        device.audience.add(watcher, points, feed);
    }

    fn retire(&self, device: &Device, successor: Option<&Device>) {
        device.bar("the device has just been configured anew".to_owned());
        device.audience.dismiss();
        for (watched, feed) in self.watchers.values() {
            let paths =
                device.points_under(watched).into_iter().flatten().map(|own| device.path_of(own));
            for gone in
                paths.filter(|path| successor.and_then(|own| own.points_under(path)).is_none())
            {
                feed.send(Change::value(gone, Reading::empty(Status::GONE)), 0);
            }
        }
        // Anything beneath it may differ, so no single node is named.
        let (path, what) = (Path::new([&device.profile.name]), Changed::Event(Value::record([])));
        self.reshape(Arc::new(Change { path: path.into(), what }));
    }

    fn reshape(&self, change: Arc<Change>) {
        self.model_watchers.values().for_each(|feed| feed.send(change.clone(), 0));
    }

    /// The session is down only when none of its devices answers.
    fn health(&self, was_connecting: bool) -> Health {
        let (mut warnings, mut absences, mut present, mut untried) = (Vec::new(), Vec::new(), 0, 0);
        warnings.extend(self.remarks.iter().map(|(about, remark)| format!("{about}: {remark}")));
        for device in self.devices() {
            let Profile { name, voucher, .. } = &device.profile;
            match device.presence() {
                None => untried += 1,
                Some(Err(reason)) => absences.push(format!("{name}: {reason}")),
                Some(Ok(())) => {
                    present += 1;
                    if voucher.as_ref().is_some_and(|voucher| voucher.is_mute()) {
                        warnings.push(format!("{name}: it does not announce itself, so it is read as stored and not written"));
                    }
                }
            }
        }
        let mut health = match (present, untried) {
            (0, 1..) if was_connecting => Health::default(),
            (0, 0) if !absences.is_empty() => Health::down(absences.remove(0)),
            _ => Health::connected(),
        };
        warnings.append(&mut absences);
        if let Some(more @ 1..) = warnings.len().checked_sub(MOST_WARNINGS) {
            warnings.splice(MOST_WARNINGS.., [format!("and {more} more")]);
        }
        health.warnings = warnings;
        health
    }
}

impl Drop for Watching {
    fn drop(&mut self) {
        let Some(plant) = self.plant.upgrade() else { return };
        let floor = &mut *plant.floor.lock();
        floor.model_watchers.remove(&self.number);
        let Some((path, _)) = floor.watchers.remove(&self.number) else { return };
        for device in floor.devices_under(&path) {
            device.audience.remove(self.number, device.points_under(&path).unwrap_or_default());
        }
    }
}
