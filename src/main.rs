//! The `tunhop` binary.

#[global_allocator]
static ALLOCATOR: tunhop::WipingAllocator = tunhop::WipingAllocator;

fn main() -> std::process::ExitCode {
    tunhop::main()
}
