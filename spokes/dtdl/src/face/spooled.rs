//! Publishing through the session's spool, so that every change reaches its Property in order,
//! however late.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use spokewise_adapt::pump::{Pump, Retry};
use spokewise_core::{Change, Changed, Delivery, Path, Provider, Request, Spool};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::sink::{Routes, TwinSink};
use crate::graph::Binding;
use crate::twins::Twins;

pub struct Spooled {
    pump: Arc<Pump>,
    collectors: Mutex<HashMap<Path, AbortOnDropHandle<()>>>,
    /// This is `None` until the twins are in Azure.
    routes: watch::Sender<Option<Arc<Routes>>>,
}

impl Spooled {
    pub fn new(provider: Arc<dyn Provider>, spool: Arc<dyn Spool>) -> Self {
        let pump = Pump::new(provider, Some(spool))
            .retrying(Retry::Backoff)
            .marking_outages()
            // An outage shows in the value's status Property, and needs no warning.
            .reporting_to(|_, _| {})
            .filtering(value_at_link);
        Self {
            pump: Arc::new(pump),
            collectors: Mutex::default(),
            routes: watch::Sender::default(),
        }
    }

    /// Spools the changes of exactly these links. One that is already observed is not interrupted.
    pub fn collect(&self, links: impl Iterator<Item = Request>) {
        let mut collectors = self.collectors.lock();
        let mut earlier = std::mem::take(&mut *collectors);
        for link in links {
            collectors.entry(link.path.clone()).or_insert_with_key(|path| {
                earlier.remove(path).unwrap_or_else(|| {
                    let pump = self.pump.clone();
                    AbortOnDropHandle::new(tokio::spawn(async move { pump.collect(link).await }))
                })
            });
        }
    }

    /// From now on, the spooled changes go to these bindings.
    pub fn route_to<'a>(&self, bindings: impl Iterator<Item = &'a Arc<Binding>>) {
        let mut routes = Routes::new();
        for binding in bindings {
            routes.entry(binding.path.clone()).or_default().push(binding.clone());
        }
        self.routes.send_replace(Some(routes.into()));
    }

    /// Sends the spooled changes to the twins, for ever.
    pub async fn drain(&self, twins: &Arc<Twins>) {
        let (mut current, mut last_sent) = (self.routes.subscribe(), BTreeMap::new());
        while let Some(routes) =
            current.wait_for(Option::is_some).await.ok().and_then(|routes| routes.clone())
        {
            let mut sink = TwinSink { twins, routes: &routes, last_sent: &mut last_sent };
            sink.resend().await;
            tokio::select! {
                biased;
                _ = current.changed() => {}
                _ = self.pump.drain(sink) => {}
            }
        }
    }
}

/// Drops events, and puts each value at its link's path, which is the one that the routes know.
fn value_at_link(link: &Path, delivery: Delivery) -> Option<Delivery> {
    let change = match &delivery.change.what {
        Changed::Value(_) if *delivery.change.path == *link => delivery.change,
        Changed::Value(reading) => Change::value(link.clone(), reading.clone()),
        Changed::Event(_) => return None,
    };
    Some(Delivery { change, ..delivery })
}
