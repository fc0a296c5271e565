//! Shows the progress of long work on standard error.

use std::io::{IsTerminal, Write, stderr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::ValueEnum;
use parking_lot::Mutex;
use serde_json::json;
use spokewise_core::{Answer, Layer, Node, Provider, Request};

const ERASE_LINE: &str = "\r\x1b[K";

#[derive(Clone, Copy, ValueEnum)]
pub enum When {
    Auto,
    Always,
    Never,
}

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
            stderr().is_terminal() && std::env::var_os("TERM").is_none_or(|term| term != "dumb");
        let style = match when {
            When::Always if is_json => Style::Json,
            When::Auto | When::Always if can_redraw && !is_json => Style::InPlace,
            When::Always => Style::Lines,
            When::Auto | When::Never => Style::Silent,
        };
        Self { style, step: Arc::default() }
    }

    /// Ends the previous step and starts a new one. Keep `label` short, so that no line wraps.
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

    /// Wraps a provider so that each node that is browsed counts as progress.
    pub fn counting(&self, provider: Arc<dyn Provider>) -> Arc<dyn Provider> {
        provider.behind(Arc::new(CountNodes(self.clone())))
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
    // The work goes on even if its progress cannot be shown.
    let _ = stderr().write_all(text.as_bytes());
}

struct CountNodes(Progress);

impl Layer for CountNodes {
    fn browse<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Node> {
        Box::pin(async move {
            let node = inner.browse(request).await?;
            // A node with several pages is counted at its last page.
            self.0.add(usize::from(node.next.is_none()));
            Ok(node)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn counting_forwards_every_method() {
        let progress = Progress::new(When::Never, false);
        spokewise_testkit::assert_forwards(async |inner| progress.counting(inner), &[]).await;
    }
}
