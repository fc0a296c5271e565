//! The primitive schemas.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Primitive {
    String,
    Boolean,
    Date,
    DateTime,
    Double,
    Duration,
    Float,
    Integer,
    Long,
    Time,
    Byte,
    Bytes,
    Decimal,
    Short,
    UnsignedByte,
    UnsignedInteger,
    UnsignedLong,
    UnsignedShort,
    Uuid,
}

/// These are the first elements of every model, in this order, each with the version that added it.
pub const PRIMITIVES: [(Primitive, &str, u8); 19] = {
    use Primitive::*;
    [
        (String, "string", 2),
        (Boolean, "boolean", 2),
        (Date, "date", 2),
        (DateTime, "dateTime", 2),
        (Double, "double", 2),
        (Duration, "duration", 2),
        (Float, "float", 2),
        (Integer, "integer", 2),
        (Long, "long", 2),
        (Time, "time", 2),
        (Byte, "byte", 4),
        (Bytes, "bytes", 4),
        (Decimal, "decimal", 4),
        (Short, "short", 4),
        (UnsignedByte, "unsignedByte", 4),
        (UnsignedInteger, "unsignedInteger", 4),
        (UnsignedLong, "unsignedLong", 4),
        (UnsignedShort, "unsignedShort", 4),
        (Uuid, "uuid", 4),
    ]
};

impl Primitive {
    pub fn term(self) -> &'static str {
        PRIMITIVES[self as usize].1
    }

    pub fn is_numeric(self) -> bool {
        use Primitive::*;
        !matches!(self, String | Boolean | Date | DateTime | Duration | Time | Bytes | Uuid)
    }
}
