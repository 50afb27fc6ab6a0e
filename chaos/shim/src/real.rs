//! Calls the function that a preloaded library has replaced.

/// `real!(read(fd, bytes, length))` calls the next definition of `read`, with the signature that `libc`
/// declares. It takes no lock, since waiting for one may come here too.
macro_rules! real {
    ($name:ident($($argument:expr),*)) => {
        real!($name as unsafe extern "C" fn($(real!(@type_of $argument)),*) -> _)($($argument),*)
    };
    ($name:ident as $signature:ty) => {{
        use std::sync::atomic::AtomicPtr;
        use std::sync::atomic::Ordering::Relaxed;
        static REAL: AtomicPtr<libc::c_void> = AtomicPtr::new(std::ptr::null_mut());
        if REAL.load(Relaxed).is_null() {
            let name = concat!(stringify!($name), "\0");
            REAL.store(libc::dlsym(libc::RTLD_NEXT, name.as_ptr().cast()), Relaxed);
        }
        $crate::real::with_type_of(libc::$name as $signature, REAL.load(Relaxed))
    }};
    (@type_of $argument:expr) => { _ };
}

/// # Safety
/// `F` is a function pointer, and `address` is a function of that type.
pub unsafe fn with_type_of<F>(_declared: F, address: *mut libc::c_void) -> F {
    unsafe { std::mem::transmute_copy(&address) }
}

/// Fails as a function of the C library does.
pub fn fail<T: From<i8>>(errno: libc::c_int) -> T {
    // SAFETY: each thread has its own errno.
    unsafe { *libc::__errno_location() = errno };
    T::from(-1)
}

/// Integer arguments are passed the same way whether or not a function is variadic. So a replacement for
/// `syscall` can take six of them, and pass them on here.
pub type Syscall = unsafe extern "C" fn(libc::c_long, ...) -> libc::c_long;
