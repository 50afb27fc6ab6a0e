//! TCP over IPv4, in memory. Nothing reaches a real network.
//!
//! Bytes arrive at once and in order, and their reader wakes after the usual random delay. Longer delays and
//! partitions come from the chaos suite's relay. A call that would block fails with `EAGAIN`.

use std::ffi::c_int;

use crate::scheduler::{self, Event};
use crate::world::{Address, MAX_SOCKETS, SOCKET_BYTES, Socket, give_up, world};

const LOOPBACK: u32 = 0x7f00_0001;
const FIRST_EPHEMERAL_PORT: u16 = 32_768;

pub type Result<T> = std::result::Result<T, c_int>;

pub fn socket(place: usize) -> &'static Socket {
    &world().sockets[place]
}

fn all() -> impl Iterator<Item = usize> {
    (1..world().socket_count.get()).filter(|&place| socket(place).process.get() != 0)
}

/// Port 0 stands for any.
pub fn open(process: usize, (ip, port): Address) -> usize {
    let world = world();
    let free = (1..MAX_SOCKETS).find(|&place| socket(place).process.get() == 0);
    let place = free.unwrap_or_else(|| give_up("there are too many sockets"));
    world.socket_count.set(world.socket_count.get().max(place + 1));
    world.last_port.update(|port| port.wrapping_add(1));
    let any_port = world.last_port.get() | FIRST_EPHEMERAL_PORT;
    // SAFETY: zeros are a valid `Socket`, and it consists of cells.
    unsafe { std::ptr::from_ref(socket(place)).cast_mut().write_bytes(0, 1) };
    socket(place).process.set(process);
    socket(place).references.set(1);
    socket(place)
        .local
        .set((if ip == 0 { LOOPBACK } else { ip }, if port == 0 { any_port } else { port }));
    place
}

pub fn listener_at(address: Address) -> Option<usize> {
    all().find(|&it| socket(it).is_listening.get() && socket(it).local.get() == address)
}

pub fn connect(caller: usize, address: Address) -> Result<()> {
    let listener = listener_at(address).ok_or(libc::ECONNREFUSED)?;
    let callee = open(socket(listener).process.get(), address);
    for (one, other) in [(caller, callee), (callee, caller)] {
        socket(one).peer.set(other);
        socket(one).remote.set(socket(other).local.get());
    }
    let mut last = listener;
    while socket(last).next_pending.get() != 0 {
        last = socket(last).next_pending.get();
    }
    socket(last).next_pending.set(callee);
    notify(listener);
    Ok(())
}

pub fn accept(listener: usize) -> Result<usize> {
    let first = socket(listener).next_pending.get();
    if first == 0 {
        return Err(libc::EAGAIN);
    }
    socket(listener).next_pending.set(socket(first).next_pending.take());
    Ok(first)
}

/// # Safety
/// The caller holds the baton for as long as it uses the result.
#[allow(clippy::mut_from_ref)]
unsafe fn buffer(place: usize) -> &'static mut [u8] {
    &mut *world().buffers[place].get()
}

pub fn send(sender: usize, bytes: &[u8]) -> Result<usize> {
    let peer = socket(sender).peer.get();
    if peer == 0 || socket(peer).is_at_end.get() {
        return Err(libc::EPIPE);
    }
    let (start, end) = socket(peer).unread.get();
    let length = bytes.len().min(SOCKET_BYTES - end);
    if length == 0 && !bytes.is_empty() {
        return Err(libc::EAGAIN);
    }
    // SAFETY: nothing here passes the baton.
    unsafe { buffer(peer)[end..][..length].copy_from_slice(&bytes[..length]) };
    socket(peer).unread.set((start, end + length));
    notify(peer);
    Ok(length)
}

pub fn receive(receiver: usize, bytes: &mut [u8], is_peek: bool) -> Result<usize> {
    let (start, end) = socket(receiver).unread.get();
    if start == end {
        return if socket(receiver).is_at_end.get() { Ok(0) } else { Err(libc::EAGAIN) };
    }
    let length = bytes.len().min(end - start);
    // SAFETY: nothing here passes the baton.
    unsafe { bytes[..length].copy_from_slice(&buffer(receiver)[start..][..length]) };
    if is_peek {
        return Ok(length);
    }
    // Room comes back only once all is read.
    let is_drained = start + length == end;
    socket(receiver).unread.set(if is_drained { (0, 0) } else { (start + length, end) });
    if is_drained && end == SOCKET_BYTES {
        notify(socket(receiver).peer.get());
    }
    Ok(length)
}

pub fn stop_sending(sender: usize) {
    let peer = socket(sender).peer.get();
    socket(peer).is_at_end.set(true);
    notify(peer);
}

pub fn close(place: usize) {
    while socket(place).is_listening.get()
        && let Ok(pending) = accept(place)
    {
        close(pending);
    }
    stop_sending(place);
    socket(socket(place).peer.take()).peer.set(0);
    socket(place).process.set(0);
}

pub fn close_all_of(process: usize) {
    all().filter(|&it| socket(it).process.get() == process).for_each(close);
}

/// As `epoll` reports it.
pub fn readiness(place: usize) -> u32 {
    let it = socket(place);
    let (start, end) = it.unread.get();
    let has_room = it.peer.get() == 0 || socket(it.peer.get()).unread.get().1 < SOCKET_BYTES;
    let conditions = [
        (start < end || it.next_pending.get() != 0, libc::EPOLLIN),
        (it.is_at_end.get(), libc::EPOLLIN | libc::EPOLLRDHUP),
        (has_room && !it.is_listening.get(), libc::EPOLLOUT),
    ];
    conditions.into_iter().filter(|it| it.0).fold(0, |all, (_, events)| all | events as u32)
}

pub fn notify(place: usize) {
    let it = socket(place);
    it.has_news.set(true);
    match it.epoll.get() {
        _ if place == 0 => {}
        (0, _) => scheduler::wake_all(Event::Socket(place)),
        (number, _) => scheduler::wake_all(Event::Epoll { process: it.process.get(), number }),
    }
}
