//! Converts values to and from the words on the wire. A coil is a word of 0 or 1.

use schemars::JsonSchema;
use serde::Deserialize;
use spokewise_core::{Error, Result, Scalar, Value};
use spokewise_payload::convert::{describe, to_scalar, whole};
use utoipa::ToSchema;

use super::{Extent, Point, Scale};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// A coil or a discrete input.
    Bool,
    /// One bit of a register; 0 is the lowest.
    Bit(u8),
    Int16,
    UInt16,
    Int32,
    UInt32,
    Int64,
    UInt64,
    Float32,
    Float64,
    String,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Endian {
    #[default]
    Big,
    Little,
}

/// The order of the two bytes in each register, and of the registers in a number.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Order {
    pub bytes: Endian,
    pub words: Endian,
}

/// What a write does to the device.
#[derive(Debug, Clone, PartialEq)]
pub enum Edit {
    Words(Extent, Vec<u16>),
    Bit { register: Extent, mask: u16, is_set: bool },
}

impl Kind {
    /// Returns `None` for a string, whose length the map states.
    pub fn registers(self) -> Option<u32> {
        match self {
            Self::Bool | Self::Bit(_) | Self::Int16 | Self::UInt16 => Some(1),
            Self::Int32 | Self::UInt32 | Self::Float32 => Some(2),
            Self::Int64 | Self::UInt64 | Self::Float64 => Some(4),
            Self::String => None,
        }
    }

    fn scalar(self) -> Scalar {
        match self {
            Self::Bool | Self::Bit(_) => Scalar::Boolean,
            Self::Int16 => Scalar::Int16,
            Self::UInt16 => Scalar::UInt16,
            Self::Int32 => Scalar::Int32,
            Self::UInt32 => Scalar::UInt32,
            Self::Int64 => Scalar::Int64,
            Self::UInt64 => Scalar::UInt64,
            Self::Float32 => Scalar::Float,
            Self::Float64 => Scalar::Double,
            Self::String => Scalar::String,
        }
    }
}

impl Order {
    /// Applies the byte order, in either direction.
    fn word(self, word: u16) -> u16 {
        if self.bytes == Endian::Little { word.swap_bytes() } else { word }
    }

    /// Returns how many bits to shift the register at `position` in a number of `count` registers.
    fn shift(self, position: usize, count: usize) -> usize {
        16 * if self.words == Endian::Little { position } else { count - 1 - position }
    }
}

impl Point {
    /// The type that consumers see.
    pub fn scalar(&self) -> Scalar {
        self.scale.map_or(self.kind.scalar(), |_| Scalar::Double)
    }

    /// Returns `None` for a string that is not UTF-8.
    pub fn decode(&self, words: &[u16]) -> Option<Value> {
        let ordered = words.iter().map(|word| self.order.word(*word));
        let bits = || {
            let placed = ordered.clone().enumerate();
            placed
                .map(|(at, word)| u64::from(word) << self.order.shift(at, words.len()))
                .sum::<u64>()
        };
        let raw = match self.kind {
            Kind::Bool => Value::Boolean(bits() != 0),
            Kind::Bit(bit) => Value::Boolean(bits() >> bit & 1 == 1),
            Kind::Int16 => Value::Int16(bits() as i16),
            Kind::UInt16 => Value::UInt16(bits() as u16),
            Kind::Int32 => Value::Int32(bits() as i32),
            Kind::UInt32 => Value::UInt32(bits() as u32),
            Kind::Int64 => Value::Int64(bits() as i64),
            Kind::UInt64 => Value::UInt64(bits()),
            Kind::Float32 => Value::Float(f32::from_bits(bits() as u32)),
            Kind::Float64 => Value::Double(f64::from_bits(bits())),
            Kind::String => {
                let bytes = ordered.flat_map(u16::to_be_bytes).take_while(|byte| *byte != 0);
                Value::String(String::from_utf8(bytes.collect()).ok()?)
            }
        };
        Some(match (self.scale, raw) {
            (None, raw) => raw,
            (Some(scale), Value::Float(raw)) => scale.of_float(raw.into()).into(),
            (Some(scale), Value::Double(raw)) => scale.of_float(raw).into(),
            (Some(scale), raw) => scale.of_whole(whole(&raw)?).into(),
        })
    }

    pub fn encode(&self, value: &Value) -> Result<Edit> {
        let raw = match self.scale {
            Some(scale) => self.unscaled(value, scale)?,
            None => to_scalar(value, self.kind.scalar())?,
        };
        let bits = match (raw, self.kind) {
            (Value::String(text), _) => return self.encode_text(&text),
            (Value::Boolean(is_set), Kind::Bit(bit)) => {
                let mask = self.order.word(1 << bit);
                return Ok(Edit::Bit { register: self.extent, mask, is_set });
            }
            (Value::Boolean(is_set), _) => is_set.into(),
            (Value::Float(float), _) => float.to_bits().into(),
            (Value::Double(float), _) => float.to_bits(),
            (integer, _) => whole(&integer).expect("every other kind is an integer") as u64,
        };
        let count = self.extent.count as usize;
        let words = (0..count).map(|at| (bits >> self.order.shift(at, count)) as u16);
        Ok(Edit::Words(self.extent, words.map(|word| self.order.word(word)).collect()))
    }

    fn unscaled(&self, value: &Value, scale: Scale) -> Result<Value> {
        let Value::Double(nearest) = to_scalar(value, Scalar::Double)? else {
            unreachable!("a conversion gives the type that was asked for")
        };
        let raw = match self.kind {
            Kind::Float32 | Kind::Float64 => {
                let raw = scale.to_float(nearest);
                let is_in_range =
                    raw.is_finite() == nearest.is_finite() && (raw == 0.0) == (nearest == 0.0);
                is_in_range.then_some(Value::Double(raw)).ok_or("is out of range at a scale of")
            }
            _ => (scale.to_whole(value).map(|steps| Value::Decimal(steps.to_string())))
                .ok_or("is not a whole number of steps of"),
        };
        let shown = describe(value);
        let raw = raw.map_err(|fault| Error::invalid(format!("{shown} {fault} {scale}")))?;
        to_scalar(&raw, self.kind.scalar())
            .map_err(|error| error.at(format_args!("{shown} at a scale of {scale}")))
    }

    fn encode_text(&self, text: &str) -> Result<Edit> {
        let room = 2 * self.extent.count as usize;
        if text.len() > room {
            let size = text.len();
            return Err(Error::invalid(format!("the text has {size} bytes, and {room} fit")));
        }
        if text.contains('\0') {
            return Err(Error::invalid("the text has a zero byte, which would end it"));
        }
        let mut bytes = text.as_bytes().to_vec();
        bytes.resize(room, 0);
        let words = bytes.as_chunks().0.iter().map(|pair| u16::from_be_bytes(*pair));
        Ok(Edit::Words(self.extent, words.map(|word| self.order.word(word)).collect()))
    }
}
