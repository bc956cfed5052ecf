//! Reading the configuration, and the secrets that it names, from a file.

use std::io::Read;
use std::path::Path;

/// Text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, with any line ends.
pub(super) fn read_text(path: &Path) -> Result<String, String> {
    read_up_to(path, 1)
}

/// The same for a certificate or keys. A KMS's key sets for 50,000 users are this large.
pub fn read_keys(path: &Path) -> Result<String, String> {
    read_up_to(path, 64)
}

fn read_up_to(path: &Path, mebibytes: u64) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take((mebibytes << 20) + 1).read_to_end(&mut bytes));
    if read.map_err(|error| format!("cannot be read: {error}"))? as u64 > mebibytes << 20 {
        return Err(format!("is larger than {mebibytes} MiB"));
    }
    let text = crate::text::decode(&bytes)?;
    // A comment in some legacy code page does no harm; a value would have to be guessed.
    match text
        .lines()
        .position(|line| line.split('#').next().is_some_and(|code| code.contains(char::REPLACEMENT_CHARACTER)))
    {
        Some(index) => Err(format!("line {} is not UTF-8; save the file as UTF-8", index + 1)),
        None => Ok(text),
    }
}
