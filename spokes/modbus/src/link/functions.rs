//! The function codes: what is sent for a read or a write, and what the answer must be.

use serde::Deserialize;
use spokewise_core::{Error, ErrorKind, Result, Status};
use tokio_modbus::{ExceptionCode, Request, Response};

use crate::points::{Extent, Table};

const ILLEGAL_ADDRESS: &str = "IllegalDataAddress";
const ILLEGAL_VALUE: &str = "IllegalDataValue";

/// The write functions that a device has, with one bit for each function code.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Vec<u8>")]
pub struct WriteFunctions(u32);

impl Default for WriteFunctions {
    fn default() -> Self {
        Self(1 << 5 | 1 << 6 | 1 << 15 | 1 << 16)
    }
}

impl TryFrom<Vec<u8>> for WriteFunctions {
    type Error = String;

    fn try_from(codes: Vec<u8>) -> Result<Self, String> {
        codes.into_iter().try_fold(Self(0), |all, code| match code {
            5 | 6 | 15 | 16 | 22 => Ok(Self(all.0 | 1 << code)),
            _ => Err(format!("{code} is not one of 5, 6, 15, 16 and 22")),
        })
    }
}

impl WriteFunctions {
    fn has(self, code: u8) -> bool {
        self.0 >> code & 1 == 1
    }

    pub fn can_write_many(self, table: Table) -> bool {
        self.has(if table.holds_bits() { 15 } else { 16 })
    }

    pub fn write(self, extent: Extent, words: Vec<u16>) -> Result<Request<'static>> {
        let Extent { table, start, .. } = extent;
        Ok(match (table.holds_bits(), &words[..]) {
            (true, [only]) if self.has(5) => Request::WriteSingleCoil(start, *only != 0),
            (false, [only]) if self.has(6) => Request::WriteSingleRegister(start, *only),
            _ if !self.can_write_many(table) => {
                let detail = "no function among the session's writeFunctions can write this";
                return Err(ErrorKind::Denied.because(detail).with_status(Status::NOT_WRITABLE));
            }
            (true, _) => {
                Request::WriteMultipleCoils(start, words.iter().map(|on| *on != 0).collect())
            }
            (false, _) => Request::WriteMultipleRegisters(start, words.into()),
        })
    }

    pub fn mask(self, address: u16, mask: u16, is_set: bool) -> Option<Request<'static>> {
        let set = if is_set { mask } else { 0 };
        self.has(22).then_some(Request::MaskWriteRegister(address, !mask, set))
    }
}

pub fn read(Extent { table, start, count }: Extent) -> Request<'static> {
    let function = match table {
        Table::Coils => Request::ReadCoils,
        Table::DiscreteInputs => Request::ReadDiscreteInputs,
        Table::HoldingRegisters => Request::ReadHoldingRegisters,
        Table::InputRegisters => Request::ReadInputRegisters,
    };
    function(start, count as u16)
}

pub fn is_write(request: &Request<'_>) -> bool {
    request.function_code().value() > 4
}

/// Returns the words that were read, which are none for a write, or `None` if the response does not
/// match the request. The library's helpers check lengths and echoes only in debug builds.
pub fn content(request: &Request<'_>, response: Response) -> Option<Vec<u16>> {
    use {Request as Req, Response as Res};
    let echo = match request {
        Req::WriteSingleCoil(at, is_set) => Res::WriteSingleCoil(*at, *is_set),
        Req::WriteSingleRegister(at, word) => Res::WriteSingleRegister(*at, *word),
        Req::WriteMultipleCoils(at, all) => Res::WriteMultipleCoils(*at, all.len() as u16),
        Req::WriteMultipleRegisters(at, all) => Res::WriteMultipleRegisters(*at, all.len() as u16),
        Req::MaskWriteRegister(at, kept, set) => Res::MaskWriteRegister(*at, *kept, *set),
        Req::ReadCoils(_, count)
        | Req::ReadDiscreteInputs(_, count)
        | Req::ReadHoldingRegisters(_, count)
        | Req::ReadInputRegisters(_, count) => return words(response, usize::from(*count)),
        _ => return None,
    };
    (response == echo).then(Vec::new)
}

fn words(response: Response, count: usize) -> Option<Vec<u16>> {
    match response {
        Response::ReadCoils(bits) | Response::ReadDiscreteInputs(bits) => (bits.len()
            == count.next_multiple_of(8))
        .then(|| bits.into_iter().take(count).map(u16::from).collect()),
        Response::ReadHoldingRegisters(words) | Response::ReadInputRegisters(words) => {
            (words.len() == count).then_some(words)
        }
        _ => None,
    }
}

pub fn refusal(exception: ExceptionCode, request: &Request<'_>) -> Error {
    use ErrorKind::*;
    let (to_read, to_write, native, meaning) = match u8::from(exception) {
        1 => (Failed, Denied, "IllegalFunction", "it does not have that function"),
        2 => (Failed, Denied, ILLEGAL_ADDRESS, "it does not offer that at this address"),
        3 => (Failed, Invalid, ILLEGAL_VALUE, "it does not take that value or length"),
        5 => (Overloaded, Unconfirmed, "Acknowledge", "it is still working on the request"),
        6 => (Overloaded, Overloaded, "ServerDeviceBusy", "it is busy"),
        10 => (Unavailable, Unavailable, "GatewayPathUnavailable", "it has no way to that unit id"),
        11 => {
            (Timeout, Unconfirmed, "GatewayTargetNoResponse", "the unit behind it did not answer")
        }
        _ => (Failed, Failed, "ServerDeviceFailure", "it has a fault of its own"),
    };
    let (function, code) = (request.function_code().value(), u8::from(exception));
    (if is_write(request) { to_write } else { to_read })
        .because(format!(
            "the device answered function {function} with exception {code}: {meaning}"
        ))
        .with_native(native)
}

/// Returns whether a smaller read might succeed.
pub fn is_about_extent(error: &Error) -> bool {
    matches!(error.native.as_deref(), Some(ILLEGAL_ADDRESS | ILLEGAL_VALUE))
}
