//! Values and calls as generic clients expect them: bare JSON, with nothing around it.
//!
//! Bare JSON cannot show quality, so whatever is not a good value is an error.

use spokewise_core::{
    Body, Change, Changed, Changes, Error, ErrorKind, Method, Opaque, Operation, Path, Provider,
    Quality, Reading, Request, Response, Result, Turn, Value, excerpt,
};
use spokewise_payload::incoming::Incoming;
use spokewise_payload::{Format, json};

use super::{PLAIN, inner, misused};

pub async fn read(gate: &dyn Provider, request: Request) -> Result<Response> {
    let path = request.path.clone();
    match gate.call(request).await?.body {
        Some(Body::Reading(reading)) => Ok(Body::Opaque(bare(&reading)?).into()),
        _ => Err(not_a_value(&path)),
    }
}

/// The stream ends at a value that is not good, since silence would leave the last one standing.
pub async fn observe(gate: &dyn Provider, request: Request) -> Result<Changes> {
    let whole = request.path.clone();
    let (watched, last) = whole.split_last().unwrap_or_default();
    if last != PLAIN {
        return Err(misused(last));
    }
    let source = gate.observe(inner(request, watched.clone())).await?;
    let (feed, mut has_ended) = (source.feed(), false);
    Ok(spokewise_adapt::map(source, move |change| {
        let spelt = match &change.what {
            _ if has_ended => return None,
            Changed::Value(reading) if *change.path == watched => bare(reading).map(|spelt| {
                Reading { data_type: PLAIN.into(), original: Some(spelt.into()), ..reading.clone() }
            }),
            _ => Err(not_a_value(&watched)),
        };
        has_ended = spelt.is_err();
        Some(Change::value(whole.clone(), spelt.map_err(|reason| feed.end(reason)).ok()?))
    }))
}

fn bare(reading: &Reading) -> Result<Opaque> {
    let lack = match &reading.value {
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
    let detail = format!("the value {lack}, which {PLAIN} cannot show; read it without that");
    Err(ErrorKind::Failed.because(detail).with_native(reading.status.name.clone()))
}

fn as_json(value: &Value) -> Opaque {
    Opaque { bytes: json::encode(value).into(), media_type: Some(Format::Json.media_type()) }
}

fn not_a_value(path: &Path) -> Error {
    Error::invalid(format!("{path} is not one value; put {PLAIN} after a variable's valuePath"))
}

/// The body holds the inputs by name, and the answer the outputs.
pub async fn call(gate: &dyn Provider, mut request: Request, turn: Turn<Path>) -> Result<Response> {
    let object = request.query.take("object");
    let look_up = Request { operation: Operation::Read, payload: None, ..request.clone() };
    let method = gate.browse(look_up).await?.method;
    let method =
        method.ok_or_else(|| Error::invalid(format!("{} is not a method", request.path)))?;
    let given = request.payload.as_ref().map(|own| Incoming::new(own).document()).transpose()?;
    let asked = Value::record([
        ("object", object.map(Value::from)),
        ("arguments", Some(by_position(&method, given.unwrap_or_default())?.into())),
    ]);
    let invocation = Request { operation: Operation::Invoke, ..request }.with(asked);
    let response = turn.start(gate.call(invocation)).await?;
    let Some(Body::Document(answer)) = &response.body else { return Ok(response) };
    let status = answer.field("status").and_then(Value::as_str);
    if let Some(status) = status.filter(|own| !own.starts_with("Good")) {
        let doubt = ErrorKind::Failed.because("the method ran, and its result is not good");
        return Err(doubt.with_native(status.to_owned()));
    }
    let outputs = match answer.field("outputs") {
        Some(Value::Array(outputs)) => outputs.clone(),
        _ => Vec::new(),
    };
    let named = method.outputs.iter().map(|own| own.name.clone().into()).zip(outputs).collect();
    let body = (!method.outputs.is_empty()).then(|| Body::Opaque(as_json(&Value::Struct(named))));
    Ok(Response { body, ..response })
}

fn by_position(method: &Method, given: Value) -> Result<Vec<Value>> {
    let names: Vec<_> = method.inputs.iter().map(|own| own.name.as_str()).collect();
    let refuse = |fault: String| match &names[..] {
        [] => Error::invalid(format!("{fault}; the method takes no arguments")),
        _ => Error::invalid(format!("{fault}; the method takes {}", names.join(", "))),
    };
    let fields = match &given {
        Value::Null => &[][..],
        Value::Struct(fields) => fields,
        _ => return Err(refuse("the body is not an object of arguments".to_owned())),
    };
    if let Some((stranger, _)) = fields.iter().find(|(name, _)| !names.contains(&name.as_ref())) {
        return Err(refuse(format!("there is no argument {}", excerpt(stranger))));
    }
    let argument = |name: &&str| {
        given.field(name).cloned().ok_or_else(|| refuse(format!("argument {name} is missing")))
    };
    names.iter().map(argument).collect()
}
