//! The provider against a scripted device on a loopback port.

use parking_lot::Mutex;
use serde_json::json;
use spokewise_core::{Accept, Changed, Opaque, Outcome, Status};
use spokewise_testkit::{MemoryHost, observe, path, read, request, settings};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

const LOGIN_FORM: &str = "200 OK\r\nContent-Type: text/html\r\n\r\n<input type=\"password\">";
const NUMBER: &str = "200 OK\r\nContent-Type: application/json\r\n\r\n7";

struct Device {
    provider: Arc<dyn Resources>,
    /// The head of each request.
    heads: Arc<Mutex<Vec<String>>>,
}

impl Device {
    /// Each answer follows `HTTP/1.0 `. A path with none gets 404.
    async fn new(answers: &'static [(&str, &str)]) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/api", listener.local_addr().unwrap());
        let heads = Arc::<Mutex<Vec<String>>>::default();
        let journal = heads.clone();
        tokio::spawn(async move {
            while let Ok((mut socket, _)) = listener.accept().await {
                let mut head = Vec::new();
                while !head.ends_with(b"\r\n\r\n")
                    && let Ok(byte) = socket.read_u8().await
                {
                    head.push(byte);
                }
                let head = String::from_utf8(head).unwrap();
                let Some(target) = head.split(' ').nth(1) else { continue };
                let found = answers.iter().find(|(path, _)| *path == target);
                let answer = found.map_or("404 No\r\n\r\n", |(_, answer)| answer);
                journal.lock().push(head);
                socket.write_all(format!("HTTP/1.0 {answer}").as_bytes()).await.unwrap();
            }
        });
        let dial = HttpDial { host: Arc::new(MemoryHost::default()), largest_body: 1 << 16 };
        let provider = dial
            .dial(settings(json!({"url": url, "maxRequests": 1})), &Handle::current())
            .await
            .unwrap();
        Self { provider, heads }
    }

    async fn ask(&self, request: Request) -> Result<Outcome, ErrorKind> {
        let answer = self.provider.call(request).await;
        answer.map(|response| response.outcome).map_err(|error| error.kind)
    }

    fn was_asked_for(&self, part: &str) -> bool {
        self.heads.lock().iter().any(|head| head.contains(part))
    }
}

fn post(link: &str) -> Request {
    request(Operation::Update, link)
}

#[tokio::test]
async fn a_change_that_ends_at_a_login_page_is_never_acknowledged() {
    let device = Device::new(&[
        ("/api/named", "303 See\r\nLocation: /login\r\n\r\n"),
        ("/api/form", "303 See\r\nLocation: /\r\n\r\n"),
        ("/api/chain", "303 See\r\nLocation: /next\r\n\r\n"),
        ("/api/locked", "303 See\r\nLocation: /401\r\n\r\n"),
        ("/api/portal", "303 See\r\nLocation: http://localhost:1/\r\n\r\n"),
        ("/api/nowhere", "303 See\r\n\r\n"),
        ("/api/repeated", "307 Again\r\nLocation: /\r\n\r\n"),
        ("/api/direct", LOGIN_FORM),
        ("/api/refused", "307 Again\r\nLocation: /login\r\n\r\n"),
        ("/next", "302 Found\r\nLocation: /login\r\n\r\n"),
        ("/401", "401 No\r\n\r\n"),
        ("/", LOGIN_FORM),
        ("/login", NUMBER),
    ])
    .await;
    for link in ["named", "form", "chain", "locked", "portal", "nowhere", "repeated", "direct"] {
        assert_eq!(device.ask(post(link)).await, Err(ErrorKind::Unconfirmed), "{link}");
    }
    for (accept, redelivered) in [("*/*", false), ("text/html", true)] {
        let write = Request { accept: Accept::parse(accept), redelivered, ..post("direct") };
        assert_eq!(device.ask(write).await, Err(ErrorKind::Unconfirmed), "{accept}");
    }
    assert_eq!(device.ask(post("refused")).await, Err(ErrorKind::Denied));
    assert!(!device.was_asked_for("POST /login"));
}

#[tokio::test]
async fn a_change_that_leads_to_its_result_is_done() {
    let device = Device::new(&[
        ("/api/lamp", "303 See\r\nLocation: /\r\n\r\n"),
        ("/", "200 OK\r\nContent-Type: text/html\r\n\r\n<title>Lamp</title>on"),
    ])
    .await;
    assert_eq!(device.ask(post("lamp")).await, Ok(Outcome::Changed));
}

#[tokio::test]
async fn a_login_page_is_no_value_but_a_browser_gets_it() {
    let device =
        Device::new(&[("/api/t", "302 Found\r\nLocation: /\r\n\r\n"), ("/", LOGIN_FORM)]).await;
    assert_eq!(device.ask(read("t")).await, Err(ErrorKind::Denied));
    let browser = Request { accept: Accept::parse("text/html, */*"), ..read("t") };
    assert_eq!(device.ask(browser).await, Ok(Outcome::Content));
}

#[tokio::test]
async fn no_redirect_leads_out_of_what_the_session_allows() {
    let mut device = Device::new(&[
        ("/api/public/a", "307 Again\r\nLocation: /api/private\r\n\r\n"),
        ("/api/public/b", "307 Again\r\nLocation: /private\r\n\r\n"),
        ("/api/public/c", "307 Again\r\nLocation: /api/public/..%2Fprivate\r\n\r\n"),
        ("/api/public/d", "307 Again\r\nLocation: a\r\n\r\n"),
        ("/api/public/e", "303 See\r\nLocation: /api/private\r\n\r\n"),
        ("/api/public/latest", "302 Found\r\nLocation: 7\r\n\r\n"),
        ("/api/public/7", NUMBER),
    ])
    .await;
    device.provider = device.provider.confined(&[path("/public")]).unwrap();
    for link in ["/public/a", "/public/b", "/public/c", "/public/d"] {
        assert_eq!(device.ask(read(link)).await, Err(ErrorKind::Denied), "{link}");
        assert_eq!(device.ask(post(link)).await, Err(ErrorKind::Denied), "{link}");
        assert!(device.provider.observe(observe(link)).await.is_err());
    }
    assert_eq!(device.ask(post("/public/e")).await, Err(ErrorKind::Unconfirmed));
    assert!(!device.was_asked_for("private"));
    assert_eq!(device.ask(read("/public/latest")).await, Ok(Outcome::Content));
}

#[tokio::test]
async fn requests_have_the_headers_that_small_servers_look_for() {
    let device = Device::new(&[("/api/on", "200 OK\r\nContent-Length : 0\r\n\r\n")]).await;
    let empty = Opaque { bytes: "".into(), media_type: Some(MediaType::new("text/plain")) };
    for payload in [None, Some(Payload::Opaque(empty))] {
        assert_eq!(device.ask(Request { payload, ..post("on") }).await, Ok(Outcome::Changed));
    }
    for head in device.heads.lock().iter() {
        assert_eq!(head.matches("\r\nContent-Length: 0\r\n").count(), 1, "{head}");
        assert!(head.contains("\r\nAccept-Encoding: identity\r\n"), "{head}");
    }
}

#[tokio::test]
async fn a_device_that_wants_a_pause_is_not_probed_in_a_second_way() {
    let device = Device::new(&[("/api/t", "429 Slow\r\nRetry-After: 60\r\n\r\n")]).await;
    let refusal = device.provider.observe(observe("t")).await.err().unwrap();
    assert_eq!(refusal.retry_after(), Some(Duration::from_secs(60)));
    assert_eq!(device.heads.lock().len(), 1);
}

#[tokio::test]
async fn a_stream_that_broke_says_when_and_where_to_go_on() {
    const EVENTS: &str = "200 OK\r\nContent-Type: text/event-stream\r\n\r\n\
        retry: 5000\nid: 41\ndata: 1\n\nevent: error\ndata: unplugged\n\n";
    let device = Device::new(&[("/api/t", EVENTS)]).await;
    let mut changes = device.provider.observe(observe("t")).await.unwrap();
    for status in [Status::GOOD, Status::DEVICE_FAILURE] {
        let change = changes.next().await.unwrap().change;
        assert!(matches!(&change.what, Changed::Value(reading) if reading.status == status));
    }
    assert_eq!(changes.next().await.unwrap_err().retry_after(), Some(Duration::from_secs(5)));
    assert!(!device.was_asked_for("Last-Event-Id"));
    device.provider.observe(observe("t")).await.unwrap();
    assert!(device.was_asked_for("\r\nLast-Event-Id: 41\r\n"));
}

#[tokio::test]
async fn a_read_of_a_stream_with_several_names_gives_each_as_a_field() {
    const EVENTS: &str = "200 OK\r\nContent-Type: text/event-stream\r\n\r\n\
        event: t\ndata: 20\n\nevent: h\ndata: 61\n\nevent: p\ndata: 990\n\n";
    let device = Device::new(&[("/api/air", EVENTS)]).await;
    let body = device.provider.call(read("air")).await.unwrap().body;
    assert!(matches!(body, Some(Body::Opaque(all)) if all.bytes == r#"{"h":61,"p":990,"t":20}"#));
}
