//! The local copy of the CSE's resources, by the paths of their nodes, and the watchers of it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound::{Excluded, Unbounded};

use spokewise_adapt::Watchers;
use spokewise_core::{
    Change, Changed, ErrorKind, Feed, Path, Reading, Reshaped, Status, Timestamp, Value,
};
use spokewise_payload::fields;

use super::model::{self, LATEST, Member, MemberType, Rule};
use crate::cse::{Kind, Resource, content, texts};

/// The attributes that any flexContainer may have. All others are its custom attributes.
const NOT_CUSTOM: &str =
    "ri rn pi ty ct lt et lbl acpi cnd st cs cr or nl daci at aa ast cni cbs mni mbs mia loc cstn";

pub struct Entry {
    /// The oneM2M address. It is empty for the folder of remote CSEs.
    pub address: String,
    pub kind: Option<Kind>,
    /// This is empty for an ancestor that we may not read.
    pub resource: Resource,
    /// When the hub first got this version of the resource.
    pub arrived: Timestamp,
    /// If this is false, the entry is only an ancestor of exposed resources.
    pub is_exposed: bool,
    /// The number in its subscription's URL.
    pub subscription: Option<u64>,
    /// It is on a remote CSE that does not answer.
    pub is_unreachable: bool,
    /// A container's instances, oldest first. Those of equal age are in their order of arrival.
    pub instances: BTreeSet<(Age, Timestamp, String)>,
}

/// Orders instances by the state tag that the CSE gives them. The creation time only breaks ties.
pub type Age = (Option<u64>, Option<Timestamp>);

pub fn age(instance: &Resource) -> Age {
    (instance.number("st"), instance.time("ct"))
}

#[derive(Default)]
pub struct Mirror {
    pub entries: BTreeMap<Path, Entry>,
    pub policies: HashMap<String, Resource>,
    pub watchers: Watchers,
    pub max_instances: usize,
}

/// Returns a resource's name as a path segment. The suffix is safe, since no name has a colon.
pub fn segment(parent: Option<Kind>, name: &str) -> String {
    let is_taken = name.starts_with('$')
        || parent.into_iter().flat_map(model::members).any(|member| member.name == name);
    if is_taken { format!("{name}:resource") } else { name.to_owned() }
}

impl Entry {
    pub fn new(address: String, kind: Option<Kind>, resource: Resource, is_exposed: bool) -> Self {
        Self {
            address,
            kind,
            resource,
            arrived: Timestamp::now(),
            is_exposed,
            subscription: None,
            is_unreachable: false,
            instances: BTreeSet::new(),
        }
    }

    pub fn members(&self) -> impl Iterator<Item = &'static Member> {
        let is_present = |member: &&Member| {
            member.rule == Rule::Mandatory || self.resource.attributes.field(member.short).is_some()
        };
        // An ancestor that is not exposed shows only its children.
        let is_shown = self.is_exposed
            || matches!(self.kind, Some(Kind::CseBase | Kind::RemoteCse | Kind::Ae));
        self.kind
            .into_iter()
            .flat_map(model::members)
            .filter(move |member| is_shown && member.is_variable())
            .filter(is_present)
    }

    /// Returns a flexContainer's custom attributes.
    pub fn custom(&self) -> Vec<(String, Reading)> {
        let Value::Struct(all) = &self.resource.attributes else { return Vec::new() };
        let is_flex = self.kind == Some(Kind::Flex) && self.is_exposed;
        let custom = all.iter().filter(|(name, _)| {
            is_flex && !name.is_empty() && !NOT_CUSTOM.split(' ').any(|common| common == name)
        });
        let source_time = self.resource.time("lt");
        custom
            .map(|(name, value)| {
                (
                    name.to_string(),
                    Reading {
                        source_time,
                        server_time: Some(self.arrived),
                        ..fields::typed(value.clone())
                    },
                )
            })
            .collect()
    }

    pub fn attribute(&self, member: &Member) -> Reading {
        let (resource, short) = (&self.resource, member.short);
        let number = || resource.number(short);
        let value = match member.member_type {
            _ if resource.attributes == Value::Null => return Reading::empty(Status::DENIED),
            MemberType::Content => return content::reading_at(resource, self.arrived),
            MemberType::Text => {
                resource.text(short).or((short == "pi").then_some("")).map(Value::from)
            }
            MemberType::Texts => Some(
                texts(resource.attributes.field(short))
                    .into_iter()
                    .map(Value::from)
                    .collect::<Vec<_>>()
                    .into(),
            ),
            MemberType::Time => resource.time(short).map(Value::from),
            MemberType::Count => {
                number().and_then(|number| u32::try_from(number).ok()).map(Value::from)
            }
            _ => number()
                .or((short == "mt").then_some(0))
                .and_then(|number| i32::try_from(number).ok())
                .map(Value::from),
        };
        let Some(value) = value else { return Reading::empty(Status::NO_VALUE) };
        let symbol = match value {
            Value::Int32(value) => model::names(member.member_type)
                .into_iter()
                .find(|(number, _)| *number == i64::from(value))
                .map(|(_, name)| name),
            _ => None,
        };
        let reading = Reading {
            symbol,
            source_time: resource.time("lt"),
            server_time: Some(self.arrived),
            ..Reading::good(value)
        };
        if member.member_type == MemberType::Texts {
            Reading { data_type: "String".into(), ..reading }
        } else {
            reading
        }
    }
}

impl Mirror {
    pub fn subtree(&self, top: &Path) -> impl Iterator<Item = (&Path, &Entry)> {
        self.entries.range(top..).take_while(|(path, _)| path.starts_with(top))
    }

    pub fn children(&self, parent: &Path) -> impl Iterator<Item = (&Path, &Entry)> {
        let depth = parent.segments().len() + 1;
        self.entries
            .range((Excluded(parent), Unbounded))
            .take_while(|(path, _)| path.starts_with(parent))
            .filter(move |(path, _)| path.segments().len() == depth)
    }

    pub fn newest(&self, container: &Path) -> Option<&Entry> {
        let (.., name) = self.entries.get(container)?.instances.last()?;
        self.entries.get(&container.join(name))
    }

    /// The value of one of a resource's variables.
    pub fn value(&self, path: &Path, name: &str) -> Option<Reading> {
        let entry = self.entries.get(path)?;
        match entry.members().find(|member| member.name == name) {
            Some(_) if entry.is_unreachable => Some(Reading::empty(Status::NO_COMMUNICATION)),
            Some(_) if name == LATEST => {
                Some(self.newest(path).map_or(Reading::empty(Status::NO_VALUE), |instance| {
                    content::reading_at(&instance.resource, instance.arrived)
                }))
            }
            Some(member) => Some(entry.attribute(member)),
            None => entry.custom().into_iter().find(|(key, _)| key == name).map(|(_, reading)| {
                if entry.is_unreachable {
                    Reading::empty(Status::NO_COMMUNICATION)
                } else {
                    reading
                }
            }),
        }
    }

    /// Returns the names of a resource's variables, each with whether a watch of the object
    /// includes it.
    pub fn variables(entry: &Entry) -> Vec<(String, bool)> {
        let members = entry.members().map(|member| (member.name.to_owned(), member.name == LATEST));
        members.chain(entry.custom().into_iter().map(|(name, _)| (name, true))).collect()
    }

    /// Adds or updates a resource. An answer that is older than the mirror's copy is dropped.
    pub fn put(&mut self, path: &Path, entry: Entry) {
        let identity = |entry: &Entry| {
            (
                entry.resource.text("ri").map(str::to_owned),
                entry.resource.time("ct"),
                entry.is_exposed,
            )
        };
        if self.entries.get(path).is_some_and(|known| identity(known) != identity(&entry)) {
            self.remove(path);
        }
        let Some(known) = self.entries.get(path) else {
            self.notifying(path, |mirror| drop(mirror.entries.insert(path.clone(), entry)));
            return self.reshaped(Reshaped::Added, path);
        };
        let version = |entry: &Entry| (entry.resource.number("st"), entry.resource.time("lt"));
        if version(&entry) >= version(known) && entry.resource != known.resource {
            let has_new_rights = known.resource.texts("acpi") != entry.resource.texts("acpi");
            self.notifying(path, |mirror| {
                let Some(known) = mirror.entries.get_mut(path) else { return };
                known.resource = entry.resource;
                // An instance's content never changes.
                if known.kind != Some(Kind::Instance) {
                    known.arrived = entry.arrived;
                }
            });
            if has_new_rights {
                self.notify_rights_changed();
            }
        }
    }

    pub fn remove(&mut self, top: &Path) {
        let gone: Vec<_> = self.subtree(top).map(|(path, _)| path.clone()).collect();
        for path in gone.iter().rev() {
            self.notifying(path, |mirror| drop(mirror.entries.remove(path)));
            self.reshaped(Reshaped::Deleted, path);
        }
    }

    /// Adds an instance, and evicts the oldest as the CSE does. A CSE never reports an eviction.
    pub fn add_instance(&mut self, container: &Path, instance: Resource) {
        let Some((parent, resource_name)) = self.entries.get(container).zip(instance.text("rn"))
        else {
            return;
        };
        let (name, age) = (segment(Some(Kind::Container), resource_name), age(&instance));
        let (path, address) =
            (container.join(&name), format!("{}/{resource_name}", parent.address));
        if !parent.is_exposed
            || self
                .entries
                .get(&path)
                .is_some_and(|known| known.resource.text("ri") == instance.text("ri"))
        {
            return;
        }
        // Notifications can overtake each other. A late one counts as missed.
        if parent.instances.last().is_some_and(|(newest, ..)| *newest > age)
            && let Some(latest) = self.value(container, LATEST)
        {
            let change = Change::value(container.join(LATEST), latest);
            self.feeds_for(container, LATEST, true).for_each(|feed| feed.send(change.clone(), 1));
        }
        self.remove_instance(container, &name, false);
        self.notifying(container, |mirror| {
            let entry = Entry::new(address, Some(Kind::Instance), instance, true);
            let place = (age, entry.arrived, name);
            mirror.put(&path, entry);
            let Some(parent) = mirror.entries.get_mut(container) else { return };
            parent.instances.insert(place);
            // The container's own state tag shows whether it has counted this one already.
            if let Some(tag) = age
                .0
                .filter(|tag| parent.resource.number("st").is_none_or(|counted| counted < *tag))
            {
                let count = (parent.resource.number("cni").unwrap_or(0).saturating_add(1))
                    .min(parent.resource.number("mni").unwrap_or(u64::MAX));
                parent.resource.set("cni", Value::UInt64(count));
                parent.resource.set("st", Value::UInt64(tag));
            }
        });
        while let Some(parent) = self.entries.get(container)
            && parent.instances.len() as u64
                > parent.resource.number("mni").unwrap_or(u64::MAX).min(self.max_instances as u64)
            && let Some(oldest) = parent.instances.first().cloned()
        {
            self.remove_instance(container, &oldest.2, false);
            // Another resource of another age may have taken its name since.
            if let Some(parent) = self.entries.get_mut(container) {
                parent.instances.remove(&oldest);
            }
        }
    }

    pub fn remove_instance(&mut self, container: &Path, name: &str, updates_count: bool) {
        let path = container.join(name);
        let Some(instance) = self.entries.get(&path) else { return };
        let place = (age(&instance.resource), instance.arrived, name.to_owned());
        self.notifying(container, |mirror| {
            mirror.remove(&path);
            let Some(parent) = mirror.entries.get_mut(container) else { return };
            parent.instances.remove(&place);
            if updates_count {
                parent.resource.set(
                    "cni",
                    Value::UInt64(parent.resource.number("cni").unwrap_or(0).saturating_sub(1)),
                );
            }
        });
    }

    pub fn end_streams(&self) {
        self.watchers
            .of_values()
            .for_each(|feed| feed.end(ErrorKind::Unavailable.because("the CSE cannot be reached")));
    }

    /// Marks a remote CSE as unreachable. Its resources lose their subscriptions, so reads go to
    /// the registrar, which reports the outage.
    pub fn mark_unreachable(&mut self, top: &Path) {
        let paths: Vec<_> = self.subtree(top).map(|(path, _)| path.clone()).collect();
        for path in &paths {
            self.notifying(path, |mirror| {
                mirror
                    .entries
                    .get_mut(path)
                    .into_iter()
                    .for_each(|entry| (entry.subscription, entry.is_unreachable) = (None, true))
            });
        }
    }

    /// Marks a resource of a remote CSE as reachable, after it has been read again.
    pub fn mark_reachable(&mut self, top: &Path) {
        if self.entries.get(top).is_some_and(|entry| entry.is_unreachable) {
            let instances = self
                .children(top)
                .filter(|(_, entry)| entry.kind == Some(Kind::Instance))
                .map(|(path, _)| path.clone());
            for path in instances.chain([top.clone()]).collect::<Vec<_>>() {
                self.notifying(&path, |mirror| {
                    mirror
                        .entries
                        .get_mut(&path)
                        .into_iter()
                        .for_each(|entry| entry.is_unreachable = false)
                });
            }
        }
    }

    /// Tells the model's watchers that rights have changed, so whatever a face has cached may be
    /// wrong.
    pub fn notify_rights_changed(&self) {
        let change = std::sync::Arc::new(Change {
            path: Path::default().into(),
            what: Changed::Event(Value::Null),
        });
        self.watchers.of_model().for_each(|feed| feed.send(change.clone(), 0));
    }

    fn reshaped(&self, how: Reshaped, path: &Path) {
        self.watchers.of_model().for_each(|feed| feed.send(how.at(path.clone()), 0));
    }

    /// Makes a change to a resource, and tells the watchers of those of its variables that it alters.
    fn notifying(&mut self, path: &Path, change: impl FnOnce(&mut Self)) {
        if self.watchers.of_values().next().is_none() {
            return change(self);
        }
        let newest = |mirror: &Self| mirror.entries.get(path)?.instances.last().cloned();
        let (before, newest_before) = (self.watched_values(path), newest(self));
        change(self);
        let has_other_instance = newest(self) != newest_before;
        let mut after = self.watched_values(path);
        for (name, (_, is_followed)) in &before {
            after
                .entry(name.clone())
                .or_insert_with(|| (Reading::empty(Status::GONE), *is_followed));
        }
        for (name, (reading, is_followed)) in after {
            let is_same = |(earlier, _): &(Reading, bool)| {
                earlier.status.code == reading.status.code && earlier.value == reading.value
            };
            // A new instance is an event of its own, even if its content and its time are the same.
            if name == LATEST && has_other_instance || !before.get(&name).is_some_and(is_same) {
                let change = Change::value(path.join(&name), reading);
                self.feeds_for(path, &name, is_followed)
                    .for_each(|feed| feed.send(change.clone(), 0));
            }
        }
    }

    fn watched_values(&self, path: &Path) -> BTreeMap<String, (Reading, bool)> {
        let variables = self.entries.get(path).map(Self::variables).unwrap_or_default().into_iter();
        let watched = variables.filter(|(name, is_followed)| {
            self.feeds_for(path, name, *is_followed).next().is_some()
        });
        watched
            .filter_map(|(name, is_followed)| {
                Some((name.clone(), (self.value(path, &name)?, is_followed)))
            })
            .collect()
    }

    fn feeds_for(&self, path: &Path, name: &str, is_followed: bool) -> impl Iterator<Item = &Feed> {
        let above = is_followed.then(|| self.watchers.at_and_above(path));
        above.into_iter().flatten().chain(self.watchers.at(path.join(name)))
    }
}
