//! Keeps the mirror current: by subscribing, and by reconciling what a CSE never reports.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::atomic::Ordering::Relaxed;

use futures_util::{StreamExt, stream};
use spokewise_core::{ErrorKind, Health, Path, Result, Timestamp};
use spokewise_net::report_health;

use super::Proxy;
use super::mirror::{Age, Entry, age, segment};
use super::policy::policy_address;
use super::survey::{Site, Survey, is_within};
use crate::cse::{APP_ID, Kind, Resource, list};

const MAX_CONCURRENT_VISITS: usize = 4;
const MAX_WARNINGS: usize = 10;
const ALL_EVENTS: [u32; 4] = [1, 2, 3, 4];

impl Proxy {
    pub(super) async fn reconcile(&self) -> Result<()> {
        let base = self.cse.retrieve(&self.cse.name, "").await?;
        let mut survey = self.survey(&base).await?;
        let (mut kept, mut warnings) = (HashSet::new(), std::mem::take(&mut survey.warnings));
        for site in &survey.sites {
            self.reconcile_site(&survey, site, &mut kept, &mut warnings).await?;
        }
        let ids = {
            let mut mirror = self.mirror.lock();
            let gone = mirror.entries.iter().filter(|(path, entry)| {
                entry.kind != Some(Kind::Instance) && !kept.contains(*path)
            });
            gone.map(|(path, _)| path.clone())
                .collect::<Vec<_>>()
                .iter()
                .for_each(|path| mirror.remove(path));
            self.subscribed.lock().retain(|number, path| {
                mirror.entries.get(path).is_some_and(|entry| entry.subscription == Some(*number))
            });
            let exposed = mirror
                .entries
                .values()
                .filter(|entry| entry.is_exposed && entry.kind != Some(Kind::Instance));
            exposed
                .filter_map(|entry| {
                    Some(policy_address(&entry.address, entry.resource.text("ri")?))
                })
                .collect()
        };
        self.read_policies().await?;
        match self.check_liveness().await? {
            (_, Some(refusal)) => drop(warnings.insert(String::new(), refusal)),
            (ae, None) => {
                if let Err(error) = self.membership.declare(&ae, ids).await {
                    warnings.insert(
                        String::new(),
                        format!("the label Exposed-Resource-IDs is out of date: {error}"),
                    );
                }
            }
        }
        *self.candidates.lock() = survey.candidates();
        let warnings = self
            .last_lost_write
            .lock()
            .clone()
            .into_iter()
            .chain(warnings.into_values())
            .take(MAX_WARNINGS)
            .collect();
        let health = Health { warnings, ..self.cse.connected() };
        report_health(&self.health, health);
        Ok(())
    }

    /// Works level by level, since a node's path depends on its parent's type.
    async fn reconcile_site(
        &self,
        survey: &Survey,
        site: &Site,
        kept: &mut HashSet<Path>,
        warnings: &mut BTreeMap<String, String>,
    ) -> Result<()> {
        let is_home = site.address == self.cse.name;
        if !is_home && !survey.roots.iter().any(|root| is_within(root, &site.address)) {
            return Ok(());
        }
        if let Some((link_path, _)) = site.path.split_last().filter(|_| !is_home) {
            let folder = link_path.split_last().map(|(above, _)| above).unwrap_or_default();
            let (address, link) = site.link.clone().unwrap_or_default();
            let mut mirror = self.mirror.lock();
            mirror.put(&folder, Entry::new(String::new(), None, Resource::default(), false));
            mirror.put(&link_path, Entry::new(address, Some(Kind::RemoteCse), link, false));
            kept.extend([folder, link_path]);
            if site.is_unreachable {
                mirror.mark_unreachable(&site.path);
                kept.extend(mirror.subtree(&site.path).map(|(path, _)| path.clone()));
                return Ok(());
            }
        }
        let exposed = site.found.iter().filter(|address| survey.is_exposed(address));
        let ancestry = exposed.flat_map(|address| {
            address.match_indices('/').map(|(slash, _)| &address[..slash]).chain([address.as_str()])
        });
        let wanted: BTreeSet<_> =
            ancestry.filter(|address| is_within(address, &site.address)).collect();
        let mut level = vec![(site.address.clone(), site.path.clone())];
        while !level.is_empty() {
            let visits =
                stream::iter(std::mem::take(&mut level)).map(|(address, path)| async move {
                    let visited = self.visit(&address, &path, survey).await;
                    (address, path, visited)
                });
            for (address, path, visited) in
                visits.buffer_unordered(MAX_CONCURRENT_VISITS).collect::<Vec<_>>().await
            {
                let warning = match visited {
                    Ok(warning) => {
                        self.mirror.lock().mark_reachable(&path);
                        warning
                    }
                    Err(error) if error.kind.is_outage() && is_home => return Err(error),
                    Err(error) if error.kind == ErrorKind::NotFound => continue,
                    Err(error) => Some(format!("{address} is not exposed: {error}")),
                };
                warnings.extend(warning.map(|warning| (address.clone(), warning)));
                let Some(kind) = self.mirror.lock().entries.get(&path).map(|entry| entry.kind)
                else {
                    continue;
                };
                let prefix = format!("{address}/");
                let descendants = wanted
                    .range(prefix.as_str()..)
                    .map_while(|address| address.strip_prefix(&prefix));
                level.extend(
                    descendants
                        .filter(|name| !name.contains('/'))
                        .map(|name| (format!("{prefix}{name}"), path.join(segment(kind, name)))),
                );
                kept.insert(path);
            }
        }
        Ok(())
    }

    /// Brings one resource into the mirror. Returns a warning, if there is one.
    async fn visit(&self, address: &str, path: &Path, survey: &Survey) -> Result<Option<String>> {
        let is_base = survey.sites.iter().any(|site| site.address == address);
        let is_exposed = survey.is_exposed(address);
        let resource = match self.cse.retrieve(address, "").await {
            Err(error) if error.kind == ErrorKind::Denied => {
                // We may still be allowed to read the resources under it.
                self.mirror.lock().put(
                    path,
                    Entry::new(
                        address.to_owned(),
                        is_base.then_some(Kind::CseBase),
                        Resource::default(),
                        false,
                    ),
                );
                let is_wanted = !is_base
                    && is_exposed
                    && survey.sites.iter().any(|site| site.found.contains(address));
                return Ok(is_wanted.then(|| format!("{address} is not exposed: {error}")));
            }
            retrieved => retrieved?,
        };
        // A face that publishes into the same CSE would otherwise read its own output.
        if resource.text("api") == Some(APP_ID)
            && !survey.roots.iter().any(|root| is_within(root, address))
        {
            return Err(ErrorKind::NotFound.because("it is a hub's own"));
        }
        let state = |resource: &Resource| (resource.number("st"), resource.number("cni"));
        let (is_behind, is_subscribed) = {
            let mut mirror = self.mirror.lock();
            let is_behind = mirror
                .entries
                .get(path)
                .is_none_or(|entry| state(&entry.resource) != state(&resource));
            // A count must not run ahead of the instances, which `refresh` fetches together with it.
            if !is_behind
                || !mirror.entries.get(path).is_some_and(|entry| {
                    entry.resource.text("ri") == resource.text("ri")
                        && entry.is_exposed
                        && is_exposed
                })
            {
                mirror.put(
                    path,
                    Entry::new(address.to_owned(), resource.kind(), resource, is_exposed),
                );
            }
            (is_behind, mirror.entries.get(path).is_some_and(|entry| entry.subscription.is_some()))
        };
        if !is_exposed || is_subscribed && !is_behind {
            return Ok(None);
        }
        // We subscribe before we read, so that no change is missed. An ordinary AE may not
        // subscribe to a CSEBase.
        let refusal = if is_subscribed {
            None
        } else {
            self.subscribe(address, path).await.err().filter(|_| !is_base)
        };
        let missed_any = self.refresh(path).await?;
        if missed_any && is_subscribed {
            self.subscribe(address, path).await.ok();
        }
        Ok(refusal
            .map(|error| format!("{address} is polled, since it has no subscription: {error}")))
    }

    async fn subscribe(&self, address: &str, path: &Path) -> Result<()> {
        let inbox = self.inbox.as_ref().map_err(Clone::clone)?;
        let number = self.next_subscription.fetch_add(1, Relaxed);
        self.subscribed.lock().insert(number, path.clone());
        let made = self
            .cse
            .subscribe(address, &self.subscription_name, &inbox.url(number), &ALL_EVENTS)
            .await;
        self.mirror
            .lock()
            .entries
            .get_mut(path)
            .into_iter()
            .for_each(|entry| entry.subscription = made.is_ok().then_some(number));
        made
    }

    /// Reads a resource again, and a container's instances. Returns whether any instance was new.
    pub(super) async fn refresh(&self, path: &Path) -> Result<bool> {
        let known = self.mirror.lock().entries.get(path).map(|entry| {
            (entry.address.clone(), entry.kind, entry.is_exposed, entry.resource.number("cni"))
        });
        let Some((address, kind, is_exposed, count)) =
            known.filter(|(address, ..)| !address.is_empty())
        else {
            return Ok(false);
        };
        let has_instances = kind == Some(Kind::Container) && is_exposed;
        // No CSE pages instances reliably, so only the newest of a large container is fetched.
        let takes_all =
            has_instances && count.is_some_and(|count| count <= self.settings.max_instances as u64);
        let mut resource =
            self.cse.retrieve(&address, if takes_all { "rcn=4&lvl=1&ty=4" } else { "" }).await?;
        let nested = resource.take(Kind::Instance.key());
        let mut instances: Vec<_> = list(nested.as_ref())
            .iter()
            .map(|attributes| Resource { key: String::new(), attributes: attributes.clone() })
            .collect();
        let is_complete = resource.number("cni") == Some(instances.len() as u64);
        if has_instances && !is_complete {
            match self.cse.retrieve(&format!("{address}/la"), "").await {
                Err(error) if error.kind == ErrorKind::NotFound => {}
                latest => instances.push(latest?),
            }
        }
        instances
            .sort_by_cached_key(|instance| (age(instance), instance.text("rn").map(str::to_owned)));
        let mut mirror = self.mirror.lock();
        let Some(entry) = mirror.entries.get(path) else { return Ok(false) };
        let (newest, tag) = (entry.instances.last().cloned(), resource.number("st"));
        let present: HashSet<_> = instances
            .iter()
            .filter_map(|instance| Some(segment(kind, instance.text("rn")?)))
            .collect();
        // An instance that was notified during the read is newer than this listing, so it stays.
        let is_gone = |(age, _, name): &&(Age, Timestamp, String)| {
            !present.contains(name)
                && age.0 <= tag
                && (is_complete || instances.last().is_some_and(|latest| *age > self::age(latest)))
        };
        let gone: Vec<_> =
            entry.instances.iter().filter(is_gone).map(|(.., name)| name.clone()).collect();
        mirror.put(path, Entry::new(address, kind, resource, is_exposed));
        instances.into_iter().for_each(|instance| mirror.add_instance(path, instance));
        gone.iter().for_each(|name| mirror.remove_instance(path, name, false));
        Ok(mirror.entries.get(path).is_some_and(|entry| entry.instances.last() > newest.as_ref()))
    }

    async fn read_policies(&self) -> Result<()> {
        let named = |entry: &Entry| {
            entry
                .resource
                .texts("acpi")
                .into_iter()
                .map(|id| policy_address(&entry.address, id))
                .collect::<Vec<_>>()
        };
        let addresses: BTreeSet<_> = self
            .mirror
            .lock()
            .entries
            .values()
            .filter(|entry| entry.is_exposed)
            .flat_map(named)
            .collect();
        let mut policies = std::collections::HashMap::new();
        for address in addresses {
            match self.cse.retrieve(&address, "").await {
                Err(error) if error.kind.is_outage() && !address.starts_with('/') => {
                    return Err(error);
                }
                policy => policies.extend(policy.ok().map(|policy| (address, policy))),
            }
        }
        let mut mirror = self.mirror.lock();
        if std::mem::replace(&mut mirror.policies, policies) != mirror.policies {
            mirror.notify_rights_changed();
        }
        Ok(())
    }
}
