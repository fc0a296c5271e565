//! How far long work has got, on standard error.

use std::io::{IsTerminal, Write, stderr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::json;
use spokewise_core::{Health, Node, Provider, Reference, Request, Response, Result, async_trait};
use tokio::sync::watch;

use super::arguments::When;

const ERASE_LINE: &str = "\r\x1b[K";

#[derive(Clone, Copy, PartialEq)]
enum Style {
    Silent,
    /// One line, which is drawn over and erased at the end.
    InPlace,
    Lines,
    Json,
}

#[derive(Clone)]
pub struct Progress {
    style: Style,
    step: Arc<Mutex<Option<Step>>>,
}

struct Step {
    label: &'static str,
    done: usize,
    total: Option<usize>,
    /// When it was last shown, and with which count.
    shown: (Instant, usize),
    is_on_screen: bool,
}

impl Progress {
    pub fn new(when: When, is_json: bool) -> Self {
        let can_redraw =
            stderr().is_terminal() && std::env::var_os("TERM").is_none_or(|own| own != "dumb");
        let style = match when {
            When::Always if is_json => Style::Json,
            When::Auto | When::Always if can_redraw && !is_json => Style::InPlace,
            When::Always => Style::Lines,
            When::Auto | When::Never => Style::Silent,
        };
        Self { style, step: Arc::default() }
    }

    /// Ends the step before it. `label` is short, so that no line wraps.
    pub fn step(&self, label: &'static str, total: Option<usize>) {
        self.finish();
        let step = Step { label, done: 0, total, shown: (Instant::now(), 0), is_on_screen: false };
        self.show(self.step.lock().insert(step));
    }

    pub fn add(&self, more: usize) {
        let pause = Duration::from_millis(if self.style == Style::InPlace { 100 } else { 1000 });
        if let Some(step) = &mut *self.step.lock() {
            step.done += more;
            let was_erased = self.style == Style::InPlace && !step.is_on_screen;
            if was_erased || step.shown.0.elapsed() >= pause {
                self.show(step);
            }
        }
    }

    /// Makes room for other output.
    pub fn erase(&self) {
        if let Some(step) = self.step.lock().as_mut().filter(|step| step.is_on_screen) {
            step.is_on_screen = false;
            write(ERASE_LINE);
        }
    }

    pub fn finish(&self) {
        if let Some(step) = self.step.lock().as_mut().filter(|step| step.done != step.shown.1) {
            self.show(step);
        }
        self.erase();
        self.step.lock().take();
    }

    /// The provider, with each node that is browsed counted.
    pub fn counting(&self, provider: Arc<dyn Provider>) -> Arc<dyn Provider> {
        Arc::new(Counting { provider, progress: self.clone() })
    }

    fn show(&self, step: &mut Step) {
        let Step { label, done, total, .. } = *step;
        let text = match (done, total) {
            (_, Some(total)) => format!("{label}: {done} of {total}"),
            (0, None) => format!("{label}..."),
            (_, None) => format!("{label}: {done}"),
        };
        match self.style {
            Style::Silent => {}
            // With the cursor back at the start, a log line covers it.
            Style::InPlace => write(&format!("{ERASE_LINE}{text}\r")),
            Style::Lines => write(&format!("{text}\n")),
            Style::Json => {
                write(&format!("{}\n", json!({"progress": label, "done": done, "total": total})))
            }
        }
        (step.shown, step.is_on_screen) = ((Instant::now(), done), self.style == Style::InPlace);
    }
}

fn write(text: &str) {
    // The work goes on without it.
    let _ = stderr().write_all(text.as_bytes());
}

/// Passes on what a crawl uses.
struct Counting {
    provider: Arc<dyn Provider>,
    progress: Progress,
}

#[async_trait]
impl Provider for Counting {
    async fn call(&self, request: Request) -> Result<Response> {
        self.provider.call(request).await
    }

    async fn browse(&self, request: Request) -> Result<Node> {
        let node = self.provider.browse(request).await?;
        self.progress.add(usize::from(node.next.is_none()));
        Ok(node)
    }

    async fn subtypes(&self, standard: u32) -> Result<Vec<Reference>> {
        self.provider.subtypes(standard).await
    }

    fn may_be_type(&self, path: &spokewise_core::Path) -> bool {
        self.provider.may_be_type(path)
    }

    async fn canonical(&self, path: &spokewise_core::Path) -> Result<spokewise_core::Path> {
        self.provider.canonical(path).await
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.provider.health()
    }
}
