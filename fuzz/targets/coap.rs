//! Sequences of datagrams into the CoAP face. The scenario is in that crate, whose tests run it too.

#![no_main]

#[path = "../../spokes/coap/src/tests/scenario.rs"]
mod scenario;

use spokewise_coap::{Limits, memory};

libfuzzer_sys::fuzz_target!(|script: &[u8]| scenario::run(script));
