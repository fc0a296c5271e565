//! The formats of OMA LwM2M. Its JSON is an older form of SenML.

pub mod cbor;
pub mod tlv;

use spokewise_core::MediaType;

#[derive(Clone, Copy, PartialEq)]
pub enum Encoding {
    Json,
    Cbor,
    Tlv,
}

impl Encoding {
    pub fn of(media_type: Option<&MediaType>) -> Option<Self> {
        let (name, suffix) = media_type?.essence().rsplit_once('+')?;
        let all = [("json", Self::Json), ("cbor", Self::Cbor), ("tlv", Self::Tlv)];
        let (_, encoding) =
            all.into_iter().find(|(known, _)| known.eq_ignore_ascii_case(suffix))?;
        name.eq_ignore_ascii_case("application/vnd.oma.lwm2m").then_some(encoding)
    }
}

/// A path has an object, its instance, a resource and its instance.
const MAX_PATH_LENGTH: usize = 4;
