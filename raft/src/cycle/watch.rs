//! The watch channel that openraft uses.
//!
//! openraft publishes to about ten of these whenever it has handled anything, and nobody waits on most.
//! tokio's is built for many waiting threads, and takes eight locks for each value. This takes one.

use std::future::poll_fn;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Poll, Waker};

use openraft::async_runtime::watch::{RecvError, SendError, Watch, WatchReceiver, WatchSender};
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use smallvec::SmallVec;

pub struct Channel;

struct Shared<T> {
    state: RwLock<State<T>>,
    senders: AtomicUsize,
    receivers: AtomicUsize,
}

struct State<T> {
    value: T,
    version: u64,
    is_closed: bool,
    /// The receivers that have waited since the last change, by their ids.
    waiting: SmallVec<[(usize, Waker); 2]>,
    last_id: usize,
}

pub struct Sender<T>(Arc<Shared<T>>);

pub struct Receiver<T> {
    shared: Arc<Shared<T>>,
    seen_version: u64,
    /// Given when it first waits.
    id: Option<usize>,
}

pub struct Ref<'a, T>(RwLockReadGuard<'a, State<T>>);

impl<T> Deref for Ref<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0.value
    }
}

impl Watch for Channel {
    type Sender<T: Send + Sync> = Sender<T>;
    type Receiver<T: Send + Sync> = Receiver<T>;
    type Ref<'a, T: Send + 'a> = Ref<'a, T>;

    fn channel<T: Send + Sync>(value: T) -> (Sender<T>, Receiver<T>) {
        let state =
            State { value, version: 0, is_closed: false, waiting: SmallVec::new(), last_id: 0 };
        let shared = Shared { state: state.into(), senders: 1.into(), receivers: 0.into() };
        let sender = Sender(Arc::new(shared));
        let receiver = sender.subscribe();
        (sender, receiver)
    }
}

fn wake_all<T>(mut state: RwLockWriteGuard<State<T>>) {
    if !state.waiting.is_empty() {
        let waiting = std::mem::take(&mut state.waiting);
        drop(state);
        waiting.into_iter().for_each(|(_, waker)| waker.wake());
    }
}

impl<T: Send + Sync> WatchSender<Channel, T> for Sender<T> {
    fn send(&self, value: T) -> Result<(), SendError<T>> {
        if self.0.receivers.load(Ordering::Relaxed) == 0 {
            return Err(SendError(value));
        }
        self.send_if_modified(|old| {
            *old = value;
            true
        });
        Ok(())
    }

    fn send_if_modified<F: FnOnce(&mut T) -> bool>(&self, modify: F) -> bool {
        let mut state = self.0.state.write();
        let is_modified = modify(&mut state.value);
        if is_modified {
            state.version += 1;
            wake_all(state);
        }
        is_modified
    }

    fn borrow_watched(&self) -> Ref<'_, T> {
        Ref(self.0.state.read())
    }

    fn subscribe(&self) -> Receiver<T> {
        self.0.receivers.fetch_add(1, Ordering::Relaxed);
        Receiver { shared: self.0.clone(), seen_version: self.0.state.read().version, id: None }
    }
}

impl<T: Send + Sync> WatchReceiver<Channel, T> for Receiver<T> {
    fn changed(&mut self) -> impl Future<Output = Result<(), RecvError>> + Send {
        poll_fn(|context| {
            let mut state = self.shared.state.write();
            if std::mem::replace(&mut self.seen_version, state.version) != state.version {
                return Poll::Ready(Ok(()));
            }
            if state.is_closed {
                return Poll::Ready(Err(RecvError(())));
            }
            let id = *self.id.get_or_insert_with(|| {
                state.last_id += 1;
                state.last_id
            });
            match state.waiting.iter_mut().find(|(waiter, _)| *waiter == id) {
                Some((_, waker)) => waker.clone_from(context.waker()),
                None => state.waiting.push((id, context.waker().clone())),
            }
            Poll::Pending
        })
    }

    fn borrow_watched(&self) -> Ref<'_, T> {
        Ref(self.shared.state.read())
    }

    fn borrow_and_update(&mut self) -> Ref<'_, T> {
        let state = self.shared.state.read();
        self.seen_version = state.version;
        Ref(state)
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        self.0.senders.fetch_add(1, Ordering::Relaxed);
        Self(self.0.clone())
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        if self.0.senders.fetch_sub(1, Ordering::AcqRel) == 1 {
            let mut state = self.0.state.write();
            state.is_closed = true;
            wake_all(state);
        }
    }
}

impl<T> Clone for Receiver<T> {
    fn clone(&self) -> Self {
        self.shared.receivers.fetch_add(1, Ordering::Relaxed);
        Self { shared: self.shared.clone(), seen_version: self.seen_version, id: None }
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        self.shared.receivers.fetch_sub(1, Ordering::Relaxed);
        if let Some(id) = self.id {
            self.shared.state.write().waiting.retain(|(waiter, _)| *waiter != id);
        }
    }
}
