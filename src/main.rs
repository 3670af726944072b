//! The `tannery` command.

fn main() -> std::process::ExitCode {
    tannery::cli::main()
}
