//! The targets of `scripts/fuzz`: every parser of ours, and the call core. None may panic.

mod calls;
mod parsers;
mod protection;
mod texts;

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    /// Sound inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 12] = [
    Target { name: "sip", run: parsers::sip, seeds: parsers::sip_seeds },
    Target { name: "bodies", run: parsers::bodies, seeds: parsers::sip_seeds },
    Target { name: "octets", run: parsers::octets, seeds: parsers::octet_seeds },
    Target { name: "media", run: calls::media, seeds: calls::media_seeds },
    Target { name: "sheet", run: parsers::sheet, seeds: parsers::sheet_seeds },
    Target { name: "settings", run: parsers::settings, seeds: parsers::setting_seeds },
    Target { name: "mikey", run: protection::i_message, seeds: protection::i_message_seeds },
    Target { name: "srtp", run: protection::srtp, seeds: protection::srtp_seeds },
    Target { name: "keys", run: protection::key_documents, seeds: protection::key_document_seeds },
    Target { name: "texts", run: texts::messages, seeds: texts::seeds },
    Target { name: "checkpoint", run: calls::checkpoint, seeds: calls::checkpoint_seeds },
    Target { name: "calls", run: calls::script, seeds: calls::script_seeds },
];

#[cfg(test)]
mod tests {
    /// `fuzz/findings/TARGET-*` are the inputs that once failed.
    #[test]
    fn every_target_takes_its_seeds_and_its_findings() {
        let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/fuzz/findings"));
        let findings: Vec<_> = folder.into_iter().flatten().map(|file| file.unwrap().path()).collect();
        for target in super::TARGETS {
            let is_its =
                |path: &&std::path::PathBuf| path.file_name().unwrap().to_string_lossy().starts_with(target.name);
            let inputs =
                findings.iter().filter(is_its).map(|path| std::fs::read(path).unwrap()).chain((target.seeds)());
            assert!(inputs.inspect(|input| (target.run)(input)).count() > 0, "{} has no input", target.name);
        }
    }
}
