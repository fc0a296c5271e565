//! Azure as the backend of a graph.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use reqwest::Method;
use spokewise_core::{Error, ErrorKind, Result, State, Value, async_trait};
use spokewise_payload::json;

use super::Client;
use super::client::Call;
use crate::graph::{Edit, Key, Link, StoredValue, Twin};
use crate::language::{Document, Model};
use crate::mapping::MappedModel;
use crate::twins::{Backend, Conditions, Twins, etag_mismatch, map_models};

const MAX_MODELS_PER_UPLOAD: usize = 250;
const MAX_REMEMBERED_MESSAGES: usize = 4096;

pub struct Mirror {
    pub client: Client,
    /// Only the twins whose ids start like this are mirrored.
    pub prefix: String,
    /// The documents that the graph's models were made from.
    models: tokio::sync::Mutex<Vec<Document>>,
    /// When each twin was last asked for.
    asked: Mutex<HashMap<String, Instant>>,
    /// The ids of recent telemetry messages, sent or received, so that none is applied twice.
    messages: Mutex<VecDeque<String>>,
}

impl Mirror {
    pub fn new(client: Client, prefix: String) -> Arc<Self> {
        Arc::new(Self {
            client,
            prefix,
            models: Default::default(),
            asked: Mutex::default(),
            messages: Mutex::default(),
        })
    }

    /// Remembers a message's id. Returns whether it is new.
    pub fn remember_message(&self, id: &str) -> bool {
        let mut all = self.messages.lock();
        let is_new = !all.iter().any(|seen| seen == id);
        all.extend(is_new.then(|| id.to_owned()));
        let surplus = all.len().saturating_sub(MAX_REMEMBERED_MESSAGES);
        all.drain(..surplus);
        is_new
    }

    /// Loads Azure's models. An invalid one is left out with a warning, and so are those that need
    /// it.
    pub async fn load_models(&self, twins: &Twins) -> Result<()> {
        let mut known = self.models.lock().await;
        let listed = self
            .client
            .models()
            .await?
            .into_iter()
            .filter_map(|text| serde_json::from_str(&text).ok());
        let document = |mut entry: serde_json::Value| Document {
            file: entry["id"].as_str().unwrap_or_default().to_owned(),
            json: entry["model"].take(),
        };
        let mut all: Vec<_> = listed.map(document).collect();
        all.sort_by(|one, other| one.file.cmp(&other.file));
        if all == *known {
            return Ok(());
        }
        known.clone_from(&all);
        let mut first_fault = None;
        let model = loop {
            match Model::parse(&all) {
                Ok(model) => break model,
                Err(faults) => {
                    all.retain(|document| faults.iter().all(|fault| fault.file != document.file));
                    first_fault = first_fault.or(faults.into_iter().next());
                }
            }
        };
        twins.warn("a model is left out", first_fault.as_ref().map(|fault| fault as _));
        twins.graph.lock().set_models(MappedModel::new(model).into());
        Ok(())
    }

    /// Applies Azure's document of a twin to the graph. The caller holds the twin's turn.
    pub async fn apply_document(
        &self,
        twins: &Arc<Twins>,
        id: &str,
        document: Option<&Value>,
    ) -> Result<()> {
        let model = document.and_then(|document| Twin::model_in(document).ok());
        if model.is_some_and(|dtmi| twins.graph.lock().mapped.model.interface(dtmi).is_none()) {
            self.load_models(twins).await?;
        }
        let mut graph = twins.graph.lock();
        let read = document
            .map(|document| Twin::read(&graph.mapped, document, &graph.lenient_converter()))
            .transpose();
        twins.warn(
            &format!("the twin {} is left out", spokewise_core::excerpt(id)),
            read.as_ref().err().map(|error| error as _),
        );
        let changed = graph.replace(id, read.unwrap_or_default());
        // A change made while Azure was out of reach is not written to the device, where it would
        // be a late set-point.
        if twins.health.borrow().state == State::Connected {
            twins.write_to_devices(&mut graph, id, &changed);
        }
        twins.schedule_sync(id);
        Ok(())
    }

    pub fn apply_links(&self, twins: &Twins, source: &str, documents: &[Value]) {
        let mut graph = twins.graph.lock();
        let Some(twin) = graph.twins.get(source) else { return };
        let mut all: BTreeMap<_, _> = twin.links.keys().map(|id| (id.clone(), None)).collect();
        let read = |document: &Value| {
            Some((
                Link::ids_in(document).ok()?.1,
                Link::read(&graph.mapped, &twin.model, None, document, &graph.lenient_converter())
                    .ok(),
            ))
        };
        all.extend(documents.iter().filter_map(read));
        all.into_iter().for_each(|(id, link)| graph.set_link(source, &id, link));
    }

    pub async fn refresh_links(&self, twins: &Twins, source: &str) -> Result<()> {
        let _turn = twins.turn(source).await;
        let listed = match self
            .client
            .list(self.client.call(Method::GET, &["digitaltwins", source, "relationships"]))
            .await
        {
            Err(error) if error.kind == ErrorKind::NotFound => Vec::new(),
            listed => listed?,
        };
        self.apply_links(
            twins,
            source,
            &listed.iter().filter_map(|text| json::decode(text).ok()).collect::<Vec<_>>(),
        );
        Ok(())
    }

    fn call(&self, method: Method, id: &str, subpath: &[&str], conditions: &Conditions) -> Call {
        let mut call = self.client.call(method, &[&["digitaltwins", id], subpath].concat());
        call.deadline = conditions.deadline;
        call.headers.extend(conditions.if_tag.clone().map(|tag| ("If-Match", tag)));
        call
    }

    /// Patches a twin. Returns its new ETag only if nobody else can have changed it unseen.
    async fn patch(
        &self,
        twins: &Arc<Twins>,
        id: &str,
        values: &[(Key, Option<StoredValue>)],
        conditions: &Conditions,
    ) -> Result<String> {
        let known_tag = || {
            twins
                .graph
                .lock()
                .twins
                .get(id)
                .map(|twin| twin.tag.clone())
                .filter(|tag| !tag.is_empty())
        };
        let send = async |if_tag: Option<String>| {
            let is_exact = if_tag.is_some() && if_tag == known_tag();
            let call = self.call(Method::PATCH, id, &[], &Conditions { if_tag, ..*conditions });
            let tag = self.client.send(&call.with(&operations(values))).await?.tag;
            Ok::<_, Error>(if is_exact { tag } else { String::new() })
        };
        if conditions.if_tag.is_some() {
            return send(conditions.if_tag.clone()).await;
        }
        // The ETag makes us see someone else's change before we overwrite it. A twin that keeps
        // changing is written anyway in the end.
        for _ in 0..2 {
            if known_tag().is_none() {
                self.refresh(twins, id, Instant::now()).await?;
            }
            match send(known_tag()).await {
                Err(error) if error == etag_mismatch() => {
                    self.refresh(twins, id, Instant::now()).await?
                }
                sent => return sent,
            }
        }
        send(None).await
    }

    async fn emit(
        &self,
        id: &str,
        (key, stored): &(Key, StoredValue),
        conditions: &Conditions,
    ) -> Result<()> {
        let subpath = key
            .component
            .as_deref()
            .map_or(vec!["telemetry"], |component| vec!["components", component, "telemetry"]);
        let mut call =
            self.call(Method::POST, id, &subpath, &Conditions { if_tag: None, ..*conditions });
        let message = format!("spokewise-{:032x}", rand::random::<u128>());
        self.remember_message(&message);
        call.headers.push(("Message-Id", message));
        call.headers
            .extend(stored.source_time.map(|time| ("Telemetry-Source-Time", time.to_string())));
        self.client
            .send(&call.with(&Value::Struct(vec![(key.name.clone().into(), stored.value.clone())])))
            .await
            .map(drop)
    }

    async fn set(
        &self,
        twins: &Arc<Twins>,
        id: &str,
        values: &[(Key, Option<StoredValue>)],
        telemetry: &[(Key, StoredValue)],
        conditions: &Conditions,
    ) -> Result<String> {
        let tag = match values {
            [] => twins.graph.lock().twin(id)?.tag.clone(),
            _ => self.patch(twins, id, values, conditions).await?,
        };
        for (sent, value) in telemetry.iter().enumerate() {
            self.emit(id, value, conditions).await.map_err(|error| match sent + values.len() {
                0 => error,
                done => ErrorKind::Failed.because(format!(
                    "{done} of the values were written, and then {}: {error}",
                    value.0
                )),
            })?;
        }
        Ok(tag)
    }
}

/// The JSON Patch for these values. It uses `add`, which also overwrites, because `replace` fails
/// where there is no value yet.
fn operations(values: &[(Key, Option<StoredValue>)]) -> Value {
    let operation = |path: String, value: Option<Value>| {
        let verb = if value.is_some() { "add" } else { "remove" };
        Value::record([("op", Some(verb.into())), ("path", Some(path.into())), ("value", value)])
    };
    let mut all = Vec::new();
    for (key, stored) in values {
        all.push(operation(format!("/{key}"), stored.as_ref().map(|stored| stored.value.clone())));
        // Azure would otherwise keep the old source time.
        if let Some(time) = stored.as_ref().and_then(|stored| stored.source_time) {
            let metadata =
                Key { name: format!("$metadata/{}/sourceTime", key.name), ..key.clone() };
            all.push(operation(format!("/{metadata}"), Some(time.to_string().into())));
        }
    }
    all.into()
}

#[async_trait]
impl Backend for Mirror {
    async fn commit(
        &self,
        twins: &Arc<Twins>,
        id: &str,
        edit: &Edit,
        conditions: &Conditions,
    ) -> Result<String> {
        let call = match edit {
            Edit::Set { values, telemetry } => {
                return self.set(twins, id, values, telemetry, conditions).await;
            }
            Edit::Put(_) if !id.starts_with(&self.prefix) => {
                return Err(ErrorKind::Denied.because(format!(
                    "this session has only the twins that start with {}",
                    self.prefix
                )));
            }
            Edit::Put(twin) => {
                let graph = twins.graph.lock();
                let mut call =
                    self.call(Method::PUT, id, &[], &Conditions { if_tag: None, ..*conditions });
                call.headers.extend(
                    (!graph.twins.contains_key(id)).then(|| ("If-None-Match", "*".to_owned())),
                );
                call.with(&twin.document(&graph.mapped, id, false))
            }
            Edit::Delete => self.call(Method::DELETE, id, &[], conditions),
            Edit::Link(link_id, link) => {
                let method = if link.is_some() { Method::PUT } else { Method::DELETE };
                let mut call = self.call(
                    method,
                    id,
                    &["relationships", link_id],
                    &Conditions { if_tag: None, ..*conditions },
                );
                call.headers
                    .extend(conditions.must_be_new.then(|| ("If-None-Match", "*".to_owned())));
                link.iter().fold(call, |call, link| call.with(&link.document(id, link_id)))
            }
        };
        Ok(self.client.send(&call).await?.tag)
    }

    async fn refresh(&self, twins: &Arc<Twins>, id: &str, since: Instant) -> Result<()> {
        let is_fresh = self.asked.lock().get(id).is_some_and(|asked| *asked >= since);
        if is_fresh || !id.starts_with(&self.prefix) || crate::graph::check_id(id).is_err() {
            return Ok(());
        }
        let asked = Instant::now();
        let document =
            match self.client.send(&self.client.call(Method::GET, &["digitaltwins", id])).await {
                Err(error) if error.native.as_deref() == Some("DigitalTwinNotFound") => None,
                reply => Some(reply?.document()?),
            };
        self.apply_document(twins, id, document.as_ref()).await?;
        match document {
            Some(_) => self.asked.lock().insert(id.to_owned(), asked),
            None => self.asked.lock().remove(id),
        };
        Ok(())
    }

    /// Uploads the models that Azure does not have yet.
    async fn add_models(&self, twins: &Arc<Twins>, documents: Vec<Document>) -> Result<()> {
        self.load_models(twins).await?;
        let known = self.models.lock().await.clone();
        let mut new = Vec::new();
        for (dtmi, document) in documents.into_iter().flat_map(Document::interfaces) {
            match known.iter().find(|model| model.file == dtmi) {
                Some(model) if model.json["contents"] != document.json["contents"] => {
                    return Err(ErrorKind::Conflict.because(format!(
                        "{dtmi} exists and is different; give the new one a new version"
                    )));
                }
                Some(_) => {}
                None => new.push(document),
            }
        }
        let usable = known
            .into_iter()
            .filter(|model| twins.graph.lock().mapped.model.interface(&model.file).is_some());
        map_models(&usable.chain(new.clone()).collect::<Vec<_>>())?;
        for some in new.chunks(MAX_MODELS_PER_UPLOAD) {
            let body = serde_json::Value::from_iter(some.iter().map(|model| model.json.clone()))
                .to_string();
            self.client.send(&self.client.call(Method::POST, &["models"]).with_text(body)).await?;
        }
        if new.is_empty() { Ok(()) } else { self.load_models(twins).await }
    }

    fn is_remote(&self) -> bool {
        true
    }
}
