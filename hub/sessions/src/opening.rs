//! From a session's settings to its running spokes.

use std::sync::Arc;

use futures_util::future::join_all;
use spokewise_adapt::pump::Handover;
use spokewise_cluster::RemoteProvider;
use spokewise_core::{Binding, Ending, Endpoint, Error, Path, Provider, Result, async_trait};
use spokewise_outbox::Outbox;

use crate::Sessions;
use crate::catalogue::Spoke;
use crate::fallback::Fallback;
use crate::layers::{Placement, Stack, Subtree, outbox_rules};
use crate::metrics::Meter;
use crate::record::Record;
use crate::session::{OPEN_WARNING, Running};
use crate::spec::{Side, Spec, take_base};

/// Stands for a face that only the owner has, and holds its URL.
struct RemoteEndpoint(String);

#[async_trait]
impl Endpoint for RemoteEndpoint {
    fn url(&self) -> String {
        self.0.clone()
    }

    async fn close(&self, _: Ending) {}
}

impl Sessions {
    /// `is_configured` says that the settings are the operator's own.
    pub(crate) async fn open_stack(
        &self,
        id: &str,
        spec: &Spec,
        is_configured: bool,
    ) -> Result<Stack> {
        let (faces, connectors) = (&self.spokes.faces, &self.spokes.connectors);
        let (face, _) =
            faces.find(&spec.consumer.protocol).map_err(|error| error.at("consumer"))?;
        let (connector, _) =
            connectors.find(&spec.provider.protocol).map_err(|error| error.at("provider"))?;
        let token = match spec.token.clone() {
            Some(stated) => Some(
                self.secrets().read(move |secrets| secrets.token(&stated, is_configured)).await?,
            ),
            None => None,
        };
        let (provider, placement): (Arc<dyn Provider>, _) = match self.lease_for(spec) {
            Some(lease) => {
                let (provider, members) = self.open_providers(id, spec, is_configured).await?;
                let rules = outbox_rules(&provider, spec)?;
                let outbox = spec.outbox.map(|settings| {
                    let options = spokewise_outbox::Options {
                        session: id,
                        route: self.spokes.route(spec, members),
                        rules,
                        settings,
                        deadline: self.context.limits.request_timeout,
                        lease: lease.clone(),
                    };
                    Outbox::new(provider.clone(), &self.store, options)
                });
                (provider, Placement { lease, outbox, remote: None })
            }
            None => {
                let cluster = self.fleet.as_ref().ok_or_else(Error::handover)?.cluster.clone();
                let remote = Arc::new(RemoteProvider::new(cluster, id, token.clone()));
                (remote.clone(), Placement { remote: Some(remote), ..Placement::default() })
            }
        };
        Stack::new(
            provider,
            (id, spec),
            token,
            Meter::new(face, connector),
            placement,
            &self.context,
        )
    }

    /// The provider and its fall-backs: as one, and each by itself.
    async fn open_providers(
        &self,
        id: &str,
        spec: &Spec,
        is_configured: bool,
    ) -> Result<(Arc<dyn Provider>, Vec<Arc<dyn Provider>>)> {
        let mut opened = Vec::<(Arc<dyn Provider>, Path)>::new();
        let allowed = spec.allowed_paths()?;
        for place in spec.provider_places(id) {
            match self
                .open_provider(&place.scope, place.side, allowed.as_deref(), is_configured)
                .await
            {
                Ok(provider) => opened.push(provider),
                Err(error) => {
                    join_all(opened.iter().map(|(provider, _)| provider.close(Ending::Paused)))
                        .await;
                    return Err(error.at(place.name));
                }
            }
        }
        if let [(only, base)] = &opened[..]
            && *base == Path::default()
        {
            return Ok((only.clone(), vec![only.clone()]));
        }
        let members: Vec<_> =
            opened.into_iter().map(|(provider, base)| Subtree::of(provider, base)).collect();
        Ok((Arc::new(Fallback::new(members.clone())), members))
    }

    /// Returns the provider with its `path`.
    async fn open_provider(
        &self,
        scope: &str,
        side: &Side,
        allowed: Option<&[Path]>,
        is_configured: bool,
    ) -> Result<(Arc<dyn Provider>, Path)> {
        let (_, connector) = self.spokes.connectors.find(&side.protocol)?;
        let mut settings = self.with_secrets(&**connector, side, is_configured).await?;
        let base = take_base(&mut settings)?;
        let under_base = |path: &Path| Path::new(base.segments().iter().chain(path.segments()));
        let provider = match allowed {
            None if base == Path::default() => connector.open_for(scope, &settings).await?,
            _ => {
                let all = [Path::default()];
                let allowed: Vec<_> = allowed.unwrap_or(&all).iter().map(under_base).collect();
                connector.open_within(scope, &settings, &allowed).await?
            }
        };
        Ok((provider, base))
    }

    async fn with_secrets(
        &self,
        spoke: &(impl Spoke + ?Sized),
        side: &Side,
        is_configured: bool,
    ) -> Result<spokewise_core::Settings> {
        let (usage, settings) = (spoke.secret_use(&side.settings), side.settings.clone());
        self.secrets().read(move |secrets| secrets.fill(settings, &usage, is_configured)).await
    }

    /// Notes the endpoint in the record. If the face cannot be opened, the provider is closed.
    pub(crate) async fn open_face(
        &self,
        id: &str,
        stack: Stack,
        record: &mut Record,
        handover: Handover,
    ) -> Result<Running> {
        let secrets_digest = self.digest_of_secrets(record, &self.secrets()).await.unwrap_or(0);
        let consumer = &record.spec.consumer;
        if stack.placement.remote.is_some() && !self.spokes.is_served_everywhere(&record.spec) {
            let endpoint = Box::new(RemoteEndpoint(record.endpoint.clone()));
            return Ok(Running { stack, endpoint, handover: None, is_open: false, secrets_digest });
        }
        let mut is_open = false;
        let open = async {
            let (_, face) = self.spokes.faces.find(&consumer.protocol)?;
            let binding = Binding {
                session: id,
                settings: &self.with_secrets(&**face, consumer, record.configured).await?,
                provider: stack.provider.clone(),
                token: stack.token(),
                spool: stack.placement.outbox.as_ref().map(|outbox| outbox.spool.clone() as _),
                earlier_port: record.port,
            };
            let Spec { read_only, allow, .. } = &record.spec;
            let is_closed = *read_only || allow.as_ref().is_some_and(Vec::is_empty);
            is_open = !is_closed && face.takes_anonymous_writes(binding.draft());
            match *read_only || allow.is_some() {
                true => face.open_restricted(binding).await,
                false => face.open(binding).await,
            }
        };
        let (opened, handover) = handover.scope(Box::pin(open)).await;
        match opened {
            Ok(endpoint) => {
                (record.endpoint, record.port) = (endpoint.url(), endpoint.port());
                stack.things.site.get_or_init(|| self.site(id, record));
                if is_open {
                    tracing::warn!(session = id, endpoint = record.endpoint, "{OPEN_WARNING}");
                }
                Ok(Running { stack, endpoint, handover, is_open, secrets_digest })
            }
            Err(error) => {
                stack.provider.close(Ending::Paused).await;
                Err(error.at("consumer"))
            }
        }
    }

    /// What a Thing Description needs to know of a session.
    pub fn site(&self, id: &str, Record { spec, endpoint, .. }: &Record) -> spokewise_wot::Site {
        let connector = self.spokes.connectors.find(&spec.provider.protocol);
        spokewise_wot::Site::new(&spokewise_wot::SessionFacts {
            id,
            endpoint,
            face: &spec.consumer.protocol,
            face_settings: &spec.consumer.settings,
            provider: connector.map(|(_, connector)| connector.profile()).unwrap_or_default(),
            has_token: spec.token.is_some(),
            is_read_only: spec.read_only,
            allow: spec.allowed_paths().ok().flatten(),
            needs_certificate: self.needs_certificate,
        })
    }
}
