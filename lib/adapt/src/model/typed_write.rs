//! Turns a consumer's typed value into the payload that the device takes.

use spokewise_core::{
    ErrorKind, MediaType, Opaque, Path, Payload, Reading, Request, Result, Scalar, Status, Unit,
    Value,
};
use spokewise_payload::convert::{scalar_named, to_scalar};
use spokewise_payload::incoming::{Incoming, Sample};
use spokewise_payload::senml::units;
use spokewise_payload::{Format, fields, json};

use super::conform::{Typing, conform, is_document};
use super::declared::{Declarations, Declared};
use super::encode::{encode, encode_alone, encode_fields};
use super::present::Present;
use super::splice::{absent, index, value_at};

/// The members that a reading has around its value.
const READING: [&str; 8] =
    ["value", "type", "status", "symbol", "sourceTimestamp", "serverTimestamp", "path", "missed"];

pub struct TypedWrite<'a> {
    declarations: &'a Declarations,
    resource: &'a Path,
    path: &'a [String],
    incoming: Incoming<'a>,
    sample: Sample,
    typing: Typing,
}

impl<'a> TypedWrite<'a> {
    /// Fails unless the body fits the declared type and unit.
    pub fn parse(
        declarations: &'a Declarations,
        resource: &'a Path,
        path: &'a [String],
        request: &'a Request,
    ) -> Result<Self> {
        let incoming = Incoming::required(request.payload.as_ref())?;
        let scalar = declarations.of(resource, path).and_then(|declared| declared.scalar);
        let sample = match scalar {
            Some(scalar) => sample(incoming, scalar),
            None if let Some(bytes) = incoming.raw_bytes() => Ok(Value::ByteString(bytes).into()),
            None => incoming.value().and_then(unlabelled),
        };
        let sample =
            sample.map_err(|error| error.at(&request.path).with_status(Status::MISMATCH))?;
        let format = match &request.payload {
            Some(Payload::Opaque(opaque)) => opaque.media_type.as_ref().and_then(Format::of),
            _ => None,
        };
        let typing = match (scalar, format) {
            (Some(_), _) => Typing::Declared,
            (None, Some(Format::Text | Format::Xml)) => Typing::Text,
            (None, _) => Typing::Own,
        };
        let write = Self { declarations, resource, path, incoming, sample, typing };
        write.check_unit(None)?;
        Ok(write)
    }

    /// Checks a payload that goes to the device as it is, and so may be in the device's spelling.
    pub fn check_plain(
        declarations: &Declarations,
        resource: &Path,
        request: &Request,
    ) -> Result<()> {
        let scalar = declarations.of(resource, &[]).and_then(|declared| declared.scalar);
        match (scalar, &request.payload) {
            (Some(Scalar::Boolean), Some(Payload::Opaque(payload)))
                if fields::as_type(&fields::reading(payload.clone()), Scalar::Boolean).is_ok() =>
            {
                Ok(())
            }
            _ => TypedWrite::parse(declarations, resource, &[], request).map(drop),
        }
    }

    /// Whether only the device can tell if the value's unit is the right one.
    pub fn has_unchecked_unit(&self) -> bool {
        self.sample.unit.is_some() && self.declared().is_none_or(|declared| declared.unit.is_none())
    }

    /// `held` is the field as the device last showed it, if it has.
    pub fn encode(mut self, before: Option<&Present>, held: Option<Reading>) -> Result<Opaque> {
        let before = before.and_then(|before| Some((before, before.payload.as_ref()?)));
        if self.path.is_empty() {
            return self.encode_whole(before);
        }
        self.unwrap_single(held.as_ref())?;
        self.check_unit(held.as_ref().and_then(|held| held.unit.as_deref()))?;
        // A record may be named 0, and is then not the pack's first element.
        let is_pack = |present| self.encode_record(present, &self.sample.value).is_some();
        let document = before.filter(|(_, present)| !is_pack(present));
        let exact = document.and_then(|(before, _)| value_at(&before.content, self.path));
        let held = exact.cloned().or(held.map(|held| self.as_spelt(held))).unwrap_or_default();
        let is_command = self.declarations.command_path(self.resource, self.path).is_some();
        let value = match conform(&self.sample.value, &held, self.typing) {
            // A device's commands need not be of the kind of its states.
            Err(_) if is_command && self.typing == Typing::Declared => self.sample.value.clone(),
            value => value?,
        };
        if self.declared().is_some_and(|declared| declared.write_to.is_some()) {
            return encode(&value, self.stated(), None, &Path::new([self.path.join("/")]));
        }
        if let Some(record) = before.and_then(|(_, present)| self.encode_record(present, &value)) {
            return record;
        }
        if is_command {
            return self.encode_command(&value, before);
        }
        let (before, present) =
            before.filter(|_| exact.is_some()).ok_or_else(|| absent(self.path))?;
        let earlier = before.unsettled.iter().map(|write| (&write.path[..], &write.value));
        let changes: Vec<_> = earlier.chain([(self.path, &value)]).collect();
        encode_fields(&changes, present, self.stated())
    }

    fn encode_whole(&self, before: Option<(&Present, &Opaque)>) -> Result<Opaque> {
        let value = &self.sample.value;
        let Some((Present { content, .. }, present)) = before else {
            return encode(value, self.stated(), None, self.resource);
        };
        let like = |held: &Value| match value {
            // The text of a document goes as the consumer wrote it.
            Value::String(_) if is_document(held) => value.clone(),
            _ => conform(value, held, self.typing).unwrap_or_else(|_| value.clone()),
        };
        let scalar = self.declared().and_then(|declared| declared.scalar);
        let is_single = scalar.is_some_and(|scalar| scalar != Scalar::String);
        let members = fields::members(&fields::reading(present.clone()));
        if let [(_, only)] = &members[..] {
            self.check_unit(only.unit.as_deref())?;
        }
        if self.stated().is_some() {
            let held = content.field("value").unwrap_or(content);
            let value = if scalar == Some(Scalar::Boolean) { like(held) } else { value.clone() };
            return encode(&value, self.stated(), None, self.resource);
        }
        let is_pack_text = value.as_str().is_some_and(|text| text.trim_start().starts_with('['));
        if !is_document(value)
            && !is_pack_text
            && let [(_, only)] = &members[..]
            && let Some(record) = self.encode_record(present, &like(&self.as_spelt(only.clone())))
        {
            return record;
        }
        let is_command = self.declarations.command_path(self.resource, &[]).is_some();
        let (value, present_form) = match content.field("value") {
            Some(held) if is_single => {
                (Value::record([("value", Some(like(held)))]), Some(present))
            }
            _ if !is_document(value)
                && !is_pack_text
                && let Some(Err(several)) = self.encode_record(present, value) =>
            {
                return Err(several);
            }
            // A command may be a word even if the state is a document.
            _ => (like(content), Some(present).filter(|_| !is_command || !is_document(content))),
        };
        encode(&value, present.media_type.clone(), present_form, self.resource)
    }

    fn encode_command(&self, value: &Value, before: Option<(&Present, &Opaque)>) -> Result<Opaque> {
        let own = || {
            let own = before?.1.media_type.clone();
            own.filter(|own| matches!(Format::of(own), Some(Format::Json | Format::Cbor)))
        };
        let media_type = self.stated().or_else(own);
        let is_senml = media_type.as_ref().and_then(Format::of).is_some_and(Format::is_senml);
        let may_be_element = |depth: usize| {
            let above =
                before.and_then(|(before, _)| value_at(&before.content, &self.path[..depth]));
            index(&self.path[depth]).is_some() && !matches!(above, Some(Value::Struct(_)))
        };
        if !is_senml && (0..self.path.len()).any(may_be_element) {
            return Err(ErrorKind::Unsupported.because(
                "a command cannot hold one element of an array; give the field a writeTo of its own",
            ));
        }
        encode_alone(value, self.path, media_type)
    }

    /// Returns `None` unless the present payload is a pack of records.
    fn encode_record(&self, present: &Opaque, value: &Value) -> Option<Result<Opaque>> {
        let media_type = self.stated().or_else(|| present.media_type.clone());
        let bytes =
            fields::encode_record(present, media_type.as_ref(), self.resource, self.path, value)?;
        Some(bytes.map(|bytes| Opaque { bytes: bytes.into(), media_type }))
    }

    /// A field that holds no document also takes `{"value": x}`, or a pack of one record.
    fn unwrap_single(&mut self, held: Option<&Reading>) -> Result<()> {
        let is_wrapped = self.incoming.is_senml() || self.sample.value.field("value").is_some();
        let holds_document = held.is_some_and(|held| is_document(&held.value));
        if self.typing != Typing::Declared && is_wrapped && !holds_document {
            self.sample =
                self.incoming.sample().map_err(|error| error.with_status(Status::MISMATCH))?;
        }
        // Plain text that looks like a document is still text to a field that holds text.
        if self.typing == Typing::Text
            && is_document(&self.sample.value)
            && held.is_some_and(|held| held.value.as_str().is_some())
            && let Ok(text) = self.incoming.text()
            && json::check(&text).is_ok()
        {
            self.sample.value = text.into();
        }
        Ok(())
    }

    /// Fails if the value's unit, the declared one and the `devices` are not all the same.
    fn check_unit(&self, devices: Option<&Unit>) -> Result<()> {
        let declared = self.declared().and_then(|declared| declared.unit.as_ref());
        if let Some((declared, devices)) = declared.zip(devices) {
            units::check_unit(declared, devices)?;
        }
        declared.or(devices).map_or(Ok(()), |unit| self.sample.check_unit(unit))
    }

    /// Returns as much as a reading tells about how the device spells its value.
    fn as_spelt(&self, held: Reading) -> Value {
        match held.value {
            // LwM2M's TLV names no types, so the declared one is all that is known.
            _ if held.original.is_some() && self.typing == Typing::Declared => Value::Null,
            // A reading makes a Double of each number.
            Value::Double(number) if number.is_finite() => Value::Decimal(number.to_string()),
            other => other,
        }
    }

    fn declared(&self) -> Option<&Declared> {
        self.declarations.of(self.resource, self.path)
    }

    fn stated(&self) -> Option<MediaType> {
        self.declarations.resources.get(self.resource)?.content_type.clone()
    }
}

/// Parses a whole payload as one value of this type.
fn sample(incoming: Incoming<'_>, scalar: Scalar) -> Result<Sample> {
    match scalar {
        Scalar::String if !incoming.is_senml() => Ok(Value::String(incoming.text()?).into()),
        Scalar::ByteString
            if let Some(bytes) = incoming.raw_bytes().or_else(|| incoming.untyped_bytes()) =>
        {
            Ok(Value::ByteString(bytes).into())
        }
        _ => {
            let sample = incoming.sample()?;
            Ok(Sample { value: to_scalar(&sample.value, scalar)?, ..sample })
        }
    }
}

/// Takes the value out of a reading, such as `{"value": x, "type": "Int16"}`. Any other document is
/// itself the value.
fn unlabelled(document: Value) -> Result<Sample> {
    let Value::Struct(members) = &document else { return Ok(document.into()) };
    let name = document.field("type").and_then(Value::as_str).unwrap_or_default();
    let scalar = scalar_named(name);
    let is_reading = (scalar.is_some() || matches!(name, "Structure" | "Variant" | "Null"))
        && document.field("value").is_some()
        && members.iter().all(|(name, _)| READING.contains(&name.as_ref()) || name == "unit");
    if !is_reading {
        return Ok(document.into());
    }
    let sample = Sample::unwrap(document)?;
    match scalar.filter(|_| !matches!(sample.value, Value::Array(_))) {
        Some(scalar) => Ok(Sample { value: to_scalar(&sample.value, scalar)?, ..sample }),
        None => Ok(sample),
    }
}
