//! Decoding in which one faulty name or value does not affect the others.
//!
//! The library refuses a whole message for one string that is not UTF-8, and many PLCs send
//! Latin-1. So the bytes that are not UTF-8 are overwritten with a mark, and decoding starts again.

use std::io::Read;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use opcua::core::{Message, RequestMessage};
use opcua::types::type_loader::ByteStringBody;
use opcua::types::*;

use super::library::{self, ARRAY, DIMENSIONS, Shallow};

/// The largest message that the client accepts.
pub const MAX_MESSAGE_BYTES: usize = 64 << 20;
/// ASCII's "substitute". It has the length of the byte that it replaces.
const MARK: u8 = 0x1a;
/// How many bytes one message may have decoded again.
const MAX_REREAD_BYTES: usize = 64 << 20;

/// These structures hold many values, and [`Reader`] decodes each value by itself.
const LISTS: [ObjectId; 3] = [
    ObjectId::DataChangeNotification_Encoding_DefaultBinary,
    ObjectId::EventNotificationList_Encoding_DefaultBinary,
    ObjectId::HistoryData_Encoding_DefaultBinary,
];

pub fn codec(options: DecodingOptions) -> ContextOwned {
    let mut loaders = TypeLoaderCollection::new_empty();
    loaders.add_type_loader(WithinLength);
    ContextOwned::new(NamespaceMap::new(), loaders, options)
}

/// Runs `work` with the client's codec, which has generous limits.
pub fn with_codec<T>(work: impl FnOnce(&Context<'_>) -> T) -> T {
    static CODEC: LazyLock<ContextOwned> = LazyLock::new(|| {
        codec(DecodingOptions {
            max_message_size: MAX_MESSAGE_BYTES,
            max_chunk_count: MAX_MESSAGE_BYTES / 8192,
            max_string_length: 16 << 20,
            max_byte_string_length: 16 << 20,
            max_array_length: 2 << 20,
            ..DecodingOptions::default()
        })
    });
    work(&CODEC.context())
}

/// Keeps as bytes a structure that is not the standard's, or does not match its definition.
struct WithinLength;

impl TypeLoader for WithinLength {
    fn load_from_binary(
        &self,
        id: &NodeId,
        stream: &mut dyn Read,
        codec: &Context<'_>,
        length: Option<usize>,
    ) -> Option<EncodingResult<Box<dyn DynEncodable>>> {
        let (length, mut bytes) = (length?, Vec::new());
        if stream.take(length as u64).read_to_end(&mut bytes).ok() != Some(length) {
            return Some(Err(Error::decoding("a structure is cut short")));
        }
        if id.namespace == 0
            && !LISTS.iter().any(|list| id == list)
            && let Some(Ok(known)) = GeneratedTypeLoader.load_from_binary(
                id,
                &mut Shallow::new(&bytes[..]),
                codec,
                Some(length),
            )
        {
            return Some(Ok(known));
        }
        Some(Ok(Box::new(ByteStringBody::new(bytes.into(), id.clone()))))
    }
}

/// Reads one of the standard's structures, even if a text in it is not UTF-8.
pub fn structure<T>(object: &ExtensionObject) -> Option<T>
where
    T: BinaryDecodable + MessageInfo + Clone + Default + Send + Sync + 'static,
{
    let repaired = || Reader::of(object, T::default().type_id())?.next();
    object.inner_as::<T>().cloned().or_else(repaired)
}

/// Returns a name for people, with the replacement character for each byte that was not UTF-8.
pub fn readable(text: &UAString) -> String {
    text.as_ref().replace(char::from(MARK), "\u{fffd}")
}

/// A repaired identifier is not the server's, and must not be sent back.
pub fn is_repaired(id: &NodeId) -> bool {
    matches!(&id.identifier, Identifier::String(text) if text.as_ref().contains(char::from(MARK)))
}

pub struct Reader {
    bytes: Vec<u8>,
    at: usize,
    repairs: usize,
    reread: usize,
    /// If this is absent, the client's codec is used.
    codec: Option<Arc<ContextOwned>>,
}

/// Remembers the last thing that was read, which is the string if a string was refused.
struct Tracking<'a> {
    bytes: &'a [u8],
    last: Range<usize>,
}

impl Read for Tracking<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let start = self.last.end;
        let count = (&self.bytes[start..]).read(buffer)?;
        self.last = start..start + count;
        Ok(count)
    }
}

impl Reader {
    pub fn new(bytes: Vec<u8>) -> Self {
        Self { bytes, at: 0, repairs: 0, reread: 0, codec: None }
    }

    pub fn with_codec(self, codec: Arc<ContextOwned>) -> Self {
        Self { codec: Some(codec), ..self }
    }

    /// Reads a structure that was kept as bytes, if it has this encoding.
    pub fn of(object: &ExtensionObject, encoding: ObjectId) -> Option<Self> {
        let body = object.inner_as::<ByteStringBody>()?;
        (*body.encoding_id() == encoding).then(|| Self::new(body.raw_body().as_ref().to_vec()))
    }

    /// Whether nothing has had to be repaired so far.
    pub fn is_exact(&self) -> bool {
        self.repairs == 0
    }

    pub fn is_at_end(&self) -> bool {
        self.at == self.bytes.len()
    }

    pub fn request(&mut self, encoding: ObjectId) -> Option<RequestMessage> {
        self.decode(|stream, codec| RequestMessage::decode_by_object_id(stream, encoding, codec))
    }

    pub fn next<T: BinaryDecodable>(&mut self) -> Option<T> {
        self.decode(|stream, codec| T::decode(stream, codec))
    }

    pub fn peek<T: BinaryDecodable>(&mut self) -> Option<T> {
        let start = self.at;
        let next = self.next();
        self.at = start;
        next
    }

    fn decode<T>(
        &mut self,
        decode: impl Fn(&mut Shallow<&mut Tracking<'_>>, &Context<'_>) -> EncodingResult<T>,
    ) -> Option<T> {
        while self.reread < MAX_REREAD_BYTES {
            let mut stream = Tracking { bytes: &self.bytes, last: self.at..self.at };
            let decoded = match &self.codec {
                Some(codec) => decode(&mut Shallow::new(&mut stream), &codec.context()),
                None => with_codec(|codec| decode(&mut Shallow::new(&mut stream), codec)),
            };
            let last = stream.last;
            if let Ok(decoded) = decoded {
                self.at = last.end;
                return Some(decoded);
            }
            self.reread += last.end - self.at;
            self.repair(last)?;
        }
        None
    }

    fn repair(&mut self, string: Range<usize>) -> Option<()> {
        let stated = self.bytes.get(string.start.checked_sub(4)?..string.start)?;
        (stated == (string.len() as u32).to_le_bytes()).then_some(())?;
        let mut rest = &mut self.bytes[string];
        str::from_utf8(rest).err()?;
        while let Err(fault) = str::from_utf8(rest) {
            rest = &mut rest[fault.valid_up_to()..];
            rest[0] = MARK;
        }
        self.repairs += 1;
        Some(())
    }

    /// Returns the entries up to the first that cannot be read, and whether that is all of them.
    pub fn entries<T>(&mut self, mut entry: impl FnMut(&mut Self) -> Option<T>) -> (Vec<T>, bool) {
        let Some(count) = self.next::<i32>() else { return (Vec::new(), false) };
        let entries: Vec<_> = (0..count).map_while(|_| entry(self)).collect();
        let is_whole = entries.len() == count.max(0) as usize;
        (entries, is_whole)
    }

    pub fn list<T>(&mut self, entry: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let (entries, is_whole) = self.entries(entry);
        is_whole.then_some(entries)
    }

    pub fn whole_variant(&mut self) -> Option<Variant> {
        self.decode(|stream, codec| library::variant(stream, codec))
    }

    /// Returns a variant, and whether it is exactly what was sent.
    fn checked_variant(&mut self) -> Option<(Variant, bool)> {
        let repairs = self.repairs;
        match self.whole_variant() {
            Some(variant) => Some((variant, repairs == self.repairs)),
            None => self.skip_array().map(|()| (Variant::Empty, false)),
        }
    }

    /// A status code replaces a variant that cannot be read, as in an event's field.
    pub fn variant(&mut self) -> Option<Variant> {
        let (variant, is_exact) = self.checked_variant()?;
        Some(match variant {
            Variant::LocalizedText(name) if !is_exact => {
                LocalizedText { text: readable(&name.text).into(), ..*name }.into()
            }
            variant if is_exact => variant,
            _ => StatusCode::BadDecodingError.into(),
        })
    }

    /// Steps over an array whose dimensions do not match its length.
    fn skip_array(&mut self) -> Option<()> {
        let mask = self.next::<u8>().filter(|mask| mask & ARRAY != 0)?;
        let element = [mask & !(ARRAY | DIMENSIONS)];
        (element != [0]).then_some(())?;
        self.list(|reader| {
            // The library reads no bytes for an unknown type, so only the stated length would end
            // the loop.
            VariantScalarTypeId::from_encoding_mask(element[0])?;
            reader.decode(|rest, codec| Variant::decode(&mut element.chain(rest), codec)).map(drop)
        })?;
        if mask & DIMENSIONS != 0 {
            self.list(Self::next::<i32>)?;
        }
        Some(())
    }

    /// A value that is not exact has the status `BadDecodingError`. What could be read of it stays,
    /// since that is still good for a name.
    pub fn data_value(&mut self) -> Option<DataValue> {
        const HAS_VALUE: u8 = 1;
        let mask = self.next::<u8>()?;
        let value = if mask & HAS_VALUE == 0 { None } else { Some(self.checked_variant()?) };
        let others = [mask & !HAS_VALUE];
        let mut read =
            self.decode(|rest, codec| DataValue::decode(&mut others.chain(rest), codec))?;
        if let Some((variant, is_exact)) = value {
            read.value = Some(variant);
            if !is_exact && !read.status().is_bad() {
                read.status = Some(StatusCode::BadDecodingError);
            }
        }
        Some(read)
    }

    pub fn browse_result(&mut self) -> Option<BrowseResult> {
        Some(BrowseResult {
            status_code: self.next()?,
            continuation_point: self.next()?,
            references: Some(self.list(Self::reference)?),
        })
    }

    fn reference(&mut self) -> Option<ReferenceDescription> {
        let repairs = self.repairs;
        let mut reference = ReferenceDescription {
            reference_type_id: self.next()?,
            is_forward: self.next()?,
            node_id: self.next()?,
            browse_name: self.next()?,
            display_name: self.next()?,
            node_class: crate::classes::of_attribute(&Variant::Int32(self.next()?)),
            type_definition: self.next()?,
        };
        if repairs != self.repairs {
            reference.browse_name.name = readable(&reference.browse_name.name).into();
            reference.display_name.text = readable(&reference.display_name.text).into();
        }
        Some(reference)
    }
}

#[cfg(test)]
mod tests;
