fn main() -> std::process::ExitCode {
    railbridge::run()
}
