//! Finds the CSE's resources, and decides which of them the session exposes.

use std::collections::{BTreeMap, BTreeSet};

use spokewise_core::{Candidate, ErrorKind, Path, Result};

use super::Proxy;
use super::model::{REMOTE, REMOTE_BASE};
use crate::cse::{Kind, Resource};

const MAX_DEPTH: usize = 32;
const STRUCTURE: [Kind; 4] = [Kind::Ae, Kind::Container, Kind::Group, Kind::Flex];

/// The tree of the registrar, or of a CSE registered with it.
pub struct Site {
    /// The address of its CSEBase.
    pub address: String,
    pub path: Path,
    /// Its remoteCSE resource with that resource's address, if we may read it.
    pub link: Option<(String, Resource)>,
    pub found: BTreeSet<String>,
    /// Its CSE does not answer, so the mirror keeps its resources.
    pub is_unreachable: bool,
}

#[derive(Default)]
pub struct Survey {
    pub sites: Vec<Site>,
    /// The addresses that the confirmed entries of `expose` refer to.
    pub roots: BTreeSet<String>,
    pub warnings: BTreeMap<String, String>,
}

pub fn is_within(address: &str, top: &str) -> bool {
    address.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Survey {
    pub fn is_exposed(&self, address: &str) -> bool {
        let above = address.match_indices('/').map(|(slash, _)| &address[..slash]);
        above.chain([address]).any(|top| self.roots.contains(top))
    }

    pub fn candidates(&self) -> Vec<Candidate> {
        let all = self.sites.iter().flat_map(|site| &site.found);
        all.map(|address| Candidate { path: address.clone(), is_exposed: self.is_exposed(address) })
            .collect()
    }
}

impl Proxy {
    pub(super) async fn survey(&self, base: &Resource) -> Result<Survey> {
        let (cse, own_id) = (&self.cse, base.text("csi").unwrap_or_default());
        // CSEs differ in whether they put their own identifier, or a slash, in front.
        let local = |address: &str| {
            address
                .strip_prefix(own_id)
                .filter(|rest| rest.starts_with('/'))
                .unwrap_or(address)
                .trim_start_matches('/')
                .to_owned()
        };
        let found = cse
            .discover(&cse.name, &STRUCTURE)
            .await?
            .iter()
            .map(|address| local(address))
            .collect();
        let home = Site {
            address: cse.name.clone(),
            path: Path::new([&cse.name]),
            link: None,
            found,
            is_unreachable: false,
        };
        let mut survey = Survey { sites: vec![home], ..Survey::default() };
        for address in
            cse.discover(&cse.name, &[Kind::RemoteCse]).await?.iter().map(|address| local(address))
        {
            match cse.retrieve(&address, "").await {
                Ok(link)
                    if let Some(remote) =
                        link.text("cb").filter(|base| base.starts_with('/')).map(str::to_owned) =>
                {
                    survey.sites.push(self.remote_site(remote, Some((address, link))).await);
                }
                Err(error) if error.kind.is_outage() => return Err(error),
                _ => {}
            }
        }
        let everything = ["*".to_owned()];
        for entry in self.settings.expose.as_deref().unwrap_or(&everything) {
            if let Err(error) = self.confirm(&mut survey, entry, &local(entry)).await {
                survey
                    .warnings
                    .insert(entry.clone(), format!("expose: {entry} is not exposed: {error}"));
            }
        }
        for site in &survey.sites {
            if site.is_unreachable {
                survey.warnings.insert(
                    site.address.clone(),
                    format!("the remote CSE {} cannot be reached", site.address),
                );
            } else if site
                .found
                .iter()
                .all(|address| address.ends_with(&format!("/{}", cse.originator)))
                && survey.roots.contains(&site.address)
            {
                let warning = format!(
                    "nothing is found in {}; a CSE hides what the originator {} lacks the right to discover",
                    site.address, cse.originator
                );
                survey.warnings.insert(site.address.clone(), warning);
            }
        }
        Ok(survey)
    }

    async fn remote_site(&self, address: String, link: Option<(String, Resource)>) -> Site {
        let id = address.split('/').nth(1).unwrap_or_default();
        let name = link.as_ref().and_then(|(_, link)| link.text("rn")).unwrap_or(id);
        let path = Path::new([&self.cse.name, REMOTE, name, REMOTE_BASE]);
        let found = self.cse.discover(&address, &STRUCTURE).await;
        let qualified =
            |found: String| if found.starts_with('/') { found } else { format!("/{id}/{found}") };
        let is_unreachable = found
            .as_ref()
            .is_err_and(|error| !matches!(error.kind, ErrorKind::Denied | ErrorKind::NotFound));
        Site {
            found: found.unwrap_or_default().into_iter().map(qualified).collect(),
            address,
            path,
            link,
            is_unreachable,
        }
    }

    /// Returns the structured address of the resource with this identifier.
    async fn address_of(&self, id: &str) -> Option<String> {
        let (mut id, mut names) = (id.to_owned(), Vec::new());
        while !id.is_empty() && names.len() < MAX_DEPTH {
            let resource = self.cse.retrieve(&id, "").await.ok()?;
            names.insert(0, resource.text("rn")?.to_owned());
            id = resource.text("pi").unwrap_or_default().to_owned();
        }
        Some(names.join("/"))
    }

    /// Finds what an entry of `expose` means: a path from the CSEBase, with or without its name; a
    /// remoteCSE; an identifier; or an address on another CSE.
    async fn confirm(&self, survey: &mut Survey, entry: &str, local: &str) -> Result<()> {
        let (name, local) = (&self.cse.name, local.trim_end_matches('/'));
        if matches!(local, "" | "*") || local == name {
            survey.roots.extend(survey.sites.iter().map(|site| site.address.clone()));
            return Ok(());
        }
        let here =
            if is_within(local, name) { local.to_owned() } else { format!("{name}/{local}") };
        let by_link = survey.sites.iter().find(|site| {
            site.link.as_ref().is_some_and(|(address, _)| *address == here)
                || site.path.to_string().strip_suffix(&format!("/{REMOTE_BASE}"))
                    == Some(&format!("/{here}"))
        });
        let by_path = survey.sites.iter().skip(1).find_map(|site| {
            Some(format!(
                "{}{}",
                site.address,
                format!("/{here}").strip_prefix(&site.path.to_string())?
            ))
        });
        let elsewhere = format!("/{}", local.trim_start_matches("~/"));
        let meanings =
            by_link.map(|site| site.address.clone()).into_iter().chain(by_path).chain([here]);
        let meanings: Vec<_> = meanings
            .chain(
                Some(elsewhere)
                    .filter(|_| entry.starts_with(['/', '~']) && !is_within(local, name)),
            )
            .collect();
        let is_found = |address: &&String| {
            survey.sites.iter().any(|site| {
                site.address == **address
                    || site.found.contains(*address)
                    || site.is_unreachable && is_within(address, &site.address)
            })
        };
        if let Some(address) = meanings.iter().find(is_found) {
            survey.roots.insert(address.clone());
            return Ok(());
        }
        if let Some(container) = local.strip_suffix("/latest").or(local.strip_suffix("/la")) {
            let entry =
                entry.trim_end_matches('/').rsplit_once('/').map_or(entry, |(above, _)| above);
            return Box::pin(self.confirm(survey, entry, container)).await;
        }
        if !local.contains('/')
            && let Some(address) = self
                .address_of(local)
                .await
                .filter(|address| survey.sites[0].found.contains(address))
        {
            survey.roots.insert(address);
            return Ok(());
        }
        // Discovery silently hides a forbidden resource, but a retrieve gives the reason.
        let mut reason = None;
        for address in meanings {
            if address.starts_with('/')
                && !survey.sites.iter().any(|site| is_within(&address, &site.address))
            {
                let site = self
                    .remote_site(address.split('/').take(3).collect::<Vec<_>>().join("/"), None)
                    .await;
                let is_there = site.is_unreachable || !site.found.is_empty();
                survey.sites.extend(is_there.then_some(site));
            }
            let site = survey.sites.iter_mut().find(|site| is_within(&address, &site.address));
            match (self.cse.retrieve(&address, "").await, site) {
                (Err(error), site)
                    if !site
                        .as_ref()
                        .is_some_and(|site| site.is_unreachable || site.address == address) =>
                {
                    reason = reason.filter(|_| error.kind == ErrorKind::NotFound).or(Some(error));
                }
                (_, Some(site)) => {
                    site.found.extend(Some(address.clone()).filter(|found| *found != site.address));
                    survey.roots.insert(address);
                    return Ok(());
                }
                _ => {}
            }
        }
        Err(reason.unwrap_or_else(|| ErrorKind::NotFound.because("the CSE has no such resource")))
    }
}
