//! The calls that take a descriptor, which may stand for a simulated socket.
//!
//! Such a descriptor is a real socket that is never connected. It keeps the options that the program sets.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::{mem, slice};

use libc::{epoll_event, iovec, sockaddr, sockaddr_in, socklen_t};

use crate::real::fail;
use crate::scheduler::{self, Event, is_simulated, my_process};
use crate::sockets::{self, socket};
use crate::trace;
use crate::world::{Address, MICROSECOND, MILLISECOND, NEVER, SECOND, give_up, world};

#[derive(Clone, Copy)]
enum Kind {
    Real,
    Socket(usize),
    /// An `epoll`, by its number within the process.
    Epoll(usize),
    /// A real descriptor that this `epoll` watches, such as the one that wakes an async runtime.
    Watched(usize),
}

struct Table {
    kinds: [Cell<Kind>; 4096],
    /// No descriptor at or above this has been simulated.
    count: Cell<usize>,
    last_epoll: Cell<usize>,
}

// SAFETY: only the holder of the baton uses it.
unsafe impl Sync for Table {}

static TABLE: Table = Table {
    kinds: [const { Cell::new(Kind::Real) }; _],
    count: Cell::new(0),
    last_epoll: Cell::new(0),
};

fn kind(fd: c_int) -> Kind {
    if is_simulated() {
        TABLE.kinds.get(fd as usize).map_or(Kind::Real, Cell::get)
    } else {
        Kind::Real
    }
}

fn set_kind(fd: c_int, kind: Kind) {
    TABLE.kinds.get(fd as usize).unwrap_or_else(|| give_up("too many files are open")).set(kind);
    TABLE.count.update(|count| count.max(fd as usize + 1));
}

fn epoll(number: usize) -> Event {
    Event::Epoll { process: my_process(), number }
}

fn after(time_ns: Option<i64>) -> i64 {
    time_ns.map_or(NEVER, |time_ns| world().now_ns.get() + time_ns)
}

/// Repeats `attempt` while it would block, unless the descriptor is non-blocking or its timeout passes.
unsafe fn blocking(
    fd: c_int,
    place: usize,
    timeout_option: c_int,
    mut attempt: impl FnMut() -> sockets::Result<usize>,
) -> isize {
    let mut result = attempt();
    if result == Err(libc::EAGAIN)
        && socket(place).epoll.get().0 == 0
        && fcntl(fd, libc::F_GETFL, 0) & libc::O_NONBLOCK == 0
    {
        let mut timeout: libc::timeval = mem::zeroed();
        let mut length = size_of_val(&timeout) as socklen_t;
        libc::getsockopt(
            fd,
            libc::SOL_SOCKET,
            timeout_option,
            (&raw mut timeout).cast(),
            &raw mut length,
        );
        let timeout_ns = timeout.tv_sec * SECOND + timeout.tv_usec * MICROSECOND;
        let deadline_ns = after((timeout_ns > 0).then_some(timeout_ns));
        while result == Err(libc::EAGAIN) && scheduler::wait(Event::Socket(place), deadline_ns) {
            result = attempt();
        }
    }
    result.map_or_else(fail, |count| count as isize)
}

unsafe fn parse(address: *const sockaddr) -> Address {
    if c_int::from((*address).sa_family) != libc::AF_INET {
        give_up("only IPv4 is simulated");
    }
    let address = &*address.cast::<sockaddr_in>();
    (u32::from_be(address.sin_addr.s_addr), u16::from_be(address.sin_port))
}

unsafe fn report((ip, port): Address, address: *mut sockaddr, length: *mut socklen_t) -> c_int {
    if let Some(address) = address.cast::<sockaddr_in>().as_mut() {
        address.sin_family = libc::AF_INET as _;
        address.sin_addr.s_addr = ip.to_be();
        address.sin_port = port.to_be();
        *length = size_of::<sockaddr_in>() as socklen_t;
    }
    0
}

/// The socket that `fd` stands for. A new one is bound to `address`.
fn adopt(fd: c_int, address: Address) -> usize {
    let Kind::Socket(place) = kind(fd) else {
        let place = sockets::open(my_process(), address);
        set_kind(fd, Kind::Socket(place));
        return place;
    };
    place
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn bind(fd: c_int, address: *const sockaddr, _: socklen_t) -> c_int {
    if sockets::listener_at(parse(address)).is_some() {
        return fail(libc::EADDRINUSE);
    }
    adopt(fd, parse(address));
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn listen(fd: c_int, _backlog: c_int) -> c_int {
    socket(adopt(fd, (0, 0))).is_listening.set(true);
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn connect(fd: c_int, address: *const sockaddr, _: socklen_t) -> c_int {
    sockets::connect(adopt(fd, (0, 0)), parse(address)).map_or_else(fail, |()| 0)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn accept4(
    fd: c_int,
    address: *mut sockaddr,
    length: *mut socklen_t,
    flags: c_int,
) -> c_int {
    let Kind::Socket(listener) = kind(fd) else { return fail(libc::EINVAL) };
    let accepted = blocking(fd, listener, libc::SO_RCVTIMEO, || sockets::accept(listener));
    let Ok(place) = usize::try_from(accepted) else { return -1 };
    let new_fd = libc::socket(libc::AF_INET, libc::SOCK_STREAM | flags, 0);
    set_kind(new_fd, Kind::Socket(place));
    report(socket(place).remote.get(), address, length);
    new_fd
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn getsockname(
    fd: c_int,
    address: *mut sockaddr,
    length: *mut socklen_t,
) -> c_int {
    let Kind::Socket(place) = kind(fd) else { return real!(getsockname(fd, address, length)) };
    report(socket(place).local.get(), address, length)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn getpeername(
    fd: c_int,
    address: *mut sockaddr,
    length: *mut socklen_t,
) -> c_int {
    let Kind::Socket(place) = kind(fd) else { return real!(getpeername(fd, address, length)) };
    report(socket(place).remote.get(), address, length)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn shutdown(fd: c_int, how: c_int) -> c_int {
    let Kind::Socket(place) = kind(fd) else { return real!(shutdown(fd, how)) };
    if how != libc::SHUT_RD {
        sockets::stop_sending(place);
    }
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn close(fd: c_int) -> c_int {
    let kind = kind(fd);
    if let Kind::Socket(place) = kind {
        socket(place).references.update(|count| count - 1);
        if socket(place).references.get() == 0 {
            sockets::close(place);
        }
    }
    if !matches!(kind, Kind::Real) {
        set_kind(fd, Kind::Real);
    }
    real!(close(fd))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn fcntl(fd: c_int, command: c_int, argument: usize) -> c_int {
    let result =
        real!(fcntl as unsafe extern "C" fn(c_int, c_int, ...) -> c_int)(fd, command, argument);
    if result >= 0 && matches!(command, libc::F_DUPFD | libc::F_DUPFD_CLOEXEC) && is_simulated() {
        set_kind(result, kind(fd));
        if let Kind::Socket(place) = kind(fd) {
            socket(place).references.update(|count| count + 1);
        }
    }
    result
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn recv(fd: c_int, bytes: *mut c_void, length: usize, flags: c_int) -> isize {
    let Kind::Socket(place) = kind(fd) else { return real!(recv(fd, bytes, length, flags)) };
    let bytes = slice::from_raw_parts_mut(bytes.cast(), length);
    let is_peek = flags & libc::MSG_PEEK != 0;
    blocking(fd, place, libc::SO_RCVTIMEO, || sockets::receive(place, bytes, is_peek))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn send(
    fd: c_int,
    bytes: *const c_void,
    length: usize,
    flags: c_int,
) -> isize {
    let Kind::Socket(_) = kind(fd) else { return real!(send(fd, bytes, length, flags)) };
    send_parts(fd, &[iovec { iov_base: bytes.cast_mut(), iov_len: length }])
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn writev(fd: c_int, parts: *const iovec, count: c_int) -> isize {
    let Kind::Socket(_) = kind(fd) else { return real!(writev(fd, parts, count)) };
    send_parts(fd, slice::from_raw_parts(parts, count as usize))
}

unsafe fn send_parts(fd: c_int, parts: &[iovec]) -> isize {
    let place = adopt(fd, (0, 0));
    blocking(fd, place, libc::SO_SNDTIMEO, || {
        let mut sent = 0;
        for part in parts.iter().filter(|part| part.iov_len > 0) {
            match sockets::send(place, slice::from_raw_parts(part.iov_base.cast(), part.iov_len)) {
                Ok(length) => sent += length,
                Err(errno) if sent == 0 => return Err(errno),
                Err(_) => break,
            }
        }
        Ok(sent)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn write(fd: c_int, bytes: *const c_void, length: usize) -> isize {
    match kind(fd) {
        Kind::Socket(_) => {
            return send_parts(fd, &[iovec { iov_base: bytes.cast_mut(), iov_len: length }]);
        }
        Kind::Watched(number) => scheduler::wake_all(epoll(number)),
        _ if fd == libc::STDERR_FILENO && is_simulated() => {
            trace::copy(slice::from_raw_parts(bytes.cast(), length));
        }
        _ => {}
    }
    real!(write(fd, bytes, length))
}

/// Only pipes from child processes are polled.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn poll(
    fds: *mut libc::pollfd,
    count: libc::nfds_t,
    timeout_ms: c_int,
) -> c_int {
    let deadline_ns = after((timeout_ms >= 0).then(|| i64::from(timeout_ms) * MILLISECOND));
    loop {
        let ready = real!(poll(fds, count, 0));
        if ready != 0 || world().now_ns.get() >= deadline_ns {
            return ready;
        }
        scheduler::sleep(MILLISECOND);
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn epoll_create1(flags: c_int) -> c_int {
    let fd = real!(epoll_create1(flags));
    TABLE.last_epoll.update(|number| number + 1);
    set_kind(fd, Kind::Epoll(TABLE.last_epoll.get()));
    fd
}

/// A simulated socket is reported on every change, as tokio asks.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epoll_ctl(
    epoll_fd: c_int,
    operation: c_int,
    fd: c_int,
    event: *mut epoll_event,
) -> c_int {
    let Kind::Epoll(number) = kind(epoll_fd) else { return fail(libc::EINVAL) };
    let Kind::Socket(place) = kind(fd) else {
        set_kind(fd, Kind::Watched(number));
        return real!(epoll_ctl(epoll_fd, operation, fd, event));
    };
    if operation == libc::EPOLL_CTL_DEL {
        socket(place).epoll.take();
    } else {
        socket(place).epoll.set((number, (*event).u64));
        sockets::notify(place);
    }
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn epoll_wait(
    fd: c_int,
    events: *mut epoll_event,
    capacity: c_int,
    timeout_ms: c_int,
) -> c_int {
    let Kind::Epoll(number) = kind(fd) else { return fail(libc::EINVAL) };
    let deadline_ns = after((timeout_ms >= 0).then(|| i64::from(timeout_ms) * MILLISECOND));
    loop {
        let mut count = real!(epoll_wait(fd, events, capacity, 0));
        for kind in &TABLE.kinds[..TABLE.count.get()] {
            if let Kind::Socket(place) = kind.get()
                && let (watcher, token) = socket(place).epoll.get()
                && watcher == number
                && (0..capacity).contains(&count)
                && socket(place).has_news.take()
            {
                let event = epoll_event { events: sockets::readiness(place), u64: token };
                events.add(count as usize).write(event);
                count += 1;
            }
        }
        if count != 0 || timeout_ms == 0 || !scheduler::wait(epoll(number), deadline_ns) {
            return count;
        }
    }
}
