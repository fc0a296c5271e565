//! The socket. It is closed after any doubtful exchange, so that a late reply is never taken for
//! the answer to another request.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use spokewise_core::{Error, ErrorKind, Host, Result, Span, Target};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_modbus::Request;
use tokio_modbus::client::{Client, Context, tcp};
use tokio_modbus::slave::{Slave, SlaveContext};

use super::{Route, functions};

pub struct Wire {
    host: Arc<dyn Host>,
    target: Target,
    open: Option<Open>,
    /// The number of connections so far, which also identifies the current one.
    pub connections: u64,
}

struct Open {
    client: Context,
    /// A clone of the client's socket, which the client does not expose.
    socket: std::net::TcpStream,
}

impl Wire {
    pub fn new(host: Arc<dyn Host>, target: Target) -> Self {
        Self { host, target, open: None, connections: 0 }
    }

    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    /// Replaces a connection that the device has closed, so that no write is lost in it.
    pub async fn connect(&mut self, limit: Duration) -> Result<()> {
        self.open.take_if(|open| !open.is_quiet());
        if self.open.is_none() {
            let stream = connect(&*self.host, &self.target, limit).await?;
            self.open = Some(Open::new(stream).map_err(|fault| unreachable(&self.target, &fault))?);
            self.connections += 1;
        }
        Ok(())
    }

    /// Sends a request once, and returns the words that were read.
    pub async fn exchange(&mut self, route: Route, request: Request<'static>) -> Result<Vec<u16>> {
        let closed = || unreachable(&self.target, &io::ErrorKind::NotConnected.into());
        let mut open = self.open.take().ok_or_else(closed)?;
        open.client.set_slave(Slave(route.unit));
        let (kind, fault) = match timeout(route.timeout, open.client.call(request.clone())).await {
            Ok(Ok(Err(exception))) => {
                self.open = Some(open);
                return Err(functions::refusal(exception, &request));
            }
            Ok(Ok(Ok(response)))
                if let Some(words) = functions::content(&request, response.clone()) =>
            {
                self.open = Some(open);
                return Ok(words);
            }
            Ok(Err(tokio_modbus::Error::Transport(fault)))
                if fault.kind() != io::ErrorKind::InvalidData =>
            {
                (ErrorKind::Unavailable, "broke off the connection".to_owned())
            }
            Ok(_) => (ErrorKind::Unavailable, "sent something other than the answer".to_owned()),
            Err(_) => {
                (ErrorKind::Timeout, format!("did not answer within {}", Span(route.timeout)))
            }
        };
        // The connection is reset, so that the kernel stops trying to deliver the abandoned
        // request.
        let _ = socket2::SockRef::from(&open.socket).set_linger(Some(Duration::ZERO));
        let detail = format!("unit {} at {} {fault}", route.unit, self.target.authority());
        Err(match functions::is_write(&request) {
            true => {
                ErrorKind::Unconfirmed.because(detail + "; the write may or may not have happened")
            }
            false => kind.because(detail),
        })
    }
}

impl Open {
    fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        let socket = stream.into_std()?;
        Ok(Self { client: tcp::attach(TcpStream::from_std(socket.try_clone()?)?), socket })
    }

    /// Returns whether the socket is still open and holds no unexpected bytes.
    fn is_quiet(&self) -> bool {
        self.socket.peek(&mut [0]).is_err_and(|fault| fault.kind() == io::ErrorKind::WouldBlock)
    }
}

/// Connects only to addresses on the allow-list.
pub async fn connect(host: &dyn Host, target: &Target, limit: Duration) -> Result<TcpStream> {
    let addresses = host.resolve(target).await?;
    let connected = timeout(limit, TcpStream::connect(&addresses[..])).await;
    connected.unwrap_or_else(|late| Err(late.into())).map_err(|fault| unreachable(target, &fault))
}

fn unreachable(target: &Target, fault: &io::Error) -> Error {
    ErrorKind::Unavailable.because(format!("cannot connect to {}: {fault}", target.authority()))
}
