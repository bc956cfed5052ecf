/// With glibc's allocator, allocating was a third of the time that signalling took.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    railbridge::run()
}
