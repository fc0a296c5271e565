use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use serde_json::json;
use spokewise_core::{MediaType, Opaque, Payload, Status};
use spokewise_testkit::{self as kit, MemoryHost, read, value_of, write};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;

const MAP: &str = "name,table,address,type,bit,access
Speed,holding,0,uint16,,rw
Limit,holding,1,uint16,,rw
Run,holding,2,bool,0,rw
Serial,holding,3,uint16,,r
Locked,holding,8,uint16,,rw
Reset,holding,9,uint16,,rw
";
const LOCKED: u8 = 8;
const RESET: u8 = 9;

/// A device on loopback whose registers all read as 6. It refuses a write to `Locked`, and hangs up
/// on a write to `Reset`.
#[derive(Default)]
struct Plc {
    url: String,
    connections: AtomicUsize,
    /// The function code and the data of each write.
    writes: Mutex<Vec<Vec<u8>>>,
}

impl Plc {
    async fn start() -> (Arc<Self>, ModbusConnector) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("modbus://{}", listener.local_addr().unwrap());
        let plc = Arc::new(Self { url, ..Self::default() });
        let serving = plc.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                serving.connections.fetch_add(1, Relaxed);
                tokio::spawn(serving.clone().serve(stream));
            }
        });
        (plc, ModbusConnector::new(Arc::new(MemoryHost::default())))
    }

    async fn with_session() -> (Arc<Self>, Arc<dyn Provider>) {
        let (plc, connector) = Self::start().await;
        let session = connector.open(&plc.settings(1)).await.unwrap();
        (plc, session)
    }

    fn settings(&self, unit: u8) -> Settings {
        kit::settings(json!({"url": self.url, "name": "plc", "unitId": unit, "map": MAP}))
    }

    async fn serve(self: Arc<Self>, mut stream: TcpStream) -> Option<()> {
        loop {
            let mut header = [0; 7];
            stream.read_exact(&mut header).await.ok()?;
            let mut request = vec![0; usize::from(header[5]) - 1];
            stream.read_exact(&mut request).await.ok()?;
            let (function, address, count) = (request[0], request[2], request[4]);
            self.writes.lock().extend((function != 3).then(|| request.clone()));
            let answer = match (function, address) {
                (3, _) => [vec![3, 2 * count], [0, 6].repeat(count.into())].concat(),
                (_, LOCKED) => vec![function | 0x80, 2],
                (_, RESET) => return None,
                _ => request[..5].to_vec(),
            };
            header[5] = answer.len() as u8 + 1;
            stream.write_all(&[&header[..], &answer].concat()).await.ok()?;
        }
    }
}

fn pack(records: &[(&str, u16)]) -> Request {
    let records: Vec<_> =
        records.iter().map(|(name, value)| json!({"n": name, "v": value})).collect();
    let media_type = Some(MediaType::new("application/senml+json"));
    let payload = Payload::Opaque(Opaque { bytes: json!(records).to_string().into(), media_type });
    Request { payload: Some(payload), ..kit::request(Operation::Update, "/plc") }
}

#[tokio::test]
async fn sessions_share_one_connection_until_the_last_one_ends() {
    let (plc, connector) = Plc::start().await;
    let open_and_read = async |unit| {
        let session = connector.open(&plc.settings(unit)).await.unwrap();
        let speed = session.call(read("/plc/HoldingRegisters/Speed")).await.unwrap();
        assert_eq!(value_of(speed), Value::UInt16(6));
        session
    };
    let sessions = [open_and_read(1).await, open_and_read(2).await];
    assert_eq!(plc.connections.load(Relaxed), 1);
    for session in sessions {
        session.close(Ending::Deleted).await;
    }
    // This lets the aborted scans drop their devices.
    tokio::task::yield_now().await;
    open_and_read(1).await;
    assert_eq!(plc.connections.load(Relaxed), 2);
}

#[tokio::test]
async fn a_read_only_point_is_not_writable() {
    let (plc, session) = Plc::with_session().await;
    let error = session.call(write("/plc/HoldingRegisters/Serial", 1)).await.unwrap_err();
    assert_eq!((error.status(), plc.writes.lock().len()), (Some(Status::NOT_WRITABLE), 0));
}

#[tokio::test]
async fn a_value_that_does_not_fit_is_a_type_mismatch() {
    let (plc, session) = Plc::with_session().await;
    let error = session.call(write("/plc/HoldingRegisters/Speed", 65_536)).await.unwrap_err();
    assert_eq!((error.status(), plc.writes.lock().len()), (Some(Status::MISMATCH), 0));
}

#[tokio::test]
async fn writing_a_bit_keeps_the_registers_other_bits() {
    let (plc, session) = Plc::with_session().await;
    session.call(write("/plc/HoldingRegisters/Run", true)).await.unwrap();
    assert_eq!(*plc.writes.lock(), [[6, 0, 2, 0, 0b111]]);
}

#[tokio::test]
async fn a_write_without_an_answer_is_unconfirmed_and_not_repeated() {
    let (plc, session) = Plc::with_session().await;
    let error = session.call(write("/plc/HoldingRegisters/Reset", 1)).await.unwrap_err();
    assert_eq!((error.kind, plc.writes.lock().len()), (ErrorKind::Unconfirmed, 1));
}

#[tokio::test]
async fn adjacent_records_of_a_pack_go_in_one_request() {
    let (plc, session) = Plc::with_session().await;
    session.call(pack(&[("Speed", 10), ("Limit", 20)])).await.unwrap();
    assert_eq!(*plc.writes.lock(), [[16, 0, 0, 0, 2, 4, 0, 10, 0, 20]]);
}

#[tokio::test]
async fn a_pack_with_an_unknown_name_writes_nothing() {
    let (plc, session) = Plc::with_session().await;
    let error = session.call(pack(&[("Speed", 10), ("Sped", 20)])).await.unwrap_err();
    assert_eq!((error.status(), plc.writes.lock().len()), (Some(Status::NO_MATCH), 0));
}

#[tokio::test]
async fn a_pack_goes_on_after_a_refusal_and_names_the_failed_record() {
    let (plc, session) = Plc::with_session().await;
    let error = session.call(pack(&[("Locked", 1), ("Speed", 10)])).await.unwrap_err();
    let failed: Vec<_> = error.failures.iter().map(|failure| &*failure.name).collect();
    assert_eq!((error.kind, failed), (ErrorKind::Denied, vec!["Locked"]));
    assert_eq!(plc.writes.lock()[1], [6, 0, 0, 0, 10]);
}

#[test]
fn the_identity_is_the_one_that_stored_writes_were_accepted_for() {
    for (given, label) in [
        (json!({"url": "modbus://plc", "unitId": 2, "scanRate": "1s"}), "modbus://plc"),
        (json!({"devices": [{"url": "modbus://a"}, {"url": "modbus://b"}]}), "2 listed"),
        (json!({"discover": {"interfaces": ["eth1"]}}), "Found by discovery"),
    ] {
        let given = kit::settings(given);
        let expected = Identity::of_any_provider(&given).or_label(Some(label.to_owned()));
        assert_eq!(
            settings::identity(&given),
            expected.discovering(given.contains_key("discover"))
        );
    }
}

#[tokio::test]
async fn a_mapping_names_the_device_and_the_registers_of_a_write_or_a_pack() {
    let (plc, session) = Plc::with_session().await;
    let device = format!("{} unit 1", plc.url.trim_start_matches("modbus://"));
    let (limit, run) =
        ("HoldingRegisters:1:1 UInt16 Big Big x1 ", "HoldingRegisters:2:1 Bit(0) Big Big x1 ");
    let single = write("/plc/HoldingRegisters/Limit", 1);
    assert_eq!(session.mapping(&single), Some(format!("modbus {device}: {limit}")));
    let both = pack(&[("Run", 1), ("Limit", 2)]);
    assert_eq!(session.mapping(&both), Some(format!("modbus {device}: {run}, {limit}")));
    assert_eq!(session.mapping(&write("/plc/HoldingRegisters/Absent", 1)), None);
    for request in [single, both] {
        assert_eq!(session.places(&request).await.unwrap(), [Path::new([&device])]);
    }
}
