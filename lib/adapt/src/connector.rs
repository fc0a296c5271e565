//! Sessions with the same settings share one provider, which is closed with the last of them.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use spokewise_core::{
    Connector, Error, Identity, Profile, Provider, Result, Settings, Shape, async_trait,
};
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

/// Takes the settings `resources` and `pollInterval` for itself.
pub struct ResourceConnector<D> {
    dial: D,
    runtime: Handle,
    open: Mutex<HashMap<String, Weak<Shared>>>,
}

impl<D: Dial> ResourceConnector<D> {
    pub fn new(dial: D) -> Self {
        Self { dial, runtime: Handle::current(), open: Mutex::default() }
    }

    fn join(&self, key: &str) -> Option<Modelled> {
        self.open.lock().get(key).and_then(Weak::upgrade).and_then(Modelled::join)
    }
}

#[async_trait]
impl<D: Dial> Connector for ResourceConnector<D> {
    async fn open(&self, settings: &Settings) -> Result<Arc<dyn Provider>> {
        let mut own = settings.clone();
        own.sort_keys();
        let key = serde_json::Value::Object(own.clone()).to_string();
        if let Some(joined) = self.join(&key) {
            return Ok(Arc::new(joined));
        }
        let declarations = Declarations::take(&mut own)?;
        let resources = self.dial.dial(own, &self.runtime).await?;
        let first = Modelled::first(resources, declarations, self.runtime.clone());
        // Another session may have been quicker.
        if let Some(joined) = self.join(&key) {
            first.close(spokewise_core::Ending::Paused).await;
            return Ok(Arc::new(joined));
        }
        let mut open = self.open.lock();
        if open.len() == open.capacity() {
            open.retain(|_, shared| shared.strong_count() > 0);
        }
        open.insert(key, Arc::downgrade(&first.0));
        Ok(Arc::new(first))
    }

    async fn check(&self, _session: &str, settings: &Settings) -> Result<()> {
        let mut own = settings.clone();
        Declarations::take(&mut own)?;
        self.dial.check(own).await
    }

    fn shape(&self) -> Shape {
        self.dial.shape().and(Declarations::shape())
    }

    fn secrets(&self) -> &'static [&'static str] {
        self.dial.secrets()
    }

    fn profile(&self) -> Profile {
        self.dial.profile()
    }

    fn identity(&self, settings: &Settings) -> Identity {
        self.dial.identity(settings)
    }
}
