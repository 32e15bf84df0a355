//! Commands and calls of scripts, any number of which go to a server in one round trip.

use std::collections::HashSet;

use redis::{Connection, RedisError, RedisResult, Script, ToRedisArgs, Value};

use super::{history, keys::slot};

/// A Lua script.
pub(super) struct Lua {
    source: String,
    sha1: String,
    is_told_when_new: bool,
}

impl Lua {
    pub(super) fn new(source: impl Into<String>) -> Self {
        let source = source.into();
        Self {
            sha1: Script::new(&source).get_hash().into(),
            source,
            is_told_when_new: false,
        }
    }

    /// A call that has to load the script then gets the further argument `new`.
    pub(super) fn told_when_new(mut self) -> Self {
        self.is_told_when_new = true;
        self
    }
}

/// A command or a call of a script.
pub(super) struct Request<'a> {
    /// That of all its keys, if it has any.
    pub(super) slot: u16,
    script: Option<&'a Lua>,
    arguments: Vec<Vec<u8>>,
    info_section: Option<&'static str>,
}

impl<'a> Request<'a> {
    pub(super) fn command(name: &str) -> Self {
        Self {
            slot: 0,
            script: None,
            arguments: vec![name.into()],
            info_section: None,
        }
    }

    pub(super) fn script(script: &'a Lua, keys: &[impl ToRedisArgs + AsRef<str>]) -> Self {
        Self {
            slot: keys.first().map_or(0, |key| slot(key.as_ref())),
            script: Some(script),
            arguments: (keys.len(), keys).to_redis_args(),
            info_section: None,
        }
    }

    pub(super) fn with(mut self, argument: impl ToRedisArgs) -> Self {
        argument.write_redis_args(&mut self.arguments);
        self
    }

    /// Makes the answer a pair, with this section of the same server's `INFO`, or nil if it refuses.
    pub(super) fn then_info(mut self, section: &'static str) -> Self {
        self.info_section = Some(section);
        self
    }

    pub(super) fn bytes(&self) -> usize {
        self.arguments.iter().map(Vec::len).sum()
    }
}

/// A request on its way to one node.
#[derive(Clone, Copy)]
pub(super) struct Routed<'a> {
    pub(super) request: &'a Request<'a>,
    /// Another node has sent us here for this once.
    pub(super) asked: bool,
}

impl Routed<'_> {
    fn write(self, load: bool, out: &mut Vec<u8>) {
        if self.asked {
            redis::cmd("ASKING").write_packed_command(out);
        }
        let mut command = redis::Cmd::new();
        let script = self.request.script;
        match script {
            Some(script) if load => command.arg("EVAL").arg(&script.source),
            Some(script) => command.arg("EVALSHA").arg(&script.sha1),
            None => &mut command,
        }
        .arg(&self.request.arguments);
        if load && script.is_some_and(|script| script.is_told_when_new) {
            command.arg("new");
        }
        command.write_packed_command(out);
        if let Some(section) = self.request.info_section {
            redis::cmd("INFO").arg(section).write_packed_command(out);
        }
    }

    /// The outer error is the connection's, and the inner one the server's.
    fn read(self, connection: &mut Connection) -> RedisResult<RedisResult<Value>> {
        if self.asked {
            connection.recv_response()?;
        }
        let answer = connection.recv_response()?.extract_error();
        if self.request.info_section.is_none() {
            return Ok(answer);
        }
        let info = connection.recv_response()?.extract_error();
        Ok(answer.and_then(|answer| Ok(Value::Array(vec![answer, checked_info(info)?]))))
    }
}

/// Whether the server won't ever run the command, as against not now.
pub(super) fn is_forbidden(cause: &RedisError) -> bool {
    matches!(cause.code(), Some("ERR" | "NOPERM"))
}

fn checked_info(info: RedisResult<Value>) -> RedisResult<Value> {
    match info {
        Err(cause) if is_forbidden(&cause) => Ok(Value::Nil),
        Ok(info) => {
            let text: String = redis::from_redis_value(info)?;
            // One that takes writes has let the script pass.
            if history::field(&text, "role") == Some("slave") {
                return Err((redis::ErrorKind::Client, "the server is a replica").into());
            }
            Ok(Value::BulkString(text.into()))
        }
        other => other,
    }
}

/// Sends all before it reads any answer. Calls of a script that the server lacks take a second trip.
pub(super) fn exchange(
    connection: &mut Connection,
    all: &[Routed],
) -> RedisResult<Vec<RedisResult<Value>>> {
    let mut packed = Vec::new();
    all.iter().for_each(|one| one.write(false, &mut packed));
    connection.send_packed_command(&packed)?;
    let answers = all.iter().map(|one| one.read(connection));
    let mut answers = answers.collect::<RedisResult<Vec<_>>>()?;

    let lacks_script = |answer: &RedisResult<_>| {
        answer
            .as_ref()
            .is_err_and(|cause| cause.code() == Some("NOSCRIPT"))
    };
    let again: Vec<_> = (all.iter().zip(&mut answers))
        .filter(|(_, answer)| lacks_script(answer))
        .collect();
    if !again.is_empty() {
        let (mut packed, mut loaded) = (Vec::new(), HashSet::new());
        for (one, _) in &again {
            one.write(
                loaded.insert(one.request.script.map(|script| &script.sha1)),
                &mut packed,
            );
        }
        connection.send_packed_command(&packed)?;
        for (one, answer) in again {
            *answer = one.read(connection)?;
        }
    }
    Ok(answers)
}
