//! What the trie needs from the processor and the kernel, beyond safe Rust.

#![allow(unsafe_code)]

use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};

/// Starts to load `items[index]` into the cache. Any index is harmless.
#[inline(always)]
pub(crate) fn prefetch<T>(items: &[T], index: usize) {
    // SAFETY: every x86-64 has the instruction, and it never faults.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(items.as_ptr().wrapping_add(index).cast()) }
}

/// Runs `work`, compiled with POPCNT and BMI2 if this processor has them. `work` must be inlined.
#[inline(always)]
pub(crate) fn with_bit_instructions(work: impl FnOnce()) {
    #[target_feature(enable = "popcnt,bmi1,bmi2")]
    fn accelerated(work: impl FnOnce()) {
        work();
    }
    if is_x86_feature_detected!("popcnt")
        && is_x86_feature_detected!("bmi1")
        && is_x86_feature_detected!("bmi2")
    {
        // SAFETY: the processor has the features.
        unsafe { accelerated(work) }
    } else {
        work();
    }
}

/// Waits for an RCU grace period. Returns false if the kernel refuses.
pub(crate) fn wait_for_rcu() -> bool {
    // SAFETY: the call takes no pointer.
    unsafe { libc::syscall(libc::SYS_membarrier, libc::MEMBARRIER_CMD_GLOBAL, 0, 0) == 0 }
}
