//! Listening and dialling. With reverse connect, the client and the face each do both.

use std::net::SocketAddr;
use std::time::Duration;

use spokewise_core::{ErrorKind, Result, Target};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

const DIAL_TIMEOUT: Duration = Duration::from_secs(3);

pub fn bind(address: SocketAddr) -> std::io::Result<(TcpListener, SocketAddr)> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    // Accepted connections inherit this option.
    socket.set_nodelay(true)?;
    socket.bind(address)?;
    let listener = socket.listen(256)?;
    let bound = listener.local_addr()?;
    Ok((listener, bound))
}

/// Each address is tried, since `localhost` may lead to IPv6 first and the peer listen on IPv4.
pub async fn connect(target: &Target, addresses: &[SocketAddr]) -> Result<TcpStream> {
    let mut reason = "it has no address".to_owned();
    for address in addresses {
        match tokio::time::timeout(DIAL_TIMEOUT, TcpStream::connect(address)).await {
            Ok(Ok(stream)) if stream.set_nodelay(true).is_ok() => return Ok(stream),
            Ok(Err(fault)) => reason = fault.to_string(),
            _ => reason = "no answer".to_owned(),
        }
    }
    Err(ErrorKind::Unavailable
        .because(format!("cannot connect to {}: {reason}", target.authority())))
}
