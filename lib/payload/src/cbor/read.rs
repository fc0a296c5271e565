//! Reads CBOR straight into values, once it is known that they fit into memory.

use ciborium_ll::{Decoder, Header, simple};
use spokewise_core::{Error, Result, Timestamp, Value};
use uuid::Uuid;

use crate::decimal::Decimal;
use crate::memory::{Costs, Footprint, allocated};
use crate::{convert, max_depth, too_deep, unambiguous};

pub const TIME_TEXT: u64 = 0;
const EPOCH_TIME: u64 = 1;
const BIG_POSITIVE: u64 = 2;
const BIG_NEGATIVE: u64 = 3;
const DECIMAL_FRACTION: u64 = 4;
pub const UUID: u64 = 37;
const SELF_DESCRIBED: u64 = 55799;
const BREAK: u8 = 0xff;

pub struct Reader<'a> {
    size: usize,
    rest: &'a [u8],
    /// Of each array and map that states none, in the order of their starts.
    lengths: Vec<u32>,
    lengths_used: usize,
}

impl<'a> Reader<'a> {
    /// Fails unless the bytes are one item, which neither nests too deeply nor takes too much
    /// memory. After that, every length that they state can be believed.
    pub fn new(bytes: &'a [u8]) -> Result<Self> {
        let mut this =
            Self { size: bytes.len(), rest: bytes, lengths: Vec::new(), lengths_used: 0 };
        let mut footprint = Footprint::default();
        this.survey(&mut footprint, max_depth(), Costs::VALUE.value)?;
        if !this.rest.is_empty() {
            let count = this.rest.len();
            return Err(Error::invalid(format!("malformed CBOR: {count} bytes follow the item")));
        }
        footprint.check(bytes.len())?;
        Ok(Self { rest: bytes, ..this })
    }

    /// Passes over an item, and adds what it would take. Its place takes `cost`.
    fn survey(&mut self, footprint: &mut Footprint, depth: usize, cost: usize) -> Result<()> {
        let deeper = || depth.checked_sub(1).ok_or_else(too_deep);
        match self.header()? {
            header @ (Header::Array(stated) | Header::Map(stated)) => {
                footprint.add(cost);
                let (depth, place, mut count) = (deeper()?, self.lengths.len(), 0);
                self.lengths.extend(stated.is_none().then_some(0));
                while stated.map_or_else(|| !self.take_break(), |length| count < length) {
                    let mut cost = Costs::VALUE.value;
                    if matches!(header, Header::Map(_)) {
                        let mut name = Footprint::default();
                        self.survey(&mut name, depth, Costs::VALUE.member)?;
                        cost += name.bytes();
                    }
                    self.survey(footprint, depth, cost)?;
                    count += 1;
                }
                if stated.is_none() {
                    self.lengths[place] = count as u32;
                }
            }
            Header::Tag(_) => self.survey(footprint, deeper()?, cost)?,
            header @ (Header::Bytes(_) | Header::Text(_)) => {
                let mut length = 0;
                self.chunks(header, |chunk| length += chunk.len())?;
                match length {
                    0 => footprint.add(cost),
                    _ => footprint.add_data(cost + allocated(length)),
                }
            }
            Header::Positive(number) | Header::Negative(number) => {
                let digits = number.checked_ilog10().unwrap_or(0) as usize + 2;
                footprint.add_data(cost + allocated(digits));
            }
            Header::Float(_) | Header::Simple(simple::FALSE | simple::TRUE) => {
                footprint.add_data(cost);
            }
            Header::Simple(_) => footprint.add(cost),
            Header::Break => return Err(self.malformed()),
        }
        Ok(())
    }

    pub fn value(&mut self) -> Result<Value> {
        Ok(match self.header()? {
            Header::Positive(number) => Value::Decimal(number.to_string()),
            Header::Negative(number) => Value::Decimal((-1 - i128::from(number)).to_string()),
            Header::Float(float) => Value::Double(float),
            Header::Simple(simple::FALSE) => Value::Boolean(false),
            Header::Simple(simple::TRUE) => Value::Boolean(true),
            Header::Simple(simple::NULL | simple::UNDEFINED) => Value::Null,
            header @ Header::Bytes(_) => Value::ByteString(self.string(header)?.into()),
            header @ Header::Text(_) => {
                let refusal = |_| Error::invalid("malformed CBOR: a text is not UTF-8");
                Value::String(String::from_utf8(self.string(header)?).map_err(refusal)?)
            }
            Header::Array(stated) => Value::Array(self.contents(stated, Self::value)?),
            Header::Map(stated) => {
                unambiguous(self.contents(stated, |this| match this.value()? {
                    Value::String(name) | Value::Decimal(name) => Ok((name.into(), this.value()?)),
                    _ => Err(Error::invalid("a CBOR map key must be text or an integer")),
                })?)?
            }
            Header::Tag(tag) => tagged(tag, self.value()?).ok_or_else(|| {
                Error::invalid(format!(
                    "the CBOR tag {tag} is not supported or has the wrong content"
                ))
            })?,
            Header::Simple(_) | Header::Break => {
                return Err(Error::invalid("this kind of CBOR item is not supported"));
            }
        })
    }

    fn contents<T>(
        &mut self,
        stated: Option<usize>,
        mut read: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let length = stated.unwrap_or_else(|| {
            self.lengths_used += 1;
            self.lengths[self.lengths_used - 1] as usize
        });
        let mut all = Vec::with_capacity(length);
        for _ in 0..length {
            all.push(read(self)?);
        }
        if stated.is_none() {
            self.take_break();
        }
        Ok(all)
    }

    fn string(&mut self, header: Header) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.chunks(header, |chunk| bytes.extend_from_slice(chunk))?;
        // `Bytes` would allocate a second block for a vector that has room to spare.
        bytes.shrink_to_fit();
        Ok(bytes)
    }

    fn chunks(&mut self, header: Header, mut take: impl FnMut(&[u8])) -> Result<()> {
        if let Header::Bytes(Some(length)) | Header::Text(Some(length)) = header {
            return self.bytes(length).map(take);
        }
        while !self.take_break() {
            match (header, self.header()?) {
                (Header::Bytes(_), Header::Bytes(Some(length)))
                | (Header::Text(_), Header::Text(Some(length))) => take(self.bytes(length)?),
                _ => return Err(self.malformed()),
            }
        }
        Ok(())
    }

    fn bytes(&mut self, length: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..length).ok_or_else(ends_early)
    }

    fn take_break(&mut self) -> bool {
        self.rest.first() == Some(&BREAK) && self.rest.split_off_first().is_some()
    }

    fn header(&mut self) -> Result<Header> {
        let header = Decoder::from(&mut self.rest).pull();
        header.map_err(|fault| match fault {
            ciborium_ll::Error::Io(_) => ends_early(),
            ciborium_ll::Error::Syntax(_) => self.malformed(),
        })
    }

    fn malformed(&self) -> Error {
        Error::invalid(format!("malformed CBOR at byte {}", self.size - self.rest.len() - 1))
    }
}

fn ends_early() -> Error {
    Error::invalid("malformed CBOR: it ends too early")
}

// Any other tag is refused, because it may change what its content means.
fn tagged(tag: u64, content: Value) -> Option<Value> {
    match (tag, content) {
        (SELF_DESCRIBED, content) => Some(content),
        (TIME_TEXT, Value::String(time)) => time.parse().ok().map(Value::DateTime),
        (EPOCH_TIME, seconds) => {
            Timestamp::from_unix_nanos(convert::seconds_to_nanos(&seconds)?).map(Value::DateTime)
        }
        (BIG_POSITIVE | BIG_NEGATIVE, Value::ByteString(bytes)) => {
            let append = |sum: i128, byte: &u8| sum.checked_mul(256)?.checked_add((*byte).into());
            let number = bytes.iter().try_fold(0, append)?;
            Some(Value::Decimal(if tag == BIG_POSITIVE { number } else { -1 - number }.to_string()))
        }
        (UUID, Value::ByteString(bytes)) => Uuid::from_slice(&bytes).ok().map(Value::Guid),
        (DECIMAL_FRACTION, Value::Array(parts)) => match &parts[..] {
            [Value::Decimal(exponent), Value::Decimal(digits)] => {
                let number = Decimal::new(digits.parse().ok()?, exponent.parse().ok()?);
                Some(Value::Decimal(number.to_string()))
            }
            _ => None,
        },
        _ => None,
    }
}
