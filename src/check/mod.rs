//! Checks the settings and their sessions as the hub would at its start, with no socket and no store.

mod offline;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

pub use offline::default_spokes;
use offline::{Offline, flatten};
use spokewise_core::{Claim, Draft, Error, Host, Result, Settings as Members};
use spokewise_sessions::{Spec, Spoke, Spokes, take_base};
use spokewise_settings::Gathered;

const NEVER_CHECKED: [&str; 3] = [
    "whether devices, brokers and services answer, take the credentials and have the paths named",
    "whether the listeners' addresses are this machine's, and their ports free of other programs",
    "whether the data folder can be written, and how its stored sessions and twins fit these",
];

struct Checker<'a> {
    gathered: &'a mut Gathered,
    spokes: Spokes,
    host: Arc<Offline>,
    /// Each listener so far: its transport, its address and the place in the settings that asks for it.
    ports: Vec<(&'static str, SocketAddr, String)>,
    /// The claims of faces are kept until the end, so that later sessions clash with them.
    claims: Vec<Claim>,
    unchecked: Vec<String>,
}

/// Adds each fault to `gathered`, and returns what could not be checked.
pub async fn run(gathered: &mut Gathered) -> Result<Vec<String>> {
    let (spokes, host) = offline::assemble(gathered).await?;
    let unchecked = NEVER_CHECKED.map(str::to_owned).into();
    let mut checker =
        Checker { gathered, spokes, host, ports: Vec::new(), claims: Vec::new(), unchecked };
    checker.hub();
    let (gathered, mut places_by_id) = (&checker.gathered, HashMap::new());
    let listed =
        gathered.settings.sessions.clone().into_iter().zip(gathered.session_places.clone());
    for (spec, place) in listed {
        let id = spec.id.clone().unwrap_or_else(|| spec.derived_id());
        if let Some(earlier) = places_by_id.insert(id.clone(), place.clone()) {
            let clash = format!("it and {earlier} are both {id}; give each its own id");
            checker.note::<()>(&place, Err(Error::invalid(clash)));
        }
        checker.session(&id, &spec, &place).await;
    }
    let names: Vec<_> = checker.host.unresolved.lock().iter().cloned().collect();
    if !names.is_empty() {
        let names = names.join(", ");
        checker.unchecked.push(format!("whether these resolve, to allowed addresses: {names}"));
    }
    Ok(checker.unchecked)
}

impl Checker<'_> {
    fn hub(&mut self) {
        let settings = &self.gathered.settings;
        let folder = settings.data_dir().map_err(flatten).and_then(|folder| {
            match folder.ancestors().find(|path| path.exists()).filter(|path| !path.is_dir()) {
                Some(file) => Err(Error::invalid(format!("{} is not a folder", file.display()))),
                None => Ok(()),
            }
        });
        let nats = settings.cluster_options().map(drop).map_err(flatten);
        let listeners = [
            ("listen", "TCP", Some(settings.listen)),
            ("coapListen", "UDP", Some(settings.coap_listen)),
            ("coapsListen", "UDP", settings.coaps_listen),
        ];
        self.gathered.note("dataDir", folder);
        self.gathered.note("nats", nats);
        for (key, transport, address) in listeners {
            let Some(address) = address else { continue };
            let taken = self.take_port(transport, address, &self.gathered.place(key));
            self.gathered.note(key, self.host.permit_listener(address).and(taken));
        }
    }

    async fn session(&mut self, id: &str, spec: &Spec, place: &str) {
        let secrets = &self.gathered.settings.secrets;
        let token = spec.token.as_ref().map(|token| secrets.token(token, true)).transpose();
        let token = self.note(place, token).flatten();
        let consumer = async {
            let (_, face) = self.spokes.faces.find(&spec.consumer.protocol)?;
            let settings = &self.with_secrets(&spec.consumer.settings, &**face)?;
            let has_outbox = spec.outbox.is_some();
            face.check(Draft { session: id, settings, token, has_outbox }).await
        };
        let (consumer, at) = (consumer.await, format!("{place}: consumer"));
        let taken = match self.note(&at, consumer) {
            Some(Claim::Tcp(address)) => self.take_port("TCP", address, &at),
            Some(Claim::Udp(address)) => self.take_port("UDP", address, &at),
            other => {
                self.claims.extend(other);
                Ok(())
            }
        };
        self.note(&at, taken.map_err(|error| error.at("listen")));

        for provider in spec.provider_places(id) {
            let (side, scope, at) =
                (provider.side, provider.scope, format!("{place}: {}", provider.name));
            let provider = async {
                let (_, connector) = self.spokes.connectors.find(&side.protocol)?;
                let mut settings = self.with_secrets(&side.settings, &**connector)?;
                take_base(&mut settings)?;
                connector.check(&scope, &settings).await
            };
            let provider = provider.await;
            self.note(&at, provider);
        }
    }

    fn with_secrets(&self, settings: &Members, spoke: &(impl Spoke + ?Sized)) -> Result<Members> {
        self.gathered.settings.secrets.fill(settings.clone(), &spoke.secret_use(settings), true)
    }

    fn note<T>(&mut self, place: &str, outcome: Result<T>) -> Option<T> {
        if outcome.as_ref().is_err_and(|error| *error == Error::unchecked()) {
            self.unchecked.push(format!("{place}: the settings of this protocol"));
            return None;
        }
        self.gathered.note_at("sessions", place.to_owned(), outcome)
    }

    fn take_port(&mut self, transport: &'static str, address: SocketAddr, by: &str) -> Result<()> {
        let mut taken = self.ports.iter().filter(|(other, ..)| *other == transport);
        if let Some((.., other)) = taken.find(|(_, other, _)| clash(*other, address)) {
            let port = address.port();
            return Err(Error::invalid(format!("{transport} port {port} is taken by {other}")));
        }
        self.ports.extend((address.port() != 0).then(|| (transport, address, by.to_owned())));
        Ok(())
    }
}

/// On Linux, `[::]` covers the IPv4 addresses too.
fn clash(one: SocketAddr, other: SocketAddr) -> bool {
    let covers = |wide: SocketAddr, narrow: SocketAddr| {
        wide.ip() == narrow.ip()
            || wide.ip().is_unspecified() && (wide.is_ipv6() || narrow.is_ipv4())
    };
    one.port() == other.port() && (covers(one, other) || covers(other, one))
}

#[cfg(test)]
mod tests {
    #[test]
    fn listeners_clash_where_their_addresses_overlap() {
        let clash =
            |one: &str, other: &str| super::clash(one.parse().unwrap(), other.parse().unwrap());
        assert!(clash("127.0.0.1:80", "0.0.0.0:80") && clash("[::]:80", "127.0.0.1:80"));
        assert!(!clash("127.0.0.1:80", "127.0.0.2:80") && !clash("0.0.0.0:80", "[::1]:80"));
        assert!(!clash("0.0.0.0:80", "0.0.0.0:81"));
    }
}
