use spokewise_core::{Error, Quality, Result, Scalar, Timestamp, Unit, Value, excerpt};

use crate::{convert, units};

/// A value to write, with what its sender said about it.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Sample {
    pub value: Value,
    pub type_name: Option<String>,
    pub time: Option<Timestamp>,
    /// A SenML unit.
    pub unit: Option<String>,
}

impl From<Value> for Sample {
    fn from(value: Value) -> Self {
        Self { value, ..Self::default() }
    }
}

impl Sample {
    /// Refuses a value that is, or may be, in another unit than its destination.
    pub fn check_unit(&self, destination: &Unit) -> Result<()> {
        self.unit.as_ref().map_or(Ok(()), |sent| units::check_value(sent, &self.value, destination))
    }

    /// Takes the value out of `{"value": x}`, which may carry the other fields of a reading.
    pub fn unwrap(value: Value) -> Result<Self> {
        let fields = match value {
            Value::Struct(fields) if fields.iter().any(|(name, _)| name == "value") => fields,
            bare => return Ok(bare.into()),
        };
        let mut sample = Self::default();
        for (name, field) in fields {
            // XML may give the other fields as attributes.
            let key = name.strip_prefix("value@").or(name.strip_prefix('@')).unwrap_or(&name);
            match (key, field) {
                ("value", value) if name == "value" => sample.value = value,
                ("type", Value::String(type_name)) => sample.type_name = Some(type_name),
                ("type" | "sourceTimestamp", Value::Null) => {}
                ("type", other) => {
                    let found = convert::describe(&other);
                    return Err(Error::invalid(format!("type: {found} is not the name of a type")));
                }
                ("sourceTimestamp", time) => {
                    let time = convert::to_scalar(&time, Scalar::DateTime);
                    if let Value::DateTime(time) = time.map_err(|error| error.at(&name))? {
                        sample.time = Some(time);
                    }
                }
                ("status", Value::String(status))
                    if Quality::of_name(&status) == Some(Quality::Good) => {}
                ("status", status) => {
                    let status = convert::describe(&status);
                    return Err(Error::invalid(format!(
                        "the status is {status}; the value would arrive as Good, so it is not written"
                    )));
                }
                ("serverTimestamp" | "symbol" | "path" | "missed", _) => {}
                _ => {
                    let name = excerpt(&name);
                    return Err(Error::invalid(format!(
                        "{name} is not understood beside \"value\""
                    )));
                }
            }
        }
        Ok(sample)
    }
}
