//! Writes, as new instances of a container or as updates of a flexContainer.

use std::sync::Arc;

use spokewise_core::{
    Error, ErrorKind, Operation, Outcome, Path, Payload, Request, Response, Result, Scalar, Status,
    Turn, Value,
};
use spokewise_payload::convert::{describe, to_scalar};
use spokewise_payload::incoming::{Incoming, Sample};
use spokewise_payload::{Format, json, text};

use super::Proxy;
use super::model::LATEST;
use super::nodes::Location;
use crate::cse::{Kind, Resource, Verb, content};

impl Proxy {
    pub(super) async fn write(self: &Arc<Self>, request: Request) -> Result<Response> {
        request.query.expect_only(&[])?;
        let parent = request.path.split_last().map(|(parent, _)| parent).unwrap_or_default();
        let turn = self.writes.enter([parent]);
        self.connected().await?;
        // An outbox must learn the outcome, or it would forget a write that then fails.
        let is_deferred = self.settings.defer_writes && !request.redelivered;
        let (path, address, verb) = self.prepare(&request, is_deferred)?;
        if !is_deferred {
            return self.send(turn, &path, &address, verb).await.map(|()| Outcome::Changed.into());
        }
        let full = |_| ErrorKind::Overloaded.because("too many writes are waiting for the CSE");
        let (permit, proxy) =
            (self.deferred.clone().try_acquire_owned().map_err(full)?, self.clone());
        self.runtime.spawn(async move {
            if let Err(error) = proxy.send(turn, &path, &address, verb).await {
                tracing::warn!(%path, %error, "a deferred write failed");
                let warning = format!("a deferred write to {path} failed: {error}");
                proxy.health.send_modify(|health| health.warnings = vec![warning.clone()]);
                *proxy.last_lost_write.lock() = Some(warning);
            }
            drop(permit);
        });
        Ok(Outcome::Accepted.into())
    }

    /// The mirror changes only with the CSE's confirmation.
    async fn send(&self, turn: Turn<Path>, path: &Path, address: &str, verb: Verb) -> Result<()> {
        let _turn = turn.wait().await;
        let untimed = without_time(&verb);
        let changed = match (self.cse.change(verb, address).await, untimed) {
            // Not every CSE of release 4 knows `dgt`.
            (Err(error), Some(verb)) if error.kind == ErrorKind::Invalid => {
                self.cse.change(verb, address).await
            }
            (changed, _) => changed,
        };
        match changed? {
            Some(instance) if instance.kind() == Some(Kind::Instance) => {
                self.mirror.lock().add_instance(path, instance)
            }
            _ => drop(self.refresh(path).await),
        }
        Ok(())
    }

    fn prepare(&self, request: &Request, is_deferred: bool) -> Result<(Path, String, Verb)> {
        let mirror = self.mirror.lock();
        let (node, Location { resource, variable, .. }) =
            (mirror.node(&request.path, &self.cse.originator)?, mirror.locate(&request.path));
        let is_write = matches!(request.operation, Operation::Create | Operation::Update);
        let Some((entry, name)) = mirror.entries.get(&resource).zip(variable).filter(|_| is_write)
        else {
            return Err(ErrorKind::Unsupported.because(
                "what can be changed is a container's latest, and a flexContainer's own attributes",
            ));
        };
        // A CSE may grant rights that its policies do not show. Unless the write is deferred, it is
        // sent, and the CSE decides.
        let lacks_right = !mirror.may_write(&resource, &self.cse.originator);
        let is_settable = entry.custom().iter().any(|(custom, _)| custom == name) || name == LATEST;
        let is_for_cse =
            lacks_right && is_settable && !is_deferred && request.path == resource.join(name);
        if !node.variable.is_some_and(|variable| variable.access.write) && !is_for_cse {
            let cause = if lacks_right {
                format!("the originator {} lacks the right to write", self.cse.originator)
            } else {
                "it is read-only".to_owned()
            };
            return Err(ErrorKind::Denied
                .because(cause)
                .at(&request.path)
                .with_status(Status::NOT_WRITABLE));
        }
        let incoming = Incoming::required(request.payload.as_ref())?;
        let verb = if entry.kind == Some(Kind::Container) {
            let is_native = mirror.newest(&resource).is_some_and(|newest| {
                newest.resource.attributes.field("con").is_some_and(|con| con.as_str().is_none())
            });
            let attributes = match &request.payload {
                Some(Payload::Opaque(opaque)) if !holds_plain_value(opaque) => {
                    content::instance(content::spell_payload(opaque), Vec::new(), None)
                }
                _ => {
                    let Sample { value, type_name, time, .. } = sample_of(incoming)?;
                    // A reading spells a 64-bit number as a string, and names its type.
                    let label = content::type_label(&value)
                        .filter(|_| type_name.is_none_or(|name| name == "String"));
                    let time = time.filter(|_| self.cse.takes_generation_time());
                    let spelt = content::encode_value(&value, is_native);
                    content::instance(spelt, Vec::from_iter(label), time)
                }
            };
            Verb::Create(Kind::Instance, attributes)
        } else {
            let current = entry.resource.attributes.field(name).unwrap_or(&Value::Null);
            Verb::Update(
                entry.resource.key.clone(),
                Value::Struct(vec![(name.to_owned().into(), convert_like(incoming, current)?)]),
            )
        };
        Ok((resource, entry.address.clone(), verb))
    }
}

/// The same instance without its `dgt`, if it has one.
fn without_time(verb: &Verb) -> Option<Verb> {
    let Verb::Create(kind, attributes) = verb else { return None };
    attributes.field("dgt")?;
    let mut instance = Resource { key: String::new(), attributes: attributes.clone() };
    instance.take("dgt");
    Some(Verb::Create(*kind, instance.attributes))
}

/// Other payloads, such as SenML or an image, are stored unchanged.
fn holds_plain_value(payload: &spokewise_core::Opaque) -> bool {
    let stated = payload
        .media_type
        .as_ref()
        .filter(|stated| !stated.is("application/x-www-form-urlencoded"));
    stated
        .map_or(str::from_utf8(&payload.bytes).is_ok(), |stated| stated.is(Format::Json.essence()))
}

/// Takes the value out of `{"value": x}` or a whole reading. Any other document is itself the
/// value.
fn sample_of(incoming: Incoming<'_>) -> Result<Sample> {
    let value = incoming.value()?;
    let is_reading = value.field("type").is_some() && value.field("value").is_some()
        || matches!(&value, Value::Struct(fields) if fields.len() == 1);
    match Sample::unwrap(value.clone()) {
        Ok(sample) if is_reading => Ok(sample),
        Err(error) if is_reading && value.field("status").is_some() => Err(error),
        _ => Ok(value.into()),
    }
}

/// Converts a new value to the type of the attribute's current one. The CSE checks its range.
fn convert_like(incoming: Incoming<'_>, current: &Value) -> Result<Value> {
    match current {
        Value::String(_) => incoming.text().map(Value::from),
        Value::Boolean(_) => to_scalar(&incoming.sample()?.value, Scalar::Boolean),
        Value::Array(_) | Value::Struct(_) | Value::Null => Ok(sample_of(incoming)?.value),
        _ => {
            let sent = incoming.sample()?.value;
            let digits = text::bare(&sent);
            let number = json::decode(digits.strip_suffix(".0").unwrap_or(&digits))
                .ok()
                .filter(|number| matches!(number, Value::Decimal(_)));
            number.ok_or_else(|| {
                Error::invalid(format!(
                    "{} does not fit an attribute that holds a number",
                    describe(&sent)
                ))
                .with_status(Status::MISMATCH)
            })
        }
    }
}
