//! The connector, and the provider that it makes for each session.

mod mapping;
mod nodes;
mod sampling;
mod settings;
#[cfg(test)]
mod tests;
mod write;

use std::sync::Arc;
use std::time::Duration;

use nodes::{DISCOVER, Location};
use parking_lot::Mutex;
use settings::Devices;
use spokewise_adapt::page;
use spokewise_core::{
    Body, Candidate, Change, Changes, Connector, Ending, Error, ErrorKind, Health, Host, Identity,
    Node, Operation, Outcome, Path, Profile, Provider, Reading, Request, Response, Result, Scope,
    Settings, Shape, Storage, Turnstile, Value, async_trait, excerpt,
};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::device::DeviceConfig;
use crate::discovery::Discovery;
use crate::link::Links;
use crate::plant::Plant;
use crate::points::Table;

/// A write that still waits this close to its deadline is refused. Unlike a time-out, the refusal
/// tells the caller that nothing was sent.
const DEADLINE_MARGIN: Duration = Duration::from_millis(100);

pub struct ModbusConnector(Arc<Links>);

struct Session {
    plant: Arc<Plant>,
    discovery: Option<Arc<Discovery>>,
    /// Writes are ordered for each device: points can share registers, and one write often prepares
    /// the next.
    writes: Turnstile<String>,
    tasks: Mutex<JoinSet<()>>,
}

impl ModbusConnector {
    pub fn new(host: Arc<dyn Host>) -> Self {
        Self(Arc::new(Links::new(host)))
    }

    async fn start(
        &self,
        settings: &Settings,
        storage: Option<Arc<dyn Storage>>,
    ) -> Result<Arc<dyn Provider>> {
        let (timing, devices) = settings::parse(settings)?;
        let (plant, mut tasks) = (Plant::new(self.0.clone(), timing), JoinSet::new());
        let discovery = match devices {
            Devices::Listed(listed) => {
                self.configs(listed).await?.into_iter().for_each(|config| plant.install(config));
                None
            }
            Devices::Discovered(search) => {
                Some(Discovery::start(search, &plant, storage, &mut tasks).await?)
            }
        };
        let monitored = plant.clone();
        tasks.spawn_on(async move { monitored.track_health().await }, &self.0.runtime);
        Ok(Arc::new(Session {
            plant,
            discovery,
            writes: Turnstile::default(),
            tasks: tasks.into(),
        }))
    }

    async fn configs(&self, listed: Vec<(String, Settings)>) -> Result<Vec<DeviceConfig>> {
        if listed.is_empty() {
            return Err(Error::invalid("devices: the list is empty"));
        }
        let (mut all, mut points) = (Vec::<DeviceConfig>::new(), 0);
        for (origin, device) in listed {
            let admit = async {
                let config = settings::config(&device)?;
                if all.iter().any(|earlier| earlier.name == config.name) {
                    let name = excerpt(&config.name);
                    return Err(Error::invalid(format!(
                        "{name} is there already; give each device a name"
                    )));
                }
                points += config.layout.points().len();
                Plant::check_size(all.len() + 1, points)?;
                self.0.host.permit_target(&config.target).await.map(|()| config)
            };
            let config = admit.await;
            all.push(
                config.map_err(|error| if origin.is_empty() { error } else { error.at(origin) })?,
            );
        }
        Ok(all)
    }
}

#[async_trait]
impl Connector for ModbusConnector {
    async fn open(&self, settings: &Settings) -> Result<Arc<dyn Provider>> {
        self.start(settings, None).await
    }

    async fn open_for(&self, session: &str, settings: &Settings) -> Result<Arc<dyn Provider>> {
        match self.0.host.storage(Scope::Session(session)) {
            Err(error) if error.kind == ErrorKind::Unsupported => self.open(settings).await,
            storage => self.start(settings, Some(storage?)).await,
        }
    }

    async fn check(&self, _session: &str, settings: &Settings) -> Result<()> {
        match settings::parse(settings)?.1 {
            Devices::Listed(listed) => self.configs(listed).await.map(drop),
            Devices::Discovered(search) => search.check(&*self.0.host).await,
        }
    }

    fn shape(&self) -> Shape {
        settings::shape()
    }

    fn profile(&self) -> Profile {
        settings::profile()
    }

    fn identity(&self, settings: &Settings) -> Identity {
        settings::identity(settings)
    }
}

impl Session {
    fn locate(&self, path: &Path) -> Result<Location> {
        match path.segments() == [DISCOVER] && self.discovery.is_some() {
            true => Ok(Location::Discover),
            false => Location::find(&self.plant, path),
        }
    }

    async fn read(&self, request: Request) -> Result<Response> {
        let (device, index) = match self.locate(&request.path)? {
            Location::Point(device, index) => (device, index),
            Location::Address(device, index) => {
                request.query.expect_only(&[])?;
                return Ok(Reading::good(nodes::address(device.point(index))).into());
            }
            _ => return Ok(Body::Node(Box::new(self.browse(request).await?)).into()),
        };
        request.query.expect_only(&[])?;
        Ok(device.read(index).await.map_err(|error| error.at(&request.path))?.into())
    }

    async fn change(&self, request: Request) -> Result<Response> {
        use Operation::{Create, Delete, Invoke, Update};
        request.query.expect_only(&[])?;
        let turn = self.writes.enter(request.path.segments().first().cloned()).wait();
        let _turn = match request
            .deadline
            .and_then(|deadline| deadline.checked_sub(DEADLINE_MARGIN))
        {
            Some(latest) => tokio::time::timeout_at(latest.into(), turn).await.map_err(|_| {
                ErrorKind::Overloaded
                    .because("not sent: earlier writes to the device took all the time")
            })?,
            None => turn.await,
        };
        let (payload, deadline) = (request.payload.as_ref(), request.deadline);
        match (self.locate(&request.path)?, request.operation, &self.discovery) {
            (Location::Point(device, index), Create | Update, _) => {
                write::one(&device, index, payload).await?
            }
            (Location::Table(device, table), Create | Update, _) => {
                write::pack(&device, &[table], payload, deadline).await?;
            }
            (Location::Device(device), Create | Update, _) => {
                write::pack(&device, &Table::ALL, payload, deadline).await?;
            }
            (Location::Address(..), Create | Update, _) => {
                return Err(write::read_only().at(request.path));
            }
            (Location::Device(device), Delete, Some(discovery)) => {
                discovery.roster.forget(&device).await?;
                return Ok(Outcome::Deleted.into());
            }
            (Location::Discover, Create | Update | Invoke, Some(discovery)) => {
                discovery.roster.prober.send_hello();
                let outputs = Value::record([("outputs", Some(Vec::new().into()))]);
                return Ok(Response {
                    outcome: Outcome::Changed,
                    ..Body::Document(outputs).into()
                });
            }
            (_, operation, _) => {
                let detail = format!("{operation:?} is not possible at {}", request.path);
                return Err(ErrorKind::Unsupported.because(detail));
            }
        }
        Ok(Outcome::Changed.into())
    }
}

#[async_trait]
impl Provider for Session {
    async fn call(&self, request: Request) -> Result<Response> {
        match request.operation.changes_something() {
            true => self.change(request).await,
            false => self.read(request).await,
        }
    }

    async fn observe(&self, mut request: Request) -> Result<Changes> {
        let interval = request.query.take_span("interval")?.unwrap_or_default();
        request.query.expect_only(&[])?;
        match self.locate(&request.path)? {
            Location::Discover => Err(Error::invalid("a method has no value to watch")),
            Location::Address(device, index) => {
                let (feed, changes) = Changes::channel();
                let reading = Reading::good(nodes::address(device.point(index)));
                feed.send(Change::value(request.path, reading), 0);
                Ok(changes)
            }
            _ => Ok(sampling::sample(self.plant.watch(request.path), interval)),
        }
    }

    async fn browse(&self, request: Request) -> Result<Node> {
        let has_discover = self.discovery.as_ref().is_some_and(|discovery| !discovery.is_periodic);
        page(self.locate(&request.path)?.describe(&self.plant, has_discover), &request.query)
    }

    async fn model_changes(&self) -> Result<Changes> {
        Ok(self.plant.watch_model())
    }

    fn candidates(&self) -> Vec<Candidate> {
        self.discovery.as_ref().map(|discovery| discovery.candidates()).unwrap_or_default()
    }

    async fn places(&self, request: &Request) -> Result<Vec<Path>> {
        Ok(vec![mapping::place(&self.plant, &request.path)])
    }

    fn mapping(&self, request: &Request) -> Option<String> {
        mapping::describe(self.locate(&request.path).ok()?, request)
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.plant.health.subscribe()
    }

    async fn close(&self, _ending: Ending) {
        let mut tasks = std::mem::take(&mut *self.tasks.lock());
        tasks.shutdown().await;
        self.plant.close();
    }
}
