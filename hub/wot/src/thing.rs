//! One Thing Description. What does not fit is linked to, and what cannot be described is listed.

use std::collections::{HashMap, HashSet, VecDeque};

use futures_util::future::join_all;
use serde_json::{Map, Value as Json, json};
use spokewise_core::{Error, NodeClass, Path, Provider, Query, Reference, Result, Secret};

use super::crawl::{Crawler, Found};
use super::schema::Schemas;
use super::session::Face;
use super::site::Site;
use super::{MEDIA_TYPE, affordances, security};

/// Version 1.1 puts the older context first, for consumers that know only that one.
const CONTEXTS: [&str; 2] =
    ["https://www.w3.org/2019/wot/td/v1", "https://www.w3.org/2022/wot/td/v1.1"];
/// The number of the top node's members on one page.
const PAGE_SIZE: usize = 500;
/// The limit on members of lower objects that are flattened into the same page.
const MAX_FLATTENED: usize = 2000;
const MAX_DEPTH: usize = 8;
const MAX_SKIP: usize = 1_000_000;
const CONCURRENT_BROWSES: usize = 16;

/// Which part of the address space to describe.
pub struct Extent {
    path: Path,
    depth: usize,
    skip: usize,
}

impl Extent {
    pub fn new(path: Path, query: &Query) -> Result<Self> {
        let number = |key, min, max| {
            let given = query.get(key).map_or(Some(min), |text| text.parse().ok());
            let refusal = || Error::invalid(format!("{key}: must be a number from {min} to {max}"));
            given.filter(|number| (min..=max).contains(number)).ok_or_else(refusal)
        };
        Ok(Self { path, depth: number("depth", 1, MAX_DEPTH)?, skip: number("skip", 0, MAX_SKIP)? })
    }
}

/// A node whose members are to be described, under names that start with `prefix`.
struct Branch {
    found: Found,
    prefix: String,
    depth: usize,
}

struct Thing<'a> {
    crawler: &'a Crawler<'a>,
    schemas: Schemas<'a>,
    /// Each affordance with its kind, its name and its node's path.
    affordances: Vec<(&'static str, String, Path, Json)>,
    links: Vec<Json>,
    omitted: Vec<Json>,
    branches: VecDeque<Branch>,
    /// The nodes that are or will be flattened, and how many members they have together.
    entered: HashSet<String>,
    flattened: usize,
}

pub async fn describe(
    provider: &dyn Provider,
    token: Option<Secret>,
    site: &Site,
    Extent { path, depth, skip }: Extent,
) -> Result<Json> {
    let crawler = Crawler::new(provider, token, site);
    let found = crawler.top(&path, skip + PAGE_SIZE).await?;
    let mut thing = Thing {
        crawler: &crawler,
        schemas: Schemas::new(&crawler),
        affordances: Vec::new(),
        links: Vec::new(),
        omitted: Vec::new(),
        branches: VecDeque::new(),
        entered: HashSet::from([found.node.id.clone()]),
        flattened: 0,
    };
    if skip == 0 {
        let mut parents = found
            .node
            .references
            .iter()
            .filter(|reference| reference.hierarchical && !reference.forward);
        let object = parents
            .next()
            .filter(|_| parents.next().is_none())
            .and_then(|reference| reference.path.as_ref());
        let added = thing.add(&found.node.name, &found, object).await;
        thing.note(&found.node.name, added)?;
    }
    let top = Branch { found, prefix: String::new(), depth };
    let page: Vec<_> = top.found.members().skip(skip).take(PAGE_SIZE).collect();
    let done = skip + thing.add_members(&top, &page, true).await?;
    while let Some(branch) = thing.branches.pop_front() {
        if crawler.is_time_up() {
            thing.link(branch.prefix.trim_end_matches('/'), &branch.found.path);
        } else {
            thing.add_members(&branch, &branch.found.members().collect::<Vec<_>>(), false).await?;
        }
    }
    if top.found.members().count() > done {
        let href = site.link(&path, Query::default().with("depth", depth).with("skip", done));
        thing.links.push(json!({"rel": "next", "href": href, "type": MEDIA_TYPE}));
    }
    Ok(thing.document(&top.found))
}

impl Thing<'_> {
    /// Returns how many members were handled. With `may_stop`, it stops when the time is up.
    async fn add_members(
        &mut self,
        branch: &Branch,
        members: &[&Reference],
        may_stop: bool,
    ) -> Result<usize> {
        let (crawler, mut done) = (self.crawler, 0);
        // An object that only gets a link is not browsed, unless `allow` may forbid it.
        let is_only_linked = |member: &Reference| {
            matches!(member.class, NodeClass::Object | NodeClass::View)
                && branch.depth == 1
                && crawler.site.allow.is_none()
        };
        let name = |member: &Reference| format!("{}{}", branch.prefix, member.name);
        for run in members.chunks(CONCURRENT_BROWSES) {
            let mut wanted = Vec::new();
            for member in run {
                match member.path.as_ref().filter(|_| is_only_linked(member)) {
                    Some(path) => self.link(&name(member), path),
                    None => wanted.push((name(member), crawler.member(&branch.found, member))),
                }
            }
            let (names, browses): (Vec<_>, Vec<_>) = wanted.into_iter().unzip();
            for (name, found) in names.iter().zip(join_all(browses).await) {
                let added = async { self.add_member(branch, name, found?).await }.await;
                self.note(name, added)?;
            }
            done += run.len();
            if may_stop && crawler.is_time_up() {
                break;
            }
        }
        Ok(done)
    }

    async fn add_member(&mut self, parent: &Branch, name: &str, found: Found) -> Result<()> {
        // With `allow`, the root also lists methods that belong to other objects.
        let is_stand_in = parent.found.path == Path::default() && self.crawler.site.allow.is_some();
        let added = self.add(name, &found, Some(&parent.found.path).filter(|_| !is_stand_in)).await;
        let members = found.members().count();
        let fits = found.node.next.is_none() && self.flattened + members <= MAX_FLATTENED;
        if parent.depth > 1 && fits && self.entered.insert(found.node.id.clone()) {
            self.flattened += members;
            self.branches.push_back(Branch {
                found,
                prefix: format!("{name}/"),
                depth: parent.depth - 1,
            });
        } else if members > 0 || found.node.variable.is_none() && found.node.method.is_none() {
            self.link(name, &found.path);
        }
        added
    }

    async fn add(&mut self, name: &str, found: &Found, object: Option<&Path>) -> Result<()> {
        let (site, schemas) = (self.crawler.site, &mut self.schemas);
        let mut push = |kind, affordance| {
            self.affordances.push((kind, name.to_owned(), found.path.clone(), affordance))
        };
        if let Some(variable) = found.node.variable.as_ref().filter(|_| !found.node.class.is_type())
        {
            let property = affordances::property(self.crawler, schemas, found, variable).await?;
            affordances::variable_changes(site, found, &property)
                .into_iter()
                .for_each(|event| push("events", event));
            push("properties", property);
        } else if let Some(method) = &found.node.method {
            push("actions", affordances::action(site, schemas, (found, method), object).await?);
        }
        Ok(())
    }

    /// Lists a node that failed as omitted. An outage fails the whole description instead, because
    /// the node may exist.
    fn note(&mut self, name: &str, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(error) if !error.kind.is_outage() => {
                self.omitted
                    .push(json!({"spokewise:name": name, "spokewise:reason": error.detail}));
                Ok(())
            }
            outcome => outcome,
        }
    }

    fn link(&mut self, name: &str, path: &Path) {
        let href = self.crawler.site.link(path, Query::default());
        let link = json!({"rel": "item", "href": href, "type": MEDIA_TYPE, "spokewise:name": name});
        let outcome = affordances::check_addressable(path).map(|()| self.links.push(link));
        let _ = self.note(name, outcome);
    }

    fn document(self, top: &Found) -> Json {
        let site = self.crawler.site;
        let mut document = json!({"@context": [CONTEXTS[0], CONTEXTS[1], site.vocabularies()], "id": site.thing_id(&top.node.path)});
        affordances::label(&mut document, &top.node);
        if top.path == Path::default() {
            document["title"] = json!(site.session);
        }
        let mut schemes = site.default_security().to_vec();
        if let Face::Mqtt(_) = site.face {
            schemes.extend(site.security.iter().cloned().chain([security::none()]));
        }
        let schemes = schemes.into_iter().map(|(name, definition)| (name.to_owned(), definition));
        document["securityDefinitions"] = Map::from_iter(schemes).into();
        document["security"] = security::names(site.default_security());
        let mut paths_by_name = HashMap::<_, HashSet<_>>::new();
        for (kind, name, path, _) in &self.affordances {
            paths_by_name.entry((*kind, name.clone())).or_default().insert(path.clone());
        }
        for (kind, name, path, affordance) in self.affordances {
            // If nodes share a name, none keeps it. Otherwise it could later mean another node.
            let is_shared =
                paths_by_name.get(&(kind, name.clone())).is_some_and(|all| all.len() > 1);
            document[kind][if is_shared { format!("{name} ({path})") } else { name }] = affordance;
        }
        affordances::all_changes(site)
            .into_iter()
            .for_each(|event| document["events"]["$changes"] = event);
        for (key, list) in [("links", self.links), ("spokewise:omitted", self.omitted)] {
            if !list.is_empty() {
                document[key] = list.into();
            }
        }
        document
    }
}
