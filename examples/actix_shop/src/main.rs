//! A small shop for many tenants on actix-web and SQLite, whose report is never out of date.
//!
//!     cargo run -p actix-shop -- [ADDRESS [DATABASE]]
//!
//! Any name makes a tenant: open `/shops/garden` and add some products.

use std::{
    env,
    process::ExitCode,
    sync::{Mutex, PoisonError},
    time::Instant,
};

use actix_web::{
    App, HttpRequest, HttpServer, Responder, Result,
    error::{ErrorBadRequest, ErrorInternalServerError},
    get, post,
    web::{self, Data, Form, Html, Path, Redirect},
};
use maud::{DOCTYPE, Markup, html};
use rusqlite::Connection;
use serde::Deserialize;
use versioned_cache::{actix::SessionMiddleware, versioned_cache};

type Db = Data<Mutex<Connection>>;
/// Each product's name and price, and how many others are within a tenth of that price.
type Report = Vec<(String, u32, u32)>;

/// A write replaces its row with one of a higher id, so a tenant's highest id is its revision.
const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS prices (
        id INTEGER PRIMARY KEY AUTOINCREMENT, tenant TEXT, product TEXT, cents INTEGER,
        UNIQUE (tenant, product) ON CONFLICT REPLACE
    );
    CREATE INDEX IF NOT EXISTS revisions ON prices (tenant, id)";

/// Runs `work` off the executor's thread.
async fn query<T: Send + 'static>(
    db: &Db,
    tenant: &str,
    work: impl FnOnce(&Connection, &str) -> rusqlite::Result<T> + Send + 'static,
) -> Result<T, String> {
    let (db, tenant) = (db.clone(), tenant.to_owned());
    let done =
        web::block(move || work(&db.lock().unwrap_or_else(PoisonError::into_inner), &tenant));
    let result = done.await.map_err(|error| error.to_string())?;
    result.map_err(|error| error.to_string())
}

async fn revision(db: &Db, tenant: &str) -> Result<Option<i64>, String> {
    let highest = "SELECT max(id) FROM prices WHERE tenant = ?";
    query(db, tenant, |db, tenant| {
        db.query_row(highest, [tenant], |row| row.get(0))
    })
    .await
}

/// The expensive part: it compares each product with every other.
#[versioned_cache(name = "report", version = revision(db, tenant).await?, handle(db), helpers)]
async fn report(db: &Db, tenant: &str) -> Result<Report, String> {
    let rivals = "
        SELECT a.product, a.cents, count(*) - 1 FROM prices a
        JOIN prices b ON b.tenant = a.tenant AND 10 * abs(b.cents - a.cents) <= a.cents
        WHERE a.tenant = ? GROUP BY a.id ORDER BY a.cents, a.product";
    query(db, tenant, |db, tenant| {
        let mut rivals = db.prepare_cached(rivals)?;
        rivals.query_map([tenant], |row| row.try_into())?.collect()
    })
    .await
}

/// One part of the page, with how its call of `report` went.
async fn part(db: &Db, tenant: &str, title: &str, pick: fn(Report) -> Report) -> Result<Markup> {
    let started = Instant::now();
    let explanation = report::explain(db, tenant).await.to_string();
    let report = report(db, tenant).await.map_err(ErrorInternalServerError)?;
    let verdict = explanation.lines().next().unwrap_or_default();
    Ok(html! {
        h2 { (title) }
        code { (verdict) (format!(" in {:.1?}", started.elapsed())) }
        ul { @for (product, cents, rivals) in pick(report) {
            li { (product) ": " (cents) " cents, " (rivals) " at a similar price" }
        } }
    })
}

#[get("/shops/{tenant}")]
async fn page(db: Db, tenant: Path<String>) -> Result<Html> {
    let cheapest = |all: Report| all.into_iter().take(1).collect();
    let unrivalled = |all: Report| all.into_iter().filter(|it| it.2 == 0).collect();
    Ok(Html::new(html! {
        (DOCTYPE)
        title { (tenant) }
        h1 { "The " (tenant) " shop" }
        (part(&db, &tenant, "Catalogue", |all| all).await?)
        (part(&db, &tenant, "Cheapest", cheapest).await?)
        (part(&db, &tenant, "Without a rival", unrivalled).await?)
        form method="post" {
            label { "Product " input name="product" required; } " "
            label { "Cents " input name="cents" type="number" min="0" required; } " "
            button { "Save" }
        }
    }))
}

#[derive(Deserialize)]
struct Price {
    product: String,
    cents: u32,
}

#[post("/shops/{tenant}")]
async fn set_price(
    db: Db,
    tenant: Path<String>,
    request: HttpRequest,
    Form(price): Form<Price>,
) -> Result<impl Responder> {
    if price.product.trim().is_empty() {
        return Err(ErrorBadRequest("a product needs a name"));
    }
    let written = query(&db, &tenant, move |db, tenant| {
        let insert = "INSERT INTO prices (tenant, product, cents) VALUES (?, ?, ?)";
        db.execute(insert, (tenant, price.product.trim(), price.cents))
    });
    written.await.map_err(ErrorInternalServerError)?;
    Ok(Redirect::to(request.path().to_owned()).see_other())
}

async fn serve(address: &str, file: &str) -> Result<(), String> {
    let db = Connection::open(file).and_then(|db| db.execute_batch(SCHEMA).map(|()| db));
    let db = db.map_err(|error| format!("cannot open {file:?}: {error}"))?;
    let db = Data::new(Mutex::new(db));
    let server = HttpServer::new(move || {
        App::new()
            .app_data(db.clone())
            .service((page, set_price, web::redirect("/", "/shops/garden")))
            .wrap(SessionMiddleware::new())
    });
    let unusable = |error| format!("cannot listen on {address:?}: {error}");
    let server = server.bind(address).map_err(unusable)?;
    println!("listening on http://{}", server.addrs()[0]);
    server.run().await.map_err(unusable)
}

#[actix_web::main]
async fn main() -> ExitCode {
    let argument = |at, default: &str| env::args().nth(at).unwrap_or_else(|| default.into());
    match serve(&argument(1, "127.0.0.1:3001"), &argument(2, ":memory:")).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}\nusage: actix-shop [ADDRESS [DATABASE]]");
            ExitCode::FAILURE
        }
    }
}
