//! Values and calls as generic clients expect them: bare JSON, with nothing around it.
//!
//! Bare JSON cannot show quality, so a value that is not good gives an error.

use spokewise_core::{
    Body, Change, Changed, Changes, Error, ErrorKind, Method, Opaque, Operation, Path, Provider,
    Quality, Reading, Request, Response, Result, Turn, Value, excerpt,
};
use spokewise_payload::incoming::Incoming;
use spokewise_payload::{Format, json};

use super::reserved::{PLAIN, misused, redirect};

pub async fn read(inner: &dyn Provider, request: Request) -> Result<Response> {
    let path = request.path.clone();
    match inner.call(request).await?.body {
        Some(Body::Reading(reading)) => Ok(Body::Opaque(bare(&reading)?).into()),
        _ => Err(not_a_value(&path)),
    }
}

/// The stream ends at a value that is not good. Otherwise the client would keep the last good one.
pub async fn observe(inner: &dyn Provider, request: Request) -> Result<Changes> {
    let whole = request.path.clone();
    let (watched, last) = whole.split_last().unwrap_or_default();
    if last != PLAIN {
        return Err(misused(last));
    }
    let source = inner.observe(redirect(request, watched.clone())).await?;
    let (feed, mut has_ended) = (source.feed(), false);
    Ok(spokewise_adapt::map(source, move |change| {
        let encoded = match &change.what {
            _ if has_ended => return None,
            Changed::Value(reading) if *change.path == watched => {
                bare(reading).map(|encoded| Reading {
                    data_type: PLAIN.into(),
                    original: Some(encoded.into()),
                    ..reading.clone()
                })
            }
            _ => Err(not_a_value(&watched)),
        };
        has_ended = encoded.is_err();
        Some(Change::value(whole.clone(), encoded.map_err(|reason| feed.end(reason)).ok()?))
    }))
}

fn bare(reading: &Reading) -> Result<Opaque> {
    let fault = match &reading.value {
        _ if reading.status.quality() != Quality::Good => "is not good",
        Value::Null => "is null",
        Value::Float(number) if !number.is_finite() => "is not a finite number",
        Value::Double(number) if !number.is_finite() => "is not a finite number",
        _ if reading.data_type == "ExtensionObject"
            && reading.value.field("undecoded").is_some() =>
        {
            "is a structure that could not be decoded"
        }
        value => return Ok(as_json(value)),
    };
    let detail = format!("the value {fault}, which {PLAIN} cannot show; read it without that");
    Err(ErrorKind::Failed.because(detail).with_native(reading.status.name.clone()))
}

fn as_json(value: &Value) -> Opaque {
    Opaque { bytes: json::encode(value).into(), media_type: Some(Format::Json.media_type()) }
}

fn not_a_value(path: &Path) -> Error {
    Error::invalid(format!("{path} is not one value; put {PLAIN} after a variable's valuePath"))
}

/// Calls a method. The body has the inputs by name, and the answer has the outputs by name.
pub async fn call(
    inner: &dyn Provider,
    mut request: Request,
    turn: Turn<Path>,
) -> Result<Response> {
    let object = request.query.take("object");
    let look_up = Request { operation: Operation::Read, payload: None, ..request.clone() };
    let method = inner.browse(look_up).await?.method;
    let method =
        method.ok_or_else(|| Error::invalid(format!("{} is not a method", request.path)))?;
    let given =
        request.payload.as_ref().map(|payload| Incoming::new(payload).document()).transpose()?;
    let asked = Value::record([
        ("object", object.map(Value::from)),
        ("arguments", Some(by_position(&method, given.unwrap_or_default())?.into())),
    ]);
    let invocation = Request { operation: Operation::Invoke, ..request }.with(asked);
    let response = turn.start(inner.call(invocation)).await?;
    let Some(Body::Document(answer)) = &response.body else { return Ok(response) };
    let status = answer.field("status").and_then(Value::as_str);
    if let Some(status) = status.filter(|status| Quality::of_name(status) != Some(Quality::Good)) {
        let error = ErrorKind::Failed.because("the method ran, and its result is not good");
        return Err(error.with_native(status.to_owned()));
    }
    let outputs = match answer.field("outputs") {
        Some(Value::Array(outputs)) => outputs.clone(),
        _ => Vec::new(),
    };
    let named =
        method.outputs.iter().map(|output| output.name.clone().into()).zip(outputs).collect();
    let body = (!method.outputs.is_empty()).then(|| Body::Opaque(as_json(&Value::Struct(named))));
    Ok(Response { body, ..response })
}

fn by_position(method: &Method, given: Value) -> Result<Vec<Value>> {
    let names: Vec<_> = method.inputs.iter().map(|input| input.name.as_str()).collect();
    let refuse = |fault: String| match &names[..] {
        [] => Error::invalid(format!("{fault}; the method takes no arguments")),
        _ => Error::invalid(format!("{fault}; the method takes {}", names.join(", "))),
    };
    let fields = match &given {
        Value::Null => &[][..],
        Value::Struct(fields) => fields,
        _ => return Err(refuse("the body is not an object of arguments".to_owned())),
    };
    if let Some((unknown, _)) = fields.iter().find(|(name, _)| !names.contains(&name.as_ref())) {
        return Err(refuse(format!("there is no argument {}", excerpt(unknown))));
    }
    let argument = |name: &&str| {
        given.field(name).cloned().ok_or_else(|| refuse(format!("argument {name} is missing")))
    };
    names.iter().map(argument).collect()
}
