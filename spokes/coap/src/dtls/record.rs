//! What the clear headers of DTLS 1.2 records tell.

pub const APPLICATION_DATA: u8 = 23;
const HEADER: usize = 13;
/// This holds a block of 1024 bytes with long options.
const MAX_LENGTH: usize = 2048;

/// A record of application data.
pub struct Record<'a> {
    pub number: u64,
    /// The length of what follows the header.
    pub length: usize,
    pub bytes: &'a [u8],
}

impl<'a> Record<'a> {
    /// The epoch is always 1, since keys are never negotiated again.
    pub fn first_in(datagram: &'a [u8]) -> Option<Self> {
        let [APPLICATION_DATA, 0xfe, 0xfd, 0, 1, number @ .., high, low] =
            datagram.first_chunk::<HEADER>()?
        else {
            return None;
        };
        let length = usize::from(u16::from_be_bytes([*high, *low]));
        let number = number.iter().fold(0, |number, byte| number << 8 | u64::from(*byte));
        let bytes = datagram.get(..HEADER + length).filter(|_| length <= MAX_LENGTH)?;
        Some(Self { number, length, bytes })
    }
}

/// The random number of a ClientHello that starts a handshake.
pub fn hello(datagram: &[u8]) -> Option<&[u8]> {
    let is_first_fragment =
        matches!(datagram.get(..22)?, [22, _, _, 0, 0, .., 1, _, _, _, _, _, 0, 0, 0]);
    datagram.get(27..59).filter(|_| is_first_fragment)
}
