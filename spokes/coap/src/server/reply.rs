//! An answer before it is cut into blocks.

use bytes::Bytes;
use coap_lite::{CoapOption, Packet};
use spokewise_core::{Error, ErrorKind, Opaque};

use crate::etag::{self, hash};
use crate::message::{self, Block, Options};
use crate::registry::{self, BAD_OPTION};

const MAX_DIAGNOSTIC: usize = 512;
const VERSION_BYTES: usize = 4;

#[derive(Debug, Clone, Default)]
pub struct Reply {
    pub code: u8,
    pub body: Bytes,
    pub format: Option<u16>,
    pub location: Vec<String>,
    /// Seconds for which a cache may serve it. CoAP's own default of 60 is wrong for live values.
    pub max_age: u32,
    largest_body: Option<u32>,
    tag: Option<[u8; 8]>,
}

impl Reply {
    pub fn new(code: u8) -> Self {
        Self { code, ..Self::default() }
    }

    pub fn content(code: u8, Opaque { bytes, media_type }: Opaque) -> Self {
        Self {
            body: bytes,
            format: media_type.as_ref().and_then(registry::content_format),
            ..Self::new(code)
        }
    }

    pub fn refusal(code: u8, diagnostic: &str) -> Self {
        let short = &diagnostic[..diagnostic.floor_char_boundary(MAX_DIAGNOSTIC)];
        Self { body: Bytes::copy_from_slice(short.as_bytes()), ..Self::new(code) }
    }

    pub fn too_large(largest: usize) -> Self {
        let error = ErrorKind::TooLarge
            .because(format!("the body is larger than the limit of {largest} bytes"));
        Self { largest_body: u32::try_from(largest).ok(), ..error.into() }
    }

    pub fn is_error(&self) -> bool {
        self.code >> 5 > 2
    }

    /// The ETag comes from the content, since a device's own may stay the same through a change.
    pub fn tagged(mut self) -> Self {
        self.tag.get_or_insert_with(|| hash((&self.body, self.format)).to_be_bytes());
        self
    }

    /// Makes the ETag begin with a digest of the provider's own, for If-Match to name it by.
    pub fn of_version(self, version: &str) -> Self {
        let mut tagged = self.tagged();
        tagged
            .tag
            .iter_mut()
            .for_each(|tag| tag[..VERSION_BYTES].copy_from_slice(&digest(version)));
        tagged
    }

    /// Answers 2.03 Valid, with no body, if one of the reader's ETags matches this content.
    pub fn unless_cached<'a>(self, mut tags: impl Iterator<Item = &'a [u8]>) -> Self {
        let Some(first) = tags.next().filter(|_| self.code == registry::CONTENT) else {
            return self;
        };
        let tagged = self.tagged();
        let is_cached = [first]
            .into_iter()
            .chain(tags)
            .any(|cached| tagged.tag.is_some_and(|tag| tag == cached));
        if is_cached {
            Self { tag: tagged.tag, max_age: tagged.max_age, ..Self::new(registry::VALID) }
        } else {
            tagged
        }
    }

    pub fn whole(&self) -> Packet {
        self.packet(&self.body)
    }

    /// One block, and whether more follow.
    pub fn block(&self, asked: Block) -> (Packet, bool) {
        let Some(rest) = self.body.get(asked.offset()..).filter(|rest| !rest.is_empty()) else {
            let detail = format!("there is no block {} in {} bytes", asked.number, self.body.len());
            return (Self::refusal(BAD_OPTION, &detail).whole(), false);
        };
        let more = rest.len() > asked.size();
        let mut packet = self.packet(&rest[..rest.len().min(asked.size())]);
        packet.set_number(CoapOption::Block2, Block { more, ..asked }.value());
        packet.set_number(CoapOption::Size2, self.body.len() as u32);
        (packet, more)
    }

    fn packet(&self, payload: &[u8]) -> Packet {
        let mut packet = message::new(self.code);
        let may_be_cached =
            self.is_error() || matches!(self.code, registry::CONTENT | registry::VALID);
        let numbers = [
            (CoapOption::ContentFormat, self.format.map(u32::from)),
            (CoapOption::MaxAge, may_be_cached.then_some(self.max_age)),
            (CoapOption::Size1, self.largest_body),
        ];
        for (option, number) in numbers {
            number.into_iter().for_each(|number| packet.set_number(option, number));
        }
        self.tag.iter().for_each(|tag| packet.add_option(CoapOption::ETag, tag.to_vec()));
        self.location.iter().for_each(|segment| {
            packet.add_option(CoapOption::LocationPath, segment.clone().into_bytes())
        });
        packet.payload = payload.to_vec();
        packet
    }
}

/// Whether an ETag was given for this version of the provider's, by us or by a CoAP device.
pub fn names_version(tag: &[u8], version: &str) -> bool {
    tag.len() == 8 && tag.starts_with(&digest(version)) || etag::quoted(tag) == version
}

fn digest(version: &str) -> [u8; VERSION_BYTES] {
    (hash(version) as u32).to_be_bytes()
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        let pause = error.retry_after().map(|pause| pause.as_secs_f64().ceil() as u32);
        let diagnostic = match &error.native {
            Some(native) => format!("{native}: {}", error.detail),
            None => error.detail,
        };
        // On 5.03 it tells the sender when to try again.
        let usual = u32::from(matches!(error.kind, ErrorKind::Overloaded | ErrorKind::Unavailable));
        let relayed = error.relayed.as_deref();
        let code = relayed.map_or(registry::error_code(error.kind), registry::relayed_code);
        Self { max_age: pause.unwrap_or(usual), ..Self::refusal(code, &diagnostic) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn content(text: &'static str) -> Reply {
        Reply::content(registry::CONTENT, Opaque { bytes: text.into(), media_type: None })
    }

    #[test]
    fn a_reader_with_the_current_etag_gets_no_body() {
        let tag = content("21.5").tagged().tag.unwrap();
        let reply = |text| content(text).unless_cached([&tag[..]].into_iter());
        assert_eq!((reply("21.5").code, reply("21.5").body.len()), (registry::VALID, 0));
        assert_eq!(reply("22").body, "22");
    }

    #[test]
    fn a_live_value_may_not_be_cached() {
        assert_eq!(content("21.5").whole().number(CoapOption::MaxAge), Some(0));
    }
}
