//! Any OPC UA server as a provider: the path grammar, and the routing of requests to services.

mod address;
mod browse;
mod call;
mod command;
pub mod fuzzing;
mod history;
mod manage;
mod numbering;
mod observe;
mod pack;
mod places;
mod settings;
mod tree;
mod write;

use std::sync::Arc;
use std::time::Duration;

use address::{Address, EVENTS, Location, VALUE};
use command::Command;
use numbering::Numbering;
use opcua::types::StatusCode;
use settings::ProviderSettings;
use spokewise_core::{
    Body, Changes, Connector, Ending, Error, ErrorKind, FormField, Health, Host, Identity, Node,
    Operation, Path, Profile, Provider, Query, Reading, Reference, Request, Response, Result,
    Scope, Settings, Shape, Status, Storage, Turnstile, async_trait, parse_settings,
};
use spokewise_payload::incoming::Incoming;
use spokewise_payload::meaning::Meaning;
use spokewise_payload::outgoing::shows_units;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::connection::{ConnectionKey, Connections, Lease};
use crate::model::Link;
use crate::security::Pki;
use crate::status;

/// What the hub decides for all OPC UA providers.
pub struct Options {
    pub pki: Arc<Pki>,
    /// No session may pin a certificate on first use.
    pub strict_trust: bool,
    pub request_timeout: Duration,
}

pub struct OpcUaConnector {
    host: Arc<dyn Host>,
    connections: Connections,
    strict_trust: bool,
}

impl OpcUaConnector {
    pub fn new(host: Arc<dyn Host>, options: Options) -> Self {
        // A call outlasts its request, so that the next write to a node still waits for a late one.
        let call_timeout = options.request_timeout + Duration::from_secs(10);
        Self {
            connections: Connections::new(host.clone(), options.pki, call_timeout),
            host,
            strict_trust: options.strict_trust,
        }
    }

    async fn validate(&self, settings: &Settings) -> Result<(ProviderSettings, ConnectionKey)> {
        let settings: ProviderSettings = parse_settings(settings)?;
        let key = settings.connection_key(self.strict_trust)?;
        self.host.permit_target(&key.target).await.map_err(|error| error.at("url"))?;
        if let Some(reverse) = &key.reverse {
            self.host
                .permit_listener(reverse.listen)
                .map_err(|error| error.at("reverseConnect"))?;
        }
        settings.namespaces()?;
        Ok((settings, key))
    }

    async fn provider(
        &self,
        settings: &Settings,
        storage: Option<Arc<dyn Storage>>,
    ) -> Result<Arc<dyn Provider>> {
        let (settings, key) = self.validate(settings).await?;
        let (server, stated) = (key.target.authority(), settings.namespaces()?);
        let lease = self.connections.lease(key);
        let numbering =
            Arc::new(Numbering::new(lease.connection().clone(), server, stated, storage));
        Ok(Arc::new(OpcUaProvider {
            following: AbortOnDropHandle::new(tokio::spawn(numbering.clone().follow())),
            numbering,
            lease,
            write_timestamps: settings.write_timestamps,
            arrivals: Turnstile::default(),
        }))
    }
}

#[async_trait]
impl Connector for OpcUaConnector {
    async fn open(&self, settings: &Settings) -> Result<Arc<dyn Provider>> {
        self.provider(settings, None).await
    }

    async fn open_for(&self, session: &str, settings: &Settings) -> Result<Arc<dyn Provider>> {
        self.provider(settings, self.host.storage(Scope::Session(session)).ok()).await
    }

    async fn check(&self, _session: &str, settings: &Settings) -> Result<()> {
        self.validate(settings).await.map(drop)
    }

    fn shape(&self) -> Shape {
        Shape::from_type::<ProviderSettings>()
    }

    fn secrets(&self) -> &'static [&'static str] {
        &["password", "userPrivateKey"]
    }

    fn profile(&self) -> Profile {
        let address = FormField::address("opc.tcp", "192.168.0.10:4840")
            .help("An IP address or a name is enough.");
        Profile::new("OPC UA", "Most PLCs and SCADA servers")
            .naming_enumerations()
            .schemes(&["opc.tcp"])
            .fields([address])
            .fields(FormField::login())
    }

    fn identity(&self, settings: &Settings) -> Identity {
        // With reverse connect, the server connects to one hub only.
        Identity::of(settings, &["url"])
            .addressed_by(settings, &["namespaces"])
            .on_every_hub(!settings.contains_key("reverseConnect"))
    }
}

struct OpcUaProvider {
    lease: Lease,
    numbering: Arc<Numbering>,
    following: AbortOnDropHandle<()>,
    write_timestamps: bool,
    /// Keeps changes in order while their nodes are looked up. All paths share one queue, because
    /// only the look-up shows which of them lead to the same node.
    arrivals: Turnstile<()>,
}

#[async_trait]
impl Provider for OpcUaProvider {
    async fn call(&self, request: Request) -> Result<Response> {
        if request.operation == Operation::Patch {
            return Err(ErrorKind::Unsupported
                .because("PATCH is not used here; use GET, POST, PUT or DELETE"));
        }
        let address = Address::parse(&request.path)?;
        if request.operation.changes_something() {
            return Box::pin(self.change(address, &request)).await;
        }
        let link = self.numbering.link().await?;
        let location = link.locate(&address).await?;
        match location.attribute {
            None => {
                let node = Box::pin(browse::browse(&link, &location.node, &request.query)).await?;
                Ok(Body::Node(Box::new(node)).into())
            }
            Some(VALUE) if Meaning::of(&request) == Meaning::History => {
                Box::pin(history::read(&link, &location, &request)).await
            }
            Some(attribute) => {
                request.query.expect_only(&[])?;
                read(&link, &location, attribute, &request)
                    .await
                    .map_err(|error| error.at(&request.path))
            }
        }
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        observe::start(self.numbering.clone(), request).await
    }

    async fn browse(&self, request: Request) -> Result<Node> {
        let (address, link) = (Address::parse(&request.path)?, self.numbering.link().await?);
        browse::browse(&link, &link.locate(&address).await?.node, &request.query).await
    }

    fn takes_deadband(&self) -> bool {
        true
    }

    fn may_be_type(&self, _: &Path) -> bool {
        true
    }

    async fn subtypes(&self, standard: u32) -> Result<Vec<Reference>> {
        browse::subtypes(&self.numbering.link().await?, standard).await
    }

    async fn model_changes(&self) -> Result<Changes> {
        let (server, base_model_change) = ("/0/2253/events".parse()?, "/0/2132");
        let query = Query::default().with("type", base_model_change);
        self.observe(Request { query, ..Request::new(Operation::Observe, server) }).await
    }

    fn reach(&self, request: &Request) -> Result<Vec<Path>> {
        let may_be_command = request.operation.changes_something()
            && !Address::parse(&request.path)?.names_attribute();
        // A body that is not a command names no other node, and a faulty one is refused later.
        let command = may_be_command.then(|| Command::parse(request).ok()).flatten();
        Ok([request.path.clone()]
            .into_iter()
            .chain(command.and_then(Command::other_node))
            .collect())
    }

    async fn canonical(&self, path: &Path) -> Result<Path> {
        let link = self.numbering.link().await?;
        if let Some(namespace) = Address::lone_namespace(path)? {
            let index = link.namespaces.session_index(link.namespace_index(&namespace).await?);
            return Ok(Path::new([index.to_string()]));
        }
        Ok(link.locate(&Address::parse(path)?).await?.path(&link.namespaces))
    }

    async fn places(&self, request: &Request) -> Result<Vec<Path>> {
        places::of(&self.numbering.link().await?, request).await
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.lease.connection().health()
    }

    async fn close(&self, _: Ending) {
        self.following.abort();
        self.lease.close().await;
    }
}

impl OpcUaProvider {
    async fn change(&self, address: Address, request: &Request) -> Result<Response> {
        request.query.expect_only(&[])?;
        let mut arrival = self.arrivals.enter([()]);
        let link = self.numbering.link().await?;
        let location = match link.locate(&address).await {
            // An earlier request may be about to create it.
            Err(error) if error.kind == ErrorKind::NotFound => {
                arrival = arrival.wait().await;
                link.locate(&address).await?
            }
            located => located?,
        };
        let (link, node) = (&link, &location.node);
        match (request.operation, location.attribute) {
            (Operation::Delete, None) => {
                let _arrival = arrival.wait().await;
                return Box::pin(manage::delete_node(link, node)).await;
            }
            (Operation::Create | Operation::Update, Some(attribute)) => {
                let incoming = Incoming::required(request.payload.as_ref())?;
                let turn = arrival.start(async { link.write_order.enter([node.clone()]) }).await;
                let writing = write::Write {
                    link,
                    location: &location,
                    attribute,
                    incoming,
                    timestamps: self.write_timestamps,
                };
                return writing.run(turn).await.map_err(|error| name_node(link, error, &location));
            }
            (_, Some(_)) => {
                return Err(ErrorKind::Unsupported
                    .because("an attribute can only be read, written and observed"));
            }
            (_, None) => {}
        }
        let command = Command::parse(request)?;
        if !matches!(command, Command::Pack(_) | Command::Call(_)) {
            arrival = arrival.wait().await;
        }
        // The rare commands are boxed, so that they do not enlarge the future of every write.
        match command {
            Command::Pack(records) => {
                let (timestamps, deadline) = (self.write_timestamps, request.deadline);
                pack::write(link, node, records, arrival, timestamps, deadline).await
            }
            Command::AddNode(new) => Box::pin(manage::add_node(link, node, new)).await,
            Command::AddReference(reference) => {
                Box::pin(manage::add_reference(link, node, reference)).await
            }
            Command::DeleteReference(reference) => {
                Box::pin(manage::delete_reference(link, node, reference)).await
            }
            _ if request.redelivered => Err(ErrorKind::Unconfirmed
                .because("this call was delivered before and may have run; it is not run again")),
            Command::Call(asked) => Box::pin(call::call(link, node, asked, arrival)).await,
            Command::Respond(response) => {
                Box::pin(call::respond_to_alarm(link, node, response)).await
            }
        }
    }
}

async fn read(
    link: &Link,
    location: &Location,
    attribute: u32,
    request: &Request,
) -> Result<Response> {
    if attribute == EVENTS
        && request.path.segments().last().is_some_and(|last| last.eq_ignore_ascii_case("events"))
    {
        return Err(ErrorKind::NotAcceptable
            .because("events come only as a stream; ask for text/event-stream"));
    }
    let variable = (attribute == VALUE).then_some(&location.node);
    let version = link.types.version();
    let mut reading = read_once(link, location, attribute).await?;
    // A structure may have been read just before its definition changed.
    if link.types.version() != version {
        reading = Box::pin(read_once(link, location, attribute)).await?;
    }
    if let Some(variable) = variable.filter(|_| shows_units(&request.accept)) {
        reading.unit = Box::pin(link.shown_unit(variable, Duration::ZERO)).await?.map(Box::new);
    }
    Ok(reading.into())
}

async fn read_once(link: &Link, location: &Location, attribute: u32) -> Result<Reading> {
    let mut read = link.read(&location.node, attribute).await?;
    match read.status() {
        StatusCode::BadDecodingError => {
            let detail = "the value cannot be decoded; it may hold text that is not UTF-8";
            return Err(ErrorKind::Failed.because(detail).with_status(Status::UNDECODABLE));
        }
        code if code.is_bad() && status::refuses_read(code) => return Err(status::error(code)),
        _ => {}
    }
    let variable = (attribute == VALUE).then_some(&location.node);
    link.renumber(variable, &mut read);
    location.cut(&mut read)?;
    link.reading(read, variable).await
}

fn name_node(link: &Link, error: Error, location: &Location) -> Error {
    let node = link.path(&location.node).to_string();
    if error.detail.starts_with(&node) { error } else { error.at(node) }
}
