//! Tuning of the allocator, so that memory that is freed goes back to the system.

/// Blocks at least this large get a mapping of their own.
#[cfg(glibc)]
const MAPPING_THRESHOLD: usize = 1 << 20;

/// Keeps large blocks out of the heap. Left alone, glibc raises its threshold as such blocks are freed.
pub fn map_large_blocks() {
    #[cfg(glibc)]
    // SAFETY: mallopt has no preconditions.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, MAPPING_THRESHOLD as libc::c_int);
    }
}

/// Gives the heap's free pages back to the system.
pub fn trim_heap() {
    #[cfg(glibc)]
    // SAFETY: malloc_trim has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Has the heap use huge pages from here on, where the kernel gives them on request. A process that
/// reads gigabytes at random otherwise spends most of its time on misses in the TLB.
pub fn prefer_huge_pages() {
    #[cfg(all(glibc, target_pointer_width = "64"))]
    // SAFETY: mallopt and malloc have no preconditions, sbrk(0) only reads, and the advice changes no
    // content.
    unsafe {
        // This takes only address space. A kernel that will not promise this much leaves the heap as it is.
        const RESERVE: usize = 4 << 30;
        let start = libc::sbrk(0);
        // The heap never shrinks, and holds blocks of every size.
        libc::mallopt(libc::M_TRIM_THRESHOLD, -1);
        libc::mallopt(libc::M_MMAP_MAX, 0);
        // The heap grows once, so that one piece of advice covers all of it.
        libc::free(std::hint::black_box(libc::malloc(RESERVE)));
        libc::madvise(start, libc::sbrk(0).addr() - start.addr(), libc::MADV_HUGEPAGE);
    }
}
