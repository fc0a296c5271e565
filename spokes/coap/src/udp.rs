//! UDP on which a reply leaves from the address that its request was sent to.

use std::io::{self, IoSlice, IoSliceMut, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;

use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::link::Link;

const RECEIVE_BUFFER: usize = 4 << 20;

/// The two ends of a datagram.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Route {
    pub remote: SocketAddr,
    /// Our own address, if the socket has several.
    local: Option<IpAddr>,
}

impl From<SocketAddr> for Route {
    fn from(remote: SocketAddr) -> Self {
        Self { remote, local: None }
    }
}

pub enum Udp {
    /// A socket with one address of its own.
    Single(UdpSocket),
    /// A socket on all addresses. The system would pick a reply's source by its routes, and clients
    /// and firewalls drop a reply from an address that they did not ask.
    Wildcard(UdpSocket),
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
        match address {
            _ if !address.ip().is_unspecified() => return Ok((Self::Single(socket), bound)),
            SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        Ok((Self::Wildcard(socket), bound))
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
            Self::Wildcard(socket) => {
                socket.async_io(Interest::READABLE, || receive_routed(socket, buffer)).await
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
            Self::Single(socket) | Self::Wildcard(socket) => {
                socket.async_io(Interest::WRITABLE, send).await
            }
            Self::Memory(_) => send(),
        }
    }

    pub fn try_send(&self, datagram: &[u8], Route { remote, local }: Route) -> io::Result<()> {
        let socket = match self {
            Self::Single(socket) | Self::Wildcard(socket) => socket,
            Self::Memory(link) => return link.send(datagram, remote),
        };
        match local.map(|local| send_from(socket, datagram, local, remote)) {
            Some(Ok(())) => Ok(()),
            Some(Err(full)) if full.kind() == io::ErrorKind::WouldBlock => Err(full),
            // A broadcast address, or one that the machine has lost, cannot be a source.
            _ => SockRef::from(socket).send_to(datagram, &remote.into()).map(drop),
        }
    }
}

fn receive_routed(socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<(usize, Route)> {
    let (mut parts, mut control) = ([IoSliceMut::new(buffer)], nix::cmsg_space!(in6_pktinfo));
    let received = recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut parts,
        Some(&mut control),
        MsgFlags::empty(),
    )?;
    let local = received.cmsgs().into_iter().flatten().find_map(|message| match message {
        ControlMessageOwned::Ipv4PacketInfo(info) => {
            Some(IpAddr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()))
        }
        ControlMessageOwned::Ipv6PacketInfo(info) => Some(IpAddr::from(info.ipi6_addr.s6_addr)),
        _ => None,
    });
    let remote = received.address.and_then(|address| {
        let v4 = address.as_sockaddr_in().map(|v4| SocketAddr::V4((*v4).into()));
        v4.or_else(|| address.as_sockaddr_in6().map(|v6| SocketAddr::V6((*v6).into())))
    });
    let remote = remote.ok_or(io::ErrorKind::AddrNotAvailable)?;
    Ok((received.bytes, Route { remote, local }))
}

fn send_from(socket: &UdpSocket, datagram: &[u8], from: IpAddr, to: SocketAddr) -> io::Result<()> {
    let (parts, to) = ([IoSlice::new(datagram)], SockaddrStorage::from(to));
    let send = |source: ControlMessage<'_>| {
        sendmsg(socket.as_raw_fd(), &parts, &[source], MsgFlags::empty(), Some(&to))
    };
    match from {
        IpAddr::V4(from) => send(ControlMessage::Ipv4PacketInfo(&in_pktinfo {
            ipi_ifindex: 0,
            ipi_spec_dst: in_addr { s_addr: u32::from_ne_bytes(from.octets()) },
            ipi_addr: in_addr { s_addr: 0 },
        })),
        IpAddr::V6(from) => send(ControlMessage::Ipv6PacketInfo(&in6_pktinfo {
            ipi6_addr: in6_addr { s6_addr: from.octets() },
            ipi6_ifindex: 0,
        })),
    }?;
    Ok(())
}
