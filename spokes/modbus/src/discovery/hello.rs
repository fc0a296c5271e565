//! Sends hellos where the session says, and passes on the answers that come from there.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use futures_util::future::try_join_all;
use if_addrs::IfAddr;
use spokewise_core::{Error, ErrorKind, Host, Result, Target};
use tokio::net::UdpSocket;
use tokio::sync::{mpsc, watch};

use crate::identity::{Greeting, Hint};
use crate::plant::Plant;

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 255, 5, 2);
const MAX_ANSWER_BYTES: usize = 512;

#[derive(Debug, Clone)]
pub enum Destination {
    /// The multicast group on this port, by an interface's name or IPv4 address.
    Interface(String, u16),
    Address(Target),
}

#[derive(Clone)]
pub struct HelloSender {
    /// With `None`, a hello is sent only on request.
    pub interval: Option<Duration>,
    pub requests: watch::Receiver<()>,
    pub hints: mpsc::Sender<Hint>,
}

#[derive(Clone, Copy, PartialEq)]
struct HelloRoute {
    from: IpAddr,
    to: SocketAddr,
    /// For multicast, the interface's network. Answers from elsewhere are ignored.
    netmask: Option<Ipv4Addr>,
}

/// The networks and addresses that a session searches. `None` is one that cannot be resolved now.
pub struct SearchArea(Vec<Option<HelloRoute>>);

impl SearchArea {
    /// Fails for an address outside the allow-list.
    pub async fn of(destinations: &[Destination], host: &dyn Host) -> Result<Self> {
        let routes = destinations.iter().map(async |destination| {
            match HelloRoute::find(destination, host).await {
                Err(error) if error.kind == ErrorKind::Denied => Err(error),
                found => Ok(found.ok()),
            }
        });
        try_join_all(routes).await.map(Self)
    }

    pub fn may_cover(&self, device: IpAddr) -> bool {
        self.0.iter().any(|route| route.is_none_or(|route| route.leads_to(device)))
    }
}

impl HelloSender {
    /// Ends only with the session.
    pub async fn run(mut self, destination: Destination, plant: &Plant) {
        let about = match &destination {
            Destination::Interface(name, _) => format!("hello on {name}"),
            Destination::Address(target) => format!("hello to {}", target.authority()),
        };
        let (mut open, mut is_due) = (None, self.interval.is_some());
        loop {
            let next = tokio::time::sleep(self.interval.unwrap_or_default());
            if is_due {
                let sent = send(&destination, &*plant.links.host, &mut open).await;
                plant.set_warning(&about, sent.err().map(|error| error.detail));
            }
            tokio::select! {
                () = next, if self.interval.is_some() => {}
                request = self.requests.changed() => if request.is_err() { return },
                () = listen(open.as_ref(), &self.hints) => {}
            }
            is_due = true;
        }
    }
}

/// The route is resolved each time, since interfaces and host names come and go.
async fn send(
    to: &Destination,
    host: &dyn Host,
    open: &mut Option<(HelloRoute, UdpSocket)>,
) -> Result<()> {
    let route = HelloRoute::find(to, host).await?;
    let socket = match open.take() {
        Some((earlier, socket)) if earlier == route => socket,
        _ => route.open().await.map_err(failure)?,
    };
    socket.send_to(b"HELLO\n", route.to).await.map_err(failure)?;
    *open = Some((route, socket));
    Ok(())
}

/// Passes on the answers, and never returns.
async fn listen(open: Option<&(HelloRoute, UdpSocket)>, hints: &mpsc::Sender<Hint>) {
    let mut answer = [0; MAX_ANSWER_BYTES + 1];
    while let Some((route, socket)) = open
        && let Ok((length, source)) = socket.recv_from(&mut answer).await
    {
        if route.leads_to(source.ip()) {
            let greeting = match length {
                ..=MAX_ANSWER_BYTES => Greeting::of_datagram(&answer[..length]),
                _ => Err(ErrorKind::TooLarge
                    .because(format!("it is longer than {MAX_ANSWER_BYTES} bytes"))),
            };
            let _ = hints.send(Hint::Answer(source, greeting)).await;
        }
    }
    std::future::pending().await
}

impl HelloRoute {
    async fn find(destination: &Destination, host: &dyn Host) -> Result<Self> {
        match destination {
            Destination::Address(target) => {
                let allowed =
                    host.resolve(target).await?.into_iter().min_by_key(SocketAddr::is_ipv6);
                let to =
                    allowed.ok_or_else(|| ErrorKind::Unavailable.because("it has no address"))?;
                let from = match to {
                    SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
                    SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
                };
                Ok(Self { from, to, netmask: None })
            }
            Destination::Interface(name, port) => {
                let found =
                    if_addrs::get_if_addrs().map_err(failure)?.into_iter().find_map(|interface| {
                        let IfAddr::V4(address) = interface.addr else { return None };
                        (interface.name == *name || address.ip.to_string() == *name)
                            .then_some(address)
                    });
                let absent = || ErrorKind::Unavailable.because("there is no such IPv4 interface");
                let address = found.ok_or_else(absent)?;
                Ok(Self {
                    from: address.ip.into(),
                    to: (GROUP, *port).into(),
                    netmask: Some(address.netmask),
                })
            }
        }
    }

    async fn open(self) -> io::Result<UdpSocket> {
        let socket = UdpSocket::bind((self.from, 0)).await?;
        if let (IpAddr::V4(interface), Some(_)) = (self.from, self.netmask) {
            socket2::SockRef::from(&socket).set_multicast_if_v4(&interface)?;
            socket.set_multicast_ttl_v4(1)?;
        }
        Ok(socket)
    }

    fn leads_to(self, source: IpAddr) -> bool {
        match (self.netmask, self.from, source) {
            (Some(mask), IpAddr::V4(local), IpAddr::V4(source)) => local & mask == source & mask,
            _ => source == self.to.ip(),
        }
    }
}

fn failure(fault: io::Error) -> Error {
    ErrorKind::Unavailable.because(fault.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_named_address_or_the_interfaces_network_is_heard() {
        let (from, netmask) = ([192, 0, 2, 1].into(), Some([255, 255, 255, 0].into()));
        let multicast = HelloRoute { from, to: (GROUP, 1).into(), netmask };
        let unicast = HelloRoute { from, to: ([192, 0, 2, 7], 1).into(), netmask: None };
        let heard = |route: HelloRoute| {
            [[192, 0, 2, 7], [192, 0, 2, 8], [198, 51, 100, 7]].map(|ip| route.leads_to(ip.into()))
        };
        assert_eq!((heard(multicast), heard(unicast)), ([true, true, false], [true, false, false]));
    }
}
