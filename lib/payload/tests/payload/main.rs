#![allow(clippy::unwrap_used)]

mod bodies;
mod conversions;
mod devices;
mod lwm2m;
mod packs;
mod round_trips;
mod senml;
mod transcoding;
mod units;

use proptest::test_runner::{Config, RngSeed};
use spokewise_core::{MediaType, Opaque, Path, Payload, Reading};
use spokewise_payload::{fields, json};

fn opaque(bytes: impl AsRef<[u8]>, media_type: &str) -> Opaque {
    Opaque {
        bytes: bytes.as_ref().to_vec().into(),
        media_type: (!media_type.is_empty()).then(|| MediaType::new(media_type)),
    }
}

fn sent(bytes: impl AsRef<[u8]>, media_type: &str) -> Payload {
    Payload::Opaque(opaque(bytes, media_type))
}

/// A device's payload, as it reads.
fn read(bytes: impl AsRef<[u8]>, media_type: &str) -> Reading {
    fields::reading(opaque(bytes, media_type))
}

fn shown(bytes: impl AsRef<[u8]>, media_type: &str) -> String {
    json::encode(&read(bytes, media_type).value)
}

fn path(text: &str) -> Path {
    Path::new(text.split('/').filter(|segment| !segment.is_empty()))
}

fn field(whole: &Reading, resource: &str, name: &str) -> Option<Reading> {
    fields::select(whole, &path(resource), path(name).segments())
}

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(8428), failure_persistence: None, ..Config::default() }
}
