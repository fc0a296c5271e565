use spokewise_core::MediaType;

/// The encodings that the hub understands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Format {
    Json,
    Cbor,
    Xml,
    Text,
    Bytes,
    SenmlJson,
    SenmlCbor,
    SenmlXml,
    Links,
}

impl Format {
    pub const fn essence(self) -> &'static str {
        match self {
            Self::Json => "application/json",
            Self::Cbor => "application/cbor",
            Self::Xml => "application/xml",
            Self::Text => "text/plain",
            Self::Bytes => "application/octet-stream",
            Self::SenmlJson => "application/senml+json",
            Self::SenmlCbor => "application/senml+cbor",
            Self::SenmlXml => "application/senml+xml",
            Self::Links => "application/link-format",
        }
    }

    pub const fn media_type(self) -> MediaType {
        MediaType::from_static(match self {
            Self::Text => "text/plain; charset=utf-8",
            other => other.essence(),
        })
    }

    /// The encoding of a media type, going by its suffix or family when it is not known by name.
    pub fn of(media_type: &MediaType) -> Option<Self> {
        let essence = media_type.essence().to_ascii_lowercase();
        let (family, subtype) = essence.split_once('/')?;
        Some(match (subtype, subtype.rsplit('+').next()?) {
            ("senml+json" | "sensml+json", _) => Self::SenmlJson,
            ("senml+cbor" | "sensml+cbor", _) => Self::SenmlCbor,
            ("senml+xml" | "sensml+xml", _) => Self::SenmlXml,
            ("vnd.oma.lwm2m+text", _) => Self::Text,
            ("octet-stream" | "vnd.oma.lwm2m+opaque", _) => Self::Bytes,
            ("link-format", _) => Self::Links,
            (_, "json") => Self::Json,
            (_, "cbor") => Self::Cbor,
            (_, "xml") => Self::Xml,
            _ if family == "text" => Self::Text,
            _ => return None,
        })
    }

    pub fn is_senml(self) -> bool {
        matches!(self, Self::SenmlJson | Self::SenmlCbor | Self::SenmlXml)
    }

    pub fn is_binary(self) -> bool {
        matches!(self, Self::Cbor | Self::SenmlCbor | Self::Bytes)
    }
}
