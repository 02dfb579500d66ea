fn main() -> std::process::ExitCode {
    tunhop::main()
}
