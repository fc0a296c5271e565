//! Methods, typed from their InputArguments, and the methods that answer an alarm.

use std::collections::HashSet;

use opcua::types::{
    AttributeId, ByteString, CallMethodRequest, CallMethodResult, CallRequest, MethodId, NodeClass,
    NodeId, ReferenceTypeId, StatusCode, Variant,
};
use spokewise_core::{
    Argument, Body, Error, Method, Outcome, Response, Result, Status, Turn, Value, excerpt,
};
use spokewise_payload::convert::describe;
use spokewise_payload::incoming::Sample;

use super::command::{AlarmResponse, Call};
use crate::client::Fault;
use crate::model::Direction;
use crate::model::Link;
use crate::status::{self, ErrorCode};
use crate::types::{Slot, localized_text};
use crate::wire::{readable, structure};

struct Parameter {
    name: String,
    slot: Slot,
    description: String,
}

pub async fn signature(link: &Link, method: &NodeId) -> Result<Method> {
    let (inputs, outputs) = tokio::try_join!(
        parameters(link, method, "InputArguments"),
        parameters(link, method, "OutputArguments")
    )?;
    let argument = |Parameter { name, slot, description }| Argument {
        name,
        data_type: link.namespaces.named(&slot.data_type.name, &slot.data_type.id),
        rank: slot.rank,
        description: Some(description).filter(|text| !text.is_empty()),
    };
    Ok(Method {
        inputs: inputs.into_iter().map(argument).collect(),
        outputs: outputs.into_iter().map(argument).collect(),
    })
}

pub async fn call(
    link: &Link,
    method: &NodeId,
    asked: Call,
    arrival: Turn<()>,
) -> Result<Response> {
    let (class, inputs) = tokio::try_join!(
        link.attribute(method, AttributeId::NodeClass),
        parameters(link, method, "InputArguments")
    )?;
    let called = async {
        if class != Variant::Int32(NodeClass::Method as i32) {
            return Err(Error::invalid("this is not a method").with_status(Status::METHOD_INVALID));
        }
        let object = match &asked.object {
            Some(path) => link.locate_node(path).await.map_err(|error| error.at("object"))?,
            None => owner(link, method).await?,
        };
        let mut arguments = Vec::new();
        for (parameter, given) in inputs.iter().zip(arrange(&inputs, asked.arguments)?) {
            let encoded = encode(link, parameter, given).await;
            arguments.push(
                encoded.map_err(|error| error.at(format_args!("argument {}", parameter.name)))?,
            );
        }
        // Calls are sent in order, and a slow method does not delay the next.
        let result = arrival.start(send(link, object, method.clone(), arguments)).await?;
        check(&result, &inputs)?;
        Ok(result)
    };
    let result = called.await.map_err(|error| error.at(link.path(method)))?;
    let mut outputs = Vec::new();
    for output in result.output_arguments.iter().flatten() {
        let unreadable = |error: Error| {
            spokewise_core::ErrorKind::Failed
                .because(format!("the method ran, and its outputs cannot be read: {error}"))
        };
        outputs.push(link.decode(output).await.map_err(unreadable)?.value);
    }
    let code = result.status_code;
    let document = Value::record([
        ("outputs", Some(outputs.into())),
        ("status", (code.bits() != 0).then(|| status::name(code).as_ref().into())),
    ]);
    Ok(Response { outcome: Outcome::Changed, ..Body::Document(document).into() })
}

pub async fn respond_to_alarm(
    link: &Link,
    condition: &NodeId,
    response: AlarmResponse,
) -> Result<Response> {
    let method = if response.confirms {
        MethodId::AcknowledgeableConditionType_Confirm
    } else {
        MethodId::AcknowledgeableConditionType_Acknowledge
    };
    let arguments =
        vec![ByteString::from(response.event_id).into(), localized_text(&response.comment)?.into()];
    let result = send(link, condition.clone(), method.into(), arguments).await?;
    status::check_change(result.status_code).map_err(|error| error.at(link.path(condition)))?;
    Ok(Outcome::Changed.into())
}

async fn send(
    link: &Link,
    object_id: NodeId,
    method_id: NodeId,
    arguments: Vec<Variant>,
) -> Result<CallMethodResult> {
    let call = CallMethodRequest { object_id, method_id, input_arguments: Some(arguments) };
    let response = link
        .channel
        .call(CallRequest { methods_to_call: Some(vec![call]), ..Default::default() })
        .await?;
    response.results.into_iter().flatten().next().ok_or_else(|| Fault::Unreadable.error(true))
}

/// A method with an uncertain status has run, so its outputs are returned with that status.
fn check(result: &CallMethodResult, inputs: &[Parameter]) -> Result<()> {
    if result.status_code.is_uncertain() {
        return Ok(());
    }
    status::check_change(result.status_code).map_err(|error| {
        let mut verdicts = result.input_argument_results.iter().flatten().zip(inputs);
        match verdicts.find(|(code, _)| code.is_bad()) {
            Some((code, parameter)) => {
                status::error(*code).at(format_args!("argument {}", parameter.name))
            }
            None => error,
        }
    })
}

async fn parameters(link: &Link, method: &NodeId, property: &str) -> Result<Vec<Parameter>> {
    let listed = link.property(method, property).await.map_err(|error| error.at(property))?;
    // Some servers give a single argument without its array.
    let items = match &listed {
        Variant::Empty => &[][..],
        Variant::Array(array) => &array.values,
        single => std::slice::from_ref(single),
    };
    let mut parameters = Vec::new();
    for item in items {
        let argument = match item {
            Variant::ExtensionObject(object) => structure::<opcua::types::Argument>(object),
            _ => None,
        };
        // Leaving one out would move the others into the wrong places.
        let argument = argument.ok_or_else(|| {
            spokewise_core::ErrorKind::Failed
                .because(format!("the method's {property} cannot be decoded"))
        })?;
        let position = || parameters.len().to_string();
        parameters.push(Parameter {
            name: Some(readable(&argument.name))
                .filter(|name| !name.is_empty())
                .unwrap_or_else(position),
            slot: Slot {
                data_type: link.data_type(&argument.data_type).await?,
                rank: argument.value_rank,
            },
            description: readable(&argument.description.text),
        });
    }
    Ok(parameters)
}

async fn owner(link: &Link, method: &NodeId) -> Result<NodeId> {
    match <[_; 1]>::try_from(
        link.follow(method, ReferenceTypeId::HasComponent, Direction::Inverse).await?,
    ) {
        Ok([(object, _)]) => Ok(object),
        Err(owners) => Err(Error::invalid(format!(
            "the method belongs to {} objects; name one as \"object\"",
            owners.len()
        ))),
    }
}

/// Returns the arguments in the order of the parameters, whether they came by position or by name.
fn arrange(parameters: &[Parameter], given: Value) -> Result<Vec<Value>> {
    let names = || match parameters {
        [] => "no arguments".to_owned(),
        _ => parameters
            .iter()
            .map(|parameter| parameter.name.as_str())
            .collect::<Vec<_>>()
            .join(", "),
    };
    let missing = |parameter: &Parameter| {
        Error::invalid(format!(
            "argument {} is missing; the method takes {}",
            parameter.name,
            names()
        ))
        .with_code(StatusCode::BadArgumentsMissing)
    };
    let surplus = |which: String| {
        Error::invalid(format!("{which}; the method takes {}", names()))
            .with_code(StatusCode::BadTooManyArguments)
    };
    match given {
        Value::Null => parameters.first().map_or(Ok(Vec::new()), |first| Err(missing(first))),
        Value::Array(items) if items.len() > parameters.len() => {
            Err(surplus(format!("{} arguments were sent", items.len())))
        }
        Value::Array(items) => {
            parameters.get(items.len()).map_or(Ok(items), |next| Err(missing(next)))
        }
        Value::Struct(ref fields) => {
            if let Some((name, _)) =
                fields.iter().find(|(name, _)| parameters.iter().all(|p| p.name != *name))
            {
                return Err(surplus(format!("there is no argument {}", excerpt(name))));
            }
            if parameters.iter().map(|parameter| &parameter.name).collect::<HashSet<_>>().len()
                < parameters.len()
            {
                return Err(Error::invalid(
                    "several arguments have one name; send them as an array",
                ));
            }
            parameters
                .iter()
                .map(|parameter| {
                    given.field(&parameter.name).cloned().ok_or_else(|| missing(parameter))
                })
                .collect()
        }
        other => Err(Error::invalid(format!(
            "the arguments are an array or an object, not {}",
            describe(&other)
        ))),
    }
}

async fn encode(link: &Link, parameter: &Parameter, given: Value) -> Result<Variant> {
    let sample =
        if parameter.slot.has_value_field() { given.into() } else { Sample::unwrap(given)? };
    link.encode(&sample.value, &parameter.slot, sample.type_name.as_deref(), None).await
}
