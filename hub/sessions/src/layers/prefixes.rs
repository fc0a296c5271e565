//! A list of path prefixes, and the provider's own spelling of each.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;
use spokewise_core::join::try_join_all;
use spokewise_core::{ErrorKind, Path, Provider, Result};

/// Other tasks get a turn after this many prefixes.
const CHUNK: usize = 256;

pub struct Prefixes {
    pub all: Vec<Path>,
    spelt: HashSet<Vec<String>>,
    /// The index of the prefix that each resolved path came from, at the last scan. It is only a
    /// hint, since the provider's model may have changed.
    resolved: Mutex<HashMap<Vec<String>, usize>>,
    scans_begun: AtomicU64,
    /// The number of the last scan that finished. Only one runs at a time.
    last_scan: tokio::sync::Mutex<u64>,
}

/// A path that leads nowhere gives `None`, so that nobody learns what exists.
async fn resolve(provider: &dyn Provider, path: &Path) -> Result<Option<Path>> {
    match provider.canonical(path).await {
        Err(error) if matches!(error.kind, ErrorKind::Unavailable | ErrorKind::Timeout) => {
            Err(error)
        }
        resolved => Ok(resolved.ok()),
    }
}

fn starts_of(path: &Path) -> impl Iterator<Item = &[String]> {
    (0..=path.segments().len()).map(|length| &path.segments()[..length])
}

impl Prefixes {
    pub fn new(all: Vec<Path>) -> Self {
        Self {
            spelt: all.iter().map(|prefix| prefix.segments().to_vec()).collect(),
            all,
            resolved: Mutex::default(),
            scans_begun: AtomicU64::new(0),
            last_scan: Default::default(),
        }
    }

    /// Whether the path starts with a prefix as both are spelt.
    pub fn cover_as_spelt(&self, path: &Path) -> bool {
        // Looking up every start of a very long path would cost more than it saves.
        match path.segments().len() < self.all.len() {
            true => starts_of(path).any(|start| self.spelt.contains(start)),
            false => self.all.iter().any(|prefix| path.starts_with(prefix)),
        }
    }

    /// Whether the path starts with a prefix once both are resolved.
    pub async fn cover(&self, provider: &dyn Provider, path: &Path) -> Result<bool> {
        let Some(path) = resolve(provider, path).await? else { return Ok(false) };
        if let Some(prefix) = self.hint(&path)
            && resolve(provider, prefix).await?.is_some_and(|prefix| path.starts_with(&prefix))
        {
            return Ok(true);
        }
        self.scan(provider).await?;
        Ok(self.hint(&path).is_some())
    }

    fn hint(&self, path: &Path) -> Option<&Path> {
        let resolved = self.resolved.lock();
        let index = match path.segments().len() < resolved.len() {
            true => starts_of(path).find_map(|start| resolved.get(start)),
            false => resolved
                .iter()
                .find(|(start, _)| path.segments().starts_with(start))
                .map(|(_, index)| index),
        };
        self.all.get(*index?)
    }

    /// Returns once a scan that began after this call has finished. Callers that wait share one.
    async fn scan(&self, provider: &dyn Provider) -> Result<()> {
        let too_early = self.scans_begun.load(SeqCst);
        let mut last_scan = self.last_scan.lock().await;
        if *last_scan > too_early {
            return Ok(());
        }
        // The other parts of a batch get here meanwhile.
        tokio::task::yield_now().await;
        let (number, mut found) = (self.scans_begun.fetch_add(1, SeqCst) + 1, Vec::new());
        for chunk in self.all.chunks(CHUNK) {
            found.extend(try_join_all(chunk.iter().map(|prefix| resolve(provider, prefix))).await?);
            tokio::task::yield_now().await;
        }
        let found = found.into_iter().enumerate();
        *self.resolved.lock() =
            found.filter_map(|(index, path)| Some((path?.segments().to_vec(), index))).collect();
        *last_scan = number;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use spokewise_core::join::join_all;
    use spokewise_core::{Answer, Layer};
    use spokewise_testkit::{Scripted, path};

    use super::*;

    /// Resolves `/alias/n` to `/node/(n + shift)`.
    #[derive(Default)]
    struct Model {
        look_ups: AtomicU64,
        shift: AtomicU64,
    }

    impl Layer for Model {
        fn canonical<'a>(&'a self, _: &'a dyn Provider, asked: &'a Path) -> Answer<'a, Path> {
            self.look_ups.fetch_add(1, SeqCst);
            let shift = if asked.segments()[0] == "alias" { self.shift.load(SeqCst) } else { 0 };
            let number = asked.segments()[1].parse::<u64>().unwrap() + shift;
            Box::pin(async move { Ok(path(&format!("/node/{number}"))) })
        }
    }

    #[tokio::test]
    async fn many_paths_share_one_scan_and_a_changed_model_counts_at_once() {
        let model = Arc::<Model>::default();
        let provider = Scripted::new([("/a", 1)]).provider().behind(model.clone());
        let prefixes = Prefixes::new((0..300).map(|n| path(&format!("/alias/{n}"))).collect());
        let covers =
            async |n| prefixes.cover(&*provider, &path(&format!("/node/{n}"))).await.unwrap();
        assert_eq!(join_all((0..600).map(covers)).await, [[true; 300], [false; 300]].concat());
        assert!(model.look_ups.load(SeqCst) <= 600 + 2 * 300 + 600);
        model.shift.store(1, SeqCst);
        assert!(!covers(0).await && covers(300).await);
    }
}
