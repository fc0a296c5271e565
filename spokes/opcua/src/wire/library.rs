//! Workarounds for two bugs in the library's decoder.

use std::cell::Cell;
use std::io::{self, Read};

use opcua::types::{BinaryDecodable, Context, EncodingResult, Variant};

/// The bits of a variant's first byte.
pub const ARRAY: u8 = 0x80;
pub const DIMENSIONS: u8 = 0x40;
/// A thread has 2 MB of stack, and no real value needs a tenth of this limit.
const MAX_STACK_BYTES: usize = 256 << 10;

thread_local! {
    /// Where the stack stood when the outermost decoding began.
    static STACK_START: Cell<Option<usize>> = const { Cell::new(None) };
}

/// A stream that fails once its reader has recursed too far. The library sets no limit on
/// DiagnosticInfos or DataValues within each other, and a few kilobytes of them overflow the stack.
pub struct Shallow<R> {
    stream: R,
    start: usize,
    is_outermost: bool,
}

fn stack_position() -> usize {
    let local = 0_u8;
    std::ptr::from_ref(std::hint::black_box(&local)).addr()
}

impl<R> Shallow<R> {
    pub fn new(stream: R) -> Self {
        let outer = STACK_START.get();
        let start = outer.unwrap_or_else(stack_position);
        STACK_START.set(Some(start));
        Self { stream, start, is_outermost: outer.is_none() }
    }
}

impl<R: Read> Read for Shallow<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if stack_position().abs_diff(self.start) > MAX_STACK_BYTES {
            return Err(io::Error::other("a value is nested too deeply"));
        }
        self.stream.read(buffer)
    }
}

impl<R> Drop for Shallow<R> {
    fn drop(&mut self) {
        if self.is_outermost {
            STACK_START.set(None);
        }
    }
}

/// The library leaves the dimensions of an empty matrix unread, and then reads them as the next
/// value.
pub fn variant(stream: &mut dyn Read, codec: &Context<'_>) -> EncodingResult<Variant> {
    let stream = &mut Shallow::new(stream);
    let mask = [u8::decode(stream, codec)?];
    if mask[0] & (ARRAY | DIMENSIONS) != ARRAY | DIMENSIONS {
        return Variant::decode(&mut mask.chain(stream), codec);
    }
    let length = i32::decode(stream, codec)?;
    let variant =
        Variant::decode(&mut mask.chain(&length.to_le_bytes()[..]).chain(&mut *stream), codec)?;
    if length <= 0 {
        <Option<Vec<i32>>>::decode(stream, codec)?;
    }
    Ok(variant)
}
