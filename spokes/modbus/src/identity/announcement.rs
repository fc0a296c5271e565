//! What a device says about itself, as `docs/modbus-discovery.md` specifies.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use spokewise_core::{Error, ErrorKind, Host, Result, excerpt};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::points::{Extent, number};
use crate::{DEFAULT_PORT, DEFAULT_UNIT, link};

const MAX_BYTES: usize = 8192;
const MAX_BLOCKS: usize = 256;
const MAX_WORD_BYTES: usize = 40;

/// The `DEVICE` line, which answers a hello and opens an announcement.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Greeting {
    pub name: String,
    pub port: u16,
    pub unit: u8,
    /// Distinguishes this device from others of the same name.
    pub id: Option<String>,
    /// Changes whenever the blocks change.
    pub revision: Option<String>,
}

/// A device's name, address and blocks. [`parse_announcement`] reads its text form.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Announcement {
    pub(crate) greeting: Greeting,
    pub(crate) blocks: Vec<Extent>,
}

/// Reads a `DEVICE` line, `START`, blocks and `END`. An error names the line at fault.
pub fn parse_announcement(bytes: &[u8]) -> Result<Announcement> {
    if bytes.len() > MAX_BYTES {
        return Err(ErrorKind::TooLarge.because(format!("it is longer than {MAX_BYTES} bytes")));
    }
    let (mut greeting, mut has_started, mut blocks) = (None, false, Vec::new());
    for (line, number) in lines(bytes).iter().zip(1..).filter(|(line, _)| !line.is_empty()) {
        let here = |error: Error| error.at(format_args!("line {number}"));
        match greeting {
            None => greeting = Some(Greeting::of_line(line).map_err(here)?),
            Some(_) if !has_started && line.eq_ignore_ascii_case("START") => has_started = true,
            Some(_) if !has_started => {
                return Err(here(Error::invalid(format!("{} is not START", excerpt(line)))));
            }
            Some(greeting) if is_end(line) => {
                return match blocks.is_empty() {
                    true => Err(here(Error::invalid("there is no block before END"))),
                    false => Ok(Announcement { greeting, blocks }),
                };
            }
            Some(_) if blocks.len() == MAX_BLOCKS => {
                return Err(
                    ErrorKind::TooLarge.because(format!("it has more than {MAX_BLOCKS} blocks"))
                );
            }
            Some(_) => blocks.push(line.parse().map_err(here)?),
        }
    }
    Err(Error::invalid("it stops before END"))
}

/// Asks a device for its announcement. No answer is an outage; a bad one is the device's fault.
pub async fn describe(
    host: &dyn Host,
    source: SocketAddr,
    limit: Duration,
) -> Result<Announcement> {
    let mut stream = link::connect(host, &link::target_at(source), limit).await?;
    let mut received = Vec::new();
    let exchange = async {
        stream.write_all(b"DESCRIBE\n").await?;
        while !lines(&received).iter().any(|line| is_end(line)) {
            let room = MAX_BYTES + 1 - received.len();
            if (&mut stream).take(room as u64).read_buf(&mut received).await? == 0 {
                break;
            }
        }
        stream.write_all(b"bye\n").await
    };
    // The bytes that were received decide, even if the exchange failed or timed out.
    let _ = tokio::time::timeout(limit, exchange).await;
    match received.is_empty() {
        true => Err(ErrorKind::Timeout.because("DESCRIBE was not answered")),
        false => parse_announcement(&received),
    }
}

/// Splits text into trimmed lines. Firmware in C often sends the zero that ends its string.
fn lines(bytes: &[u8]) -> Vec<String> {
    let text = String::from_utf8_lossy(bytes).replace("\r\n", "\n");
    let is_blank = |c: char| c.is_whitespace() || c == '\0' || c == '\u{feff}';
    text.split(['\n', '\r']).map(|line| line.trim_matches(is_blank).to_owned()).collect()
}

fn is_end(line: &str) -> bool {
    line.eq_ignore_ascii_case("END")
}

impl Greeting {
    pub fn of_datagram(bytes: &[u8]) -> Result<Self> {
        Self::of_line(&lines(bytes).into_iter().find(|line| !line.is_empty()).unwrap_or_default())
    }

    fn of_line(line: &str) -> Result<Self> {
        let spaced = line.replace('=', " = ");
        let words: Vec<_> = spaced.split_whitespace().collect();
        let malformed = || {
            Error::invalid(format!("{} is not like DEVICE PLC01 port=502 unit=1", excerpt(line)))
        };
        let [keyword, name, pairs @ ..] = &words[..] else { return Err(malformed()) };
        if !keyword.eq_ignore_ascii_case("DEVICE") {
            return Err(malformed());
        }
        let (mut port, mut unit, mut id, mut revision) = (None, None, None, None);
        for pair in pairs.chunks(3) {
            let [key, "=", value] = pair else { return Err(malformed()) };
            let out_of_range =
                |range| Error::invalid(format!("{key} {} is not from {range}", excerpt(value)));
            let was_given = match &*key.to_ascii_lowercase() {
                "port" => {
                    let given = number(value).filter(|port| *port != 0);
                    port.replace(given.ok_or_else(|| out_of_range("1 to 65535"))?).is_some()
                }
                "unit" => {
                    unit.replace(number(value).ok_or_else(|| out_of_range("0 to 255"))?).is_some()
                }
                "id" => id.replace(word(value)?).is_some(),
                "revision" => revision.replace(word(value)?).is_some(),
                _ => {
                    let key = excerpt(key);
                    return Err(Error::invalid(format!("{key} is not port, unit, id or revision")));
                }
            };
            if was_given {
                return Err(Error::invalid(format!("{key} is given twice")));
            }
        }
        let (port, unit) = (port.unwrap_or(DEFAULT_PORT), unit.unwrap_or(DEFAULT_UNIT));
        Ok(Self { name: word(name)?, port, unit, id, revision })
    }
}

fn word(text: &str) -> Result<String> {
    if text.len() <= MAX_WORD_BYTES
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "_-.:".contains(c))
    {
        return Ok(text.to_owned());
    }
    Err(Error::invalid(format!(
        "{} is not up to {MAX_WORD_BYTES} ASCII letters, digits and the marks _-.:",
        excerpt(text)
    )))
}

impl fmt::Display for Announcement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Greeting { name, port, unit, id, revision } = &self.greeting;
        write!(f, "DEVICE {name} port={port} unit={unit}")?;
        id.iter().try_for_each(|id| write!(f, " id={id}"))?;
        revision.iter().try_for_each(|revision| write!(f, " revision={revision}"))?;
        f.write_str("\nSTART\n")?;
        self.blocks.iter().try_for_each(|block| writeln!(f, "{block}"))?;
        f.write_str("END\n")
    }
}
