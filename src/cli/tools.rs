//! `browse`, `read`, `write` and `watch`: a provider used straight from the command line.

use std::cell::Cell;
use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use spokewise_core::{
    Body, Changed, Ending, ErrorKind, Health, Node, Opaque, Operation, Path, Payload, Provider,
    Quality, Query, Reading, Request, Response, Value,
};
use spokewise_payload::{document, json, text};

use super::arguments::Tool;
use super::client::timeout_error;
use super::device::{self, Device};
use super::failure::{Done, Exit, Failure};
use super::output::Output;
use super::table;
use super::text::printable_json;
use crate::hub;

struct Client<'a> {
    provider: Arc<dyn Provider>,
    deadline: Duration,
    output: &'a Output,
    /// Whether a change may be on its way.
    has_sent: Cell<bool>,
}

pub async fn run(tool: Tool, output: &Output) -> Done {
    let (Tool::Browse { device, .. }
    | Tool::Read { device, .. }
    | Tool::Write { device, .. }
    | Tool::Watch { device, .. }) = &tool;
    use_device(&tool, device, output).await.map_err(|failure| {
        // Scripts rely on 1 for any failure. An unconfirmed write keeps its code, because
        // repeating it could do harm.
        match device.detailed_exit_codes || failure.exit == Exit::Unconfirmed {
            true => failure,
            false => Failure { exit: Exit::Invalid, ..failure },
        }
    })
}

async fn use_device(tool: &Tool, device: &Device, output: &Output) -> Done {
    // The input is read before the signals are caught, so that Ctrl-C still ends a wait for input.
    let mut input = Vec::new();
    match tool {
        Tool::Write { value, .. } if value == "-" => {
            let read = std::io::stdin().read_to_end(&mut input);
            read.map_err(|fault| Failure::unreadable("standard input".as_ref(), fault))?;
        }
        Tool::Write { value, .. } => input.extend(value.bytes()),
        _ => {}
    }
    let stop = hub::stop_signal().map_err(anyhow::Error::from)?;
    let (provider, deadline) = device::connect(device).await?;
    let client = Client { provider, deadline, output, has_sent: false.into() };
    let work = async {
        let health = client.provider.health();
        Health::require(health.clone()).await?;
        health.borrow().warnings.iter().for_each(|warning| output.warn(warning));
        match tool {
            Tool::Browse { path, .. } => client.browse(path).await,
            Tool::Read { path, .. } => client.read(path).await,
            Tool::Write { path, .. } => client.write(path, input).await,
            Tool::Watch { path, count, .. } => client.watch(path, *count).await,
        }
    };
    let outcome = tokio::select! {
        outcome = work => outcome,
        () = stop => match tool {
            Tool::Watch { .. } => Ok(()),
            _ if client.has_sent.get() => {
                let doubt = "interrupted; the change may or may not have happened";
                Err(ErrorKind::Unconfirmed.because(doubt).into())
            }
            _ => Err(Failure::interrupted()),
        },
    };
    client.provider.close(Ending::Deleted).await;
    outcome
}

impl Client<'_> {
    async fn browse(&self, link: &str) -> Done {
        let (path, query) = Query::split(link)?;
        let mut request = Request { query, ..Request::new(Operation::Read, path) };
        self.output.progress.step("Children listed", None);
        loop {
            let node = self.with_deadline(self.provider.browse(request.clone()), false).await?;
            let next = node.next.as_deref().map(Query::split).transpose()?;
            let count = node.children().count();
            self.print(Body::Node(Box::new(node)))?;
            self.output.progress.add(count);
            let Some((_, query)) = next.filter(|_| !self.output.is_closed()) else { return Ok(()) };
            request.query = query;
        }
    }

    async fn read(&self, link: &str) -> Done {
        let (path, query) = Query::split(link)?;
        let link = format!("{}{query}", self.value_path(path).await);
        let mut next = Some(link.clone());
        while let Some(page) = next.take().filter(|_| !self.output.is_closed()) {
            let (path, query) = Query::split(&page)?;
            let request = Request { query, ..Request::new(Operation::Read, path) };
            let body = self.call(request).await?.body;
            let body = body.ok_or_else(|| ErrorKind::Failed.because("the answer is empty"))?;
            let mut status = None;
            match &body {
                Body::Node(node) => next.clone_from(&node.next),
                Body::History { next: more, .. } => next.clone_from(more),
                Body::Reading(reading) => status = Some(reading.status.clone()),
                _ => {}
            }
            self.print(body)?;
            if let Some(status) = status.filter(|status| status.quality() != Quality::Good) {
                let error = ErrorKind::Failed.because(format!("the value of {link} is not good"));
                return Err(error.with_native(status.name.to_string()).into());
            }
        }
        Ok(())
    }

    async fn write(&self, link: &str, value: Vec<u8>) -> Done {
        let (path, query) = Query::split(link)?;
        let payload = Some(Payload::Opaque(Opaque { bytes: value.into(), media_type: None }));
        let path = self.value_path(path).await;
        self.has_sent.set(true);
        let answer =
            self.call(Request { query, payload, ..Request::new(Operation::Update, path) }).await?;
        match answer.body {
            Some(body) => self.print_json(&document::body(body)),
            None if self.output.is_json => self.print_json(&document::confirmation(answer.outcome)),
            None => Ok(()),
        }
    }

    async fn watch(&self, link: &str, count: Option<usize>) -> Done {
        let (path, query) = Query::split(link)?;
        let request = Request { query, ..Request::new(Operation::Observe, path) };
        let mut changes = self.provider.observe(request).await?;
        for _ in (0..count.unwrap_or(usize::MAX)).take_while(|_| !self.output.is_closed()) {
            let delivery = changes.next().await?;
            match &delivery.change.what {
                Changed::Value(reading) if !self.output.is_json => {
                    let missed = match delivery.missed {
                        0 => String::new(),
                        count => format!("  ({count} missed)"),
                    };
                    let path = &delivery.change.path;
                    self.output.text(&format!("{path}  {}{missed}", reading_line(reading)))?;
                }
                _ => self.print_json(&document::change(&delivery))?,
            }
        }
        Ok(())
    }

    /// A variable named without an attribute stands for its value.
    async fn value_path(&self, path: Path) -> Path {
        let browsing = self.provider.browse(Request::new(Operation::Read, path.clone()));
        let variable =
            self.with_deadline(browsing, false).await.ok().and_then(|node| node.variable);
        variable.map_or(path, |variable| variable.value_path)
    }

    fn print(&self, body: Body) -> Done {
        let output = self.output;
        match body {
            other if output.is_json => self.print_json(&document::body(other)),
            Body::Node(node) => listing(&node).iter().try_for_each(|line| output.text(line)),
            Body::History { readings, .. } => {
                readings.iter().try_for_each(|reading| output.text(&reading_line(reading)))
            }
            Body::Reading(reading) => output.text(&text::bare(&reading.value)),
            Body::Opaque(opaque) => output.text(&String::from_utf8_lossy(&opaque.bytes)),
            other => self.print_json(&document::body(other)),
        }
    }

    fn print_json(&self, document: &Value) -> Done {
        self.output.json(json::encode(document))
    }

    async fn call(&self, request: Request) -> Done<Response> {
        let is_change = request.operation.changes_something();
        self.with_deadline(self.provider.call(request), is_change).await
    }

    async fn with_deadline<T>(
        &self,
        work: impl Future<Output = spokewise_core::Result<T>>,
        is_change: bool,
    ) -> Done<T> {
        let answer = tokio::time::timeout(self.deadline, work).await;
        Ok(answer.unwrap_or_else(|_| Err(timeout_error(self.deadline, is_change)))?)
    }
}

fn listing(node: &Node) -> Vec<String> {
    table::lines(node.children().map(|child| {
        let path = child.path.as_ref().map_or_else(|| child.id.to_string(), ToString::to_string);
        // The column is as wide as the longest class, so that pages line up.
        [format!("{:13}", format!("{:?}", child.class)), child.name.to_string(), path]
    }))
}

fn reading_line(reading: &Reading) -> String {
    let time =
        reading.source_time.or(reading.server_time).map_or("-".to_owned(), |time| time.to_string());
    format!("{time}  {}  {}", reading.status.name, printable_json(&json::encode(&reading.value)))
}
