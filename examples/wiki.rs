//! Turns a folder of Markdown pages into HTML, and renders again only the pages that an edit reaches.
//!
//!     cargo run --example wiki -- [--as READER] [--explain] [--repeat] [PAGES [OUT]]
//!
//! A page is a file `NAME.md`. A paragraph may consist of these directives, one to a line:
//!
//! - `{{include NAME}}`: another page
//! - `{{links PREFIX}}`: links to all pages whose names begin with the prefix, which may be empty
//! - `{{backlinks NAME}}`: links to all pages that link to this one
//! - `{{calendar}}`: the present month, in UTC
//!
//! Such a link shows the page's title, which is its first heading.
//! A line `NAME: READER, READER` in `access.txt` keeps a page from all other readers.
//!
//! No dependency is declared anywhere: a page rests on the files that it read and the cached
//! functions that it called. Those marked `cutoff` stop a change that leaves their result the same,
//! so an edit that keeps a page's title and links doesn't reach the lists that show it.

use std::{
    env,
    error::Error,
    ffi::OsString,
    fs, io,
    path::{Path, PathBuf},
    process::ExitCode,
};

use pulldown_cmark::{Event, Parser, Tag, TagEnd, html};
use serde::{Deserialize, Serialize};
use time::{Date, UtcDateTime};
use versioned_cache::{Session, expire_at, tracked, versioned_cache};

const USAGE: &str = "usage: wiki [--as READER] [--explain] [--repeat] [PAGES [OUT]]";
const MAX_DEPTH: usize = 32;
const MAX_HTML: usize = 16 << 20;

/// A file's text, or `None` while there is no such file.
fn read(path: &Path) -> Result<Option<String>, String> {
    match tracked::read_to_string(path) {
        Ok(text) => Ok(Some(text.trim_start_matches('\u{feff}').into())),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(format!("cannot read {path:?}: {error}")),
    }
}

/// The pages whose names begin with `prefix`.
#[versioned_cache(persist, revision = build, cutoff)]
fn names(dir: &Path, prefix: &str) -> Result<Vec<String>, String> {
    let files = tracked::read_dir(dir).map_err(|error| format!("cannot list {dir:?}: {error}"))?;
    let pages = files.iter().filter_map(|file| {
        let name = file.file_name()?.to_string_lossy();
        let name = name.strip_suffix(".md")?;
        (name.starts_with(prefix) && file.is_file()).then(|| name.into())
    });
    Ok(pages.collect())
}

/// What other pages can show of a page.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Outline {
    title: Option<String>,
    links: Vec<String>,
}

/// A page that can't be read has an empty one, so that it breaks no list.
#[versioned_cache(persist, revision = build, cutoff)]
fn outline(dir: &Path, name: &str) -> Outline {
    let text = read(&dir.join(format!("{name}.md"))).ok().flatten();
    let (mut outline, mut is_in_title) = (Outline::default(), false);
    for event in Parser::new(&text.unwrap_or_default()) {
        match event {
            Event::Start(Tag::Heading { .. }) => is_in_title = outline.title.is_none(),
            Event::End(TagEnd::Heading(_)) => is_in_title = false,
            Event::Text(text) | Event::Code(text) if is_in_title => {
                outline.title.get_or_insert_default().push_str(&text);
            }
            Event::Start(Tag::Link { dest_url, .. }) => outline.links.push(dest_url.to_string()),
            _ => {}
        }
    }
    outline
}

/// The pages that `reader` may read and that link to `name`.
#[versioned_cache(persist, revision = build, cutoff)]
fn backlinks(dir: &Path, name: &str, reader: &str) -> Result<Vec<String>, String> {
    let urls = [url(name), format!("{name}.html")];
    let leads_here = |link: &String| urls.iter().any(|url| link.split('#').next() == Some(url));
    let mut pages = Vec::new();
    for page in names(dir, "")? {
        if may_read(dir, &page, reader)? && outline(dir, &page).links.iter().any(leads_here) {
            pages.push(page);
        }
    }
    Ok(pages)
}

/// A page that has no title, or that `reader` may not read, is shown by its name.
fn link_list(dir: &Path, pages: &[String], reader: &str) -> Result<String, String> {
    let mut list = String::from("<ul>\n");
    for name in pages {
        let title = may_read(dir, name, reader)?.then(|| outline(dir, name).title);
        let text = escape(title.flatten().as_ref().unwrap_or(name));
        list += &format!("<li><a href=\"{}\">{text}</a></li>\n", url(name));
    }
    Ok(list + "</ul>\n")
}

fn url(name: &str) -> String {
    let encode = |byte: u8| match byte.is_ascii_alphanumeric() || byte == b'-' {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    name.bytes().map(encode).collect::<String>() + ".html"
}

/// It expires at midnight, and so does every page that shows it.
#[versioned_cache(persist, revision = build)]
fn calendar() -> String {
    let today = UtcDateTime::now().date();
    let tomorrow = today.next_day().unwrap_or(Date::MAX);
    expire_at(tomorrow.midnight().as_utc().into());

    let (year, month) = (today.year(), today.month());
    let mut table = format!("<table><caption>{month} {year}</caption>\n<tr>");
    table.extend(
        "Mo Tu We Th Fr Sa Su"
            .split(' ')
            .map(|day| format!("<th>{day}")),
    );
    let blanks = (35 + today.weekday().number_from_monday() - today.day()) % 7;
    for cell in 0..blanks + month.length(year) {
        table += if cell % 7 == 0 { "\n<tr><td>" } else { "<td>" };
        match (cell + 1).saturating_sub(blanks) {
            0 => {}
            day if day == today.day() => table += &format!("<mark>{day}</mark>"),
            day => table += &day.to_string(),
        }
    }
    table + "\n</table>\n"
}

/// A page as `reader` sees it. `trail` lists the pages that are including it: it can only turn a
/// result into an error, and errors aren't cached, so it needn't be in the key.
#[versioned_cache(persist, revision = build, skip(trail), helpers)]
fn render(dir: &Path, name: &str, reader: &str, trail: &[&str]) -> Result<String, String> {
    let path = [trail, &[name]].concat();
    if trail.contains(&name) {
        return Err(format!("the includes go in a circle: {path:?}"));
    } else if trail.len() > MAX_DEPTH {
        return Err(format!("includes are nested more than {MAX_DEPTH} deep"));
    }
    let html = if may_read(dir, name, reader)? {
        let text = match name.contains(['/', '\\', ':']) {
            true => None,
            false => read(&dir.join(format!("{name}.md")))?,
        };
        let text = text.ok_or_else(|| format!("there is no page {name:?}"))?;
        markdown(&text, |directive, argument| match directive {
            "include" => render(dir, argument, reader, &path),
            "links" => link_list(dir, &names(dir, argument)?, reader),
            "backlinks" => link_list(dir, &backlinks(dir, argument, reader)?, reader),
            "calendar" => Ok(calendar()),
            _ => Err(format!("{directive:?} is no directive")),
        })?
    } else {
        format!("<p><em>You may not read {}.</em></p>\n", escape(name))
    };
    println!("rendered {}", name.escape_debug());
    Ok(html)
}

#[versioned_cache(persist, revision = build, cutoff)]
fn may_read(dir: &Path, page: &str, reader: &str) -> Result<bool, String> {
    let list = read(&dir.join("access.txt"))?.unwrap_or_default();
    let same = |a: &str, b: &str| a.trim().to_lowercase() == b.to_lowercase();
    let mut allowed = None;
    for line in list.lines().filter(|line| !line.trim().is_empty()) {
        let malformed = || format!("{line:?} in access.txt is not `NAME: READER, READER`");
        let (name, readers) = line.split_once(':').ok_or_else(malformed)?;
        if same(name, page) {
            *allowed.get_or_insert(false) |= readers.split(',').any(|it| same(it, reader));
        }
    }
    Ok(allowed.unwrap_or(true))
}

/// HTML in which each directive is replaced by what `expand` gives, and the page's own HTML is text.
fn markdown(
    text: &str,
    expand: impl Fn(&str, &str) -> Result<String, String>,
) -> Result<String, String> {
    let (mut events, mut size) = (Vec::new(), text.len());
    let mut parser = Parser::new(text).into_offset_iter();
    while let Some((mut event, span)) = parser.next() {
        if event == Event::Start(Tag::Paragraph)
            && let Some(directives) = text[span]
                .lines()
                .map(directive)
                .collect::<Option<Vec<_>>>()
        {
            parser.find(|(event, _)| *event == Event::End(TagEnd::Paragraph));
            for (directive, argument) in directives {
                let html = expand(directive, argument)?;
                size += html.len();
                if size > MAX_HTML {
                    return Err("the page with its includes is larger than 16 MiB".into());
                }
                events.push(Event::Html(html.into()));
            }
            continue;
        }
        match &mut event {
            Event::Html(html) | Event::InlineHtml(html) => event = Event::Text(html.clone()),
            Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. })
                if !is_harmless(dest_url) =>
            {
                *dest_url = "#".into();
            }
            _ => {}
        }
        events.push(event);
    }
    Ok(to_html(events))
}

fn directive(line: &str) -> Option<(&str, &str)> {
    let inner = line.trim().strip_prefix("{{")?.strip_suffix("}}")?.trim();
    let (directive, argument) = inner.split_once(char::is_whitespace).unwrap_or((inner, ""));
    Some((directive, argument.trim()))
}

/// Whether a URL is relative or has a scheme that runs no script.
fn is_harmless(url: &str) -> bool {
    let start = url
        .split(['/', '?', '#'])
        .next()
        .unwrap_or(url)
        .to_lowercase();
    let scheme = start.split_once(':').map(|(scheme, _)| scheme);
    matches!(scheme, None | Some("http" | "https" | "mailto"))
}

fn to_html(events: Vec<Event<'_>>) -> String {
    let mut html = String::new();
    html::push_html(&mut html, events.into_iter());
    html
}

fn escape(text: &str) -> String {
    to_html(vec![Event::Text(text.into())])
}

struct Wiki {
    pages: PathBuf,
    out: PathBuf,
    reader: String,
    /// Print what each page rests on.
    explain: bool,
    /// Build again for each line of input.
    repeat: bool,
}

impl Wiki {
    fn new(mut arguments: impl Iterator<Item = OsString>) -> Result<Self, Box<dyn Error>> {
        let (mut reader, mut explain, mut repeat) = ("guest".into(), false, false);
        let mut folders = Vec::new();
        while let Some(argument) = arguments.next() {
            match &*argument.to_string_lossy() {
                "--as" => reader = arguments.next().ok_or(USAGE)?.to_string_lossy().into(),
                "--explain" => explain = true,
                "--repeat" => repeat = true,
                other if other.starts_with('-') || folders.len() == 2 => return Err(USAGE.into()),
                _ => folders.push(PathBuf::from(&argument)),
            }
        }
        let project = Path::new(env!("CARGO_MANIFEST_DIR"));
        let folder = |at: usize, default| folders.get(at).cloned().unwrap_or(project.join(default));
        let (pages, out) = (folder(0, "examples/wiki_pages"), folder(1, "target/wiki"));
        let unreadable = |error| format!("cannot open {pages:?}: {error}");
        Ok(Self {
            pages: pages.canonicalize().map_err(unreadable)?,
            out,
            reader,
            explain,
            repeat,
        })
    }

    /// Writes every page, and tells whether all could be rendered.
    fn build(&self) -> Result<bool, Box<dyn Error>> {
        let Self {
            pages, out, reader, ..
        } = self;
        let (names, mut failed) = (names(pages, "")?, 0);
        let unwritable = |error| format!("cannot write into {out:?}: {error}");
        fs::create_dir_all(out).map_err(unwritable)?;
        for name in &names {
            let body = render(pages, name, reader, &[]).unwrap_or_else(|problem| {
                eprintln!("cannot render {name:?}: {problem}");
                failed += 1;
                format!("<p>This page is broken: {}</p>\n", escape(&problem))
            });
            let title = escape(name);
            let html = format!("<!doctype html><meta charset=utf-8><title>{title}</title>\n{body}");
            fs::write(out.join(format!("{name}.html")), html).map_err(unwritable)?;
            if self.explain {
                println!("{name:?} is {}", render::explain(pages, name, reader, &[]));
            }
        }
        println!("wrote {} pages to {out:?}", names.len());
        Ok(failed == 0)
    }

    fn run(&self) -> Result<bool, Box<dyn Error>> {
        loop {
            // In a session each file is checked once, however many pages use it.
            let whole = Session::new().run(|| self.build())?;
            if !self.repeat {
                return Ok(whole);
            }
            eprintln!("Edit a page, then press Enter.");
            if io::stdin().read_line(&mut String::new())? == 0 {
                return Ok(whole);
            }
        }
    }
}

fn main() -> ExitCode {
    match Wiki::new(env::args_os().skip(1)).and_then(|wiki| wiki.run()) {
        Ok(true) => return ExitCode::SUCCESS,
        Ok(false) => {}
        Err(error) => eprintln!("{error}"),
    }
    ExitCode::FAILURE
}
