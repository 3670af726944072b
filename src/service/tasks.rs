//! Work that leaves its caller's task.
//!
//! Tokio's task machinery is compiled anew for each type of work and of result. So both are boxed
//! here, which shortens the build noticeably and costs little beside a change of task.

use std::any::Any;

use futures_util::future::BoxFuture;
use futures_util::{Stream, StreamExt};
use tracing::Instrument;

use super::Result;

type Outcome = Box<dyn Any + Send>;

/// Runs blocking or heavy work off the async threads, in the caller's log span.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    on_thread(Box::new(|| Box::new(work()))).await.map(unbox)
}

/// Runs work to its end even if the caller goes away, as a client may at any moment.
pub(super) fn uncancellable<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> impl Future<Output = Result<T>> {
    let work: BoxFuture<'static, Result<T>> = Box::pin(work);
    async { unbox(on_task(Box::pin(async { Box::new(work.await) as Outcome })).await?) }
}

/// The results of several pieces of work, or the first error. Unlike `try_collect`, it lets all of them end.
pub(super) async fn all_of<T>(work: impl Stream<Item = Result<T>>) -> Result<Vec<T>> {
    work.collect::<Vec<_>>().await.into_iter().collect()
}

async fn on_thread(work: Box<dyn FnOnce() -> Outcome + Send>) -> Result<Outcome> {
    let span = tracing::Span::current();
    Ok(tokio::task::spawn_blocking(move || span.in_scope(work)).await?)
}

async fn on_task(work: BoxFuture<'static, Outcome>) -> Result<Outcome> {
    Ok(tokio::spawn(work.in_current_span()).await?)
}

fn unbox<T: 'static>(outcome: Outcome) -> T {
    *outcome.downcast().expect("it is the result that the work has boxed")
}
