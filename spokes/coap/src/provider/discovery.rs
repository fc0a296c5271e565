//! What a device lists at `/.well-known/core`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use spokewise_adapt::Listed;
use spokewise_core::{Body, Feed, Operation, Path, Query, Request, Reshaped, Result};
use spokewise_payload::link;
use tokio::time::Instant;

use super::mapping;
use crate::client::Client;
use crate::registry::DISCOVERY;

/// A listing is kept for this long, so that a client that walks the tree causes only one request.
const LIFETIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Listing {
    pub resources: Vec<Listed>,
    /// Each path, and whether its link ends in a slash.
    spellings: BTreeSet<(Path, bool)>,
}

pub struct Discovery {
    client: Arc<Client>,
    base: Path,
    /// The last listing, and until when it counts as current.
    last: Mutex<(Arc<Listing>, Instant)>,
    fetching: tokio::sync::Mutex<()>,
}

impl Discovery {
    pub fn new(client: Arc<Client>, base: Path) -> Self {
        Self {
            client,
            base,
            last: Mutex::new((Arc::default(), Instant::now())),
            fetching: Default::default(),
        }
    }

    pub async fn listing(&self) -> Result<Arc<Listing>> {
        let _fetching = self.fetching.lock().await;
        let (last, until) = self.last.lock().clone();
        if Instant::now() < until {
            return Ok(last);
        }
        let found = Arc::new(self.fetch().await?);
        *self.last.lock() = (found.clone(), Instant::now() + LIFETIME);
        Ok(found)
    }

    pub fn has(&self, path: &Path) -> bool {
        self.spells(path, false) || self.spells(path, true)
    }

    /// Whether the last listing had this path, with or without a slash at its end.
    pub fn spells(&self, path: &Path, has_slash: bool) -> bool {
        self.last.lock().0.spellings.contains(&(path.clone(), has_slash))
    }

    pub fn forget(&self) {
        self.last.lock().1 = Instant::now();
    }

    /// Lists the resources regularly, and reports the differences.
    pub async fn follow(self: Arc<Self>, feed: Feed) {
        let mut known = None::<BTreeSet<Path>>;
        loop {
            let listing = tokio::time::timeout(Duration::from_secs(8), self.listing()).await;
            let asked =
                listing.as_ref().ok().and_then(|listing| listing.as_ref().err()?.retry_after());
            if let Ok(Ok(listing)) = listing {
                let found: BTreeSet<_> =
                    listing.spellings.iter().map(|(path, _)| path.clone()).collect();
                let before = known.replace(found.clone()).unwrap_or_else(|| found.clone());
                found
                    .difference(&before)
                    .for_each(|path| feed.send(Reshaped::Added.at(path.clone()), 0));
                before
                    .difference(&found)
                    .for_each(|path| feed.send(Reshaped::Deleted.at(path.clone()), 0));
            }
            tokio::time::sleep(asked.unwrap_or_default().max(3 * self.client.keep_alive)).await;
        }
    }

    async fn fetch(&self) -> Result<Listing> {
        let (root, target) = (Path::default(), &self.client.target);
        let packet = mapping::request(
            target,
            &root,
            &Request::new(Operation::Read, Path::new(DISCOVERY)),
            false,
        )?;
        let answer = self.client.socket().await?.transfer(packet).await?;
        let document =
            match mapping::response(answer, &root, Operation::Read).map(|response| response.body) {
                Ok(Some(Body::Opaque(document))) => document.bytes,
                Err(error) if error.kind.is_outage() => return Err(error),
                // Discovery is optional.
                _ => return Ok(Listing::default()),
            };
        let origin = format!("coap://{}", target.authority());
        let listed =
            link::decode(&String::from_utf8_lossy(&document)).into_iter().filter_map(|link| {
                let local = link.target.strip_prefix(&origin).unwrap_or(&link.target);
                let is_local = !local.contains("://") && !local.starts_with("//");
                let (path, _) = Query::split(local)
                    .ok()
                    .filter(|(path, _)| is_local && path.segments() != DISCOVERY)?;
                let title = link
                    .attributes
                    .into_iter()
                    .find(|(key, _)| key == "title")
                    .map(|(_, title)| title);
                let path = Path::new(path.segments().strip_prefix(self.base.segments())?);
                Some(((path.clone(), ends_in_slash(local)), Listed { path, title }))
            });
        let (spellings, resources) = listed.unzip();
        Ok(Listing { resources, spellings })
    }
}

/// Whether the path of a link such as `/dir/?a=1` ends in a slash.
pub fn ends_in_slash(link: &str) -> bool {
    link.split('?').next().is_some_and(|path| path.ends_with('/'))
}
