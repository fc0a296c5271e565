//! Packets and their options, checked as RFC 7252 asks.

use coap_lite::{CoapOption, MessageClass, MessageType, Packet};

/// A Block1 or Block2 option.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Block {
    pub number: u32,
    pub more: bool,
    /// The size is 16 bytes, doubled this many times. 7 is reserved.
    pub size_exponent: u8,
}

impl Block {
    /// The first block of 1024 bytes, which fits any IPv6 path.
    pub const FIRST: Self = Self { number: 0, more: false, size_exponent: 6 };

    /// The first block of this many bytes, if that is a size of blocks.
    pub fn first_of(size: usize) -> Option<Self> {
        let mut all = (0..=6).map(|size_exponent| Self { size_exponent, ..Self::FIRST });
        all.find(|block| block.size() == size)
    }

    pub fn from_value(value: u32) -> Self {
        Self { number: value >> 4, more: value & 8 != 0, size_exponent: (value & 7) as u8 }
    }

    pub fn value(self) -> u32 {
        self.number << 4 | u32::from(self.more) << 3 | u32::from(self.size_exponent)
    }

    pub fn size(self) -> usize {
        16 << self.size_exponent
    }

    pub fn offset(self) -> usize {
        self.number as usize * self.size()
    }
}

pub const ECHO: CoapOption = CoapOption::Unknown(252);
pub const REQUEST_TAG: CoapOption = CoapOption::Unknown(292);

/// The options that are understood: number, whether it may repeat, and its minimum and maximum
/// length. Path segments and queries may exceed the standard's 255, as node identifiers do.
const KNOWN: [(u16, bool, usize, usize); 20] = [
    (1, true, 0, 8),
    (3, false, 1, 255),
    (4, true, 1, 8),
    (5, false, 0, 0),
    (6, false, 0, 3),
    (7, false, 0, 2),
    (8, true, 0, 255),
    (11, true, 0, 4096),
    (12, false, 0, 2),
    (14, false, 0, 4),
    (15, true, 0, 4096),
    (17, false, 0, 2),
    (20, true, 0, 255),
    (23, false, 0, 3),
    (27, false, 0, 3),
    (28, false, 0, 4),
    (35, false, 1, 1034),
    (39, false, 1, 255),
    (60, false, 0, 4),
    (292, true, 0, 8),
];

/// Reads a datagram, with the checks of form that the library leaves out.
pub fn parse(datagram: &[u8]) -> Result<Packet, String> {
    let packet = Packet::from_bytes(datagram).map_err(|fault| fault.to_string())?;
    if packet.header.code == MessageClass::Empty && datagram.len() > 4 {
        return Err("an empty message has nothing after its header".to_owned());
    }
    if packet.payload.is_empty()
        && datagram.ends_with(&[0xff])
        && encode(&packet).len() != datagram.len()
    {
        return Err("a payload marker with no payload".to_owned());
    }
    Ok(packet)
}

pub fn encode(packet: &Packet) -> Vec<u8> {
    packet.to_bytes_unlimited().unwrap_or_default()
}

pub fn new(code: u8) -> Packet {
    let mut packet = Packet::new();
    packet.header.code = code.into();
    packet
}

pub fn empty(kind: MessageType, id: u16) -> Vec<u8> {
    let mut packet = new(0);
    packet.header.set_type(kind);
    packet.header.message_id = id;
    encode(&packet)
}

/// The first critical option that is unknown, of a wrong length or wrongly repeated.
pub fn unusable_option(packet: &Packet) -> Option<u16> {
    let mut critical = packet.options().filter(|(number, _)| **number % 2 == 1);
    let unusable = critical.find(|(number, values)| {
        rule(**number).is_none_or(|(_, repeats, min, max)| {
            values.len() > 1 && !repeats
                || values.iter().any(|value| !(min..=max).contains(&value.len()))
        })
    });
    unusable.map(|(number, _)| *number)
}

fn rule(number: u16) -> Option<(u16, bool, usize, usize)> {
    KNOWN.into_iter().find(|(known, ..)| *known == number)
}

/// Reading and writing options without regard to how the library holds them.
pub trait Options {
    fn code(&self) -> u8;
    fn all(&self, option: CoapOption) -> impl Iterator<Item = &[u8]>;
    /// An empty integer is zero; one that is too long counts as absent.
    fn number(&self, option: CoapOption) -> Option<u32>;
    fn set_number(&mut self, option: CoapOption, value: u32);

    fn block(&self, option: CoapOption) -> Option<Block> {
        self.number(option).map(Block::from_value)
    }
}

impl Options for Packet {
    fn code(&self) -> u8 {
        self.header.code.into()
    }

    fn all(&self, option: CoapOption) -> impl Iterator<Item = &[u8]> {
        self.get_option(option).into_iter().flatten().map(Vec::as_slice)
    }

    fn number(&self, option: CoapOption) -> Option<u32> {
        let (.., max) = rule(option.into())?;
        let bytes = self.get_first_option(option).filter(|bytes| bytes.len() <= max)?;
        Some(bytes.iter().fold(0, |number, byte| number << 8 | u32::from(*byte)))
    }

    fn set_number(&mut self, option: CoapOption, value: u32) {
        self.clear_option(option);
        self.add_option(
            option,
            value.to_be_bytes().into_iter().skip_while(|byte| *byte == 0).collect(),
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_empty_message_with_more_bytes_and_a_marker_without_a_payload_are_malformed() {
        assert!(parse(&[0x40, 0, 0, 1]).is_ok());
        assert!(parse(&[0x41, 0, 0, 1, 7]).is_err());
        assert!(parse(&[0x40, 1, 0, 1, 0xff]).is_err());
    }

    #[test]
    fn only_a_critical_option_makes_a_packet_unusable() {
        let mut packet = new(1);
        packet.add_option(CoapOption::Unknown(2000), Vec::new());
        assert_eq!(unusable_option(&packet), None);
        packet.add_option(CoapOption::Unknown(2001), Vec::new());
        assert_eq!(unusable_option(&packet), Some(2001));
    }
}
