//! bertrace names the link that corrupts bits, and its direction.

fn main() -> std::process::ExitCode {
    bertrace::main()
}
