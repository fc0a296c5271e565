//! Values to and from a server, whose data types are fetched as they are needed.

use std::sync::Arc;
use std::time::Duration;

use opcua::types::{
    DataValue, NodeId, StatusCode, VariableId, Variant, VariantScalarTypeId as Builtin,
};
use spokewise_core::{Reading, Result, Value};
use spokewise_payload::max_depth;

use super::Link;
use crate::status;
use crate::types::{DataType, Decoded, Shape, Slot, stated_time, with_types};

/// A variable of a structure or an enumeration is asked for its type again after this long.
const DECLARATION_LIFETIME: Duration = Duration::from_secs(1);

impl Link {
    pub async fn data_type(&self, id: &NodeId) -> Result<Arc<DataType>> {
        with_types(self, self.tolerance(), |known| known.data_type(id).cloned()).await
    }

    pub async fn data_type_named(&self, name: &str) -> Result<Arc<DataType>> {
        with_types(self, self.tolerance(), |known| known.named(name).cloned()).await
    }

    pub async fn decode(&self, variant: &Variant) -> Result<Decoded> {
        with_types(self, self.tolerance(), |known| known.decode(variant, max_depth())).await
    }

    /// Consumers look their indexes up in the server's NamespaceArray, so it shows the session's.
    pub fn renumber(&self, variable: Option<&NodeId>, read: &mut DataValue) {
        if let Some(table) = self.namespaces.session_table()
            && variable.is_some_and(|variable| *variable == VariableId::Server_NamespaceArray)
            && !read.status().is_bad()
        {
            read.value = Some(table.to_vec().into());
        }
    }

    /// `variable` is the node whose value this is. Its declared type names an enumeration's value,
    /// and leads to a structure's definition where the encoding does not.
    pub async fn reading(&self, read: DataValue, variable: Option<&NodeId>) -> Result<Reading> {
        let code = read.status();
        // The remains of a value that could not be decoded must not be shown as a value.
        let variant =
            read.value.filter(|_| code != StatusCode::BadDecodingError).unwrap_or_default();
        let has_changed = code.structure_changed() || code.semantics_changed();
        let age = if has_changed { Duration::ZERO } else { self.tolerance() };
        let mut symbol = None;
        if let Some(variable) = variable {
            if has_changed {
                self.model.forget_variable(variable);
            }
            if (matches!(variant, Variant::Int32(_))
                || variant.scalar_type_id() == Some(Builtin::ExtensionObject))
                && let Ok(declared) = self.declared(variable, DECLARATION_LIFETIME).await
                && let (Variant::Int32(number), Shape::Enumeration(_)) =
                    (&variant, &declared.data_type.shape)
            {
                let named = with_types(self, age, |known| {
                    Ok(known.data_type(&declared.data_type.id)?.symbol(*number).map(str::to_owned))
                });
                symbol = Box::pin(named).await.ok().flatten();
            }
        }
        let version = self.types.version();
        let mut decoded =
            with_types(self, age, |known| known.decode(&variant, max_depth())).await?;
        // The declared type may be the only way to a definition, and has just been forgotten.
        if let Some(variable) = variable.filter(|_| self.types.version() != version) {
            let _ = Box::pin(self.declared(variable, Duration::ZERO)).await;
            decoded = Box::pin(self.decode(&variant)).await?;
        }
        let Decoded { value, type_name } = decoded;
        Ok(Reading {
            value,
            data_type: type_name,
            status: status::status(code),
            source_time: read.source_timestamp.and_then(stated_time),
            server_time: read.server_timestamp.and_then(stated_time),
            symbol,
            unit: None,
            original: None,
        })
    }

    /// Where the slot's type is abstract, `named` is the type that the sender asked for, and `held`
    /// the type of the present value, which is kept if the new one fits it.
    pub async fn encode(
        &self,
        value: &Value,
        slot: &Slot,
        named: Option<&str>,
        held: Option<&str>,
    ) -> Result<Variant> {
        // A write never relies on an earlier check of its types.
        with_types(self, Duration::ZERO, |known| {
            let slot = Slot { data_type: known.data_type(&slot.data_type.id)?.clone(), ..*slot };
            known.encode(value, &slot, named, held, max_depth())
        })
        .await
    }
}
