//! openraft's runtime: tokio's, except that its tasks run in the cycle that spawned them, and that
//! its channels are made for tasks on one thread.

use std::time::Duration;

use openraft::AsyncRuntime;
use openraft::impls::TokioRuntime as Tokio;
use roost_runtime::task::spawn;
use tokio::sync::oneshot;

use super::CURRENT;

#[derive(Debug)]
pub struct CycleRuntime(Tokio);

impl AsyncRuntime for CycleRuntime {
    type JoinError = oneshot::error::RecvError;
    type JoinHandle<T: Send + 'static> = oneshot::Receiver<T>;
    type Sleep = <Tokio as AsyncRuntime>::Sleep;
    type Instant = <Tokio as AsyncRuntime>::Instant;
    type TimeoutError = <Tokio as AsyncRuntime>::TimeoutError;
    type Timeout<R, T: Future<Output = R> + Send> = <Tokio as AsyncRuntime>::Timeout<R, T>;
    type ThreadLocalRng = <Tokio as AsyncRuntime>::ThreadLocalRng;
    type Mpsc = super::mpsc::Channel;
    type Watch = super::watch::Channel;
    type Oneshot = <Tokio as AsyncRuntime>::Oneshot;
    type Mutex<T: Send + 'static> = <Tokio as AsyncRuntime>::Mutex<T>;

    fn spawn<T>(future: T) -> Self::JoinHandle<T::Output>
    where
        T: Future<Output: Send + 'static> + Send + 'static,
    {
        let (done, output) = oneshot::channel();
        // `map` holds the future once, where an async block would have room for it twice.
        let task = futures_util::FutureExt::map(future, |value| drop(done.send(value)));
        match CURRENT.try_with(Clone::clone) {
            Ok(cycle) => cycle.spawn(task),
            Err(_) => drop(spawn(task)),
        }
        output
    }

    fn sleep(duration: Duration) -> Self::Sleep {
        Tokio::sleep(duration)
    }

    fn sleep_until(deadline: Self::Instant) -> Self::Sleep {
        Tokio::sleep_until(deadline)
    }

    fn timeout<R, F>(duration: Duration, future: F) -> Self::Timeout<R, F>
    where
        F: Future<Output = R> + Send,
    {
        Tokio::timeout(duration, future)
    }

    fn timeout_at<R, F>(deadline: Self::Instant, future: F) -> Self::Timeout<R, F>
    where
        F: Future<Output = R> + Send,
    {
        Tokio::timeout_at(deadline, future)
    }

    /// A panic stops the process, so a task can only have been dropped with the runtime.
    fn is_panic(_: &Self::JoinError) -> bool {
        false
    }

    fn thread_rng() -> Self::ThreadLocalRng {
        Tokio::thread_rng()
    }

    fn new(threads: usize) -> Self {
        Self(Tokio::new(threads))
    }

    fn block_on<F: Future<Output = T>, T>(&mut self, future: F) -> T {
        self.0.block_on(future)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn it_passes_openrafts_own_tests_of_a_runtime() {
        openraft::testing::runtime::Suite::<super::CycleRuntime>::test_all();
    }
}
