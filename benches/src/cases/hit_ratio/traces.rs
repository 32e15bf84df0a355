//! Reads recorded request streams.

use std::{
    error::Error,
    fs,
    io::Read,
    path::{Path, PathBuf},
};

/// The capacities at which well-known traces are measured.
const CAPACITIES: &[(&str, [usize; 2])] = &[
    ("web07", [300, 3_000]),
    ("web12", [300, 3_000]),
    ("orm-busy", [625, 5_000]),
    ("OLTP", [1_000, 15_000]),
];

pub(super) fn name(file: &Path) -> String {
    file.file_prefix()
        .unwrap_or_default()
        .to_string_lossy()
        .into()
}

fn has_suffix(file: &Path, suffix: &str) -> bool {
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    name.split('.')
        .skip(1)
        .any(|part| part.eq_ignore_ascii_case(suffix))
}

pub(super) fn list(folder: &Path) -> Result<Vec<PathBuf>, String> {
    let entries = fs::read_dir(folder).map_err(|error| format!("{}: {error}", folder.display()))?;
    let mut files: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
    files.retain(|file| has_suffix(file, "trace") || has_suffix(file, "lis"));
    files.sort_by_key(|file| name(file).to_lowercase());
    match files[..] {
        [] => Err(format!("{} has no .trace or .lis file", folder.display())),
        _ => Ok(files),
    }
}

/// The known capacities of a trace, or else 1% and 10% of its distinct keys.
pub(super) fn capacities(file: &Path) -> Result<[usize; 2], String> {
    if let Some(&(_, known)) = CAPACITIES.iter().find(|it| it.0 == name(file)) {
        return Ok(known);
    }
    let distinct = foldhash::HashSet::from_iter(read(file)?).len();
    Ok([distinct.div_ceil(100), distinct.div_ceil(10)])
}

pub(super) fn read(file: &Path) -> Result<Vec<u64>, String> {
    decode(file).map_err(|error| format!("cannot read {}: {error}", file.display()))
}

fn decode(file: &Path) -> Result<Vec<u64>, Box<dyn Error>> {
    let (packed, mut bytes) = (fs::read(file)?, Vec::new());
    if has_suffix(file, "xz") {
        lzma_rs::xz_decompress(&mut &packed[..], &mut bytes)?;
    } else if has_suffix(file, "zst") {
        ruzstd::decoding::StreamingDecoder::new(&packed[..])?.read_to_end(&mut bytes)?;
    } else {
        bytes = packed;
    }

    let mut keys = Vec::new();
    if has_suffix(file, "trace") {
        let (words, []) = bytes.as_chunks() else {
            Err("it doesn't hold whole 32-bit keys")?
        };
        keys.extend(
            words
                .iter()
                .map(|&word| u64::from(u32::from_be_bytes(word))),
        );
    } else {
        for line in str::from_utf8(&bytes)?.lines() {
            let mut numbers = line.split_whitespace().map(str::parse::<u64>);
            let Some(first) = numbers.next().transpose()? else {
                continue;
            };
            keys.extend(first..first + numbers.next().unwrap_or(Ok(1))?);
        }
    }
    if keys.is_empty() {
        Err("it holds no request")?;
    }
    Ok(keys)
}
