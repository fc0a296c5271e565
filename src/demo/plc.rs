//! A simulated PLC that fills a tank. It answers hellos and serves Modbus TCP, on loopback.

use std::future::{Ready, ready};
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::task::JoinSet;
use tokio_modbus::server::Service;
use tokio_modbus::server::tcp::Server;
use tokio_modbus::{ExceptionCode, Request, Response};

const NAME: &str = "Tank";
const SIZE: usize = 10;
const CYCLE: Duration = Duration::from_millis(200);

/// The PLC stops when this is dropped.
pub struct Plc {
    hellos: SocketAddr,
    modbus: SocketAddr,
    _tasks: JoinSet<std::io::Result<()>>,
}

/// Holding register 0 is the level to reach, input register 0 the level, and input 0 the pump.
#[derive(Default)]
struct Tables {
    coils: [bool; SIZE],
    inputs: [bool; SIZE],
    holding: [u16; SIZE],
    input_registers: [u16; SIZE],
}

#[derive(Clone, Default)]
struct Memory(Arc<Mutex<Tables>>);

pub async fn start() -> anyhow::Result<Plc> {
    let (listener, (answers, describer)) =
        (TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?, bind_udp_and_tcp().await?);
    let (hellos, modbus, memory) =
        (answers.local_addr()?, listener.local_addr()?, Memory::default());
    memory.0.lock().holding[0] = 500;
    let greeting = format!("DEVICE {NAME} port={} revision=1\n", modbus.port());
    let blocks: String = (1..=4).map(|table| format!("{table}:0:{SIZE}\n")).collect();
    let mut tasks = JoinSet::new();
    tasks.spawn(describe(describer, format!("{greeting}START\n{blocks}END\n")));
    tasks.spawn(answer_hellos(answers, greeting));
    tasks.spawn(memory.clone().control());
    tasks.spawn(async move {
        let accept = |stream, _| ready(Ok(Some((memory.clone(), stream))));
        Server::new(listener).serve(&accept, drop).await
    });
    Ok(Plc { hellos, modbus, _tasks: tasks })
}

impl Plc {
    /// The settings of a provider that discovers this PLC.
    pub fn provider(&self) -> serde_json::Value {
        json!({"protocol": "modbus", "discover": {"addresses": [self.hellos]}})
    }

    pub fn tour(&self, http: &str, opcua: &str) -> String {
        let device = format!("{http}/{NAME}_{}_{}", self.modbus.ip(), self.modbus.port());
        format!(
            "A simulated Modbus PLC has announced itself, and is served in OPC UA at {opcua}
Browse it, set the level of its tank, and watch the level follow:
  curl {device}
  curl -i {device}/HoldingRegisters/0 -d 800
  curl -N -m 2 -H 'Accept: text/event-stream' {device}/InputRegisters/0
"
        )
    }
}

/// Binds the same port number in UDP and in TCP.
async fn bind_udp_and_tcp() -> anyhow::Result<(UdpSocket, TcpListener)> {
    for _ in 0..100 {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        if let Ok(socket) = UdpSocket::bind(listener.local_addr()?).await {
            return Ok((socket, listener));
        }
    }
    anyhow::bail!("no port is free for the simulated PLC")
}

async fn answer_hellos(socket: UdpSocket, greeting: String) -> std::io::Result<()> {
    let mut datagram = [0; 64];
    loop {
        let (length, hub) = socket.recv_from(&mut datagram).await?;
        if datagram[..length].starts_with(b"HELLO") {
            socket.send_to(greeting.as_bytes(), hub).await?;
        }
    }
}

async fn describe(listener: TcpListener, announcement: String) -> std::io::Result<()> {
    let exchange = async |stream: TcpStream| {
        let mut stream = BufReader::new(stream.take(64));
        stream.read_line(&mut String::new()).await?;
        stream.get_mut().get_mut().write_all(announcement.as_bytes()).await?;
        stream.read_line(&mut String::new()).await
    };
    loop {
        let _ = tokio::time::timeout(Duration::from_secs(3), exchange(listener.accept().await?.0))
            .await;
    }
}

impl Memory {
    async fn control(self) -> std::io::Result<()> {
        loop {
            tokio::time::sleep(CYCLE).await;
            let Tables { inputs, holding, input_registers, .. } = &mut *self.0.lock();
            inputs[0] = input_registers[0] < holding[0];
            input_registers[0] =
                input_registers[0].saturating_add_signed(if inputs[0] { 7 } else { -2 });
        }
    }

    fn answer(&self, request: Request<'_>) -> Result<Response, ExceptionCode> {
        let Tables { coils, inputs, holding, input_registers } = &mut *self.0.lock();
        Ok(match request {
            Request::ReadCoils(at, count) => Response::ReadCoils(coils[span(at, count)?].into()),
            Request::ReadDiscreteInputs(at, count) => {
                Response::ReadDiscreteInputs(inputs[span(at, count)?].into())
            }
            Request::ReadHoldingRegisters(at, count) => {
                Response::ReadHoldingRegisters(holding[span(at, count)?].into())
            }
            Request::ReadInputRegisters(at, count) => {
                Response::ReadInputRegisters(input_registers[span(at, count)?].into())
            }
            Request::WriteSingleCoil(at, bit) => {
                Response::WriteSingleCoil(at, put(coils, at, &[bit]).map(|_| bit)?)
            }
            Request::WriteSingleRegister(at, word) => {
                Response::WriteSingleRegister(at, put(holding, at, &[word]).map(|_| word)?)
            }
            Request::WriteMultipleCoils(at, bits) => {
                Response::WriteMultipleCoils(at, put(coils, at, &bits)?)
            }
            Request::WriteMultipleRegisters(at, words) => {
                Response::WriteMultipleRegisters(at, put(holding, at, &words)?)
            }
            _ => return Err(ExceptionCode::IllegalFunction),
        })
    }
}

impl Service for Memory {
    type Request = Request<'static>;
    type Response = Response;
    type Exception = ExceptionCode;
    type Future = Ready<Result<Response, ExceptionCode>>;

    fn call(&self, request: Self::Request) -> Self::Future {
        ready(self.answer(request))
    }
}

fn span(start: u16, count: u16) -> Result<Range<usize>, ExceptionCode> {
    let end = usize::from(start) + usize::from(count);
    if end <= SIZE { Ok(start.into()..end) } else { Err(ExceptionCode::IllegalDataAddress) }
}

/// Returns how many were written.
fn put<T: Copy>(table: &mut [T], start: u16, values: &[T]) -> Result<u16, ExceptionCode> {
    let count = values.len() as u16;
    table[span(start, count)?].copy_from_slice(values);
    Ok(count)
}
