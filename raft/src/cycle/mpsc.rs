//! The queue that openraft uses between its tasks.
//!
//! Those are on one thread, and a queue seldom holds more than a message or two. tokio's queue rotates
//! through blocks of 32 slots, so with many groups every message would miss the CPU's cache.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};

use openraft::async_runtime::{
    Mpsc, MpscReceiver, MpscSender, MpscWeakSender, SendError, TryRecvError,
};
use parking_lot::Mutex;
use tokio::sync::Notify;

/// A queue that has emptied keeps room for no more than this.
const KEPT_ROOM: usize = 8;

pub struct Channel;

struct Shared<T> {
    state: Mutex<State<T>>,
    capacity: usize,
    /// For senders that found it full.
    has_room: Notify,
}

struct State<T> {
    messages: VecDeque<T>,
    senders: usize,
    is_closed: bool,
    receiver: Option<Waker>,
}

pub struct Sender<T>(Arc<Shared<T>>);
pub struct WeakSender<T>(Arc<Shared<T>>);
pub struct Receiver<T>(Arc<Shared<T>>);

impl Mpsc for Channel {
    type Sender<T: Send> = Sender<T>;
    type Receiver<T: Send> = Receiver<T>;
    type WeakSender<T: Send> = WeakSender<T>;

    fn channel<T: Send>(capacity: usize) -> (Sender<T>, Receiver<T>) {
        let state =
            State { messages: VecDeque::new(), senders: 1, is_closed: false, receiver: None };
        let shared = Arc::new(Shared { state: state.into(), capacity, has_room: Notify::new() });
        (Sender(shared.clone()), Receiver(shared))
    }

    fn buffer_size_range() -> std::ops::RangeInclusive<usize> {
        1..=usize::MAX
    }
}

impl<T> Shared<T> {
    /// Leaves the message where it is if the queue is full or closed. Returns whether it is full.
    fn offer(&self, message: &mut Option<T>) -> bool {
        let mut state = self.state.lock();
        if state.is_closed || state.messages.len() >= self.capacity {
            return !state.is_closed;
        }
        state.messages.extend(message.take());
        let receiver = state.receiver.take();
        drop(state);
        receiver.into_iter().for_each(Waker::wake);
        false
    }

    /// If it is empty, `waker` hears when that changes.
    fn take(&self, waker: Option<&Waker>) -> Result<T, TryRecvError> {
        let mut state = self.state.lock();
        let was_full = state.messages.len() >= self.capacity;
        let Some(message) = state.messages.pop_front() else {
            if let Some(waker) = waker
                && !state.receiver.as_ref().is_some_and(|it| it.will_wake(waker))
            {
                state.receiver = Some(waker.clone());
            }
            return Err(if state.senders == 0 {
                TryRecvError::Disconnected
            } else {
                TryRecvError::Empty
            });
        };
        if state.messages.is_empty() {
            // This also makes the next message use the memory that this one did.
            state.messages.clear();
            state.messages.shrink_to(KEPT_ROOM);
        }
        drop(state);
        if was_full {
            self.has_room.notify_waiters();
        }
        Ok(message)
    }
}

impl<T: Send> MpscSender<Channel, T> for Sender<T> {
    async fn send(&self, message: T) -> Result<(), SendError<T>> {
        let mut message = Some(message);
        while self.0.offer(&mut message) {
            let has_room = self.0.has_room.notified();
            if !self.0.offer(&mut message) {
                break;
            }
            has_room.await;
        }
        message.map_or(Ok(()), |unsent| Err(SendError(unsent)))
    }

    fn downgrade(&self) -> WeakSender<T> {
        WeakSender(self.0.clone())
    }
}

impl<T: Send> MpscWeakSender<Channel, T> for WeakSender<T> {
    fn upgrade(&self) -> Option<Sender<T>> {
        let mut state = self.0.state.lock();
        (state.senders > 0).then(|| {
            state.senders += 1;
            Sender(self.0.clone())
        })
    }
}

impl<T: Send> MpscReceiver<T> for Receiver<T> {
    fn recv(&mut self) -> impl Future<Output = Option<T>> + Send {
        poll_fn(|context| match self.0.take(Some(context.waker())) {
            Err(TryRecvError::Empty) => Poll::Pending,
            taken => Poll::Ready(taken.ok()),
        })
    }

    fn try_recv(&mut self) -> Result<T, TryRecvError> {
        self.0.take(None)
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        self.0.state.lock().senders += 1;
        Self(self.0.clone())
    }
}

impl<T> Clone for WeakSender<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.senders -= 1;
        let receiver = if state.senders == 0 { state.receiver.take() } else { None };
        drop(state);
        receiver.into_iter().for_each(Waker::wake);
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.is_closed = true;
        // A message may hold a sender, so they are dropped once the lock is free.
        let _unread = (std::mem::take(&mut state.messages), state.receiver.take());
        drop(state);
        self.0.has_room.notify_waiters();
    }
}
