//! Values between the provider and the wire, each in its variable's declared type.

use std::sync::Arc;
use std::time::Duration;

use opcua::types::{
    AttributeId, DataValue, DateTime, NodeId, PermissionType as May, StatusCode, Variant,
    VariantScalarTypeId as Builtin, WriteValue,
};
use spokewise_core::{
    Body, Error, ErrorKind, Named, Node, Operation, Quality, Rank, Reading, Request, Result,
    VALUE_ATTRIBUTE, Value, Variable,
};
use spokewise_payload::{fields, json};

use super::codes::{self, refusal};
use super::{NodeAddress, ServedNode, Space, standard, type_id};
use crate::status::ErrorCode;
use crate::types::{self, Range, Shape, Slot, ticks};

/// A larger value is not cached for reads with a maxAge.
const MAX_RECENT_BYTES: usize = 2 << 10;

impl Space {
    pub(super) async fn value(
        &self,
        address: &NodeAddress,
        variable: &Variable,
        max_age: Duration,
    ) -> Result<DataValue> {
        let path = &variable.value_path;
        let miss = match self.recent.get(path, max_age) {
            Ok(kept) => return Ok(kept),
            Err(miss) => miss,
        };
        let request =
            Request { max_age: Some(max_age), ..self.request(Operation::Read, path.clone()) };
        let reading = match self.provider.call(request).await.map(|response| response.body) {
            Ok(Some(Body::Reading(reading))) => reading,
            Ok(Some(Body::Opaque(payload))) => fields::reading(payload),
            Ok(_) => return Err(refusal(StatusCode::BadNotReadable)),
            Err(error) if error.kind == ErrorKind::NotFound => {
                self.refreshed(address).await?;
                return Err(refusal(StatusCode::BadWaitingForInitialData));
            }
            Err(error) => return Err(unless_supported(error, StatusCode::BadNotReadable)),
        };
        let (read, _) = self.data_value(address, &reading).await;
        if !max_age.is_zero()
            && !variable.heeds_max_age
            && reading.value.footprint() <= MAX_RECENT_BYTES
            && read.status().is_good()
        {
            self.recent.keep(miss, path.clone(), read.clone());
        }
        Ok(read)
    }

    /// Also returns the node that was used to encode the value. A value that cannot be encoded
    /// exactly is never sent as good.
    pub(super) async fn data_value(
        &self,
        address: &NodeAddress,
        reading: &Reading,
    ) -> (DataValue, Option<Arc<ServedNode>>) {
        let (encoded, served) = match &reading.value {
            Value::Null => (Ok(Variant::Empty), None),
            _ => match self.encode_reading(address, reading).await {
                Ok((variant, served)) => (Ok(variant), Some(served)),
                Err(error) => (Err(error), None),
            },
        };
        let status = match &encoded {
            Err(error) if reading.status.quality() != Quality::Bad => match error.kind {
                ErrorKind::Invalid => StatusCode::BadTypeMismatch,
                _ => codes::of(error),
            },
            _ => reading.status.code.into(),
        };
        let value = DataValue {
            value: encoded.ok().filter(|_| !status.is_bad()),
            status: Some(status),
            source_timestamp: reading.source_time.map(ticks),
            server_timestamp: Some(reading.server_time.map_or_else(DateTime::now, ticks)),
            ..DataValue::null()
        };
        (value, served)
    }

    async fn encode_reading(
        &self,
        address: &NodeAddress,
        reading: &Reading,
    ) -> Result<(Variant, Arc<ServedNode>)> {
        let served = self.served(address).await?;
        match self.encode_as_declared(&served.node, reading).await {
            Err(error) if error.kind == ErrorKind::Invalid => {}
            encoded => return Ok((encoded?, served)),
        }
        // The cached declaration may be out of date, and so may a structure's definition. An OPC UA
        // device may contradict its model with every value, so it is not asked each time.
        if !is_from_opc_ua(&served.node) {
            self.forget(&address.path);
        }
        let served = Box::pin(self.recently_served(address)).await?;
        if served
            .node
            .variable
            .as_ref()
            .is_some_and(|variable| variable.data_type.standard.is_none())
        {
            self.types.clear();
        }
        let encoded = match Box::pin(self.encode_as_declared(&served.node, reading)).await {
            // The device contradicts its own model, so clients get the value as the device holds
            // it.
            Err(error) if error.kind == ErrorKind::Invalid && is_from_opc_ua(&served.node) => {
                let any = Slot::of(Builtin::Variant, Rank::ANY);
                Box::pin(self.encode_held(&reading.value, &any, Some(&reading.data_type))).await
            }
            encoded => encoded,
        };
        Ok((encoded?, served))
    }

    async fn encode_as_declared(&self, node: &Node, reading: &Reading) -> Result<Variant> {
        let variable =
            node.variable.as_ref().ok_or_else(|| refusal(StatusCode::BadAttributeIdInvalid))?;
        let (declared, rank) = (&variable.data_type, variable.rank);
        if is_from_opc_ua(node) {
            let slot = self.slot(declared, rank).await?;
            let held = types::standard::builtin_named(&reading.data_type).map(|held| held.builtin);
            // No conversion may hide what the device holds.
            if !slot.is_abstract() && held.is_some_and(|held| held != slot.data_type.builtin) {
                return Err(refusal(StatusCode::BadTypeMismatch));
            }
            if matches!(slot.data_type.shape, Shape::Structure(_) | Shape::Enumeration(_)) {
                return self.encode_held(&reading.value, &slot, Some(&reading.data_type)).await;
            }
        }
        self.to_wire(&reading.value, declared, rank, Some(&reading.data_type)).await
    }

    /// `actual` names the value's own type, in case the declared type leaves it open.
    pub(super) async fn to_wire(
        &self,
        value: &Value,
        declared: &Named,
        rank: i32,
        actual: Option<&str>,
    ) -> Result<Variant> {
        let slot = self.slot(declared, rank).await?;
        if let (Builtin::NodeId, Some(path)) =
            (slot.data_type.builtin, value.as_str().filter(|text| text.starts_with('/')))
        {
            return Ok(NodeAddress::whole(path.parse()?).id().into());
        }
        let is_document = matches!(value, Value::Struct(_) | Value::Array(_));
        let takes_text = rank < 0
            && (slot.data_type.builtin == Builtin::String
                || matches!(slot.data_type.shape, Shape::Any([])));
        let actual = actual.filter(|name| !matches!(*name, "Variant" | "Null"));
        match self.encode(value, &slot, actual).await {
            // A document that has no type is shown as its text.
            Err(error) if error.kind == ErrorKind::Invalid && is_document && takes_text => {
                Ok(json::encode(value).into())
            }
            encoded => encoded,
        }
    }

    /// Converts what a client sent to the declared type. A number may change its width if it fits.
    pub(super) async fn decode_as(
        &self,
        sent: &Variant,
        declared: &Named,
        rank: i32,
    ) -> Result<Value> {
        let slot = self.slot(declared, rank).await?;
        let bytes;
        let sent = match sent {
            Variant::ByteString(sent) if slot.takes_bytes() => {
                bytes = Variant::from(sent.as_ref().to_vec());
                &bytes
            }
            other => other,
        };
        let (sent_type, wanted) = (sent.scalar_type_id(), slot.data_type.builtin);
        let is_compatible = sent_type == Some(wanted)
            || wanted == Builtin::Variant
            || sent_type.is_some_and(is_number) && is_number(wanted);
        let converted = async {
            let decoded = self.decode(sent).await?;
            let is_other_structure = matches!(slot.data_type.shape, Shape::Structure(_))
                && ![&*slot.data_type.name, "ExtensionObject"].contains(&&*decoded.type_name);
            let decoded = self
                .decode(&self.encode(&decoded.value, &slot, Some(&decoded.type_name)).await?)
                .await?;
            Ok::<_, Error>(if slot.is_abstract() || is_other_structure {
                decoded.labelled()
            } else {
                decoded.value
            })
        };
        match converted.await {
            Err(error) if error.kind.is_outage() => Err(error),
            Ok(value) if is_compatible => Ok(value),
            Err(_)
                if is_compatible
                    && sent_type.is_some_and(is_number)
                    && sent.is_array() == (rank > 0)
                    && sent_type == Some(wanted) =>
            {
                Err(refusal(StatusCode::BadOutOfRange))
            }
            _ => Err(refusal(StatusCode::BadTypeMismatch)),
        }
    }

    /// Whether the variable may hold numbers, which a deadband needs.
    pub(super) async fn holds_numbers(&self, address: &NodeAddress) -> Result<bool> {
        let served = self.served(address).await?;
        let Some(variable) = &served.node.variable else { return Ok(false) };
        let declared = self.slot(&variable.data_type, variable.rank).await?.data_type;
        Ok(matches!(declared.shape, Shape::Any(_))
            || is_number(declared.builtin) && matches!(declared.shape, Shape::Plain))
    }

    async fn slot(&self, declared: &Named, rank: i32) -> Result<Slot> {
        Ok(Slot { data_type: self.data_type(&type_id(declared)).await?, rank })
    }

    /// Does all the look-ups for a write, so that the writes can then start in order.
    pub(super) async fn prepare_write(
        &self,
        roles: &[String],
        asked: &WriteValue,
    ) -> Result<Request> {
        let attribute = AttributeId::from_u32(asked.attribute_id);
        let attribute = attribute.map_err(|_| refusal(StatusCode::BadAttributeIdInvalid))?;
        let range = Range::from_wire(&asked.index_range)?;
        if standard::has(&asked.node_id) {
            return Err(refusal(StatusCode::BadNotWritable));
        }
        let address = NodeAddress::of(&asked.node_id)?;
        self.require(roles, &address.path, May::Write).await?;
        let served = self.served(&address).await?;
        let variable = match &served.node.variable {
            None if attribute == AttributeId::Value => {
                return Err(refusal(StatusCode::BadAttributeIdInvalid));
            }
            Some(variable) if attribute == AttributeId::Value && variable.access.write => variable,
            _ => return Err(refusal(StatusCode::BadNotWritable)),
        };
        if asked.value.status() == StatusCode::BadDecodingError {
            return Err(refusal(StatusCode::BadTypeMismatch));
        }
        // Other providers would write a part as the whole value, and every provider would write a
        // bad value as a good one.
        if range.is_some() && !is_from_opc_ua(&served.node) || !asked.value.status().is_good() {
            return Err(refusal(StatusCode::BadWriteNotSupported));
        }
        let (path, rank) = match range {
            Some(range) => (variable.value_path.join(range.to_string()), Rank::ANY),
            None => (variable.value_path.clone(), variable.rank),
        };
        let sent = asked.value.value.as_ref().unwrap_or(&Variant::Empty);
        let value = self.decode_as(sent, &variable.data_type, rank).await;
        let value = value.inspect_err(|_| self.forget(&address.path))?;
        Ok(self.request(Operation::Update, path).with(value))
    }

    pub(super) async fn write(&self, id: &NodeId, request: Request) -> Result<StatusCode> {
        let written = self.provider.call(request).await;
        self.recent.note_write();
        written.map(|response| codes::remark(&response)).map_err(|error| {
            NodeAddress::of(id).iter().for_each(|address| self.forget(&address.path));
            match error.kind {
                ErrorKind::Invalid if error.relayed.is_some() => refusal(StatusCode::BadOutOfRange),
                _ => unless_supported(error, StatusCode::BadNotWritable),
            }
        })
    }
}

fn is_number(builtin: Builtin) -> bool {
    (Builtin::SByte.encoding_mask()..=Builtin::Double.encoding_mask())
        .contains(&builtin.encoding_mask())
}

/// Such a provider states each value's own type, and takes an index range after a value's path.
pub fn is_from_opc_ua(node: &Node) -> bool {
    let value_path = node.variable.as_ref().map(|variable| &variable.value_path);
    value_path == Some(&node.path.join(VALUE_ATTRIBUTE))
}

fn unless_supported(error: Error, code: StatusCode) -> Error {
    let has_own_code = error.code().is_some();
    if error.kind == ErrorKind::Unsupported && !has_own_code { refusal(code) } else { error }
}
