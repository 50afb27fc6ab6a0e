//! Runs the tasks of many groups together, so that they share a log write and a message to each peer.
//!
//! A process has one cycle for each thread of its runtime, and a group belongs to one of them. To the
//! runtime a cycle is a single task. Each time that it runs:
//!
//! 1. It lets the runtime finish reading the sockets that are ready, so that their requests come together.
//! 2. It polls its own tasks until none is ready. An entry passes through several of openraft's tasks,
//!    and so never waits behind clients' connections in between.
//! 3. It lets the log write all that those tasks have queued.

mod mpsc;
mod runtime;
pub mod watch;

use std::cell::Cell;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::task::{ArcWake, AtomicWaker};
use futures_util::{FutureExt, StreamExt};
use roost_runtime::task::{spawn, yield_now};
use roost_runtime::time::Instant;
pub use runtime::CycleRuntime;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::coop::unconstrained;

/// After this long, tasks that are still ready wait for the next pass, so that pings are answered.
const TIME_SLICE: Duration = Duration::from_millis(5);

type Task = BoxFuture<'static, ()>;

tokio::task_local! {
    static CURRENT: Cycle;
}

thread_local! {
    /// Present while this thread polls a cycle's tasks: whether they have queued a write.
    static HAS_WRITES: Cell<Option<bool>> = const { Cell::new(None) };
}

#[derive(Clone)]
pub struct Cycle {
    /// Its place among the cycles of its process.
    pub index: usize,
    /// Bounded by its users: a group has a few tasks, and one for each proposal in flight.
    new_tasks: UnboundedSender<Task>,
}

impl Cycle {
    /// It calls `release_writes` at the end of each pass in which a task queued a log write.
    pub(crate) fn start(index: usize, release_writes: impl Fn() + Send + 'static) -> Self {
        let (new_tasks, receiver) = unbounded_channel();
        let cycle = Self { index, new_tasks };
        spawn(unconstrained(cycle.enter(run(Tasks::new(receiver), release_writes))));
        cycle
    }

    /// Works from any thread. Tasks are first polled in the order in which they were spawned.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        // It fails only while the runtime shuts down.
        let _ = self.new_tasks.send(task.boxed());
    }

    /// The tasks that openraft spawns within `future` join this cycle.
    pub(crate) fn enter<F: Future>(&self, future: F) -> impl Future<Output = F::Output> + use<F> {
        CURRENT.scope(self.clone(), future)
    }
}

/// Goes to the back of the cycle's ready tasks.
pub async fn let_others_run() {
    let mut has_waited = false;
    poll_fn(|context| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Has the current cycle release the log's queue when its pass ends. Returns false outside a cycle.
pub(crate) fn defer_release() -> bool {
    let is_in_cycle = HAS_WRITES.get().is_some();
    if is_in_cycle {
        HAS_WRITES.set(Some(true));
    }
    is_in_cycle
}

async fn run(mut tasks: Tasks, release_writes: impl Fn()) {
    loop {
        tasks.signal.until_woken().await;
        yield_now().await;
        if tasks.poll_all(Instant::now() + TIME_SLICE) {
            release_writes();
        }
    }
}

struct Tasks {
    new: UnboundedReceiver<Task>,
    all: FuturesUnordered<Task>,
    signal: Arc<Signal>,
    waker: Waker,
}

impl Tasks {
    fn new(new: UnboundedReceiver<Task>) -> Self {
        let signal = Arc::new(Signal { state: WOKEN.into(), cycle: AtomicWaker::new() });
        let waker = futures_util::task::waker(signal.clone());
        Self { new, all: FuturesUnordered::new(), signal, waker }
    }

    /// Returns whether they have queued a write.
    fn poll_all(&mut self, deadline: Instant) -> bool {
        let mut context = Context::from_waker(&self.waker);
        HAS_WRITES.set(Some(false));
        loop {
            self.signal.state.swap(RUNNING, Ordering::AcqRel);
            while let Poll::Ready(Some(task)) = self.new.poll_recv(&mut context) {
                self.all.push(task);
            }
            while let Poll::Ready(Some(())) = self.all.poll_next_unpin(&mut context) {}
            if self.signal.state.load(Ordering::Acquire) != WOKEN || Instant::now() > deadline {
                return HAS_WRITES.take() == Some(true);
            }
        }
    }
}

const WAITING: u8 = 0;
const RUNNING: u8 = 1;
const WOKEN: u8 = 2;

/// Tells a cycle that one of its tasks is ready. The runtime hears of that only if the cycle waits.
struct Signal {
    state: AtomicU8,
    cycle: AtomicWaker,
}

impl Signal {
    async fn until_woken(&self) {
        poll_fn(|context| {
            self.cycle.register(context.waker());
            match self.state.compare_exchange(RUNNING, WAITING, Ordering::AcqRel, Ordering::Acquire)
            {
                Err(WOKEN) => Poll::Ready(()),
                _ => Poll::Pending,
            }
        })
        .await;
    }
}

impl ArcWake for Signal {
    fn wake_by_ref(signal: &Arc<Self>) {
        if signal.state.swap(WOKEN, Ordering::AcqRel) == WAITING {
            signal.cycle.wake();
        }
    }
}

#[cfg(test)]
mod tests {
    use parking_lot::Mutex;
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn a_chain_of_tasks_ends_before_the_runtime_runs_anything_else() {
        let cycle = Cycle::start(0, || ());
        let order = Arc::new(Mutex::new(Vec::new()));
        let (first, mut previous) = oneshot::channel();
        for link in 1..=500 {
            let (done, next) = oneshot::channel();
            let before = std::mem::replace(&mut previous, next);
            let order = order.clone();
            cycle.spawn(async move {
                before.await.unwrap();
                order.lock().push(link);
                if link == 1 {
                    tokio::spawn(async move { order.lock().push(0) });
                }
                done.send(()).unwrap();
            });
        }
        cycle.spawn(async { first.send(()).unwrap() });
        previous.await.unwrap();
        assert_eq!(order.lock()[..500], Vec::from_iter(1..=500));
    }
}
