use spokewise_core::{ErrorKind, Result};

/// Runs blocking work, such as reading a file, on a thread where it delays no other task.
pub async fn off_runtime<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let done = tokio::task::spawn_blocking(work).await;
    done.map_err(|fault| ErrorKind::Internal.because(fault.to_string()))?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_panic_becomes_an_internal_error() {
        let error = off_runtime::<()>(|| panic!("broken")).await.unwrap_err();
        assert_eq!(error.kind, ErrorKind::Internal);
    }
}
