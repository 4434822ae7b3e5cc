fn main() -> std::process::ExitCode {
    rbridge::main()
}
