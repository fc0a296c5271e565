//! One value to one attribute, converted to its declared type or refused.

use std::sync::Arc;
use std::time::Duration;

use opcua::types::{
    AttributeId, DataTypeId, DataValue, NodeId, NumericRange, ReadValueId, StatusCode, Variant,
    VariantScalarTypeId as Builtin, WriteValue,
};
use spokewise_core::{
    Body, ErrorKind, Outcome, Rank, Response, Result, Status, Timestamp, Turn, Value,
};
use spokewise_payload::incoming::{Incoming, Sample};

use super::address::{Location, VALUE};
use crate::model::Link;
use crate::status;
use crate::types::{Range, Shape, Slot, ticks};

pub struct Write<'a> {
    pub link: &'a Link,
    pub location: &'a Location,
    pub attribute: u32,
    pub incoming: Incoming<'a>,
    pub timestamps: bool,
}

impl Write<'_> {
    pub async fn run(&self, turn: Turn<NodeId>) -> Result<Response> {
        let Self { link, location, .. } = *self;
        let turn = Arc::new(turn.wait().await);
        let mut slot = self.slot().await?;
        let mut outcome = self.attempt(&slot, &turn).await;
        // The cached declaration may be out of date. A refused write did nothing, so it can be
        // tried again.
        if self.attribute == VALUE
            && outcome.as_ref().is_err_and(|error| error.kind == ErrorKind::Invalid)
        {
            link.model.declared.forget(&location.node);
            let remembered = std::mem::replace(&mut slot, self.slot().await?);
            if (&remembered.data_type.id, remembered.rank) != (&slot.data_type.id, slot.rank) {
                outcome = self.attempt(&slot, &turn).await;
            }
        }
        outcome.map(confirmation)
    }

    async fn attempt(&self, slot: &Slot, turn: &Arc<Turn<NodeId>>) -> Result<StatusCode> {
        let Self { link, location, attribute, .. } = *self;
        let item = match &location.range {
            Some(range) => Box::pin(self.part(slot, range)).await?,
            None => {
                let held = CurrentType::find(link, &location.node, slot).await?;
                let sample = self.sample(slot, &held)?;
                let variant = convert(link, &location.node, &sample, slot, &held).await?;
                item(&location.node, attribute, variant, sample.time.filter(|_| self.timestamps))
            }
        };
        let mut codes = link.writes.many(vec![item], Some(turn.clone())).await;
        codes.pop().unwrap_or(Ok(StatusCode::BadUnknownResponse)).and_then(check_written)
    }

    async fn part(&self, slot: &Slot, range: &Range) -> Result<WriteValue> {
        let Self { link, location, attribute, .. } = *self;
        let beyond = ReadValueId {
            node_id: location.node.clone(),
            attribute_id: attribute,
            index_range: range.beyond().wire(),
            ..Default::default()
        };
        let (whole, probe) =
            tokio::try_join!(link.read(&location.node, attribute), link.reads.one(beyond))?;
        if whole.status().is_bad() {
            return Err(status::error(whole.status()));
        }
        let mut whole = whole.value.unwrap_or_default();
        let held = CurrentType {
            type_name: Some(link.decode(&whole).await?.type_name.into_owned()),
            is_array: range.rank() > 0 && whole.is_array(),
        };
        let slot = Slot { data_type: slot.data_type.clone(), rank: Rank::ANY };
        let sample = self.sample(&slot, &held)?;
        let part = range
            .splice(&mut whole, convert(link, &location.node, &sample, &slot, &held).await?)?;
        let time = sample.time.filter(|_| self.timestamps);
        // A server that answers for an index beyond the end ignores ranges, and would write the
        // part as the whole array. So it gets the whole array, with the part put in.
        let code = probe.status();
        if [
            StatusCode::BadIndexRangeNoData,
            StatusCode::BadIndexRangeInvalid,
            StatusCode::BadOutOfRange,
        ]
        .contains(&code)
        {
            Ok(WriteValue {
                index_range: range.wire(),
                ..item(&location.node, attribute, part, time)
            })
        } else if code.is_bad() && status::error(code).kind != ErrorKind::Unsupported {
            Err(status::error(code).at("finding out whether the server takes index ranges"))
        } else {
            Ok(item(&location.node, attribute, whole, time))
        }
    }

    /// How the body is read depends on what the node holds.
    fn sample(&self, slot: &Slot, held: &CurrentType) -> Result<Sample> {
        let incoming = self.incoming;
        let is_any = matches!(slot.data_type.shape, Shape::Any([]));
        let holds = |builtin: Builtin| {
            let is_held =
                held.type_name.as_ref().is_some_and(|name| *name == format!("{builtin:?}"));
            !held.is_array && (slot.data_type.builtin == builtin || is_any && is_held)
        };
        if (holds(Builtin::ByteString) || is_any || slot.takes_bytes())
            && let Some(bytes) = incoming.raw_bytes()
        {
            return Ok(Value::ByteString(bytes).into());
        }
        let is_labelled = is_any
            && incoming
                .value()
                .is_ok_and(|value| value.field("type").is_some() && value.field("value").is_some());
        if (holds(Builtin::String) || holds(Builtin::XmlElement)) && !is_labelled {
            return Ok(Value::String(incoming.text()?).into());
        }
        if slot.has_value_field() {
            return incoming.value().map(Sample::from);
        }
        if slot.data_type.builtin == Builtin::ExtensionObject {
            return Sample::unwrap(incoming.value()?);
        }
        match incoming.sample() {
            // A variable of no type and no value yet takes a document as text, as a String would.
            Ok(Sample { value: Value::Struct(_), type_name: None, .. }) | Err(_)
                if is_any && held.type_name.is_none() && !is_labelled =>
            {
                Ok(Value::String(incoming.text()?).into())
            }
            sample => sample,
        }
    }

    async fn slot(&self) -> Result<Slot> {
        use AttributeId::*;
        let single = |builtin| Ok(Slot::of(builtin, Rank::SCALAR));
        match AttributeId::from_u32(self.attribute).unwrap_or(Value) {
            Value => self.link.declared(&self.location.node, Duration::ZERO).await,
            NodeId | DataType => single(Builtin::NodeId),
            NodeClass | ValueRank => single(Builtin::Int32),
            BrowseName => single(Builtin::QualifiedName),
            DisplayName | Description | InverseName => single(Builtin::LocalizedText),
            WriteMask | UserWriteMask | AccessLevelEx => single(Builtin::UInt32),
            IsAbstract | Symmetric | ContainsNoLoops | Historizing | Executable
            | UserExecutable => single(Builtin::Boolean),
            EventNotifier | AccessLevel | UserAccessLevel => single(Builtin::Byte),
            AccessRestrictions => single(Builtin::UInt16),
            MinimumSamplingInterval => single(Builtin::Double),
            DataTypeDefinition => single(Builtin::ExtensionObject),
            ArrayDimensions => Ok(Slot::of(Builtin::UInt32, 1)),
            RolePermissions | UserRolePermissions => Ok(Slot {
                data_type: self.link.data_type(&DataTypeId::RolePermissionType.into()).await?,
                rank: 1,
            }),
        }
    }
}

/// What a variable holds now, if its declaration leaves that open.
#[derive(Default)]
pub struct CurrentType {
    type_name: Option<String>,
    is_array: bool,
}

impl CurrentType {
    pub async fn find(link: &Link, node: &NodeId, slot: &Slot) -> Result<Self> {
        let is_text = matches!(
            slot.data_type.builtin,
            Builtin::String | Builtin::XmlElement | Builtin::ByteString
        );
        let is_open =
            slot.is_abstract() || slot.takes_bytes() || is_text && slot.rank < Rank::SCALAR;
        if !is_open {
            return Ok(Self { type_name: None, is_array: slot.rank >= 0 });
        }
        let present = link.read(node, VALUE).await?.value.unwrap_or_default();
        let type_name = if present.is_empty() {
            None
        } else {
            Some(link.decode(&present).await?.type_name.into_owned())
        };
        Ok(Self { type_name, is_array: slot.rank >= 0 || present.is_array() })
    }
}

pub async fn convert(
    link: &Link,
    node: &NodeId,
    sample: &Sample,
    slot: &Slot,
    held: &CurrentType,
) -> Result<Variant> {
    if sample.unit.is_some() {
        let unchecked = |error: spokewise_core::Error| error.at("the unit cannot be checked");
        if let Some(unit) = link.unit(node, Duration::ZERO).await.map_err(unchecked)? {
            sample.check_unit(&unit)?;
        }
    }
    let encoded = link
        .encode(&sample.value, slot, sample.type_name.as_deref(), held.type_name.as_deref())
        .await;
    encoded.map_err(|error| match error.native {
        None if error.kind == ErrorKind::Invalid => error.with_status(Status::MISMATCH),
        _ => error,
    })
}

/// Sends only the value, unless a time is given: many PLCs refuse a status or a timestamp.
pub fn item(
    node: &NodeId,
    attribute_id: u32,
    value: Variant,
    time: Option<Timestamp>,
) -> WriteValue {
    WriteValue {
        node_id: node.clone(),
        attribute_id,
        index_range: NumericRange::None,
        value: DataValue {
            value: Some(value),
            source_timestamp: time.map(ticks),
            ..DataValue::null()
        },
    }
}

/// A good code other than plain Good is passed on: `GoodClamped` means that another value was stored.
pub fn confirmation(code: StatusCode) -> Response {
    let name = status::name(code);
    let remark = || Body::Document(Value::record([("status", Some(name.as_ref().into()))]));
    Response { body: (name != "Good").then(remark), ..Outcome::Changed.into() }
}

pub fn check_written(code: StatusCode) -> Result<StatusCode> {
    status::check_change(code).map(|()| code).map_err(|mut error| {
        if code == StatusCode::BadWriteNotSupported {
            error.detail.push_str("; if writeTimestamps is on, turn it off for this server, or else write without an index");
        }
        error
    })
}
