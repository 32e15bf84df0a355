//! Times whole jobs. Each turn has a new process, so that every cache starts empty.

use std::{sync::mpsc, thread, time::Duration};

use serde::{Serialize, de::DeserializeOwned};

use super::{
    case::{Figures, Outcome, Row, Unit::Nanoseconds},
    process,
    timing::quantile,
};

const TURNS: usize = 5;
const TIME_LIMIT: Duration = Duration::from_secs(15);
/// Enough for a recursion that is a million calls deep. Only what is used takes memory.
const STACK: usize = 2 << 30;

/// Each contender's median time for `job`. One that passes the time limit is left out.
pub(crate) fn race(job: &impl Serialize, names: &[&str]) -> Figures {
    let mut times = vec![Some(Vec::new()); names.len()];
    for at in (0..TURNS).flat_map(|turn| (turn..turn + names.len()).map(|at| at % names.len())) {
        times[at] = times[at].take().and_then(|mut times| {
            times.push(process::delegate(&(job, names[at])).ok()?[0].first());
            Some(times)
        });
    }
    let median = |(&name, times): (&&str, Option<_>)| Some((name.into(), quantile(times?, 0.5)));
    names.iter().zip(times).filter_map(median).collect()
}

/// The row of a [`race`] among `names`. `targets` are added if all of those finished.
pub(crate) fn row(
    title: String,
    figures: &Figures,
    names: &[&str],
    targets: impl FnOnce(Row) -> Row,
) -> Row {
    let find = |name: &&str| figures.iter().find(|it| it.0 == *name).cloned();
    let late: Vec<_> = names
        .iter()
        .filter(|name| find(name).is_none())
        .copied()
        .collect();
    let limit = TIME_LIMIT.as_nanos() as f64;
    let figures = names
        .iter()
        .map(|name| find(name).unwrap_or((name.to_string(), limit)));
    let row = Row::new(title, Nanoseconds, figures);
    match late[..] {
        [] => targets(row),
        _ => row.target(
            format!("done in {TIME_LIMIT:?}"),
            format!("stopped {}", late.join(", ")),
            false,
        ),
    }
}

/// Takes the turn that this process was started for, if any. `turn` is given the job and the
/// contender's name, and returns nanoseconds.
pub(crate) fn take_turn<J>(turn: fn(J, &str) -> f64) -> Option<Outcome>
where
    J: DeserializeOwned + Send + 'static,
{
    let (job, name): (J, String) = process::role()?;
    let (sender, done) = mpsc::channel();
    let worker = thread::Builder::new().stack_size(STACK);
    worker
        .spawn(move || sender.send(turn(job, &name)))
        .expect("a thread can be started");
    Some(match done.recv_timeout(TIME_LIMIT) {
        Ok(time) => Ok(vec![Row::new("", Nanoseconds, [("", time)])]),
        Err(mpsc::RecvTimeoutError::Timeout) => Err("it took too long".into()),
        Err(mpsc::RecvTimeoutError::Disconnected) => panic!("the job failed"),
    })
}
