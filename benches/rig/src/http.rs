//! HTTP/1.1 on kept connections. It is bare, since the load shares its core with the server.

use std::io::Write;

use anyhow::{Context, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::load::{Caller, Load, node_to_read};
use crate::number_in;

struct Connection {
    stream: TcpStream,
    base: String,
    buffer: Vec<u8>,
}

pub struct Reader {
    connection: Connection,
    nodes: usize,
}

pub struct Writer {
    connection: Connection,
    status: u16,
}

impl Connection {
    async fn open(load: &Load) -> anyhow::Result<Self> {
        let stream = TcpStream::connect(load.address()?).await?;
        stream.set_nodelay(true)?;
        let base = load.url.path().trim_end_matches('/').to_owned();
        Ok(Self { stream, base, buffer: Vec::with_capacity(4096) })
    }

    /// The status and the body.
    async fn exchange(
        &mut self,
        node: usize,
        value: Option<usize>,
    ) -> anyhow::Result<(u16, &[u8])> {
        let Self { stream, base, buffer } = self;
        let method = if value.is_some() { "POST" } else { "GET" };
        buffer.clear();
        write!(buffer, "{method} {base}/2/v{node}/13 HTTP/1.1\r\nHost: 127.0.0.1\r\n")?;
        match value.map(|value| value.to_string()) {
            Some(body) => write!(
                buffer,
                "Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
                body.len()
            )?,
            None => write!(buffer, "\r\n")?,
        }
        stream.write_all(buffer).await?;
        buffer.clear();
        loop {
            ensure!(stream.read_buf(buffer).await? > 0, "the connection was closed");
            if let Some((status, start)) = whole_answer(buffer)? {
                return Ok((status, &buffer[start..]));
            }
        }
    }
}

/// The status and where the body starts, once all of it is there.
fn whole_answer(received: &[u8]) -> anyhow::Result<Option<(u16, usize)>> {
    let Some((head, body)) = str::from_utf8(received)?.split_once("\r\n\r\n") else {
        return Ok(None);
    };
    let mut headers = head.lines().filter_map(|line| line.split_once(": "));
    let length = headers.find(|(name, _)| name.eq_ignore_ascii_case("content-length"));
    let length = length.map_or(Ok(0), |(_, digits)| digits.parse())?;
    let status = head.get(9..12).context("no status")?.parse()?;
    Ok((body.len() >= length).then_some((status, head.len() + 4)))
}

impl Reader {
    pub async fn connect(load: &Load) -> anyhow::Result<Self> {
        Ok(Self { connection: Connection::open(load).await?, nodes: load.nodes })
    }
}

impl Caller for Reader {
    async fn ask(&mut self, caller: usize, step: usize) -> anyhow::Result<()> {
        let node = node_to_read(caller, step, self.nodes);
        let (status, body) = self.connection.exchange(node, None).await?;
        let is_right = status == 200 && number_in(body) == Some(node as f64);
        ensure!(is_right, "v{node} gave {status} {}", body.escape_ascii());
        Ok(())
    }
}

impl Writer {
    pub async fn connect(load: &Load, status: u16) -> anyhow::Result<Self> {
        Ok(Self { connection: Connection::open(load).await?, status })
    }
}

impl Caller for Writer {
    async fn ask(&mut self, caller: usize, step: usize) -> anyhow::Result<()> {
        let (status, body) = self.connection.exchange(caller, Some(step)).await?;
        ensure!(status == self.status, "v{caller} gave {status} {}", body.escape_ascii());
        Ok(())
    }
}
