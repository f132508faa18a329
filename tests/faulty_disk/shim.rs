//! A library for `LD_PRELOAD` that makes the file system behave like a failing network disk.
//!
//! It is no part of the crate: `tests/suite/faulty_disk.rs` builds it, and runs a test again under
//! it.
//!
//! - `renameat2` is refused, as NFS refuses it, so files are placed with `linkat`.
//! - On a thread named `io-PERCENT-SEED`, that share of the calls fails with EIO, before or after
//!   taking effect.
//! - On a thread named `io-landing`, every `linkat` takes effect and then fails. On `io-denied`,
//!   each is refused.
//! - On a thread named `io-sync-N`, the Nth `fsync` fails.
//! - A file that is deleted below a folder `live` is first linked into the folder `deleted` beside
//!   it.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int, c_uint, c_ulong, c_void};
use std::path::Path;

unsafe extern "C" {
    fn dlsym(handle: *mut c_void, name: *const c_char) -> *mut c_void;
    fn prctl(option: c_int, ...) -> c_int;
    fn __errno_location() -> *mut c_int;
}

const RTLD_NEXT: *mut c_void = -1isize as *mut c_void;
const PR_GET_NAME: c_int = 16;
const PR_SET_SECCOMP: c_int = 22;
const PR_SET_NO_NEW_PRIVS: c_int = 38;
const EIO: c_int = 5;
const EACCES: c_int = 13;
const EINVAL: u32 = 22;
const RENAMEAT2: u32 = if cfg!(target_arch = "x86_64") {
    316
} else {
    276
};

/// One instruction of a seccomp filter: its code, the jumps if true and if false, and its operand.
#[repr(C)]
struct Instruction(u16, u8, u8, u32);

#[repr(C)]
struct Filter(u16, *const Instruction);

#[used]
#[unsafe(link_section = ".init_array")]
static AT_START: extern "C" fn() = refuse_renameat2;

/// The call is made without libc, so only the kernel can turn it down.
extern "C" fn refuse_renameat2() {
    const LOAD_NUMBER: u16 = 0x20;
    const JUMP_IF_EQUAL: u16 = 0x15;
    const RETURN: u16 = 0x06;
    const FAIL_WITH: u32 = 0x0005_0000;
    const ALLOW: u32 = 0x7fff_0000;
    const MODE_FILTER: c_ulong = 2;
    let program = [
        Instruction(LOAD_NUMBER, 0, 0, 0),
        Instruction(JUMP_IF_EQUAL, 0, 1, RENAMEAT2),
        Instruction(RETURN, 0, 0, FAIL_WITH | EINVAL),
        Instruction(RETURN, 0, 0, ALLOW),
    ];
    let filter = Filter(program.len() as u16, program.as_ptr());
    let [on, unused]: [c_ulong; 2] = [1, 0];
    // SAFETY: the arguments are those that prctl(2) documents, and the kernel copies the filter.
    let is_set = unsafe {
        prctl(PR_SET_NO_NEW_PRIVS, on, unused, unused, unused) == 0
            && prctl(PR_SET_SECCOMP, MODE_FILTER, &raw const filter) == 0
    };
    assert!(is_set, "this kernel has no seccomp filters");
}

enum Fate {
    Pass,
    FailBefore(c_int),
    FailAfter,
}

thread_local! {
    static CALLS: Cell<u64> = const { Cell::new(0) };
}

fn fate(call: &str) -> Fate {
    let mut name = [0u8; 16];
    // SAFETY: the buffer has the 16 bytes that a thread's name may take.
    unsafe { prctl(PR_GET_NAME, name.as_mut_ptr()) };
    let name = CStr::from_bytes_until_nul(&name)
        .ok()
        .and_then(|name| name.to_str().ok())
        .unwrap_or_default();
    match (name, call) {
        ("io-landing", "linkat") => return Fate::FailAfter,
        ("io-denied", "linkat") => return Fate::FailBefore(EACCES),
        (_, "fsync") if name.starts_with("io-sync-") => {
            CALLS.set(CALLS.get() + 1);
            return if name == format!("io-sync-{}", CALLS.get()) {
                Fate::FailBefore(EIO)
            } else {
                Fate::Pass
            };
        }
        _ => {}
    }
    let numbers = name
        .strip_prefix("io-")
        .and_then(|rest| rest.split_once('-'));
    let Some((Ok(percent), Ok(seed))) = numbers.map(|(a, b)| (a.parse::<u64>(), b.parse::<u64>()))
    else {
        return Fate::Pass;
    };
    CALLS.set(CALLS.get() + 1);
    let mixed = (seed << 32 | CALLS.get()).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let roll = (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32;
    // An operation makes hundreds of calls, and one link.
    let per_thousand = if call == "linkat" {
        percent * 100
    } else {
        percent
    };
    match roll % 1000 < per_thousand {
        false => Fate::Pass,
        true if roll & 1 << 20 == 0 || call.starts_with("open") => Fate::FailBefore(EIO),
        true => Fate::FailAfter,
    }
}

fn archive(path: *const c_char) {
    // SAFETY: the caller of `unlink` passes a C string.
    let path = unsafe { CStr::from_ptr(path) }.to_string_lossy();
    if path.contains("/live/") {
        let copy = path.replacen("/live/", "/deleted/", 1);
        let _ = Path::new(&copy).parent().map(std::fs::create_dir_all);
        // A fault can strike these calls too.
        let _ = (0..100)
            .any(|_| std::fs::hard_link(&*path, &copy).is_ok() || Path::new(&copy).exists());
    }
}

macro_rules! intercept {
    ($($name:ident($($argument:ident: $kind:ty),*) -> $result:ty, $failure:expr, $first:expr;)*) => {$(
        /// # Safety
        ///
        /// As for the libc function of this name.
        #[unsafe(no_mangle)]
        pub unsafe extern "C" fn $name($($argument: $kind),*) -> $result {
            // SAFETY: the symbol is libc's function of this name and signature, and gets the
            // caller's arguments.
            unsafe {
                let real: unsafe extern "C" fn($($kind),*) -> $result =
                    std::mem::transmute(dlsym(RTLD_NEXT, concat!(stringify!($name), "\0").as_ptr().cast()));
                let fate = fate(stringify!($name));
                if let Fate::FailBefore(code) = fate {
                    *__errno_location() = code;
                    return $failure;
                }
                $first;
                let result = real($($argument),*);
                if matches!(fate, Fate::FailAfter) {
                    *__errno_location() = EIO;
                    return $failure;
                }
                result
            }
        }
    )*};
}

intercept! {
    linkat(from_folder: c_int, from: *const c_char, to_folder: c_int, to: *const c_char, flags: c_int) -> c_int, -1, {};
    open64(path: *const c_char, flags: c_int, mode: c_uint) -> c_int, -1, {};
    opendir(path: *const c_char) -> *mut c_void, std::ptr::null_mut(), {};
    read(file: c_int, buffer: *mut c_void, count: usize) -> isize, -1, {};
    pread64(file: c_int, buffer: *mut c_void, count: usize, offset: i64) -> isize, -1, {};
    write(file: c_int, buffer: *const c_void, count: usize) -> isize, -1, {};
    fsync(file: c_int) -> c_int, -1, {};
    unlink(path: *const c_char) -> c_int, -1, archive(path);
}
