//! A Command, carried out by the method that it is bound to.

use std::sync::Arc;

use spokewise_core::{
    Body, Error, ErrorKind, Operation, Outcome, Request, Response, Result, Turn, Value,
};
use spokewise_payload::incoming::Incoming;

use crate::language::{Id, Role};
use crate::mapping::values::Sender;
use crate::mapping::{Mapped, Place, Space};
use crate::twins::Tie;

pub struct Invocation {
    tie: Arc<Tie>,
    mapped: Arc<Mapped>,
    argument: Option<Value>,
    response: Option<Id>,
}

impl Invocation {
    pub fn of(space: Space<'_>, place: &Place, request: &Request) -> Result<Self> {
        let (model, mapped, key) = (space.model(), &space.graph.mapped, space.key(place));
        let command = &model[place.element];
        let document = request
            .payload
            .as_ref()
            .map(|own| Incoming::new(own).document())
            .transpose()?
            .unwrap_or_default();
        let call = if request.operation == Operation::Invoke {
            Some(&document)
        } else {
            document.field("call")
        };
        let call = call.ok_or_else(|| {
            Error::invalid("a Command is run by a POST of {\"call\": {\"arguments\": [...]}}")
        })?;
        let declared = command.one(Role::Request).map(|own| &model[own]);
        let given: Vec<_> = match call.field("arguments") {
            Some(Value::Array(all)) => all.iter().collect(),
            Some(named @ Value::Struct(all))
                if all.len() == 1
                    && let Some(own) = declared.and_then(|own| named.field(&own.name)) =>
            {
                vec![own]
            }
            Some(Value::Struct(all)) if all.is_empty() => Vec::new(),
            None | Some(Value::Null) => Vec::new(),
            Some(_) => {
                return Err(Error::invalid(
                    "arguments: must be a list, or an object with the request's name",
                ));
            }
        };
        let argument = match (declared, &given[..]) {
            (None, []) => None,
            (Some(own), [] | [Value::Null]) if own.is_nullable => None,
            (Some(own), [value]) => {
                let json = mapped
                    .conform(own.schema(), value, Sender::of(request))
                    .map_err(|error| error.at(&own.name))?;
                Some(mapped.typed(own.schema(), &json, false)?)
            }
            (Some(own), _) => {
                return Err(Error::invalid(format!("{key} takes one argument, {}", own.name)));
            }
            (None, _) => return Err(Error::invalid(format!("{key} takes no argument"))),
        };
        let tie = place.twin.as_ref().and_then(|twin| space.graph.tie(twin, &key)).cloned();
        let unbound = || {
            ErrorKind::Unsupported
                .because(format!(
                    "nothing would carry out {key}; bind it to a method of another session"
                ))
                .with_native("BadNotImplemented")
        };
        let response = command.one(Role::Response).map(|own| model[own].schema());
        Ok(Self { tie: tie.ok_or_else(unbound)?, mapped: mapped.clone(), argument, response })
    }

    /// An Object's fields are the method's arguments, unless that takes the Object whole.
    pub async fn run(self, turn: Turn<String>, asked: &Request) -> Result<Response> {
        let (tie, mapped) = (&self.tie, &self.mapped);
        let (provider, request) =
            ((tie.source)()?, |operation| tie.request(operation, tie.path.clone(), asked.hops));
        let method = provider.browse(request(Operation::Read)).await?.method;
        let method = method.ok_or_else(|| {
            ErrorKind::Failed.because(format!("it is bound to {}, which is not a method", tie.path))
        })?;
        let arguments = match (self.argument, &method.inputs[..]) {
            (Some(whole), [one]) if whole.field(&one.name).is_none() => vec![whole].into(),
            (Some(fields @ Value::Struct(_)), _) => fields,
            (argument, _) => Vec::from_iter(argument).into(),
        };
        let call = Request { redelivered: asked.redelivered, ..request(Operation::Invoke) };
        let answer = turn
            .start(provider.call(call.with(Value::record([("arguments", Some(arguments))]))))
            .await?;
        let outputs = match &answer.body {
            Some(Body::Document(document))
                if let Some(Value::Array(all)) = document.field("outputs") =>
            {
                all.clone()
            }
            _ => Vec::new(),
        };
        let output = self.response.map(|schema| {
            let is_field = |name: &str| mapped.model.field(schema, name).is_ok();
            let given = match &outputs[..] {
                [one] if !method.outputs.iter().any(|own| is_field(&own.name)) => one.clone(),
                [] => Value::Null,
                _ => Value::Struct(
                    method.outputs.iter().map(|own| own.name.clone().into()).zip(outputs).collect(),
                ),
            };
            // The method has run, which a refusal of its answer would deny.
            let json = mapped.conform(schema, &given, Sender::Device);
            json.and_then(|json| mapped.typed(schema, &json, asked.as_declared)).unwrap_or(given)
        });
        let document = Value::record([("outputs", Some(Vec::from_iter(output).into()))]);
        Ok(Response {
            outcome: if answer.outcome == Outcome::Accepted {
                answer.outcome
            } else {
                Outcome::Changed
            },
            ..Body::Document(document).into()
        })
    }
}
