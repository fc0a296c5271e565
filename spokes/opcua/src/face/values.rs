//! Values between the provider and the wire, each in its variable's declared type.

use std::time::Duration;

use opcua::server::node_manager::ParsedWriteValue;
use opcua::types::{
    AttributeId, DataValue, DateTime, NodeId, PermissionType as May, StatusCode, Variant,
    VariantScalarTypeId as Builtin,
};
use spokewise_core::{
    Body, Error, ErrorKind, Named, Operation, Quality, Reading, Request, Result, Value, Variable,
};
use spokewise_payload::{fields, json};

use super::codes::{self, refusal};
use super::{Space, Spot, type_id};
use crate::types::{Shape, Slot, ticks};

/// A larger value is not kept for reads with a maxAge.
const LARGEST_RECENT: usize = 2 << 10;

impl Space {
    pub(super) async fn value(
        &self,
        spot: &Spot,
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
                self.afresh(spot).await?;
                return Err(refusal(StatusCode::BadWaitingForInitialData));
            }
            Err(error) => return Err(unless_supported(error, StatusCode::BadNotReadable)),
        };
        let read = self.data_value(spot, &reading).await;
        if !max_age.is_zero()
            && !variable.heeds_max_age
            && reading.value.footprint() <= LARGEST_RECENT
            && read.status().is_good()
        {
            self.recent.keep(miss, path.clone(), read.clone());
        }
        Ok(read)
    }

    /// A value that does not fit is never sent as good.
    pub(super) async fn data_value(&self, spot: &Spot, reading: &Reading) -> DataValue {
        let encode = async || {
            let shown = self.shown(spot).await?;
            let variable = shown
                .node
                .variable
                .as_ref()
                .ok_or_else(|| refusal(StatusCode::BadAttributeIdInvalid))?;
            self.to_wire(
                &reading.value,
                &variable.data_type,
                variable.rank,
                Some(&reading.data_type),
            )
            .await
        };
        let mut encoded =
            if reading.value == Value::Null { Ok(Variant::Empty) } else { encode().await };
        if encoded.as_ref().is_err_and(|error| error.kind == ErrorKind::Invalid) {
            // The declaration that we remember may be out of date.
            self.forget(&spot.path);
            encoded = encode().await;
        }
        let status = match &encoded {
            Err(error) if reading.status.quality() != Quality::Bad => match error.kind {
                ErrorKind::Invalid => StatusCode::BadTypeMismatch,
                _ => codes::of(error),
            },
            _ => reading.status.code.into(),
        };
        DataValue {
            value: encoded.ok().filter(|_| !status.is_bad()),
            status: Some(status),
            source_timestamp: reading.source_time.map(ticks),
            server_timestamp: Some(reading.server_time.map_or_else(DateTime::now, ticks)),
            ..DataValue::null()
        }
    }

    /// `actual` names the value's own type, for where the declared one leaves it open.
    pub(super) async fn to_wire(
        &self,
        value: &Value,
        declared: &Named,
        rank: i32,
        actual: Option<&str>,
    ) -> Result<Variant> {
        let slot = self.slot(declared, rank).await?;
        if let (Builtin::NodeId, Some(path)) =
            (slot.data_type.builtin, value.as_str().filter(|own| own.starts_with('/')))
        {
            return Ok(Spot::whole(path.parse()?).id().into());
        }
        let is_document = matches!(value, Value::Struct(_) | Value::Array(_));
        let takes_text = rank < 0
            && (slot.data_type.builtin == Builtin::String
                || matches!(slot.data_type.shape, Shape::Any([])));
        match self
            .encode(value, &slot, actual.filter(|name| !matches!(*name, "Variant" | "Null")))
            .await
        {
            // A document that has no type is shown as its text.
            Err(error) if error.kind == ErrorKind::Invalid && is_document && takes_text => {
                Ok(json::encode(value).into())
            }
            encoded => encoded,
        }
    }

    /// What a client sent, in the declared type. A number may change its width if it fits.
    pub(super) async fn off_wire(
        &self,
        sent: &Variant,
        declared: &Named,
        rank: i32,
    ) -> Result<Value> {
        let slot = self.slot(declared, rank).await?;
        let is_number = |builtin: Builtin| {
            (Builtin::SByte.encoding_mask()..=Builtin::Double.encoding_mask())
                .contains(&builtin.encoding_mask())
        };
        let (own, wanted) = (sent.scalar_type_id(), slot.data_type.builtin);
        let is_akin = own == Some(wanted)
            || wanted == Builtin::Variant
            || own.is_some_and(is_number) && is_number(wanted);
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
            Ok(value) if is_akin => Ok(value),
            Err(_)
                if is_akin
                    && own.is_some_and(is_number)
                    && sent.is_array() == (rank > 0)
                    && own == Some(wanted) =>
            {
                Err(refusal(StatusCode::BadOutOfRange))
            }
            _ => Err(refusal(StatusCode::BadTypeMismatch)),
        }
    }

    async fn slot(&self, declared: &Named, rank: i32) -> Result<Slot> {
        Ok(Slot { data_type: self.data_type(&type_id(declared)).await?, rank })
    }

    /// Everything about a write that may need a look-up, so that the writes can then start in order.
    pub(super) async fn prepare_write(
        &self,
        roles: &[String],
        asked: &ParsedWriteValue,
    ) -> Result<Request> {
        let spot = Spot::of(&asked.node_id)?;
        self.require(roles, &spot.path, May::Write).await?;
        let shown = self.shown(&spot).await?;
        let variable = match &shown.node.variable {
            None if asked.attribute_id == AttributeId::Value => {
                return Err(refusal(StatusCode::BadAttributeIdInvalid));
            }
            Some(variable) if asked.attribute_id == AttributeId::Value && variable.access.write => {
                variable
            }
            _ => return Err(refusal(StatusCode::BadNotWritable)),
        };
        // A provider would take a part for the whole, and a bad value for a good one.
        if !asked.index_range.is_none() || !asked.value.status().is_good() {
            return Err(refusal(StatusCode::BadWriteNotSupported));
        }
        let sent = asked.value.value.clone().unwrap_or_default();
        let value = self.off_wire(&sent, &variable.data_type, variable.rank).await;
        let value = value.inspect_err(|_| self.forget(&spot.path))?;
        Ok(self.request(Operation::Update, variable.value_path.clone()).with(value))
    }

    pub(super) async fn write(&self, id: &NodeId, request: Request) -> Result<StatusCode> {
        let written = self.provider.call(request).await;
        self.recent.note_write();
        written.map(|response| codes::remark(&response)).map_err(|error| {
            Spot::of(id).iter().for_each(|spot| self.forget(&spot.path));
            match error.kind {
                ErrorKind::Invalid if error.relayed.is_some() => refusal(StatusCode::BadOutOfRange),
                _ => unless_supported(error, StatusCode::BadNotWritable),
            }
        })
    }
}

fn unless_supported(error: Error, code: StatusCode) -> Error {
    let has_own_code = error.native.as_deref().and_then(crate::status::named).is_some();
    if error.kind == ErrorKind::Unsupported && !has_own_code { refusal(code) } else { error }
}
