//! The CoAP face on a loopback port, in front of a provider that records its writes.

use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};

use spokewise_coap::{CoapFace, Limits, Options};
use spokewise_core::{
    Binding, Body, Face, Host, Outcome, Payload, Provider, Request, Response, Result, Settings,
    Target, async_trait,
};
use spokewise_fuzz::labelled;

pub const MAX_BODY: usize = 2048;
const PING: [u8; 4] = [0x40, 0, 0xff, 0xff];
const PONG: [u8; 4] = [0x70, 0, 0xff, 0xff];

/// What every read gives. No two of its blocks are alike.
pub fn content() -> Vec<u8> {
    (0..750_u16).flat_map(u16::to_be_bytes).collect()
}

pub struct Port {
    face: CoapFace,
    device: Arc<Device>,
    senders: [UdpSocket; 3],
    pinger: UdpSocket,
}

#[derive(Default)]
struct Device(Mutex<Vec<Vec<u8>>>);

impl Port {
    pub async fn open() -> Self {
        let options = Options {
            listen: ([127, 0, 0, 1], 0).into(),
            secure_listen: None,
            keys: Default::default(),
            credentials: None,
            limits: Limits { largest_body: MAX_BODY, most_transfers: 100 },
        };
        let device = Arc::new(Device::default());
        let face = CoapFace::listen(device.clone(), options).unwrap();
        let binding = Binding {
            session: "f",
            settings: &Settings::new(),
            provider: device.clone(),
            token: None,
            spool: None,
            earlier_port: None,
        };
        face.open(binding).await.unwrap();
        let socket = || {
            let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
            socket.connect(face.address()).unwrap();
            socket.set_nonblocking(true).unwrap();
            socket
        };
        Self { senders: [socket(), socket(), socket()], pinger: socket(), face, device }
    }

    /// The replies to one datagram, and the bodies that it made the provider write.
    pub async fn deliver(&self, sender: usize, datagram: &[u8]) -> (Vec<Vec<u8>>, Vec<Vec<u8>>) {
        let mut buffer = [0; 2048];
        self.senders[sender].send(datagram).unwrap();
        // Datagrams are served in order, so the ping's answer says that this one has been. Waiting
        // by yielding keeps the paused clock still.
        self.pinger.send(&PING).unwrap();
        while !self.pinger.recv(&mut buffer).is_ok_and(|length| buffer[..length] == PONG) {
            tokio::task::yield_now().await;
        }
        tokio::task::yield_now().await;
        let replies = std::iter::from_fn(|| {
            self.senders[sender].recv(&mut buffer).ok().map(|length| buffer[..length].to_vec())
        });
        (replies.collect(), std::mem::take(&mut self.device.0.lock().unwrap()))
    }

    pub async fn close(self) {
        self.face.close().await;
    }
}

#[async_trait]
impl Provider for Device {
    async fn call(&self, request: Request) -> Result<Response> {
        if !request.operation.changes_something() {
            return Ok(Body::Opaque(labelled(&content(), "application/octet-stream")).into());
        }
        self.0.lock().unwrap().push(match request.payload {
            Some(Payload::Opaque(body)) => body.bytes.to_vec(),
            _ => Vec::new(),
        });
        Ok(Outcome::Changed.into())
    }
}

#[async_trait]
impl Host for Device {
    async fn resolve(&self, _: &Target) -> Result<Vec<SocketAddr>> {
        Ok(Vec::new())
    }

    fn permit_listener(&self, _: SocketAddr) -> Result<()> {
        Ok(())
    }

    fn advertise(&self, address: SocketAddr) -> String {
        address.to_string()
    }
}
