//! A stream's `deadband`: a number is reported only once it has moved by more than that.

use std::sync::Arc;

use spokewise_adapt::Capped;
use spokewise_core::{
    Answer, Body, Change, Changed, Changes, Error, Layer, Operation, Path, Provider, Reading,
    Request, Result, Value,
};
use spokewise_payload::convert::whole;
use spokewise_payload::json;

const KEY: &str = "deadband";
/// Every change of a path beyond these is reported.
const MAX_PATHS: usize = 250_000;

pub struct Deadband;

impl Layer for Deadband {
    fn observe<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Changes> {
        match request.query.get(KEY) {
            Some(_) => Box::pin(observe(inner, request)),
            None => inner.observe(request),
        }
    }
}

async fn observe(inner: &dyn Provider, request: Request) -> Result<Changes> {
    let mut plain = request.clone();
    let text = plain.query.take(KEY).unwrap_or_default();
    if plain.query.get(KEY).is_some() {
        return Err(Error::invalid("the query parameter \"deadband\" is given twice"));
    }
    let (digits, is_percent) = text.strip_suffix('%').map_or((&*text, false), |rest| (rest, true));
    let max = if is_percent { 100.0 } else { f64::MAX };
    let size = digits.parse().ok().filter(|size| (0.0..=max).contains(size)).ok_or_else(|| {
        Error::invalid(
            "deadband: must be a number such as 0.5, or a share of the range such as 2%25",
        )
    })?;
    if !is_percent {
        let asked = if inner.takes_deadband() { request } else { plain };
        return Ok(filter(inner.observe(asked).await?, size));
    }
    // The device knows each variable's range, and sees when that changes.
    let refusal = match inner.takes_deadband() {
        true => match inner.observe(request).await {
            Err(refusal) => refusal,
            started => return started,
        },
        false => Error::invalid("deadband: this variable has no range; give a number such as 0.5"),
    };
    let span = span(inner, &plain.path).await.ok_or(refusal)?;
    Ok(filter(inner.observe(plain).await?, span * size / 100.0))
}

/// The width of a variable's EURange.
async fn span(provider: &dyn Provider, variable: &Path) -> Option<f64> {
    let read = |path: &Path| Request::new(Operation::Read, path.clone());
    let node = provider.browse(read(variable)).await.ok()?;
    let range = node.children().find(|child| child.has_standard_name && child.name == "EURange")?;
    let range = provider.browse(read(range.path.as_ref()?)).await.ok()?.variable?;
    let Body::Reading(range) = provider.call(read(&range.value_path)).await.ok()?.body? else {
        return None;
    };
    distance(range.value.field("Low")?, range.value.field("High")?).filter(|span| span.is_finite())
}

fn filter(changes: Changes, size: f64) -> Changes {
    let mut reported = Capped::<Arc<Path>, Option<Arc<Change>>>::new(MAX_PATHS);
    spokewise_adapt::map(changes, move |change| {
        if let Changed::Value(new) = &change.what
            && let Some(last) = reported.entry(change.path.clone(), || None)
        {
            if let Some(Changed::Value(old)) = last.as_ref().map(|last| &last.what)
                && is_within(old, new, size)
            {
                return None;
            }
            *last = Some(change.clone());
        }
        Some(change.clone())
    })
}

/// A value with no number in it is never held back, since a repeated text may be an event.
fn is_within(old: &Reading, new: &Reading, size: f64) -> bool {
    (&old.status, &old.unit, &old.symbol) == (&new.status, &new.unit, &new.symbol)
        && has_number(&new.value)
        && !exceeds(&old.value, &new.value, size)
}

fn has_number(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().any(has_number),
        Value::Struct(fields) => fields.iter().any(|(_, field)| has_number(field)),
        single => number(single).is_some(),
    }
}

/// An array or a structure exceeds the deadband if one of its parts does.
fn exceeds(old: &Value, new: &Value, size: f64) -> bool {
    match (old, new) {
        (Value::Array(old), Value::Array(new)) if old.len() == new.len() => {
            old.iter().zip(new).any(|(old, new)| exceeds(old, new, size))
        }
        (Value::Struct(old), Value::Struct(new)) if old.len() == new.len() => {
            old.iter().zip(new).any(|(old, new)| old.0 != new.0 || exceeds(&old.1, &new.1, size))
        }
        _ => match distance(old, new).filter(|distance| !distance.is_nan()) {
            Some(distance) => distance > size,
            // The texts are compared, because NaN is not equal to itself.
            None => old != new && json::encode(old) != json::encode(new),
        },
    }
}

fn distance(old: &Value, new: &Value) -> Option<f64> {
    let rounded = (number(old)? - number(new)?).abs();
    // A double cannot tell two large counters apart.
    Some(whole(old).zip(whole(new)).map_or(rounded, |(old, new)| old.abs_diff(new) as f64))
}

fn number(value: &Value) -> Option<f64> {
    match value {
        Value::Double(number) => Some(*number),
        Value::Float(number) => Some((*number).into()),
        Value::Decimal(digits) => digits.parse().ok(),
        Value::String(_) => None,
        other => whole(other).map(|number| number as f64),
    }
}
