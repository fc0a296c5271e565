//! A resource as a CSE sends it, read tolerantly.

use spokewise_core::{Opaque, Payload, Result, Timestamp, Value};
use spokewise_payload::convert::whole;
use spokewise_payload::incoming::Incoming;
use spokewise_payload::{Format, cbor};

/// The resource types that the spoke uses, with their oneM2M numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Policy = 1,
    Ae = 2,
    Container = 3,
    Instance = 4,
    CseBase = 5,
    Group = 9,
    RemoteCse = 16,
    Subscription = 23,
    Flex = 28,
}

const KEYS: [(Kind, &str); 9] = [
    (Kind::Policy, "m2m:acp"),
    (Kind::Ae, "m2m:ae"),
    (Kind::Container, "m2m:cnt"),
    (Kind::Instance, "m2m:cin"),
    (Kind::CseBase, "m2m:cb"),
    (Kind::Group, "m2m:grp"),
    (Kind::RemoteCse, "m2m:csr"),
    (Kind::Subscription, "m2m:sub"),
    (Kind::Flex, "m2m:fcnt"),
];

impl Kind {
    pub fn key(self) -> &'static str {
        KEYS.iter().find(|(kind, _)| *kind == self).map_or("", |(_, key)| key)
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Resource {
    /// The JSON key around it. For a flexContainer this names the specialisation.
    pub key: String,
    pub attributes: Value,
}

impl Resource {
    /// Takes the resource out of a document such as `{"m2m:cnt": {...}}`.
    pub fn unwrap(document: &Value) -> Option<Self> {
        let Value::Struct(fields) = document else { return None };
        let (key, attributes) =
            fields.iter().find(|(_, value)| matches!(value, Value::Struct(_)))?;
        Some(Self { key: key.to_string(), attributes: attributes.clone() })
    }

    pub fn kind(&self) -> Option<Kind> {
        let is_it = |(kind, key): &&(Kind, &str)| match self.number("ty") {
            Some(number) => number == *kind as u64,
            None => self.key.rsplit(':').next() == key.rsplit(':').next(),
        };
        KEYS.iter().find(is_it).map(|(kind, _)| *kind)
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.attributes.field(name)?.as_str()
    }

    pub fn number(&self, name: &str) -> Option<u64> {
        whole(self.attributes.field(name)?)?.try_into().ok()
    }

    pub fn texts(&self, name: &str) -> Vec<&str> {
        texts(self.attributes.field(name))
    }

    /// Reads a UTC time such as `20261220T005830,158168`. It may also have a dot, have no fraction,
    /// or be in RFC 3339.
    pub fn time(&self, name: &str) -> Option<Timestamp> {
        let text = self.text(name)?;
        let digits = text.trim_end_matches('Z').replace(['-', ':'], "").replace(',', ".");
        let part = |range: std::ops::Range<usize>| digits.get(range);
        let rfc3339 = || {
            Some(format!(
                "{}-{}-{}T{}:{}:{}Z",
                part(0..4)?,
                part(4..6)?,
                part(6..8)?,
                part(9..11)?,
                part(11..13)?,
                digits.get(13..)?
            ))
        };
        text.parse().ok().or_else(|| rfc3339()?.parse().ok())
    }

    pub fn set(&mut self, name: &'static str, value: Value) {
        self.take(name);
        if let Value::Struct(fields) = &mut self.attributes {
            fields.push((name.into(), value));
        }
    }

    pub fn take(&mut self, name: &str) -> Option<Value> {
        let Value::Struct(fields) = &mut self.attributes else { return None };
        fields.iter().position(|(key, _)| key == name).map(|index| fields.remove(index).1)
    }
}

/// Decodes a body in JSON or CBOR. Mobius sends CBOR as hexadecimal text.
pub fn document(body: Opaque) -> Result<Value> {
    let byte = |pair: &[u8]| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok();
    match body.media_type.as_ref().and_then(Format::of) {
        Some(Format::Cbor)
            if let Some(bytes) = body.bytes.chunks(2).map(byte).collect::<Option<Vec<_>>>() =>
        {
            cbor::decode(&bytes)
        }
        _ => Incoming::new(&Payload::Opaque(body)).document(),
    }
}

/// Reads a list. Some CSEs send a single item without brackets, and leave out an empty list.
pub fn list(value: Option<&Value>) -> &[Value] {
    match value {
        Some(Value::Array(items)) => items,
        None | Some(Value::Null) => &[],
        Some(single) => std::slice::from_ref(single),
    }
}

pub fn texts(value: Option<&Value>) -> Vec<&str> {
    list(value).iter().filter_map(Value::as_str).collect()
}

/// Formats a time as oneM2M does, to the microsecond.
pub fn time_text(time: Timestamp) -> String {
    let text = time.to_string().replace(['-', ':', 'Z'], "").replace('.', ",");
    text.chars().take("20261220T005830,158168".len()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_time_is_read_as_utc() {
        let read = |text: &str| {
            Resource { key: String::new(), attributes: Value::record([("ct", Some(text.into()))]) }
                .time("ct")
        };
        let exact: Timestamp = "2026-12-20T00:58:30.158168Z".parse().unwrap();
        for text in [
            &time_text(exact),
            "20261220T005830,158168",
            "20261220T005830.158168",
            "2026-12-20T01:58:30.158168+01:00",
        ] {
            assert_eq!(read(text), Some(exact), "{text}");
        }
        assert_eq!(read("20261220T005830"), "2026-12-20T00:58:30Z".parse().ok());
        assert_eq!([read("soon"), read("2026é220T005830")], [None, None]);
    }
}
