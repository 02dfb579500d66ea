//! Erases the keys that memory would otherwise keep after their use.
//!
//! ring and snow keep keys in private fields that they never wipe, and any move of a value leaves a copy on
//! the stack. So the places are wiped, whatever they held: each small block when it is freed, and the unused
//! part of a thread's stack when keys have changed.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Every block that holds a key is smaller. Wiping a large buffer would make all of it resident.
const MAX_WIPED_BLOCK: usize = 4096;
/// A handshake, which goes deepest, needs less of the stack.
const WIPED_STACK: usize = 32 << 10;

static IS_WIPING: AtomicBool = AtomicBool::new(false);

/// Has [`WipingAllocator`] wipe from here on. The simulator has no keys, and does without the cost.
pub fn wipe_freed_blocks() {
    IS_WIPING.store(true, Relaxed);
}

/// Wipes what the functions that have returned to the caller have left on this thread's stack.
pub fn wipe_stack() {
    zeroize::zeroize_stack::<WIPED_STACK>();
}

/// The system's allocator, which in a running node also wipes each small block that is freed.
pub struct WipingAllocator;

#[inline]
fn must_wipe(layout: Layout) -> bool {
    layout.size() <= MAX_WIPED_BLOCK && IS_WIPING.load(Relaxed)
}

// SAFETY: every block is `System`'s, and is written only within its layout and before it is given back.
unsafe impl GlobalAlloc for WipingAllocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's duties are the same.
        unsafe { System.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's duties are the same.
        unsafe { System.alloc_zeroed(layout) }
    }

    // Inlined wherever a value is dropped, this would swell the code, which is most of an agent's memory.
    #[inline(never)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if must_wipe(layout) {
            // SAFETY: the caller gives up a block of this size, and nothing else refers to it.
            let bytes = unsafe {
                block.write_bytes(0, layout.size());
                std::slice::from_raw_parts(block, layout.size())
            };
            // The compiler would drop a write to memory that is about to be freed.
            zeroize::optimization_barrier(bytes);
        }
        // SAFETY: the caller's duties are the same.
        unsafe { System.dealloc(block, layout) }
    }

    #[inline(never)]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        if !must_wipe(layout) {
            // SAFETY: the caller's duties are the same.
            return unsafe { System.realloc(block, layout, new_size) };
        }
        // The system's own call could move the block, and would free the old one unwiped.
        // SAFETY: the caller vouches for the new size with this alignment, and the two blocks are distinct.
        unsafe {
            let moved = self.alloc(Layout::from_size_align_unchecked(new_size, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, layout.size().min(new_size));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}
