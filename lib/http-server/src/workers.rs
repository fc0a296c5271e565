//! The threads on which every HTTP listener serves its connections, one for each core.

use std::num::NonZeroUsize;
use std::sync::OnceLock;

use tokio::runtime::{Builder, LocalOptions, LocalRuntime};
use tokio_util::task::LocalPoolHandle;

static WORKERS: OnceLock<Workers> = OnceLock::new();

pub enum Workers {
    /// Connections are served on the process's only runtime.
    Shared,
    Own(LocalPoolHandle),
}

/// A runtime for the whole process, HTTP included, if there is only one core. There, handing each
/// request from thread to thread would gain nothing, and cost a fifth more time.
pub fn single_core_runtime() -> Option<std::io::Result<LocalRuntime>> {
    let is_wanted = cores() == 1 && WORKERS.set(Workers::Shared).is_ok();
    is_wanted
        .then(|| Builder::new_current_thread().enable_all().build_local(LocalOptions::default()))
}

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, NonZeroUsize::get)
}

impl Workers {
    pub fn get() -> &'static Self {
        WORKERS.get_or_init(|| Self::Own(LocalPoolHandle::new(cores())))
    }

    pub fn count(&self) -> usize {
        match self {
            Self::Shared => 1,
            Self::Own(pool) => pool.num_threads(),
        }
    }

    /// The task is made on its thread, since actix's futures cannot leave theirs.
    pub fn spawn<F: Future<Output = ()> + 'static>(
        &self,
        worker: usize,
        task: impl FnOnce() -> F + Send + 'static,
    ) {
        match self {
            Self::Shared => drop(tokio::task::spawn_local(task())),
            Self::Own(pool) => drop(pool.spawn_pinned_by_idx(task, worker)),
        }
    }
}
