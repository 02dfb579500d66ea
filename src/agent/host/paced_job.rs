//! Work that may take long, such as reading a large routing table, and is needed anew after each change.

use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{Instant, sleep_until};

/// After a run, the next waits this many times as long as it took.
const GAP_PER_RUN_TIME: u32 = 4;

type Work<T> = Box<dyn FnOnce() -> T + Send>;

/// Runs work on another thread, one run at a time and with rests between them.
pub struct PacedJob<T> {
    /// The newest request, which stands for any before it that have not run.
    waiting: Option<Work<T>>,
    running: Option<(Instant, JoinHandle<T>)>,
    not_before: Instant,
}

impl<T: Send + 'static> PacedJob<T> {
    pub fn new() -> Self {
        Self { waiting: None, running: None, not_before: Instant::now() }
    }

    pub fn request(&mut self, work: impl FnOnce() -> T + Send + 'static) {
        self.waiting = Some(Box::new(work));
    }

    /// Waits for the result of a run. Work starts only while this is awaited. It is cancel safe.
    pub async fn next(&mut self) -> T {
        loop {
            if let Some((start, task)) = &mut self.running {
                let result = task.await.expect("the work neither panics nor is cancelled");
                self.not_before = Instant::now() + start.elapsed() * GAP_PER_RUN_TIME;
                self.running = None;
                return result;
            }
            if self.waiting.is_none() {
                std::future::pending::<()>().await;
            }
            sleep_until(self.not_before).await;
            self.running = self.waiting.take().map(|work| (Instant::now(), spawn_blocking(work)));
        }
    }
}
