//! A session's writes and calls reach the provider in their order of arrival, and not late.

use std::time::Duration;

use opcua::core::RequestMessage;
use opcua::types::StatusCode;
use spokewise_core::{Turn, Turnstile};
use tokio::time::Instant;

/// One request's place in its session's queue, which it keeps while its nodes are looked up.
pub struct QueuePosition {
    turn: Option<Turn<u32>>,
    /// When the client stops waiting.
    deadline: Option<Instant>,
}

impl QueuePosition {
    pub fn take(lines: &Turnstile<u32>, session: u32, request: &RequestMessage) -> Self {
        let changes = matches!(request, RequestMessage::Write(_) | RequestMessage::Call(_));
        let hint = Duration::from_millis(request.request_header().timeout_hint.into());
        Self {
            turn: changes.then(|| lines.enter([session])),
            deadline: (!hint.is_zero()).then(|| Instant::now() + hint),
        }
    }

    /// Starts the work in its turn. A client that has given up no longer expects the change.
    pub async fn start<T>(&mut self, work: impl Future<Output = T>) -> Result<T, StatusCode> {
        let in_time = async {
            match self.deadline {
                Some(deadline) if deadline < Instant::now() => Err(StatusCode::BadTimeout),
                _ => Ok(work.await),
            }
        };
        match self.turn.take() {
            Some(turn) => turn.start(in_time).await,
            None => in_time.await,
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use opcua::types::{CallRequest, RequestHeader};

    use super::*;

    fn place(lines: &Turnstile<u32>, session: u32) -> QueuePosition {
        let request_header = RequestHeader { timeout_hint: 1000, ..Default::default() };
        QueuePosition::take(
            lines,
            session,
            &CallRequest { request_header, ..Default::default() }.into(),
        )
    }

    #[tokio::test(start_paused = true)]
    async fn a_change_waits_only_for_its_own_session_and_is_never_late() {
        let lines = Turnstile::default();
        let [first, mut second, mut other] = [1, 1, 2].map(|session| place(&lines, session));
        let mut waiting = std::pin::pin!(second.start(async {}));
        assert_eq!(waiting.as_mut().now_or_never(), None);
        assert_eq!(other.start(async {}).now_or_never(), Some(Ok(())));
        tokio::time::advance(Duration::from_secs(2)).await;
        drop(first);
        assert_eq!(waiting.await, Err(StatusCode::BadTimeout));
    }
}
