//! Text in any declared character set, and single values as bare text.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use spokewise_core::{Error, ErrorKind, Opaque, Result, Value, excerpt};

use crate::json;

/// Decodes by the byte-order mark, else by `charset`, else as UTF-8. Nothing is replaced: text
/// that is not what it claims to be is refused. UTF-8 comes back byte for byte, with its mark.
pub fn decode<'a>(bytes: &'a [u8], charset: Option<&str>) -> Result<Cow<'a, str>> {
    // The first of these would be mistaken for the mark of UTF-16.
    if bytes.starts_with(b"\xFF\xFE\0\0") || bytes.starts_with(b"\0\0\xFE\xFF") {
        return Err(ErrorKind::UnsupportedMedia.because("the text is UTF-32; use UTF-8"));
    }
    let (encoding, mark) = match (Encoding::for_bom(bytes), charset) {
        (Some((encoding, _)), _) if encoding == UTF_8 => (UTF_8, 0),
        (Some(marked), _) => marked,
        (None, Some(label)) => (named(label, bytes)?, 0),
        (None, None) => (UTF_8, 0),
    };
    encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]).ok_or_else(|| {
        let valid = &bytes[..Encoding::utf8_valid_up_to(bytes)];
        let line = 1 + valid.iter().filter(|byte| **byte == b'\n').count();
        let place = if encoding == UTF_8 { format!(" (line {line})") } else { String::new() };
        Error::invalid(format!("the text is not valid {}{place}; use UTF-8", encoding.name()))
    })
}

/// Like [`decode`], for a syntax that starts with an ASCII character: the byte-order mark is
/// dropped, and UTF-16 is recognised without one.
pub fn decode_document<'a>(bytes: &'a [u8], charset: Option<&str>) -> Result<Cow<'a, str>> {
    match bytes.strip_prefix(b"\xEF\xBB\xBF") {
        Some(rest) => decode(rest, None),
        None => decode(bytes, document_charset(bytes, charset)),
    }
}

/// Encodes text in the charset of a device's payload, with a byte-order mark if that has one. Text
/// that the charset cannot hold is refused.
pub fn encode_like(text: &str, original: &Opaque) -> Result<Vec<u8>> {
    let (bytes, text) = (&original.bytes[..], text.trim_start_matches('\u{feff}'));
    let stated = original.media_type.as_ref().and_then(|media| media.parameter("charset"));
    let bytes = if only_resembles_utf16(bytes, stated) { &[] } else { bytes };
    let label = document_charset(bytes, stated.or_else(|| declared_encoding(bytes)));
    let (encoding, mark) = match (Encoding::for_bom(bytes), label) {
        (Some(marked), _) => marked,
        (None, Some(label)) => (named(label, bytes)?, 0),
        (None, None) => (UTF_8, 0),
    };
    // The web takes these two labels for Windows-1252, which has more letters than they do.
    let highest = match label.filter(|_| mark == 0).map(normalised).as_deref() {
        Some("ascii" | "usascii") => '\x7f',
        Some("iso88591" | "latin1") if !bytes.iter().any(|byte| (0x80..0xa0).contains(byte)) => {
            '\u{ff}'
        }
        _ => char::MAX,
    };
    let mut out = bytes[..mark].to_vec();
    if encoding == UTF_16LE {
        out.extend(text.encode_utf16().flat_map(u16::to_le_bytes));
    } else if encoding == UTF_16BE {
        out.extend(text.encode_utf16().flat_map(u16::to_be_bytes));
    } else {
        let (encoded, ..) = encoding.encode(text);
        let again = encoding.decode_without_bom_handling_and_without_replacement(&encoded);
        if again.as_deref() != Some(text) || text.chars().any(|letter| letter > highest) {
            let charset = excerpt(label.unwrap_or(encoding.name()));
            return Err(Error::invalid(format!(
                "the text has a letter that the device's charset {charset} cannot hold"
            )));
        }
        out.extend_from_slice(&encoded);
    }
    Ok(out)
}

/// The charset that an XML declaration names.
pub(crate) fn declared_encoding(bytes: &[u8]) -> Option<&str> {
    let declaration = bytes.strip_prefix(b"<?xml")?.split(|byte| *byte == b'>').next()?;
    let (_, rest) = str::from_utf8(declaration).ok()?.split_once("encoding")?;
    // A declaration that is readable as ASCII is not in UTF-16, whatever it says.
    rest.split(['"', '\'']).nth(1).filter(|name| !name.to_ascii_lowercase().starts_with("utf-16"))
}

pub(crate) fn document_charset<'a>(bytes: &[u8], declared: Option<&'a str>) -> Option<&'a str> {
    let has_order = |label: &&str| matches!(&*normalised(label), "utf16le" | "utf16be");
    declared.filter(has_order).or_else(|| unmarked_utf16(bytes).map(Encoding::name)).or(declared)
}

/// UTF-16 that starts with an ASCII character. Two bytes are as likely a number.
fn unmarked_utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    let is_text = |byte: &u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
    match bytes {
        _ if !bytes.len().is_multiple_of(2) => None,
        [0, first, _, _, ..] if is_text(first) => Some(UTF_16BE),
        [first, 0, _, _, ..] if is_text(first) => Some(UTF_16LE),
        _ => None,
    }
}

/// Whether only zero bytes or a byte-order mark suggest that these bytes are UTF-16, as they do
/// for many binary numbers. A document's syntax is a better sign, and so is text after a mark.
pub(crate) fn only_resembles_utf16(bytes: &[u8], charset: Option<&str>) -> bool {
    const LONGEST_NUMBER: usize = 8;
    let text = || decode_document(bytes, None);
    match bytes {
        _ if charset.is_some_and(|label| normalised(label).starts_with("utf16")) => false,
        [0xfe, 0xff, rest @ ..] | [0xff, 0xfe, rest @ ..] => {
            let is_plain = |letter: char| letter.is_ascii_graphic() || letter.is_ascii_whitespace();
            rest.is_empty()
                || bytes.len() <= LONGEST_NUMBER
                    && !text().is_ok_and(|text| text.chars().all(is_plain))
        }
        [0, ..] | [_, 0, ..] => !text().is_ok_and(|text| match text.trim().as_bytes() {
            [b'{' | b'[' | b'"', ..] => json::decode(&text).is_ok(),
            [b'<', _, _, .., b'>'] => true,
            _ => false,
        }),
        _ => false,
    }
}

/// The encoding of a label, as the web or a programming language writes it.
fn named(label: &str, bytes: &[u8]) -> Result<&'static Encoding> {
    let known = |label: &str| Encoding::for_label_no_replacement(label.as_bytes());
    let encoding = match &*normalised(label) {
        "" | "utf8sig" => Some(UTF_8),
        // The web reads ASCII as Windows-1252, which would garble UTF-8 with no error.
        "ascii" | "usascii" if !bytes.is_ascii() => {
            return Err(Error::invalid(
                "the text is not the ASCII that its charset says; use UTF-8",
            ));
        }
        "utf16" => Some(match bytes {
            [0, 1..=127, ..] => UTF_16BE,
            [] | [1..=127, 0, ..] => UTF_16LE,
            _ => return Err(Error::invalid("the byte order is unclear; say UTF-16LE or UTF-16BE")),
        }),
        "utf16le" => Some(UTF_16LE),
        "utf16be" => Some(UTF_16BE),
        other => known(label).or_else(|| known(other)),
    };
    let unknown = || format!("the charset {} is unknown; send UTF-8", excerpt(label));
    encoding.ok_or_else(|| ErrorKind::UnsupportedMedia.because(unknown()))
}

fn normalised(label: &str) -> String {
    label.replace(['-', '_', '\'', ' '], "").to_ascii_lowercase()
}

/// A single value as it is written in JSON, without quotes; anything else as JSON.
pub fn bare(value: &Value) -> Cow<'_, str> {
    json::quoted(value).unwrap_or_else(|| json::encode(value).into())
}
