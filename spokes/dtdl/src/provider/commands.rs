//! Runs a Command by calling the method that it is bound to.

use std::sync::Arc;

use spokewise_core::{
    Body, Error, ErrorKind, Operation, Outcome, Request, Response, Result, Status, Turn, Value,
};
use spokewise_payload::meaning::Command;

use crate::graph::Binding;
use crate::language::{Id, Role};
use crate::mapping::{MappedModel, Sender};
use crate::space::{AddressSpace, Location};

pub struct Invocation {
    binding: Arc<Binding>,
    mapped: Arc<MappedModel>,
    argument: Option<Value>,
    response: Option<Id>,
}

impl Invocation {
    pub fn of(space: AddressSpace<'_>, location: &Location, request: &Request) -> Result<Self> {
        let (model, mapped, key) = (space.model(), &space.graph.mapped, space.key(location));
        let command = &model[location.element];
        let body = Command::decode_optional(request)?;
        let call = body.call().ok_or_else(|| {
            Error::invalid("a Command is run by a POST of {\"call\": {\"arguments\": [...]}}")
        })?;
        let declared = command.one(Role::Request).map(|id| &model[id]);
        let given: Vec<_> = match call.field("arguments") {
            Some(Value::Array(all)) => all.iter().collect(),
            Some(named @ Value::Struct(all))
                if all.len() == 1
                    && let Some(value) =
                        declared.and_then(|declared| named.field(&declared.name)) =>
            {
                vec![value]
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
            (Some(declared), [] | [Value::Null]) if declared.is_nullable => None,
            (Some(declared), [value]) => {
                let json = mapped
                    .conform(declared.schema(), value, Sender::of(request))
                    .map_err(|error| error.at(&declared.name))?;
                Some(mapped.typed(declared.schema(), &json, false)?)
            }
            (Some(declared), _) => {
                return Err(Error::invalid(format!("{key} takes one argument, {}", declared.name)));
            }
            (None, _) => return Err(Error::invalid(format!("{key} takes no argument"))),
        };
        let binding =
            location.twin.as_ref().and_then(|twin| space.graph.binding(twin, &key)).cloned();
        let unbound = || {
            ErrorKind::Unsupported
                .because(format!(
                    "nothing would carry out {key}; bind it to a method of another session"
                ))
                .with_status(Status::NOT_IMPLEMENTED)
        };
        let response = command.one(Role::Response).map(|id| model[id].schema());
        Ok(Self {
            binding: binding.ok_or_else(unbound)?,
            mapped: mapped.clone(),
            argument,
            response,
        })
    }

    /// Calls the method. An Object's fields become its arguments, unless it takes the whole Object.
    pub async fn run(self, turn: Turn<String>, asked: &Request) -> Result<Response> {
        let (binding, mapped) = (&self.binding, &self.mapped);
        let (provider, request) = ((binding.source)()?, |operation| {
            binding.request(operation, binding.path.clone(), asked.hops)
        });
        let method = provider.browse(request(Operation::Read)).await?.method;
        let method = method.ok_or_else(|| {
            ErrorKind::Failed
                .because(format!("it is bound to {}, which is not a method", binding.path))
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
        let answered = |name| match &answer.body {
            Some(Body::Document(document)) => document.field(name).cloned(),
            _ => None,
        };
        let status = answered("status");
        let outputs = match answered("outputs") {
            Some(Value::Array(all)) => all,
            _ => Vec::new(),
        };
        let output = self.response.map(|schema| {
            let is_field = |name: &str| mapped.model.field(schema, name).is_ok();
            let given = match &outputs[..] {
                [one] if !method.outputs.iter().any(|output| is_field(&output.name)) => one.clone(),
                [] => Value::Null,
                _ => Value::Struct(
                    method
                        .outputs
                        .iter()
                        .map(|output| output.name.clone().into())
                        .zip(outputs)
                        .collect(),
                ),
            };
            // The method has already run. An error would say that it has not, so outputs that do
            // not fit are returned as they are.
            let json = mapped.conform(schema, &given, Sender::Device);
            json.and_then(|json| mapped.typed(schema, &json, asked.as_declared)).unwrap_or(given)
        });
        let outputs = Some(Vec::from_iter(output).into());
        let document = Value::record([("outputs", outputs), ("status", status)]);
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
