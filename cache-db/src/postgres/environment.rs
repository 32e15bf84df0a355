//! What libpq finds outside the URL: a service's entry, the `PG*` variables, and the user's files.

use std::{
    env, fs,
    path::{Path, PathBuf},
};

use super::{
    parameters::{Parameters, USED},
    tls::SYSTEM_ROOTS,
};

/// Fills in what the URL leaves open: from its service, then the variables, then the default files.
pub(super) fn complete(mut parameters: Parameters) -> Result<Parameters, String> {
    let service = parameters.get("service").map(String::from);
    if let Some(name) = service.or_else(|| variable("PGSERVICE")) {
        parameters.fill_from(service_entry(&name)?);
    }
    let mut defaults = Parameters::default();
    let variables = USED
        .iter()
        .filter_map(|&(name, variable)| Some((name, variable?)));
    for (name, source) in variables.chain([("requiressl", "PGREQUIRESSL")]) {
        // As in libpq, the old variable counts only without the new one.
        let is_outranked = name == "requiressl" && defaults.get("sslmode").is_some();
        if let Some(value) = env::var_os(source).filter(|value| !value.is_empty() && !is_outranked)
        {
            let refusal = defaults.set(name, value.as_encoded_bytes());
            refusal.map_err(|refusal| format!("{source}: {}", refusal.describe(name)))?;
        }
    }
    let files = tls_files(&parameters, &mut defaults);
    parameters.fill_from(defaults);
    parameters.fill_from(files);
    Ok(parameters)
}

/// The user's own TLS files. A variable that names no file is cleared, and turns its default off.
fn tls_files(given: &Parameters, variables: &mut Parameters) -> Parameters {
    let mode = given
        .get("sslmode")
        .or(variables.get("sslmode"))
        .unwrap_or_default();
    let (verifies, encrypts) = (mode.starts_with("verify"), mode == "require");
    let mut found = Parameters::default();
    for (name, file, wanted) in [
        // Where plain text would do as well, a check of the issuer protects nothing.
        ("sslrootcert", "root.crt", verifies || encrypts),
        ("sslcrl", "root.crl", verifies || encrypts),
        ("sslcert", "postgresql.crt", true),
        ("sslkey", "postgresql.key", true),
    ] {
        // These can't fail: the names are known, and a path that isn't text counts as no file.
        match variables.get(name) {
            Some(SYSTEM_ROOTS) => {}
            Some(_) if name == "sslrootcert" && verifies => {}
            Some(path) if !Path::new(path).exists() => drop(variables.set(name, b"")),
            Some(_) => {}
            None => {
                let path = user_file(&format!(".postgresql/{file}"), file);
                if let Some(path) = path.filter(|path| wanted && path.exists()) {
                    let _ = found.set(name, path.as_os_str().as_encoded_bytes());
                }
            }
        }
    }
    found
}

/// The section `[name]` of the user's service file, or else of the system's.
fn service_entry(name: &str) -> Result<Parameters, String> {
    let own = variable("PGSERVICEFILE").map(PathBuf::from);
    let own = own.or_else(|| user_file(".pg_service.conf", ".pg_service.conf"));
    let system = variable("PGSYSCONFDIR").unwrap_or("/etc/postgresql-common".into());
    let heading = format!("[{name}]");
    for file in own
        .into_iter()
        .chain([Path::new(&system).join("pg_service.conf")])
    {
        let text = fs::read_to_string(&file).unwrap_or_default();
        let lines = (1..).zip(text.lines().map(str::trim));
        let mut lines = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
        if !lines.any(|(_, line)| line == heading) {
            continue;
        }
        let mut entry = Parameters::default();
        for (number, line) in lines.take_while(|(_, line)| !line.starts_with('[')) {
            let pair = line.split_once('=');
            pair.and_then(|(name, value)| entry.set(name.trim(), value.trim().as_bytes()).ok())
                .ok_or_else(|| {
                    format!("line {number} of {} is no known parameter", file.display())
                })?;
        }
        return Ok(entry);
    }
    Err(format!("no service file has the service {name:?}"))
}

/// The file of passwords. It is read for each connection, since passwords are rotated.
pub(super) struct PasswordFile(Option<PathBuf>);

impl PasswordFile {
    pub(super) fn new(parameters: &Parameters) -> Self {
        let given = parameters.get("passfile").map(PathBuf::from);
        Self(given.or_else(|| user_file(".pgpass", "pgpass.conf")))
    }

    /// The password for a host, port, database and user. The error says why the file was ignored.
    pub(super) fn find(&self, wanted: [&str; 4]) -> Result<Option<String>, String> {
        let Some((path, text)) = self
            .0
            .as_ref()
            .and_then(|path| Some((path, fs::read(path).ok()?)))
        else {
            return Ok(None);
        };
        if !is_private(path) {
            return Err(format!(
                "{} is ignored, since others may use it: chmod 600 it",
                path.display()
            ));
        }
        let text = String::from_utf8_lossy(&text);
        let mut entries = text
            .lines()
            .filter(|line| !line.starts_with('#'))
            .map(fields);
        let fits = |(field, wanted): (&String, &str)| field == "*" || field == wanted;
        let entry = entries.find(|entry| entry.len() > 4 && entry.iter().zip(wanted).all(fits));
        Ok(entry.map(|mut entry| entry.swap_remove(4)))
    }
}

/// Splits at colons. A backslash makes the next character plain.
fn fields(line: &str) -> Vec<String> {
    let (mut fields, mut field, mut rest) = (Vec::new(), String::new(), line.chars());
    while let Some(character) = rest.next() {
        match character {
            ':' => fields.push(std::mem::take(&mut field)),
            '\\' => field.push(rest.next().unwrap_or('\\')),
            _ => field.push(character),
        }
    }
    fields.push(field);
    fields
}

#[cfg(unix)]
fn is_private(file: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;
    file.metadata().is_ok_and(|file| file.mode() & 0o077 == 0)
}

#[cfg(not(unix))]
fn is_private(_: &Path) -> bool {
    true
}

/// A file in the home folder, or on Windows in libpq's own.
fn user_file(at_home: &str, on_windows: &str) -> Option<PathBuf> {
    if cfg!(windows) {
        return Some(
            Path::new(&env::var_os("APPDATA")?)
                .join("postgresql")
                .join(on_windows),
        );
    }
    Some(env::home_dir()?.join(at_home))
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}
