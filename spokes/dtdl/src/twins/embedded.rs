//! Twins that the hub holds, each stored as its document.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use serde_json::json;
use spokewise_core::{Error, ErrorKind, Health, Result, Storage, Value, async_trait};
use spokewise_payload::json as json_codec;

use super::{
    Backend, Conditions, LINKS_TURN, Twins, WatchedGraph, etag_mismatch, map_models, refusal,
};
use crate::digest::digest;
use crate::graph::{Edit, Graph, Link, Twin};
use crate::language::Document;
use crate::mapping::{MappedModel, Sender};

type StoreChanges = Vec<(String, Option<String>)>;

pub struct Embedded {
    storage: Arc<dyn Storage>,
    registry: tokio::sync::Mutex<Registry>,
}

#[derive(Default)]
struct Registry {
    /// Each top-level Interface by its DTMI.
    models: BTreeMap<String, Document>,
    /// The digests of the twins and relationships from the settings that have been created. They
    /// are not created again, so a restart undoes no write and no deletion.
    seeded: HashSet<String>,
}

/// The models, twins and relationships in a session's settings.
#[derive(Default)]
pub struct Seeds {
    pub models: Vec<Document>,
    pub twins: Vec<Value>,
    pub links: Vec<Value>,
}

impl Embedded {
    pub async fn load(storage: Arc<dyn Storage>) -> Result<(Arc<Self>, Arc<Twins>)> {
        let (stored, mut registry) = (storage.load().await?, Registry::default());
        let of_kind = |prefix: &'static str| {
            stored.iter().filter_map(move |(key, text)| Some((key.strip_prefix(prefix)?, text)))
        };
        let mut read = || {
            for (dtmi, text) in of_kind("model/") {
                registry.models.insert(
                    dtmi.to_owned(),
                    Document::parse("the store", text).map_err(|fault| refusal(&[fault]))?,
                );
            }
            let mut graph = WatchedGraph::new(map_models(
                &registry.models.values().cloned().collect::<Vec<_>>(),
            )?);
            let (mapped, conform) = (graph.mapped.clone(), graph.lenient_converter());
            for (id, text) in of_kind("twin/") {
                graph.replace(id, Some(Twin::read(&mapped, &json_codec::decode(text)?, &conform)?));
            }
            for (_, text) in of_kind("link/") {
                let document = json_codec::decode(text)?;
                let (source, id) = Link::ids_in(&document)?;
                graph.set_link(
                    source,
                    &id,
                    Some(Link::read(
                        &mapped,
                        &graph.twin(source)?.model,
                        None,
                        &document,
                        &conform,
                    )?),
                );
            }
            Ok(graph)
        };
        let graph = read().map_err(|error: Error| {
            ErrorKind::Internal.because(format!("the stored twins are damaged: {error}"))
        })?;
        registry.seeded = of_kind("seed/").map(|(digest, _)| digest.to_owned()).collect();
        let backend = Arc::new(Self { storage, registry: registry.into() });
        Ok((backend.clone(), Twins::new(graph, backend, Health::connected())))
    }

    /// Adds all of the seeds or none. `accept` can still refuse the resulting graph.
    pub async fn seed(
        &self,
        twins: &Twins,
        seeds: Seeds,
        may_replace: impl Fn(&str) -> bool,
        accept: impl FnOnce(&Graph) -> Result<()>,
    ) -> Result<()> {
        let mut registry = self.registry.lock().await;
        let (mut models, mut edits) = (registry.models.clone(), StoreChanges::new());
        let mut given = HashSet::new();
        for (dtmi, document) in seeds.models.into_iter().flat_map(Document::interfaces) {
            let earlier = models.get(&dtmi).map(|known| known.json == document.json);
            if !given.insert(dtmi.clone()) && earlier != Some(true)
                || earlier == Some(false) && !may_replace(&dtmi)
            {
                let detail = format!(
                    "{}: {dtmi} exists and is different; give the new one a new version",
                    document.file
                );
                return Err(ErrorKind::Conflict.because(detail));
            }
            if earlier != Some(true) {
                edits.push((format!("model/{dtmi}"), Some(document.json.to_string())));
                models.insert(dtmi, document);
            }
        }
        let mapped = (!edits.is_empty())
            .then(|| map_models(&models.values().cloned().collect::<Vec<_>>()).map(Arc::new))
            .transpose()?;
        let fresh = |all: Vec<Value>| {
            let marked = all
                .into_iter()
                .enumerate()
                .map(|(index, document)| (index, digest(&json_codec::encode(&document)), document));
            marked.filter(|(_, digest, _)| !registry.seeded.contains(digest)).collect::<Vec<_>>()
        };
        let (new_twins, new_links) = (fresh(seeds.twins), fresh(seeds.links));
        // Every twin is checked against new models, so no twin may change meanwhile.
        let existing: Vec<_> =
            twins.graph.lock().twins.keys().filter(|_| mapped.is_some()).cloned().collect();
        let named = new_twins
            .iter()
            .filter_map(|(_, _, document)| Twin::id_in(document).ok().map(str::to_owned));
        let _turn =
            twins.turns.enter(named.chain(existing).chain([LINKS_TURN.to_owned()])).wait().await;

        let mut draft = twins.graph.lock().draft();
        draft.mapped = mapped.clone().unwrap_or_else(|| draft.mapped.clone());
        let (mut made, mut seen) = (Vec::new(), HashSet::new());
        let mut make = |draft: &mut WatchedGraph, id: &str, edit: Edit| {
            draft.check(id, &edit)?;
            let tag = new_tag();
            edits.extend(store_change(draft, id, &edit, &tag));
            draft.apply(id, &edit, &tag);
            made.push((id.to_owned(), edit, tag));
            Ok(())
        };
        for (index, _, document) in &new_twins {
            let mut seed = || {
                let (id, mut twin) = (
                    Twin::id_in(document)?,
                    Twin::read(&draft.mapped, document, &strict_converter(&draft.mapped))?,
                );
                if !seen.insert(id) {
                    return Err(Error::invalid("its $dtId is given twice"));
                }
                twin.stamp();
                let is_there =
                    draft.twins.get(id).is_some_and(|existing| existing.model == twin.model);
                if is_there { Ok(()) } else { make(&mut draft, id, Edit::Put(twin)) }
            };
            seed().map_err(|error| as_invalid_setting(error).at(format_args!("twins[{index}]")))?;
        }
        for (index, _, document) in &new_links {
            let mut seed = || {
                let (source, id) = Link::ids_in(document)?;
                let link = Link::read(
                    &draft.mapped,
                    &draft.twin(source)?.model,
                    None,
                    document,
                    &strict_converter(&draft.mapped),
                )?;
                make(&mut draft, source, Edit::Link(id, Some(link)))
            };
            seed().map_err(|error| {
                as_invalid_setting(error).at(format_args!("relationships[{index}]"))
            })?;
        }
        if mapped.is_some() || !made.is_empty() {
            check_still_fit(&draft, &twins.graph.lock().mapped)?;
        }
        accept(&draft)?;

        let seeded: Vec<_> =
            new_twins.into_iter().chain(new_links).map(|(_, digest, _)| digest).collect();
        edits.extend(seeded.iter().map(|digest| (format!("seed/{digest}"), Some(String::new()))));
        if !edits.is_empty() {
            self.storage.change(edits).await?;
        }
        registry.models = models;
        registry.seeded.extend(seeded);
        let mut graph = twins.graph.lock();
        mapped.into_iter().for_each(|mapped| graph.set_models(mapped));
        made.iter().for_each(|(id, edit, tag)| graph.apply(id, edit, tag));
        Ok(())
    }

    pub async fn erase(&self) -> Result<()> {
        let keys = self.storage.load().await?.into_iter();
        self.storage.change(keys.map(|(key, _)| (key, None)).collect()).await
    }
}

fn as_invalid_setting(error: Error) -> Error {
    Error { kind: ErrorKind::Invalid, ..error }
}

fn strict_converter(mapped: &MappedModel) -> impl Fn(crate::language::Id, &Value) -> Result<Value> {
    |schema, value| {
        mapped
            .model
            .check_value(schema, value)
            .and_then(|()| mapped.conform(schema, value, Sender::Consumer))
    }
}

/// Checks that every twin and relationship still fits its model.
fn check_still_fit(draft: &Graph, before: &MappedModel) -> Result<()> {
    let conform = strict_converter(&draft.mapped);
    for (id, twin) in &draft.twins {
        let spelt_by =
            if before.model.interface(&twin.model).is_some() { before } else { &draft.mapped };
        let fits = || {
            Twin::read(&draft.mapped, &twin.document(spelt_by, id, false), &conform)?;
            twin.links.iter().try_for_each(|(link_id, link)| {
                Link::read(&draft.mapped, &twin.model, None, &link.document(id, link_id), &conform)
                    .map(drop)
            })
        };
        fits().map_err(|error| {
            error.at(format_args!(
                "the stored twin {} would no longer fit",
                spokewise_core::excerpt(id)
            ))
        })?;
    }
    Ok(())
}

fn new_tag() -> String {
    format!("W/\"{:016x}\"", rand::random::<u64>())
}

/// The key that an edit changes in the store, and its new text.
fn store_change(
    graph: &Graph,
    id: &str,
    edit: &Edit,
    tag: &str,
) -> Option<(String, Option<String>)> {
    let twin = match edit {
        Edit::Link(link_id, link) => {
            return Some((
                format!("link/{}", json!([id, link_id])),
                link.as_ref().map(|link| json_codec::encode(&link.document(id, link_id))),
            ));
        }
        Edit::Set { values, .. } if values.is_empty() => return None,
        Edit::Set { values, .. } => {
            let mut twin = graph.twins.get(id)?.clone();
            values.iter().for_each(|(key, stored)| twin.set(key, stored));
            Some(twin)
        }
        Edit::Put(twin) => Some(twin.clone()),
        Edit::Delete => None,
    };
    let document =
        twin.map(|twin| Twin { tag: tag.to_owned(), ..twin }.document(&graph.mapped, id, true));
    Some((format!("twin/{id}"), document.as_ref().map(json_codec::encode)))
}

#[async_trait]
impl Backend for Embedded {
    async fn commit(
        &self,
        twins: &Arc<Twins>,
        id: &str,
        edit: &Edit,
        conditions: &Conditions,
    ) -> Result<String> {
        let (tag, current) =
            (new_tag(), twins.graph.lock().twins.get(id).map(|twin| twin.tag.clone()));
        if conditions.if_tag.as_ref().is_some_and(|wanted| Some(wanted) != current.as_ref()) {
            return Err(etag_mismatch());
        }
        let Some(change) = store_change(&twins.graph.lock(), id, edit, &tag) else {
            return Ok(current.unwrap_or_default());
        };
        self.storage.change(vec![change]).await.map(|()| tag)
    }

    async fn add_models(&self, twins: &Arc<Twins>, models: Vec<Document>) -> Result<()> {
        self.seed(twins, Seeds { models, ..Seeds::default() }, |_| false, |_| Ok(())).await
    }

    fn is_remote(&self) -> bool {
        false
    }
}
