//! The `tunhop` binary.

fn main() -> std::process::ExitCode {
    tunhop::main()
}
