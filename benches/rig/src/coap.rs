//! Sensors that send confirmable SenML, each from a socket of its own.

use std::time::Duration;

use anyhow::{bail, ensure};
use coap_lite::{CoapOption, MessageClass, MessageType, Packet, RequestType, ResponseType};
use openssl::ssl::SslContext;
use tokio::net::UdpSocket;
use tokio::time::timeout;

use crate::dtls::Secured;
use crate::load::{Caller, Load};

const SENML_JSON: u8 = 110;
const ACK_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_RETRANSMIT: u32 = 4;

pub struct Sensor {
    socket: Socket,
    request: Packet,
}

enum Socket {
    Plain(UdpSocket),
    Secured(Secured),
}

impl Sensor {
    pub async fn connect(load: &Load, dtls: Option<&SslContext>) -> anyhow::Result<Self> {
        let socket = UdpSocket::bind("127.0.0.1:0").await?;
        socket.connect(load.address()?).await?;
        let socket = match dtls {
            Some(context) => Socket::Secured(Secured::connect(socket, context).await?),
            None => Socket::Plain(socket),
        };
        let mut request = Packet::new();
        request.header.code = MessageClass::Request(RequestType::Post);
        request.header.set_type(MessageType::Confirmable);
        request.header.message_id = rand::random();
        for segment in load.url.path_segments().into_iter().flatten() {
            request.add_option(CoapOption::UriPath, segment.into());
        }
        request.add_option(CoapOption::ContentFormat, vec![SENML_JSON]);
        Ok(Self { socket, request })
    }

    async fn send(&mut self, datagram: &[u8]) -> anyhow::Result<()> {
        match &mut self.socket {
            Socket::Plain(socket) => Ok(socket.send(datagram).await.map(drop)?),
            Socket::Secured(socket) => socket.send(datagram),
        }
    }

    /// The response to the present request, piggybacked or apart.
    async fn response(&mut self) -> anyhow::Result<Packet> {
        let mut buffer = [0; 1280];
        loop {
            let length = match &mut self.socket {
                Socket::Plain(socket) => socket.recv(&mut buffer).await?,
                Socket::Secured(socket) => socket.receive(&mut buffer).await?,
            };
            let packet = Packet::from_bytes(&buffer[..length])?;
            if packet.header.get_type() == MessageType::Confirmable {
                self.send(&[0x60, 0, buffer[2], buffer[3]]).await?;
            }
            if packet.get_token() == self.request.get_token() {
                return Ok(packet);
            }
        }
    }
}

impl Caller for Sensor {
    async fn ask(&mut self, caller: usize, step: usize) -> anyhow::Result<()> {
        self.request.header.message_id = self.request.header.message_id.wrapping_add(1);
        self.request.set_token(rand::random::<[u8; 4]>().into());
        self.request.payload = format!(r#"[{{"n":"s{caller}","v":{step}}}]"#).into();
        let datagram = self.request.to_bytes()?;
        for attempt in 0..=MAX_RETRANSMIT {
            self.send(&datagram).await?;
            if let Ok(response) = timeout(ACK_TIMEOUT * (1 << attempt), self.response()).await {
                let Packet { header, payload, .. } = response?;
                let is_changed = header.code == MessageClass::Response(ResponseType::Changed);
                ensure!(is_changed, "s{caller} gave {} {}", header.code, payload.escape_ascii());
                return Ok(());
            }
        }
        bail!("s{caller} was never answered")
    }
}
