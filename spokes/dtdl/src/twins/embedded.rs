//! Twins that the hub holds, each stored as its document.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use serde_json::json;
use spokewise_core::{Error, ErrorKind, Health, Result, Storage, Value, async_trait};
use spokewise_payload::json as spelling;

use super::{Edit, Graph, Keeper, LINKS, Link, Terms, Twin, Twins, map, refusal};
use crate::generate::digest;
use crate::language::Document;
use crate::mapping::Mapped;
use crate::mapping::values::Sender;

type Edits = Vec<(String, Option<String>)>;

pub struct Embedded {
    storage: Arc<dyn Storage>,
    stock: tokio::sync::Mutex<Stock>,
}

#[derive(Default)]
struct Stock {
    /// Each top-level Interface by its DTMI.
    models: BTreeMap<String, Document>,
    /// The digests of the settings' twins and relationships that have been made once. They are not
    /// made again, so that a restart undoes no write and no deletion.
    sown: HashSet<String>,
}

/// What a session's settings bring.
#[derive(Default)]
pub struct Seeds {
    pub models: Vec<Document>,
    pub twins: Vec<Value>,
    pub links: Vec<Value>,
}

impl Embedded {
    pub async fn load(storage: Arc<dyn Storage>) -> Result<(Arc<Self>, Arc<Twins>)> {
        let (stored, mut stock) = (storage.load().await?, Stock::default());
        let of_kind = |prefix: &'static str| {
            stored.iter().filter_map(move |(key, text)| Some((key.strip_prefix(prefix)?, text)))
        };
        let mut read = || {
            for (dtmi, text) in of_kind("model/") {
                stock.models.insert(
                    dtmi.to_owned(),
                    Document::parse("the store", text).map_err(|fault| refusal(&[fault]))?,
                );
            }
            let mut graph = Graph::new(map(&stock.models.values().cloned().collect::<Vec<_>>())?);
            let (mapped, conform) = (graph.mapped.clone(), graph.as_it_is());
            for (id, text) in of_kind("twin/") {
                graph.replace(id, Some(Twin::read(&mapped, &spelling::decode(text)?, &conform)?));
            }
            for (_, text) in of_kind("link/") {
                let document = spelling::decode(text)?;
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
        stock.sown = of_kind("seed/").map(|own| own.0.to_owned()).collect();
        let keeper = Arc::new(Self { storage, stock: stock.into() });
        Ok((keeper.clone(), Twins::new(graph, keeper, Health::connected())))
    }

    /// Adds all of the seeds or none. `accept` has the last word on the result.
    pub async fn sow(
        &self,
        twins: &Twins,
        seeds: Seeds,
        may_replace: impl Fn(&str) -> bool,
        accept: impl FnOnce(&Graph) -> Result<()>,
    ) -> Result<()> {
        let mut stock = self.stock.lock().await;
        let (mut models, mut edits) = (stock.models.clone(), Edits::new());
        let mut given = HashSet::new();
        for (dtmi, document) in seeds.models.into_iter().flat_map(Document::interfaces) {
            let earlier = models.get(&dtmi).map(|own| own.json == document.json);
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
            .then(|| map(&models.values().cloned().collect::<Vec<_>>()).map(Arc::new))
            .transpose()?;
        let fresh = |all: Vec<Value>| {
            let marked = all
                .into_iter()
                .enumerate()
                .map(|(index, own)| (index, digest(&spelling::encode(&own)), own));
            marked.filter(|own| !stock.sown.contains(&own.1)).collect::<Vec<_>>()
        };
        let (new_twins, new_links) = (fresh(seeds.twins), fresh(seeds.links));
        // New models are held against every twin, so none may change meanwhile.
        let held: Vec<_> =
            twins.graph.lock().twins.keys().filter(|_| mapped.is_some()).cloned().collect();
        let named = new_twins.iter().filter_map(|own| Twin::id_in(&own.2).ok().map(str::to_owned));
        let _turn = twins.turns.enter(named.chain(held).chain([LINKS.to_owned()])).wait().await;

        let mut draft = twins.graph.lock().draft();
        draft.mapped = mapped.clone().unwrap_or(draft.mapped);
        let (mut made, mut seen) = (Vec::new(), HashSet::new());
        let mut make = |draft: &mut Graph, id: &str, edit: Edit| {
            draft.check(id, &edit)?;
            let tag = new_tag();
            edits.extend(stored(draft, id, &edit, &tag));
            draft.apply(id, &edit, &tag);
            made.push((id.to_owned(), edit, tag));
            Ok(())
        };
        for (index, _, document) in &new_twins {
            let mut sow = || {
                let (id, mut twin) = (
                    Twin::id_in(document)?,
                    Twin::read(&draft.mapped, document, &strictly(&draft.mapped))?,
                );
                if !seen.insert(id) {
                    return Err(Error::invalid("its $dtId is given twice"));
                }
                twin.stamp();
                let is_there = draft.twins.get(id).is_some_and(|own| own.model == twin.model);
                if is_there { Ok(()) } else { make(&mut draft, id, Edit::Put(twin)) }
            };
            sow().map_err(|error| as_setting(error).at(format_args!("twins[{index}]")))?;
        }
        for (index, _, document) in &new_links {
            let mut sow = || {
                let (source, id) = Link::ids_in(document)?;
                let link = Link::read(
                    &draft.mapped,
                    &draft.twin(source)?.model,
                    None,
                    document,
                    &strictly(&draft.mapped),
                )?;
                make(&mut draft, source, Edit::Link(id, Some(link)))
            };
            sow().map_err(|error| as_setting(error).at(format_args!("relationships[{index}]")))?;
        }
        if mapped.is_some() || !made.is_empty() {
            still_fit(&draft, &twins.graph.lock().mapped)?;
        }
        accept(&draft)?;

        let sown: Vec<_> = new_twins.into_iter().chain(new_links).map(|own| own.1).collect();
        edits.extend(sown.iter().map(|own| (format!("seed/{own}"), Some(String::new()))));
        if !edits.is_empty() {
            self.storage.change(edits).await?;
        }
        stock.models = models;
        stock.sown.extend(sown);
        let mut graph = twins.graph.lock();
        mapped.into_iter().for_each(|own| graph.set_models(own));
        made.iter().for_each(|(id, edit, tag)| graph.apply(id, edit, tag));
        Ok(())
    }

    pub async fn erase(&self) -> Result<()> {
        let keys = self.storage.load().await?.into_iter();
        self.storage.change(keys.map(|(key, _)| (key, None)).collect()).await
    }
}

fn as_setting(error: Error) -> Error {
    Error { kind: ErrorKind::Invalid, ..error }
}

fn strictly(mapped: &Mapped) -> impl Fn(crate::language::Id, &Value) -> Result<Value> {
    |schema, value| {
        mapped
            .model
            .check_value(schema, value)
            .and_then(|()| mapped.conform(schema, value, Sender::Consumer))
    }
}

/// Whether every twin and relationship still fits its model.
fn still_fit(draft: &Graph, before: &Mapped) -> Result<()> {
    let conform = strictly(&draft.mapped);
    for (id, twin) in &draft.twins {
        let spelt_by =
            if before.model.interface(&twin.model).is_some() { before } else { &draft.mapped };
        let fits = || {
            Twin::read(&draft.mapped, &twin.document(spelt_by, id, false), &conform)?;
            twin.links.iter().try_for_each(|(own, link)| {
                Link::read(&draft.mapped, &twin.model, None, &link.document(id, own), &conform)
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

/// What an edit changes in the store.
fn stored(graph: &Graph, id: &str, edit: &Edit, tag: &str) -> Option<(String, Option<String>)> {
    let twin = match edit {
        Edit::Link(own, link) => {
            return Some((
                format!("link/{}", json!([id, own])),
                link.as_ref().map(|link| spelling::encode(&link.document(id, own))),
            ));
        }
        Edit::Set { values, .. } if values.is_empty() => return None,
        Edit::Set { values, .. } => {
            let mut twin = graph.twins.get(id)?.clone();
            values.iter().for_each(|(key, held)| twin.set(key, held));
            Some(twin)
        }
        Edit::Put(twin) => Some(twin.clone()),
        Edit::Delete => None,
    };
    let document =
        twin.map(|twin| Twin { tag: tag.to_owned(), ..twin }.document(&graph.mapped, id, true));
    Some((format!("twin/{id}"), document.as_ref().map(spelling::encode)))
}

#[async_trait]
impl Keeper for Embedded {
    async fn commit(
        &self,
        twins: &Arc<Twins>,
        id: &str,
        edit: &Edit,
        terms: &Terms,
    ) -> Result<String> {
        let (tag, held) = (new_tag(), twins.graph.lock().twins.get(id).map(|own| own.tag.clone()));
        if terms.if_tag.as_ref().is_some_and(|own| own != "*" && Some(own) != held.as_ref()) {
            return Err(crate::azure::changed_meanwhile());
        }
        let Some(change) = stored(&twins.graph.lock(), id, edit, &tag) else {
            return Ok(held.unwrap_or_default());
        };
        self.storage.change(vec![change]).await.map(|()| tag)
    }

    async fn add_models(&self, twins: &Arc<Twins>, models: Vec<Document>) -> Result<()> {
        self.sow(twins, Seeds { models, ..Seeds::default() }, |_| false, |_| Ok(())).await
    }

    fn is_remote(&self) -> bool {
        false
    }
}
