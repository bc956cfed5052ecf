//! libFuzzer around the target that `RAILBRIDGE_FUZZ` names. `scripts/fuzz` builds and runs this.

#![no_main]
#![allow(unsafe_code)]

use std::sync::LazyLock;

use railbridge::fuzz::{TARGETS, Target};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let name = std::env::var("RAILBRIDGE_FUZZ").unwrap_or_default();
    TARGETS.into_iter().find(|target| target.name == name).expect("RAILBRIDGE_FUZZ names no target")
});

libfuzzer_sys::fuzz_target!(
    init: {
        // The corpus is the last argument.
        let corpus = std::path::PathBuf::from(std::env::args_os().next_back().unwrap_or_default());
        for (index, seed) in (TARGET.seeds)().iter().enumerate().filter(|_| corpus.is_dir()) {
            std::fs::write(corpus.join(format!("seed-{index}")), seed).expect("the corpus can be written to");
        }
        // This target is about containing panics, which libFuzzer would take for crashes.
        if TARGET.name == "checkpoint" {
            std::panic::set_hook(Box::new(|_| {}));
        }
    },
    |bytes: &[u8]| (TARGET.run)(bytes)
);
