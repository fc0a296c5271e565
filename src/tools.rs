//! `browse`, `read`, `write` and `watch`: a provider used straight from the command line.

use std::io::{ErrorKind::BrokenPipe, Read, Write};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use spokewise_core::{
    Body, Changed, Ending, Host, Node, Opaque, Operation, Payload, Provider, Quality, Query,
    Reading, Request, Response, Settings as ProviderSettings, Span, State,
};
use spokewise_payload::{document, json, text};

use crate::cli::{Device, Flags, Tool};
use crate::network::Network;
use crate::settings::Settings;
use crate::{hub, spokes};

struct Client {
    provider: Arc<dyn Provider>,
    deadline: Duration,
    prints_json: bool,
}

pub async fn run(tool: Tool) -> anyhow::Result<()> {
    let (Tool::Browse { device, .. }
    | Tool::Read { device, .. }
    | Tool::Write { device, .. }
    | Tool::Watch { device, .. }) = &tool;
    let (stop, (provider, deadline)) = (hub::stop_signal()?, connect(device).await?);
    let client = Client { provider, deadline, prints_json: device.json };
    let work = async {
        let mut health = client.provider.health();
        if let Some(reason) = health
            .wait_for(|health| health.state != State::Connecting)
            .await
            .ok()
            .and_then(|health| health.error.clone())
        {
            bail!("{reason}");
        }
        health.borrow().warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
        match &tool {
            Tool::Browse { path, .. } => client.browse(path).await,
            Tool::Read { path, .. } => client.read(path).await,
            Tool::Write { path, value, .. } => client.write(path, value).await,
            Tool::Watch { path, count, .. } => client.watch(path, *count).await,
        }
    };
    let outcome = tokio::select! {
        outcome = work => outcome,
        () = stop => if matches!(tool, Tool::Watch { .. }) { Ok(()) } else { Err(anyhow::anyhow!("interrupted")) },
    };
    client.provider.close(Ending::Deleted).await;
    // A reader such as `head` may leave early.
    outcome.or_else(|error| {
        if error.downcast_ref::<std::io::Error>().is_some_and(|io| io.kind() == BrokenPipe) {
            Ok(())
        } else {
            Err(error)
        }
    })
}

/// The device's provider, and how long its answers may take.
pub async fn connect(device: &Device) -> anyhow::Result<(Arc<dyn Provider>, Duration)> {
    let settings =
        Settings::load(&Flags { data_dir: device.data_dir.clone(), ..Flags::default() })?;
    let mut own = ProviderSettings::from_iter([("url".to_owned(), device.url.as_str().into())]);
    if let Some(name) = &device.username {
        let password =
            std::env::var("SPOKEWISE_PASSWORD").context("--username needs SPOKEWISE_PASSWORD")?;
        own.extend([
            ("username".to_owned(), name.as_str().into()),
            ("password".to_owned(), password.into()),
        ]);
    }
    for setting in &device.settings {
        let (key, value) = setting.split_once('=').context("--set takes KEY=VALUE")?;
        let structured = serde_json::from_str(value)
            .ok()
            .filter(|parsed: &serde_json::Value| !parsed.is_number());
        own.insert(key.to_owned(), structured.unwrap_or_else(|| value.into()));
    }
    let host: Arc<dyn Host> = Arc::new(Network::new(&settings));
    let connectors =
        spokes::connectors(&host, &settings, &spokes::Shared::new(&settings.data_dir()?));
    let (_, connector) = connectors
        .find(spokes::protocol_of(&device.url))
        .context("the URL's scheme is unknown; try opc.tcp://host:4840/")?;
    Ok((connector.open(&own).await?, settings.request_timeout.0))
}

impl Client {
    async fn browse(&self, link: &str) -> anyhow::Result<()> {
        let (path, query) = Query::split(link)?;
        let mut request = Request { query, ..Request::new(Operation::Read, path) };
        loop {
            let node = self.in_time(self.provider.browse(request.clone()), "").await?;
            let next = node.next.as_deref().map(Query::split).transpose()?;
            match self.prints_json {
                true => print(&json::encode(&document::body(Body::Node(Box::new(node)))))?,
                false => listing(&node).iter().try_for_each(|line| print(line))?,
            }
            let Some((_, query)) = next else { return Ok(()) };
            request.query = query;
        }
    }

    async fn read(&self, link: &str) -> anyhow::Result<()> {
        let (path, query) = Query::split(link)?;
        let link = format!("{}{query}", self.value_path(path).await);
        self.print_pages(&link, self.get(&link).await?).await
    }

    async fn write(&self, link: &str, value: &str) -> anyhow::Result<()> {
        let mut bytes = Vec::new();
        if value == "-" {
            std::io::stdin().read_to_end(&mut bytes).map(drop)?
        } else {
            bytes.extend(value.bytes())
        }
        let (path, query) = Query::split(link)?;
        let payload = Some(Payload::Opaque(Opaque { bytes: bytes.into(), media_type: None }));
        let request = Request {
            query,
            payload,
            ..Request::new(Operation::Update, self.value_path(path).await)
        };
        let answer = self.call(request).await?.body;
        answer.map_or(Ok(()), |body| print(&json::encode(&document::body(body))))
    }

    async fn watch(&self, link: &str, count: Option<usize>) -> anyhow::Result<()> {
        let (path, query) = Query::split(link)?;
        let mut changes = self
            .provider
            .observe(Request { query, ..Request::new(Operation::Observe, path) })
            .await?;
        for _ in 0..count.unwrap_or(usize::MAX) {
            let delivery = changes.next().await?;
            match &delivery.change.what {
                Changed::Value(reading) if !self.prints_json => {
                    let missed = if delivery.missed > 0 {
                        format!("  ({} missed)", delivery.missed)
                    } else {
                        String::new()
                    };
                    print(&format!("{}  {}{missed}", delivery.change.path, timed(reading)))?;
                }
                _ => print(&json::encode(&document::change(&delivery)))?,
            }
        }
        Ok(())
    }

    /// A variable named without an attribute stands for its value.
    async fn value_path(&self, path: spokewise_core::Path) -> spokewise_core::Path {
        match self
            .in_time(self.provider.browse(Request::new(Operation::Read, path.clone())), "")
            .await
        {
            Ok(node) => node.variable.map_or(path, |variable| variable.value_path),
            Err(_) => path,
        }
    }

    async fn print_pages(&self, link: &str, mut body: Body) -> anyhow::Result<()> {
        loop {
            let (next, bad) = match &body {
                Body::Node(node) => (node.next.clone(), None),
                Body::History { next, .. } => (next.clone(), None),
                Body::Reading(reading) => (
                    None,
                    Some(reading.status.clone()).filter(|status| status.quality() != Quality::Good),
                ),
                _ => (None, None),
            };
            match body {
                Body::Node(node) if !self.prints_json => {
                    listing(&node).iter().try_for_each(|line| print(line))?
                }
                Body::History { readings, .. } if !self.prints_json => {
                    readings.iter().try_for_each(|reading| print(&timed(reading)))?
                }
                Body::Reading(reading) if !self.prints_json => {
                    print(&shown(&text::bare(&reading.value)))?
                }
                Body::Opaque(opaque) if !self.prints_json => {
                    print(&shown(&String::from_utf8_lossy(&opaque.bytes)))?
                }
                other => print(&json::encode(&document::body(other)))?,
            }
            match (next, bad) {
                (_, Some(status)) => bail!("the status of {link} is {}", status.name),
                (Some(next), _) => body = self.get(&next).await?,
                (None, None) => return Ok(()),
            }
        }
    }

    async fn get(&self, link: &str) -> anyhow::Result<Body> {
        let (path, query) = Query::split(link)?;
        self.call(Request { query, ..Request::new(Operation::Read, path) })
            .await?
            .body
            .context("the answer is empty")
    }

    async fn call(&self, request: Request) -> anyhow::Result<Response> {
        let doubt = if request.operation.changes_something() {
            "; the change may or may not have happened"
        } else {
            ""
        };
        self.in_time(self.provider.call(request), doubt).await
    }

    async fn in_time<T>(
        &self,
        work: impl Future<Output = spokewise_core::Result<T>>,
        doubt: &str,
    ) -> anyhow::Result<T> {
        let answer = tokio::time::timeout(self.deadline, work).await;
        Ok(answer
            .ok()
            .with_context(|| format!("no answer within {}{doubt}", Span(self.deadline)))??)
    }
}

fn listing(node: &Node) -> Vec<String> {
    let children = node.children();
    let width = children.clone().map(|child| child.name.chars().count()).max().unwrap_or(0).min(40);
    let lines = children.map(|child| {
        let path = child.path.as_ref().map_or_else(|| shown(&child.id), ToString::to_string);
        format!("{:13} {:width$}  {path}", format!("{:?}", child.class), shown(&child.name))
    });
    lines.collect()
}

fn timed(reading: &Reading) -> String {
    let time =
        reading.source_time.or(reading.server_time).map_or("-".to_owned(), |time| time.to_string());
    format!("{time}  {}  {}", reading.status.name, json::encode(&reading.value))
}

/// A device's text must not steer the terminal.
pub fn shown(text: &str) -> String {
    let is_harmless = |letter: char| !letter.is_control() || matches!(letter, '\n' | '\t');
    text.chars()
        .map(|letter| {
            if is_harmless(letter) {
                letter.to_string()
            } else {
                letter.escape_default().to_string()
            }
        })
        .collect()
}

fn print(line: &str) -> anyhow::Result<()> {
    Ok(writeln!(std::io::stdout(), "{line}")?)
}
