//! Sessions with the same settings share one provider, which is closed with the last of them.

use std::sync::Arc;

use spokewise_core::{
    Connector, Ending, Error, Identity, Path, Profile, Provider, Result, Settings, Shape,
    async_trait,
};
use spokewise_net::{Lease, Pool};
use tokio::runtime::Handle;

use crate::model::{Declarations, Modelled, Resources, Shared};

/// Makes the [`Resources`] of one protocol.
#[async_trait]
pub trait Dial: Send + Sync + 'static {
    /// Fails only for bad settings. Tasks that outlast a request belong on `runtime`.
    async fn dial(&self, settings: Settings, runtime: &Handle) -> Result<Arc<dyn Resources>>;

    /// As [`Connector::check`].
    async fn check(&self, _settings: Settings) -> Result<()> {
        Err(Error::unchecked())
    }

    /// As [`Connector::shape`].
    fn shape(&self) -> Shape {
        Shape::default()
    }

    /// The settings that must never be echoed.
    fn secrets(&self) -> &'static [&'static str] {
        &[]
    }

    /// As [`Connector::profile`].
    fn profile(&self) -> Profile {
        Profile::unknown()
    }

    /// As [`Connector::identity`].
    fn identity(&self, settings: &Settings) -> Identity {
        Identity::of_any_provider(settings)
    }
}

/// Each `writeTo` among settings that may be invalid, under the name of its resource or field.
fn command_paths(settings: &Settings) -> Settings {
    let mut found = Settings::new();
    for resource in settings.get("resources").and_then(|all| all.as_array()).into_iter().flatten() {
        let fields = resource["fields"].as_object().into_iter().flatten();
        for (name, declared) in fields.chain([(&String::new(), resource)]) {
            let command = declared.get("writeTo").cloned();
            found.extend(command.map(|path| (format!("{} {name}", resource["path"]), path)));
        }
    }
    found
}

/// Takes the settings `resources` and `pollInterval` for itself.
pub struct ResourceConnector<D> {
    dial: D,
    runtime: Handle,
    pool: Pool<String, Shared>,
}

impl<D: Dial> ResourceConnector<D> {
    pub fn new(dial: D) -> Self {
        Self { dial, runtime: Handle::current(), pool: Pool::default() }
    }

    async fn lease(&self, settings: &Settings) -> Result<Lease<String, Shared>> {
        let mut settings = settings.clone();
        settings.sort_keys();
        let key = serde_json::Value::Object(settings.clone()).to_string();
        if let Some(lease) = self.pool.join(&key) {
            return Ok(lease);
        }
        let declarations = Declarations::take(&mut settings)?;
        let resources = self.dial.dial(settings, &self.runtime).await?;
        let dialled = Arc::new(Shared::new(resources.clone(), declarations, self.runtime.clone()));
        let lease = self.pool.lease(key, || dialled.clone());
        // Another session may have been quicker.
        if !Arc::ptr_eq(&lease, &dialled) {
            resources.close(Ending::Paused).await;
        }
        Ok(lease)
    }
}

#[async_trait]
impl<D: Dial> Connector for ResourceConnector<D> {
    async fn open(&self, settings: &Settings) -> Result<Arc<dyn Provider>> {
        Ok(Arc::new(Modelled::new(self.lease(settings).await?)))
    }

    async fn open_within(
        &self,
        _session: &str,
        settings: &Settings,
        allowed: &[Path],
    ) -> Result<Arc<dyn Provider>> {
        Ok(Arc::new(Modelled::within(self.lease(settings).await?, allowed)))
    }

    async fn check(&self, _session: &str, settings: &Settings) -> Result<()> {
        let mut settings = settings.clone();
        Declarations::take(&mut settings)?;
        self.dial.check(settings).await
    }

    fn shape(&self) -> Shape {
        self.dial.shape().and(Declarations::shape())
    }

    fn secrets(&self) -> &'static [&'static str] {
        self.dial.secrets()
    }

    fn profile(&self) -> Profile {
        self.dial.profile().with_payloads()
    }

    fn identity(&self, settings: &Settings) -> Identity {
        let mut identity = self.dial.identity(settings);
        identity.addressing.extend(command_paths(settings));
        identity
    }
}
