//! From a session's settings to its running spokes.

use std::sync::Arc;

use spokewise_core::{Binding, Ending, Endpoint, Error, Path, Provider, Result, async_trait};

use super::fallback::Fallback;
use super::gate::{Duty, Gate};
use super::member::Member;
use super::session::Running;
use super::spec::Side;
use super::{Session, Sessions, Spec};
use crate::cluster::Remote;
use crate::metrics::Meter;
use crate::outbox::{Outbox, Plan};
use crate::store::Record;
use crate::wot::Site;

/// A face that only the owner has.
struct Elsewhere(String);

#[async_trait]
impl Endpoint for Elsewhere {
    fn url(&self) -> String {
        self.0.clone()
    }

    async fn close(&self, _: Ending) {}
}

/// Takes out a provider's `path`, which is the hub's setting and no spoke's.
pub fn take_base(settings: &mut spokewise_core::Settings) -> Result<Path> {
    Ok(match settings.shift_remove("path") {
        Some(path) => path
            .as_str()
            .ok_or_else(|| Error::invalid("must be text"))
            .and_then(str::parse)
            .map_err(|error| error.at("path"))?,
        None => Path::default(),
    })
}

impl Sessions {
    /// `is_configured` says that the settings are the operator's own.
    pub(super) async fn open_provider(
        &self,
        id: &str,
        spec: &Spec,
        is_configured: bool,
    ) -> Result<Arc<Gate>> {
        let (consumer, _) =
            self.faces.find(&spec.consumer.protocol).map_err(|error| error.at("consumer"))?;
        let (protocol, _) =
            self.connectors.find(&spec.provider.protocol).map_err(|error| error.at("provider"))?;
        let token =
            spec.token.as_ref().map(|own| self.secrets.token(own, is_configured)).transpose()?;
        let gate = |provider, token, duty| {
            Gate::new(
                provider,
                (id, spec),
                token,
                self.limits.clone(),
                Meter::new(consumer, protocol),
                duty,
            )
            .map(Arc::new)
        };
        let Some(lease) = self.lease_for(spec) else {
            let cluster = self.fleet.as_ref().ok_or_else(Error::handover)?.cluster.clone();
            let remote = Arc::new(Remote::new(cluster, id, token.clone()));
            return gate(remote.clone(), token, Duty { remote: Some(remote), ..Duty::default() });
        };
        let mut members = Vec::<Member>::new();
        for (index, side) in spec.providers().enumerate() {
            // Each has a scope of its own in the store.
            let scope = if index == 0 { id.to_owned() } else { format!("{id}/{index}") };
            match self.open_member(&scope, side, is_configured).await {
                Ok(member) => members.push(member),
                Err(error) => {
                    futures_util::future::join_all(
                        members.iter().map(|own| own.provider.close(Ending::Paused)),
                    )
                    .await;
                    return Err(index.checked_sub(1).map_or(error.clone().at("provider"), |own| {
                        error.at(format_args!("fallbacks[{own}]"))
                    }));
                }
            }
        }
        let provider: Arc<dyn Provider> = match &members[..] {
            [only] if only.base == Path::default() => only.provider.clone(),
            _ => Arc::new(Fallback::new(members)),
        };
        let outbox = spec.outbox.map(|terms| {
            let (destination, deadline, lease) =
                (spec.destination(), self.limits.deadline, lease.clone());
            Outbox::new(
                provider.clone(),
                &self.store,
                Plan { session: id, destination, terms, deadline, lease },
            )
        });
        gate(provider, token, Duty { lease, outbox, remote: None })
    }

    async fn open_member(&self, scope: &str, side: &Side, is_configured: bool) -> Result<Member> {
        let (_, connector) = self.connectors.find(&side.protocol)?;
        let mut settings = self.secrets.fill(&side.settings, connector.secrets(), is_configured)?;
        let base = take_base(&mut settings)?;
        Ok(Member { provider: connector.open_for(scope, &settings).await?, base })
    }

    pub(super) async fn open_face(
        &self,
        id: &str,
        gate: Arc<Gate>,
        record: &mut Record,
    ) -> Result<Running> {
        let consumer = &record.spec.consumer;
        if gate.duty.remote.is_some() && !record.spec.is_served_everywhere() {
            return Ok(Running { gate, endpoint: Box::new(Elsewhere(record.endpoint.clone())) });
        }
        let open = async {
            let (_, face) = self.faces.find(&consumer.protocol)?;
            let settings =
                &self.secrets.fill(&consumer.settings, face.secrets(), record.configured)?;
            face.open(Binding {
                session: id,
                settings,
                provider: gate.clone(),
                token: gate.token.clone(),
                spool: gate.duty.outbox.as_ref().map(|own| own.spool.clone() as _),
                earlier_port: record.port,
            })
            .await
        };
        match open.await {
            Ok(endpoint) => {
                (record.endpoint, record.port) = (endpoint.url(), endpoint.port());
                let site = Site::new(id, &record.spec, &record.endpoint, self.needs_certificate);
                gate.things.site.get_or_init(|| site);
                Ok(Running { gate, endpoint })
            }
            Err(error) => {
                gate.close(Ending::Paused).await;
                Err(error.at("consumer"))
            }
        }
    }

    pub(super) fn session(
        &self,
        id: String,
        record: Record,
        spokes: Result<Running>,
    ) -> Arc<Session> {
        // Of a protocol that this version lacks, nothing can be shown safely.
        let shown = |side: &Side, secrets: Result<&[&str]>| match secrets {
            Ok(secrets) => side.without(secrets),
            Err(_) => Side { protocol: side.protocol.clone(), settings: Default::default() },
        };
        let consumer = &record.spec.consumer;
        let providers = record
            .spec
            .providers()
            .map(|own| shown(own, self.connectors.find(&own.protocol).map(|own| own.1.secrets())));
        let shown = (
            shown(consumer, self.faces.find(&consumer.protocol).map(|own| own.1.secrets())),
            providers.collect(),
        );
        Arc::new(Session { id, record, spokes, shown, told: Default::default() })
    }
}
