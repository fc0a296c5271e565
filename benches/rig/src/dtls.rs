//! A DTLS 1.2 client with a pre-shared key, on OpenSSL.

use std::io::{self, Read, Write};

use openssl::ssl::{ErrorCode, Ssl, SslContext, SslMethod, SslOptions, SslStream};
use tokio::net::UdpSocket;

pub struct Secured(SslStream<Datagrams>);

struct Datagrams(UdpSocket);

pub fn context(key: String) -> anyhow::Result<SslContext> {
    let mut builder = SslContext::builder(SslMethod::dtls())?;
    builder.set_options(SslOptions::NO_QUERY_MTU);
    builder.set_security_level(0);
    // The suite that RFC 7252 makes mandatory.
    builder.set_cipher_list("PSK-AES128-CCM8")?;
    builder.set_psk_client_callback(move |_, _, identity, secret| {
        identity[..7].copy_from_slice(b"sensor\0");
        secret[..key.len()].copy_from_slice(key.as_bytes());
        Ok(key.len())
    });
    Ok(builder.build())
}

impl Secured {
    pub async fn connect(socket: UdpSocket, context: &SslContext) -> anyhow::Result<Self> {
        socket.writable().await?;
        let mut ssl = Ssl::new(context)?;
        ssl.set_mtu(1232)?;
        let mut secured = Self(SslStream::new(ssl, Datagrams(socket))?);
        secured.when_readable(SslStream::connect).await?;
        Ok(secured)
    }

    pub fn send(&mut self, datagram: &[u8]) -> anyhow::Result<()> {
        Ok(self.0.write_all(datagram)?)
    }

    pub async fn receive(&mut self, buffer: &mut [u8]) -> anyhow::Result<usize> {
        self.when_readable(|stream| stream.ssl_read(buffer)).await
    }

    async fn when_readable<T>(
        &mut self,
        mut step: impl FnMut(&mut SslStream<Datagrams>) -> Result<T, openssl::ssl::Error>,
    ) -> anyhow::Result<T> {
        loop {
            match step(&mut self.0) {
                Err(fault) if fault.code() == ErrorCode::WANT_READ => {
                    self.0.get_ref().0.readable().await?
                }
                outcome => return Ok(outcome?),
            }
        }
    }
}

impl Read for Datagrams {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.try_recv(buffer)
    }
}

impl Write for Datagrams {
    fn write(&mut self, datagram: &[u8]) -> io::Result<usize> {
        self.0.try_send(datagram)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
