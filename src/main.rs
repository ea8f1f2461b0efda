//! The `wearwatch` command.

fn main() -> std::process::ExitCode {
    wearwatch::cli::main()
}
