//! Log lines on their way to a pipe or a terminal, whose reader may stop reading.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

const MAX_BYTES: usize = 4 << 20;

/// Writing to it never waits. Once it is full, whole lines are dropped and counted.
#[derive(Default)]
pub struct Queue {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    lines: Vec<u8>,
    dropped: u64,
    is_writing: bool,
}

impl Queue {
    /// Starts the thread that writes. It calls `report` with the number of lines in each gap.
    pub fn start(
        mut output: impl Write + Send + 'static,
        report: impl Fn(u64) + Send + 'static,
    ) -> std::io::Result<Arc<Self>> {
        let queue = Arc::<Self>::default();
        let this = queue.clone();
        std::thread::Builder::new().name("log".to_owned()).spawn(move || {
            loop {
                let (lines, dropped) = this.take();
                if dropped > 0 {
                    report(dropped);
                }
                // A pipe keeps a short write whole, so another writer cannot cut into a line.
                for line in lines.split_inclusive(|byte| *byte == b'\n') {
                    // There is nowhere to report that the log cannot be written.
                    let _ = output.write_all(line);
                }
            }
        })?;
        Ok(queue)
    }

    fn take(&self) -> (Vec<u8>, u64) {
        let mut state = self.state.lock();
        state.is_writing = false;
        self.changed.notify_all();
        self.changed.wait_while(&mut state, |state| state.lines.is_empty());
        state.is_writing = true;
        (std::mem::take(&mut state.lines), std::mem::take(&mut state.dropped))
    }

    /// Waits until all is written, for at most this long.
    pub fn drain(&self, limit: Duration) {
        let is_pending = |state: &mut State| state.is_writing || !state.lines.is_empty();
        self.changed.wait_while_for(&mut self.state.lock(), is_pending, limit);
    }
}

impl Write for &Queue {
    fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
        let mut state = self.state.lock();
        if state.lines.len() < MAX_BYTES {
            state.lines.extend_from_slice(line);
            self.changed.notify_all();
        } else {
            state.dropped += 1;
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn a_stalled_reader_holds_up_nobody_and_every_line_is_written_or_counted() {
        let ((mut reader, writer), (report, gaps)) =
            (std::io::pipe().unwrap(), std::sync::mpsc::channel());
        let queue = Queue::start(writer, move |dropped| report.send(dropped).unwrap()).unwrap();
        let (line, count) = ([&[b'x'; 1023][..], b"\n"].concat(), 3 * MAX_BYTES / 1024);
        (0..count).for_each(|_| (&*queue).write_all(&line).unwrap());
        let reading = std::thread::spawn(move || {
            let (mut line, mut lines) = ([0; 1024], 0);
            while reader.read_exact(&mut line).is_ok() && line[0] == b'x' {
                lines += 1;
            }
            lines
        });
        queue.drain(Duration::from_secs(60));
        (&*queue).write_all(&[b'\n'; 1024]).unwrap();
        let (written, dropped) = (reading.join().unwrap(), gaps.try_iter().sum::<u64>());
        assert!(dropped > 0 && written + dropped == count as u64, "{written} and {dropped}");
    }
}
