//! `get` and `set`.

use std::{
    ffi::OsString,
    io::{self, Read, Write},
};

use cache_core::{Error, backend::Backend};
use cache_disk::DiskStore;
use serde_json::json;
use vcache::plain;

use crate::{
    arguments::{Limits, RecordName},
    export::text_or_base64,
    failure::{Failure, Outcome, invalid},
    location::Location,
    output::Output,
};

pub(crate) fn get(location: &Location, record: &RecordName, output: Output) -> Outcome {
    let found = plain::get(&*location.backend()?, &record.address())?;
    let content = found.map_err(|reason| Failure::Negative(format!("miss: {reason}")))?;
    if output.json {
        return output.print(&text_or_base64("value", &content), String::new());
    }
    let mut out = io::stdout().lock();
    Ok(out.write_all(&content).and_then(|()| out.flush())?)
}

pub(crate) fn set(
    location: &Location,
    record: &RecordName,
    content: Option<OsString>,
    limits: &Limits,
    output: Output,
) -> Outcome {
    let store = open_with(location, limits)?;
    let content = match content {
        Some(content) => content.into_encoded_bytes(),
        None => {
            let most = limits
                .max_size
                .map_or(DiskStore::DEFAULT_MAX_SIZE, |size| size.0);
            let mut content = Vec::new();
            (io::stdin().take(most.saturating_add(1))).read_to_end(&mut content)?;
            if content.len() as u64 > most {
                let message = format!("the content is past the max_size of {most} bytes");
                return Err(invalid(message).into());
            }
            content
        }
    };
    let stored = json!({ "bytes": content.len() });
    plain::set(&*store, &record.address(), content)?;
    output.print(&stored, String::new())
}

fn open_with(location: &Location, limits: &Limits) -> Result<Box<dyn Backend>, Error> {
    let Some(mut builder) = location.dir().map(DiskStore::builder) else {
        return location.backend();
    };
    if let Some(max_size) = limits.max_size {
        builder = builder.max_size(max_size.0);
    }
    if let Some(cap) = limits.cap {
        builder = builder.cap(cap);
    }
    if let Some(budget) = limits.budget {
        builder = builder.budget(budget.0);
    }
    Ok(Box::new(builder.open()?))
}
