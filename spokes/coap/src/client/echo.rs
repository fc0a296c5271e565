//! The Echo option (RFC 9175), with which a device makes sure that a request is fresh.

use coap_lite::{CoapOption, Packet};

use crate::message::{ECHO, Options};
use crate::registry::UNAUTHORIZED;

/// The value that the device gave last. It belongs to one socket, and goes to no other.
#[derive(Default)]
pub struct Echo {
    value: Option<Vec<u8>>,
    is_used: bool,
}

fn value(response: &Packet) -> Option<&[u8]> {
    response.all(ECHO).next().filter(|value| (1..=40).contains(&value.len()))
}

/// The value with which the device wants the request again. It has not acted on the request.
pub fn challenge(response: &Packet) -> Option<&[u8]> {
    value(response).filter(|_| response.code() == UNAUTHORIZED)
}

impl Echo {
    pub fn note(&mut self, response: &Packet) {
        if let Some(value) = value(response) {
            // A challenge is answered by the request that met it.
            *self = Self { value: Some(value.to_vec()), is_used: challenge(response).is_some() };
        }
    }

    /// A value goes with the next request, and with the further blocks of a transfer.
    pub fn add_to(&mut self, request: &mut Packet) {
        let continues = |option| request.block(option).is_some_and(|block| block.number > 0);
        let is_due =
            !self.is_used || continues(CoapOption::Block1) || continues(CoapOption::Block2);
        self.value
            .iter()
            .filter(|_| is_due)
            .for_each(|value| request.add_option(ECHO, value.clone()));
        self.is_used = true;
    }
}
