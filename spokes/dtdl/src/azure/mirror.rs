//! Azure as the keeper of a graph.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use reqwest::Method;
use spokewise_core::{Error, ErrorKind, Result, State, Value, async_trait};
use spokewise_payload::json;

use super::Client;
use super::client::Call;
use crate::language::{Document, Model};
use crate::mapping::Mapped;
use crate::twins::{Edit, Held, Keeper, Key, Link, Terms, Twin, Twins, map};

const MODELS_IN_ONE_UPLOAD: usize = 250;
const MESSAGES_REMEMBERED: usize = 4096;

pub struct Mirror {
    pub client: Client,
    /// Only the twins whose ids start like this are mirrored.
    pub prefix: String,
    /// The documents that the graph's models were made from.
    models: tokio::sync::Mutex<Vec<Document>>,
    /// When each twin was last asked for.
    asked: Mutex<HashMap<String, Instant>>,
    /// The ids of telemetry that was sent or received, which is not taken in again.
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

    /// Whether this is the first that is heard of a message.
    pub fn is_news(&self, id: &str) -> bool {
        let mut all = self.messages.lock();
        let is_news = !all.iter().any(|own| own == id);
        all.extend(is_news.then(|| id.to_owned()));
        let surplus = all.len().saturating_sub(MESSAGES_REMEMBERED);
        all.drain(..surplus);
        is_news
    }

    /// A model that cannot be read is left out with a warning, and so are those that need it.
    pub async fn load_models(&self, twins: &Twins) -> Result<()> {
        let mut held = self.models.lock().await;
        let listed = self
            .client
            .models()
            .await?
            .into_iter()
            .filter_map(|text| serde_json::from_str(&text).ok());
        let document = |mut own: serde_json::Value| Document {
            file: own["id"].as_str().unwrap_or_default().to_owned(),
            json: own["model"].take(),
        };
        let mut all: Vec<_> = listed.map(document).collect();
        all.sort_by(|one, other| one.file.cmp(&other.file));
        if all == *held {
            return Ok(());
        }
        held.clone_from(&all);
        let mut first_fault = None;
        let model = loop {
            match Model::parse(&all) {
                Ok(model) => break model,
                Err(faults) => {
                    all.retain(|own| faults.iter().all(|fault| fault.file != own.file));
                    first_fault = first_fault.or(faults.into_iter().next());
                }
            }
        };
        twins.warn("a model is left out", first_fault.as_ref().map(|own| own as _));
        twins.graph.lock().set_models(Mapped::new(model).into());
        Ok(())
    }

    /// Takes in what Azure holds of a twin. The caller has its turn.
    pub async fn take_in(
        &self,
        twins: &Arc<Twins>,
        id: &str,
        document: Option<&Value>,
    ) -> Result<()> {
        let model = document.and_then(|own| Twin::model_in(own).ok());
        if model.is_some_and(|own| twins.graph.lock().mapped.model.interface(own).is_none()) {
            self.load_models(twins).await?;
        }
        let mut graph = twins.graph.lock();
        let read =
            document.map(|own| Twin::read(&graph.mapped, own, &graph.as_it_is())).transpose();
        twins.warn(
            &format!("the twin {} is left out", spokewise_core::excerpt(id)),
            read.as_ref().err().map(|own| own as _),
        );
        let changed = graph.replace(id, read.unwrap_or_default());
        // What was changed while Azure was out of reach would be a late set-point.
        if twins.health.borrow().state == State::Connected {
            twins.take_changes(&mut graph, id, &changed);
        }
        twins.catch_up(id);
        Ok(())
    }

    pub fn take_in_links(&self, twins: &Twins, source: &str, documents: &[Value]) {
        let mut graph = twins.graph.lock();
        let Some(twin) = graph.twins.get(source) else { return };
        let mut all: BTreeMap<_, _> = twin.links.keys().map(|id| (id.clone(), None)).collect();
        let read = |own: &Value| {
            Some((
                Link::ids_in(own).ok()?.1,
                Link::read(&graph.mapped, &twin.model, None, own, &graph.as_it_is()).ok(),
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
        self.take_in_links(
            twins,
            source,
            &listed.iter().filter_map(|own| json::decode(own).ok()).collect::<Vec<_>>(),
        );
        Ok(())
    }

    fn call(&self, method: Method, id: &str, beneath: &[&str], terms: &Terms) -> Call {
        let mut call = self.client.call(method, &[&["digitaltwins", id], beneath].concat());
        call.deadline = terms.deadline;
        call.headers.extend(terms.if_tag.clone().map(|tag| ("If-Match", tag)));
        call
    }

    /// Gives the twin's new tag only if nobody else can have changed it unseen.
    async fn patch(
        &self,
        twins: &Arc<Twins>,
        id: &str,
        values: &[(Key, Option<Held>)],
        terms: &Terms,
    ) -> Result<String> {
        let held_tag = || {
            twins
                .graph
                .lock()
                .twins
                .get(id)
                .map(|own| own.tag.clone())
                .filter(|own| !own.is_empty())
        };
        let send = async |if_tag: Option<String>| {
            let is_exact = if_tag.is_some() && if_tag == held_tag();
            let call =
                self.call(Method::PATCH, id, &[], &Terms { if_tag, deadline: terms.deadline });
            let tag = self.client.send(&call.with(&operations(values))).await?.tag;
            Ok::<_, Error>(if is_exact { tag } else { String::new() })
        };
        if terms.if_tag.is_some() {
            return send(terms.if_tag.clone()).await;
        }
        // Another's change is seen before ours goes over it. A twin that never rests is written regardless.
        for _ in 0..2 {
            if held_tag().is_none() {
                self.refresh(twins, id, Instant::now()).await?;
            }
            match send(held_tag()).await {
                Err(error) if error == super::changed_meanwhile() => {
                    self.refresh(twins, id, Instant::now()).await?
                }
                sent => return sent,
            }
        }
        send(None).await
    }

    async fn emit(&self, id: &str, (key, held): &(Key, Held), terms: &Terms) -> Result<()> {
        let beneath = key
            .component
            .as_deref()
            .map_or(vec!["telemetry"], |own| vec!["components", own, "telemetry"]);
        let mut call = self.call(Method::POST, id, &beneath, &Terms { if_tag: None, ..*terms });
        let message = format!("spokewise-{:032x}", rand::random::<u128>());
        self.is_news(&message);
        call.headers.push(("Message-Id", message));
        call.headers
            .extend(held.source_time.map(|time| ("Telemetry-Source-Time", time.to_string())));
        self.client
            .send(&call.with(&Value::Struct(vec![(key.name.clone().into(), held.value.clone())])))
            .await
            .map(drop)
    }

    async fn set(
        &self,
        twins: &Arc<Twins>,
        id: &str,
        values: &[(Key, Option<Held>)],
        signals: &[(Key, Held)],
        terms: &Terms,
    ) -> Result<String> {
        let tag = match values {
            [] => twins.graph.lock().twin(id)?.tag.clone(),
            _ => self.patch(twins, id, values, terms).await?,
        };
        for (sent, signal) in signals.iter().enumerate() {
            self.emit(id, signal, terms).await.map_err(|error| match sent + values.len() {
                0 => error,
                done => ErrorKind::Failed.because(format!(
                    "{done} of the values were written, and then {}: {error}",
                    signal.0
                )),
            })?;
        }
        Ok(tag)
    }
}

/// `add` also overwrites, whereas `replace` fails where there is no value yet.
fn operations(values: &[(Key, Option<Held>)]) -> Value {
    let operation = |path: String, value: Option<Value>| {
        let verb = if value.is_some() { "add" } else { "remove" };
        Value::record([("op", Some(verb.into())), ("path", Some(path.into())), ("value", value)])
    };
    let mut all = Vec::new();
    for (key, held) in values {
        all.push(operation(format!("/{key}"), held.as_ref().map(|own| own.value.clone())));
        // The old source time would otherwise stay.
        if let Some(time) = held.as_ref().and_then(|own| own.source_time) {
            let metadata =
                Key { name: format!("$metadata/{}/sourceTime", key.name), ..key.clone() };
            all.push(operation(format!("/{metadata}"), Some(time.to_string().into())));
        }
    }
    all.into()
}

#[async_trait]
impl Keeper for Mirror {
    async fn commit(
        &self,
        twins: &Arc<Twins>,
        id: &str,
        edit: &Edit,
        terms: &Terms,
    ) -> Result<String> {
        let call = match edit {
            Edit::Set { values, signals } => {
                return self.set(twins, id, values, signals, terms).await;
            }
            Edit::Put(_) if !id.starts_with(&self.prefix) => {
                return Err(ErrorKind::Denied.because(format!(
                    "this session has only the twins that start with {}",
                    self.prefix
                )));
            }
            Edit::Put(twin) => {
                let graph = twins.graph.lock();
                let mut call = self.call(Method::PUT, id, &[], &Terms { if_tag: None, ..*terms });
                call.headers.extend(
                    (!graph.twins.contains_key(id)).then(|| ("If-None-Match", "*".to_owned())),
                );
                call.with(&twin.document(&graph.mapped, id, false))
            }
            Edit::Delete => self.call(Method::DELETE, id, &[], terms),
            Edit::Link(own, link) => {
                let method = if link.is_some() { Method::PUT } else { Method::DELETE };
                let call = self.call(
                    method,
                    id,
                    &["relationships", own],
                    &Terms { if_tag: None, ..*terms },
                );
                link.iter().fold(call, |call, link| call.with(&link.document(id, own)))
            }
        };
        Ok(self.client.send(&call).await?.tag)
    }

    async fn refresh(&self, twins: &Arc<Twins>, id: &str, since: Instant) -> Result<()> {
        let is_fresh = self.asked.lock().get(id).is_some_and(|asked| *asked >= since);
        if is_fresh || !id.starts_with(&self.prefix) || crate::twins::check_id(id).is_err() {
            return Ok(());
        }
        let asked = Instant::now();
        let document =
            match self.client.send(&self.client.call(Method::GET, &["digitaltwins", id])).await {
                Err(error) if error.native.as_deref() == Some("DigitalTwinNotFound") => None,
                reply => Some(reply?.document()?),
            };
        self.take_in(twins, id, document.as_ref()).await?;
        match document {
            Some(_) => self.asked.lock().insert(id.to_owned(), asked),
            None => self.asked.lock().remove(id),
        };
        Ok(())
    }

    /// Those that Azure has already are left alone.
    async fn add_models(&self, twins: &Arc<Twins>, documents: Vec<Document>) -> Result<()> {
        self.load_models(twins).await?;
        let held = self.models.lock().await.clone();
        let mut new = Vec::new();
        for (dtmi, document) in documents.into_iter().flat_map(Document::interfaces) {
            match held.iter().find(|own| own.file == dtmi) {
                Some(own) if own.json["contents"] != document.json["contents"] => {
                    return Err(ErrorKind::Conflict.because(format!(
                        "{dtmi} exists and is different; give the new one a new version"
                    )));
                }
                Some(_) => {}
                None => new.push(document),
            }
        }
        let usable = held
            .into_iter()
            .filter(|own| twins.graph.lock().mapped.model.interface(&own.file).is_some());
        map(&usable.chain(new.clone()).collect::<Vec<_>>())?;
        for some in new.chunks(MODELS_IN_ONE_UPLOAD) {
            let body =
                serde_json::Value::from_iter(some.iter().map(|own| own.json.clone())).to_string();
            self.client.send(&self.client.call(Method::POST, &["models"]).with_text(body)).await?;
        }
        if new.is_empty() { Ok(()) } else { self.load_models(twins).await }
    }

    fn is_remote(&self) -> bool {
        true
    }
}
