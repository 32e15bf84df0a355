//! `invalidate`, `clear`, `gc` and `verify`.

use std::time::Duration;

use bytesize::ByteSize;
use cache_core::{Key, store};
use cache_disk::DiskStore;
use serde_json::json;

use crate::{
    failure::{Failure, Outcome, invalid, printable, remark},
    location::{Location, database},
    output::{self, Output, progress, size},
    reports::count_records,
};

pub(crate) fn invalidate(location: &Location, segments: &[String], output: Output) -> Outcome {
    segments
        .iter()
        .try_for_each(|segment| refuse_url(segment))?;
    // A program that keeps everything in memory may be watching a folder that it never made.
    let absence = location.existing().err();
    let path = Key::from_iter(segments);
    store::invalidate(&location.engine()?, &path)?;
    if let Some(absence) = absence {
        remark(format_args!("{absence}, so it was made"));
    }
    output.print(
        &json!({ "invalidated": segments }),
        printable(format!("invalidated {path}")),
    )
}

pub(crate) fn clear(location: &Location, table: Option<&str>, output: Output) -> Outcome {
    table.map_or(Ok(()), refuse_url)?;
    let engine = location.existing()?.engine()?;
    match table {
        Some(table) => store::clear_table(&engine, table)?,
        None => store::clear_all(&engine)?,
    }
    let text = format!("cleared {}", table.unwrap_or("everything"));
    output.print(&json!({ "cleared": table }), printable(text))
}

/// Catches a forgotten `--store`, which would leave that store as it was and print its password.
fn refuse_url(argument: &str) -> Outcome {
    let refusal = database(argument).map(|_| invalid("a store's URL goes after --store").into());
    refusal.map_or(Ok(()), Err)
}

pub(crate) fn collect(
    location: &Location,
    max_idle: Option<Duration>,
    budget: Option<ByteSize>,
    output: Output,
) -> Outcome {
    let mut store = location.folder("gc")?;
    if let Some(budget) = budget {
        store = DiskStore::builder(store.dir()).budget(budget.0).open()?;
    }
    let bar = progress("shards", || Some(0));
    let reclaimed = store.collect(max_idle, &mut |done, total| {
        bar.set_length(total);
        bar.set_position(done);
    })?;
    drop(bar);
    let (before, after) = (reclaimed.bytes_before, reclaimed.bytes_after);
    let text = format!(
        "reclaimed {}, {} left",
        size(before.saturating_sub(after)),
        size(after)
    );
    output.print(
        &json!({ "bytes_before": before, "bytes_after": after }),
        text,
    )
}

pub(crate) fn verify(location: &Location, output: Output) -> Outcome {
    let store = location.folder("verify")?;
    let bar = progress("records", || count_records(location, None));
    let problems = store.verify(&mut || bar.inc(1))?;
    let records = bar.position();
    drop(bar);

    let rows = problems
        .into_iter()
        .map(|it| [it.path.display().to_string(), it.cause]);
    let rows = Vec::from_iter(rows);
    let objects = rows
        .iter()
        .map(|[path, cause]| json!({ "path": path, "cause": cause }));
    let report = json!({ "records": records, "problems": Vec::from_iter(objects) });
    if rows.is_empty() {
        return output.print(
            &report,
            format!("no damage found; records checked: {records}"),
        );
    }
    output.print(&report, output::table(["FILE", "PROBLEM"], 2, rows))?;
    let advice = "damage found: it reads as misses, and `vcache gc` removes it";
    Err(Failure::Negative(advice.to_owned()))
}
