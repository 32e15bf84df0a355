//! The wiki renders exactly the pages that a change reaches.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    process::{Command, Stdio},
};

use crate::program::{Folder, run};

const ALL: [&str; 6] = ["alone", "home", "index", "menu", "note", "secret"];

fn sample() -> Folder {
    Folder::with(&[
        ("home.md", "# Home\n\n{{include menu}}\n{{include secret}}"),
        ("menu.md", "\u{feff}{{ include  note }}\r\n"),
        ("note.md", "first"),
        ("alone.md", "`{{include note}}`"),
        ("index.md", "{{links n}}"),
        ("secret.md", "treasure"),
        ("access.txt", "secret: admin, Owner\n"),
    ])
}

fn wiki(folder: &Folder) -> Command {
    let mut command = folder.command("wiki");
    command.args([".", "../out"]);
    command
}

fn html(folder: &Folder, page: &str) -> String {
    fs::read_to_string(folder.path(format!("../out/{page}.html"))).unwrap()
}

/// The pages that one build says it has rendered, sorted.
fn rendered(lines: impl Iterator<Item = String>) -> Vec<String> {
    let build = lines.take_while(|line| !line.starts_with("wrote "));
    let mut pages: Vec<_> = build.map(|line| line.replace("rendered ", "")).collect();
    pages.sort();
    pages
}

fn build(command: &mut Command) -> Vec<String> {
    let run = run(command);
    assert!(run.succeeded, "{}", run.errors);
    rendered(run.out.lines().map(String::from))
}

fn check_edits(folder: &Folder, mut build: impl FnMut() -> Vec<String>) {
    assert_eq!(build(), ALL);
    assert!(html(folder, "home").contains("<p>first</p>"));
    assert_eq!(build(), [""; 0]);

    folder.write("note.md", "the second");
    assert_eq!(build(), ["home", "menu", "note"]);
    assert!(html(folder, "home").contains("<p>the second</p>"));

    folder.touch("home.md");
    assert_eq!(build(), [""; 0]);
    folder.write("secret.md", "what a guest's pages never read");
    assert_eq!(build(), [""; 0]);

    folder.write("news.md", "new");
    assert_eq!(build(), ["index", "news"]);
    assert!(html(folder, "index").contains("<a href=\"news.html\">news</a>"));
    fs::remove_file(folder.path("news.md")).unwrap();
    assert_eq!(build(), ["index"]);
    assert!(!html(folder, "index").contains("news"));

    folder.write("index.md", "{{links }}\n{{backlinks note}}");
    assert_eq!(build(), ["index"]);
    folder.write("alone.md", "# Alone\n\nSee [this](note.html#top).");
    assert_eq!(build(), ["alone", "index"]);
    let link = "<a href=\"alone.html\">Alone</a>";
    assert_eq!(html(folder, "index").matches(link).count(), 2);
    folder.write(
        "alone.md",
        "# Alone\n\nNew words, [same link](note.html#top).",
    );
    assert_eq!(build(), ["alone"]);
    folder.write("alone.md", "# Alone\n\nNo link.");
    assert_eq!(build(), ["alone", "index"]);
    assert_eq!(html(folder, "index").matches(link).count(), 1);
    folder.write("access.txt", "secret: admin\nalone: admin");
    assert_eq!(build(), ["alone", "index"]);
    assert!(!html(folder, "index").contains("Alone"));
}

#[test]
fn an_edit_reaches_exactly_the_pages_that_use_it_across_restarts() {
    let folder = sample();
    check_edits(&folder, || build(&mut wiki(&folder)));
}

#[test]
fn an_edit_reaches_exactly_the_pages_that_use_it_in_one_process() {
    let folder = sample();
    let mut command = wiki(&folder);
    command.arg("--repeat").stderr(Stdio::null());
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut enter = "";
    check_edits(&folder, || {
        write!(child.stdin.as_ref().unwrap(), "{enter}").unwrap();
        enter = "\n";
        rendered(lines.by_ref().map(Result::unwrap))
    });
    assert!(child.wait().unwrap().success());
}

#[test]
fn the_access_list_holds_for_includes_and_as_soon_as_it_changes() {
    let folder = sample();
    let sees_treasure = |reader| {
        build(wiki(&folder).args(["--as", reader]));
        html(&folder, "home").contains("treasure")
    };
    assert!(sees_treasure("owner"));
    assert!(!sees_treasure("guest"));
    folder.write("access.txt", "secret: admin");
    assert!(!sees_treasure("owner"));
    assert!(sees_treasure("admin"));
}

#[test]
fn a_calendar_gives_its_deadline_to_the_pages_above_it() {
    let folder = Folder::with(&[
        ("month.md", "{{calendar}}"),
        ("outer.md", "{{include month}}"),
        ("plain.md", "text"),
    ]);
    let explained = run(wiki(&folder).arg("--explain")).out;
    let (above, plain) = explained.split_once("\"plain\" is").unwrap();
    assert_eq!(above.matches("deadline in").count(), 2, "{explained}");
    assert!(!plain.contains("deadline in"), "{explained}");
    assert_eq!(html(&folder, "outer").matches("<mark>").count(), 1);
}

#[test]
fn broken_pages_are_explained_and_recover_once_mended() {
    let folder = Folder::with(&[
        ("a.md", "{{include b}}"),
        ("b.md", "{{include a}}"),
        ("c.md", "{{include lost}}"),
        ("d.md", "{{include ../outside}}"),
        ("fine.md", "text"),
        ("../outside.md", "not a page"),
    ]);
    let broken = run(&mut wiki(&folder));
    let expected = [
        r#"cannot render "a": the includes go in a circle: ["a", "b", "a"]"#,
        r#"cannot render "b": the includes go in a circle: ["b", "a", "b"]"#,
        r#"cannot render "c": there is no page "lost""#,
        r#"cannot render "d": there is no page "../outside""#,
    ];
    assert_eq!(broken.errors.lines().collect::<Vec<_>>(), expected);
    assert!(!broken.succeeded && html(&folder, "c").contains("there is no page"));

    for page in ["b.md", "d.md", "lost.md"] {
        folder.write(page, "mended");
    }
    assert_eq!(build(&mut wiki(&folder)), ["a", "b", "c", "d", "lost"]);
    assert!(html(&folder, "c").contains("mended"));
}

#[test]
fn text_stays_text() {
    let page = "<script>x()</script>\n\na <img src=x> [b](JavaScript:x()) [c](https://c.example)";
    let folder = Folder::with(&[("a&b #1.md", page), ("index.md", "{{links a}}")]);
    build(&mut wiki(&folder));
    let page = html(&folder, "a&b #1");
    assert!(page.contains("&lt;script&gt;x()") && page.contains("&lt;img src=x&gt;"));
    assert!(page.contains(r##"<a href="#">b</a> <a href="https://c.example">c</a>"##));
    let link = r#"<a href="a%26b%20%231.html">a&amp;b #1</a>"#;
    assert!(html(&folder, "index").contains(link));
}

#[test]
fn the_sample_pages_render() {
    let folder = Folder::with(&[]);
    let pages = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/wiki_pages");
    assert_eq!(
        build(folder.command("wiki").args([pages, "../out"])).len(),
        7
    );
    assert!(html(&folder, "home").contains("north gate"));
}
