//! What is wrong with the embedded store: for the log, the metrics and the sessions' warnings.

use std::sync::LazyLock;

use parking_lot::Mutex;
use prometheus::{IntGauge, register_int_gauge};

static GAUGE: LazyLock<IntGauge> = LazyLock::new(|| {
    let help = "0 if the embedded store works, 1 if its disk is full, 2 if it cannot be opened, 3 if it is damaged";
    register_int_gauge!("spokewise_store_trouble", help).expect("the metric is registered once")
});

#[derive(Clone, PartialEq)]
pub enum Trouble {
    Full,
    /// It cannot be opened again yet, for this reason.
    Closed(String),
    /// It stays closed, so that nothing is written over what can be saved.
    Damaged(String),
}

impl std::fmt::Display for Trouble {
    fn fmt(&self, to: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Full => to.write_str(
                "the store's disk is full, so nothing new is stored; make room, or discard what an outbox holds",
            ),
            Self::Closed(why) => write!(to, "the store cannot be used: {why}"),
            Self::Damaged(why) => to.write_str(why),
        }
    }
}

#[derive(Default)]
pub struct Troubles(Mutex<Option<Trouble>>);

impl Troubles {
    pub fn get(&self) -> Option<Trouble> {
        self.0.lock().clone()
    }

    /// Only a change is logged.
    pub fn set(&self, trouble: Option<Trouble>) {
        GAUGE.set(match trouble {
            None => 0,
            Some(Trouble::Full) => 1,
            Some(Trouble::Closed(_)) => 2,
            Some(Trouble::Damaged(_)) => 3,
        });
        if std::mem::replace(&mut *self.0.lock(), trouble.clone()) != trouble {
            match trouble {
                Some(trouble) => tracing::error!("{trouble}"),
                None => tracing::info!("the store works again"),
            }
        }
    }
}
