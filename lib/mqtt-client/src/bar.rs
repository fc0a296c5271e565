//! Holds back a packet that the broker has refused, for longer after each refusal.

use std::time::Duration;

use tokio::time::Instant;

const FIRST_PAUSE: Duration = Duration::from_secs(30);
const MAX_PAUSE: Duration = Duration::from_secs(1800);

#[derive(Default)]
pub struct Bar {
    until: Option<Instant>,
    refusals: u8,
}

impl Bar {
    pub fn impose(&mut self) {
        let pause = FIRST_PAUSE * 4_u32.pow(self.refusals.min(4).into());
        self.until = Some(Instant::now() + pause.min(MAX_PAUSE));
        self.refusals = self.refusals.saturating_add(1);
    }

    pub fn is_in_force(&self) -> bool {
        self.until.is_some_and(|until| Instant::now() < until)
    }

    pub fn was_imposed(&self) -> bool {
        self.until.is_some()
    }
}
