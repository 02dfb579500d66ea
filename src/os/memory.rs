//! Tuning of the allocator, so that buffers cost nothing until they are used and can be given back.

/// Blocks at least this large get a mapping of their own.
const MAPPING_THRESHOLD: usize = 1 << 20;

pub fn page_size() -> usize {
    // SAFETY: sysconf has no preconditions.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Keeps large blocks out of the heap. Left alone, glibc raises its threshold as such blocks are freed.
pub fn map_large_blocks() {
    #[cfg(target_env = "gnu")]
    // SAFETY: mallopt has no preconditions.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, MAPPING_THRESHOLD as libc::c_int);
    }
}

/// Gives the heap's free pages back to the system.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: malloc_trim has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Returns how far `bytes` starts into a page.
pub fn page_offset(bytes: &[u8]) -> usize {
    bytes.as_ptr().addr() % page_size()
}

/// Gives the whole pages within `bytes`, which are on the heap, back to the system. They read as zeros
/// afterwards.
pub fn discard(bytes: &mut [u8]) {
    let first_page_start = (page_size() - page_offset(bytes)) % page_size();
    let Some(pages) = bytes.get_mut(first_page_start..) else { return };
    let length = pages.len() - pages.len() % page_size();
    // SAFETY: the range is ours alone and is private anonymous memory, so this acts like writing zeros.
    unsafe { libc::madvise(pages.as_mut_ptr().cast(), length, libc::MADV_DONTNEED) };
}

/// Has the heap use huge pages from here on, where the kernel gives them on request. A process that
/// reads gigabytes at random otherwise spends most of its time on misses in the TLB.
pub fn prefer_huge_pages() {
    #[cfg(target_env = "gnu")]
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
