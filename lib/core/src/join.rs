//! Joins for thousands of futures that each end by themselves.
//!
//! Tokio lets a task make 128 steps before it must yield. A plain join then polls all the others
//! for nothing, again and again, so its time grows with the square of their number.

use futures_util::future;
use tokio::task::coop::unconstrained;

pub fn join_all<F: Future>(
    all: impl IntoIterator<Item = F>,
) -> impl Future<Output = Vec<F::Output>> {
    unconstrained(future::join_all(all))
}

pub fn try_join_all<T, E, F: Future<Output = Result<T, E>>>(
    all: impl IntoIterator<Item = F>,
) -> impl Future<Output = Result<Vec<T>, E>> {
    unconstrained(future::try_join_all(all))
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use futures_util::FutureExt;

    #[tokio::test]
    async fn each_future_that_is_ready_is_polled_once() {
        let polls = &Cell::new(0);
        let ready = |number: usize| {
            let (sender, mut answer) = tokio::sync::oneshot::channel();
            assert!(sender.send(number).is_ok());
            std::future::poll_fn(move |context| {
                polls.set(polls.get() + 1);
                answer.poll_unpin(context)
            })
        };
        assert_eq!(super::join_all((0..2000).map(ready)).await.len(), 2000);
        assert_eq!(super::try_join_all((0..2000).map(ready)).await, Ok((0..2000).collect()));
        assert_eq!(polls.get(), 4000);
    }
}
