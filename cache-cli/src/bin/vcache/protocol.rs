//! The line protocol: one reply line for each line of input that isn't blank.

use std::{
    io::{self, BufRead, Write},
    str::FromStr,
};

use bstr::ByteSlice;
use cache_core::{Error, backend::Address};
use cache_disk::DiskStore;
use vcache::plain;

use crate::{
    failure::{invalid, printable},
    lines::Lines,
};

const VERBS: [(&str, &str); 5] = [
    ("INIT", "3 arguments: base_dir max_size cap"),
    (
        "SET",
        "5 arguments, none with a space in it: table tenant freshness bind content",
    ),
    ("GET", "4 arguments: table tenant freshness bind"),
    ("DELETE", "1 argument: table"),
    ("CLOSE", "no arguments"),
];

/// The text after `OK:`, or that after `MISS:`.
type Reply = Result<Vec<u8>, &'static str>;

pub(crate) fn serve(input: impl BufRead, mut output: impl Write) -> io::Result<()> {
    let (mut lines, mut store) = (Lines::new(input)?, None);
    while let Some(line) = lines.next()? {
        let reply = match &line {
            Ok(line) => match &Vec::from_iter(line.fields_with(char::is_whitespace))[..] {
                [] => continue,
                [verb, arguments @ ..] => answer(&mut store, verb, arguments),
            },
            Err(cause) => Err(invalid(cause)),
        };
        let (status, text) = match reply {
            Ok(Ok(text)) => ("OK: ", text),
            Ok(Err(reason)) => ("MISS: ", reason.into()),
            Err(error) => ("ERROR: ", printable(error).into()),
        };
        output.write_all(&[status.as_bytes(), &text, b"\n"].concat())?;
        output.flush()?;
    }
    Ok(())
}

fn answer(store: &mut Option<DiskStore>, verb: &[u8], arguments: &[&[u8]]) -> Result<Reply, Error> {
    let uninitialized = || invalid("not initialized: send INIT first");
    let open = store.as_ref().ok_or_else(uninitialized);
    let done = match (&verb.to_ascii_uppercase()[..], arguments) {
        (b"INIT", &[dir, max_size, cap]) => {
            let dir = dir
                .to_path()
                .map_err(|_| invalid("base_dir is not UTF-8"))?;
            let max_size = number(max_size, "max_size must be a whole number of MB")?;
            let cap = number(cap, "cap must be a number such as 0.8")?;
            *store = Some(plain::open(dir, max_size, cap)?);
            "initialized"
        }
        (b"SET", &[table, tenant, freshness, bind, content]) => {
            plain::set(
                open?,
                &address([table, tenant, freshness], bind)?,
                content.to_vec(),
            )?;
            "set"
        }
        (b"GET", &[table, tenant, freshness, bind]) => {
            let found = plain::get(open?, &address([table, tenant, freshness], bind)?)?;
            if (found.as_ref()).is_ok_and(|content| content.find_byteset("\n\r").is_some()) {
                return Err(invalid(
                    "the content has a line break: read it with `vcache get`",
                ));
            }
            return Ok(found);
        }
        (b"DELETE", &[table]) => {
            plain::delete(open?, name(table)?)?;
            "deleted"
        }
        (b"CLOSE", []) => {
            store.take().ok_or_else(uninitialized)?;
            "closed"
        }
        (verb, _) => return Err(misuse(verb, arguments.len())),
    };
    Ok(Ok(done.into()))
}

fn misuse(verb: &[u8], arguments: usize) -> Error {
    invalid(
        match VERBS.iter().find(|(known, _)| known.as_bytes() == verb) {
            Some((verb, usage)) => format!("{verb} takes {usage}; this line has {arguments}"),
            None if verb.contains(&0) => {
                "the line looks like UTF-16 or UTF-32: send UTF-8".to_owned()
            }
            None => {
                let verbs = VERBS.map(|(verb, _)| verb).join(", ");
                format!("unknown command {}: use one of {verbs}", excerpt(verb))
            }
        },
    )
}

fn address<'a>(names: [&'a [u8]; 3], bind: &'a [u8]) -> Result<Address<'a>, Error> {
    let [table, tenant, freshness] = names.map(name);
    Ok(plain::address([table?, tenant?, freshness?], bind))
}

fn name(word: &[u8]) -> Result<&str, Error> {
    str::from_utf8(word)
        .map_err(|_| invalid(format_args!("the name {} is not UTF-8", excerpt(word))))
}

fn number<T: FromStr>(word: &[u8], rule: &str) -> Result<T, Error> {
    let number = word.to_str().ok().and_then(|word| word.parse().ok());
    number.ok_or_else(|| invalid(format_args!("{rule}, not {}", excerpt(word))))
}

fn excerpt(word: &[u8]) -> String {
    word.chars().take(40).collect()
}
