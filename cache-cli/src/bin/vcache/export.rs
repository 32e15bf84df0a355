//! `export`: records as JSON Lines.

use std::{
    collections::BTreeMap,
    io::{self, BufWriter, IsTerminal, Write},
};

use base64::prelude::{BASE64_STANDARD, Engine};
use cache_core::backend::{Address, Encoding, Record};
use indicatif::ProgressBar;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::{
    failure::Outcome,
    location::{Location, tables},
    output::{progress, time, write_json},
    reports::count_records,
};

#[derive(Serialize)]
struct Exported<'a> {
    table: &'a str,
    tenant: &'a str,
    freshness: &'a str,
    #[serde(flatten)]
    key: Field,
    encoding: &'static str,
    #[serde(rename = "value", skip_serializing_if = "Option::is_none")]
    json: Option<Box<RawValue>>,
    #[serde(flatten)]
    bytes: Option<Field>,
    expires_at: Option<String>,
}

/// One member of an object, whose name tells how its bytes are written.
type Field = BTreeMap<String, String>;

pub(crate) fn text_or_base64(name: &str, bytes: &[u8]) -> Field {
    match str::from_utf8(bytes) {
        Ok(text) => Field::from([(name.to_owned(), text.to_owned())]),
        Err(_) => base64(name, bytes),
    }
}

fn base64(name: &str, bytes: &[u8]) -> Field {
    Field::from([(format!("{name}_base64"), BASE64_STANDARD.encode(bytes))])
}

pub(crate) fn export(location: &Location, table: Option<&str>) -> Outcome {
    let store = location.existing()?.backend()?;
    let bar = match io::stdout().is_terminal() {
        true => ProgressBar::hidden(),
        false => progress("records", || count_records(location, table)),
    };
    let (mut out, mut written) = (BufWriter::new(io::stdout().lock()), Ok(()));
    store.scan(tables(table), &mut |at, record| {
        if written.is_ok() {
            written = write_json(&mut out, &exported(at, &record));
            bar.inc(1);
        }
    })?;
    Ok(written.and_then(|()| out.flush())?)
}

fn exported<'a>(at: &Address<'a>, record: &Record) -> Exported<'a> {
    let json = (record.encoding == Encoding::Json)
        .then(|| one_line(&record.value))
        .flatten();
    let bytes = json.is_none().then(|| match record.encoding {
        Encoding::Bytes => text_or_base64("value", &record.value),
        _ => base64("value", &record.value),
    });
    Exported {
        table: at.table,
        tenant: at.tenant,
        freshness: at.freshness,
        key: text_or_base64("key", at.key),
        encoding: match record.encoding {
            Encoding::Bytes => "bytes",
            Encoding::Postcard => "postcard",
            Encoding::MessagePack => "messagepack",
            Encoding::Json => "json",
        },
        json,
        bytes,
        expires_at: record.expires_at.map(time),
    }
}

/// The JSON as it was written, so that large numbers keep their digits.
fn one_line(json: &[u8]) -> Option<Box<RawValue>> {
    // In valid JSON a line break can only stand between tokens.
    let valid: &RawValue = serde_json::from_slice(json).ok()?;
    RawValue::from_string(valid.get().replace(['\n', '\r'], " ")).ok()
}
