//! Datagrams on a socket, or in memory.

use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::link::Link;

const RECEIVE_BUFFER: usize = 4 << 20;

/// The two ends of a datagram.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Route {
    pub remote: SocketAddr,
}

impl From<SocketAddr> for Route {
    fn from(remote: SocketAddr) -> Self {
        Self { remote }
    }
}

pub enum Udp {
    /// A socket with one address of its own.
    Single(UdpSocket),
    Memory(Link),
}

fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = std::net::UdpSocket::bind(address)?;
    socket.set_nonblocking(true)?;
    // Many sensors report on the same second. The system may grant less, which is not an error.
    let _ = SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER);
    UdpSocket::from_std(socket)
}

impl Udp {
    /// Returns the socket and the address that it got.
    pub fn listen(address: SocketAddr) -> io::Result<(Self, SocketAddr)> {
        let socket = bind(address)?;
        let bound = socket.local_addr()?;
        Ok((Self::Single(socket), bound))
    }

    /// A socket for one peer only, on which the system reports that nothing listens there.
    pub async fn connect(peer: SocketAddr) -> io::Result<Self> {
        let any: IpAddr = match peer {
            _ if peer.ip().is_loopback() && peer.is_ipv4() => Ipv4Addr::LOCALHOST.into(),
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let socket = bind((any, 0).into())?;
        socket.connect(peer).await?;
        Ok(Self::Single(socket))
    }

    /// This is safe to cancel.
    pub async fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Route)> {
        match self {
            Self::Single(socket) => {
                socket.recv_from(buffer).await.map(|(length, remote)| (length, remote.into()))
            }
            Self::Memory(link) => {
                let (datagram, remote) = link.receive().await;
                Ok((datagram.as_slice().read(buffer)?, remote.into()))
            }
        }
    }

    /// Waits for room in the socket's buffer, if there is none.
    pub async fn send(&self, datagram: &[u8], route: Route) -> io::Result<()> {
        let send = || self.try_send(datagram, route);
        match self {
            Self::Single(socket) => socket.async_io(Interest::WRITABLE, send).await,
            Self::Memory(_) => send(),
        }
    }

    pub fn try_send(&self, datagram: &[u8], Route { remote }: Route) -> io::Result<()> {
        let socket = match self {
            Self::Single(socket) => socket,
            Self::Memory(link) => return link.send(datagram, remote),
        };
        SockRef::from(socket).send_to(datagram, &remote.into()).map(drop)
    }
}
