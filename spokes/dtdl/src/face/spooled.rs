//! Publishing through an outbox: every change reaches its Property in turn, however late.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use spokewise_core::{
    Change, Changed, Delivery, Operation, Path, Provider, Reading, Request, Result, Spool, Status,
};
use spokewise_net::Backoff;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::Publisher;
use crate::generate::Generated;
use crate::graph::Binding;

type Bindings = Arc<HashMap<Path, Vec<Arc<Binding>>>>;

pub struct Spooled {
    spool: Arc<dyn Spool>,
    collecting: Mutex<HashMap<Path, AbortOnDropHandle<()>>>,
    /// Absent until the twins are in Azure.
    bindings: watch::Sender<Option<Bindings>>,
}

impl Spooled {
    pub fn new(spool: Arc<dyn Spool>) -> Self {
        Self { spool, collecting: Mutex::default(), bindings: watch::Sender::default() }
    }
}

async fn collect(provider: Arc<dyn Provider>, request: Request, spool: Arc<dyn Spool>) {
    let (path, mut backoff) = (Arc::new(request.path.clone()), Backoff::default());
    let put =
        |reading| spool.put(Delivery { change: Change::value(path.clone(), reading), missed: 0 });
    let mut summary = None;
    loop {
        let pour = async {
            let mut changes = provider.observe(request.clone()).await?;
            summary = None;
            loop {
                if let Changed::Value(reading) = changes.next().await?.change.what.clone() {
                    put(reading).await;
                }
            }
        };
        let ended: Result<()> = pour.await;
        // A hub that stops says so in another way.
        if let Some(status) =
            ended.err().filter(|error| !error.is_shutdown()).map(|error| Status::of(&error))
            && summary.replace(status.clone()).as_ref() != Some(&status)
        {
            put(Reading::empty(status)).await;
        }
        backoff.pause().await;
    }
}

impl Publisher {
    pub(super) fn collect(&self, plan: &Generated) {
        let Some(Spooled { spool, collecting, .. }) = &self.spooled else { return };
        let mut collecting = collecting.lock();
        let mut earlier = std::mem::take(&mut *collecting);
        for value in plan.twins.iter().flat_map(|twin| &twin.values) {
            let start = || {
                let request =
                    self.binding("", value).request(Operation::Observe, value.path.clone(), 0);
                let request = Request { query: value.query.clone(), ..request };
                AbortOnDropHandle::new(tokio::spawn(collect(
                    self.provider.clone(),
                    request,
                    spool.clone(),
                )))
            };
            collecting
                .entry(value.path.clone())
                .or_insert_with(|| earlier.remove(&value.path).unwrap_or_else(start));
        }
    }

    pub(super) fn feed_bindings(&self) {
        let Some(spooled) = &self.spooled else { return };
        let mut by_path = HashMap::<_, Vec<_>>::new();
        for guard in self.bindings.lock().values().flat_map(|(_, guards)| guards) {
            by_path.entry(guard.binding().path.clone()).or_default().push(guard.binding().clone());
        }
        spooled.bindings.send_replace(Some(by_path.into()));
    }

    pub(super) async fn unspool(&self) {
        let Some(Spooled { spool, bindings, .. }) = &self.spooled else { return };
        let (mut state, mut sent) = (bindings.subscribe(), BTreeMap::<Path, Reading>::new());
        while let Some(bindings) =
            state.wait_for(Option::is_some).await.ok().and_then(|table| table.clone())
        {
            let addressed = |path: &Path, reading: &Reading| {
                bindings
                    .get(path)
                    .into_iter()
                    .flatten()
                    .map(|binding| (binding.clone(), reading.clone()))
                    .collect::<Vec<_>>()
            };
            // A tie that has been made anew knows no value yet.
            sent.retain(|path, _| bindings.contains_key(path));
            self.twins
                .replay(sent.iter().flat_map(|(path, reading)| addressed(path, reading)).collect())
                .await;
            loop {
                let oldest = tokio::select! { biased; _ = state.changed() => break, oldest = spool.oldest() => oldest };
                // Changes go together until one would hide another.
                let (mut paths, mut readings) = (HashSet::new(), Vec::new());
                for Delivery { change, .. } in &oldest {
                    if !paths.insert(change.path.clone()) {
                        break;
                    }
                    if let Changed::Value(reading) = &change.what {
                        readings.extend(addressed(&change.path, reading));
                        sent.insert((*change.path).clone(), reading.clone());
                    }
                }
                tokio::select! { biased; _ = state.changed() => break, () = self.twins.replay(readings) => {} }
                spool.confirm(paths.len()).await;
            }
        }
    }
}
