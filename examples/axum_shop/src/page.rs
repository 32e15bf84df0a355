//! A tenant's page. Each of its three parts asks for the report, and tells how that went.

use std::time::Instant;

use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::{
    problem::Problem,
    repository::{Report, Repository, report},
};

const STYLE: &str = "
    body { font: 16px/1.5 system-ui, sans-serif; max-width: 42rem; margin: 2rem auto; padding: 0 1rem }
    h2 { margin-bottom: .2rem }
    table { width: 100%; border-collapse: collapse }
    td, th { border-bottom: 1px solid #ddd; text-align: right; padding: .15rem .3rem }
    td:first-child, th:first-child { text-align: left; overflow-wrap: anywhere }
    .hit, .miss { font: 13px monospace; padding: .3rem .5rem; margin: 0 0 .5rem; border-radius: 4px }
    .hit { background: #dcf5df } .miss { background: #fde7c8 }
    label { display: inline-block; margin: 0 .6rem .4rem 0 }";

pub(crate) fn index(tenants: &[String]) -> Markup {
    let links =
        html! { ul { @for name in tenants { li { a href={ "/shops/" (name) } { (name) } } } } };
    document("All shops", &links)
}

pub(crate) async fn shop(db: &Repository, tenant: &str) -> Result<Markup, Problem> {
    let body = html! {
        (part(db, tenant, "Summary", summary).await?)
        (part(db, tenant, "Catalogue", products).await?)
        (part(db, tenant, "Bought together", pairs).await?)
        h2 { "Add a product or change a price" }
        form method="post" action={ "/shops/" (tenant) "/prices" } {
            label { "Product " input name="product" required maxlength="100"; }
            label { "Cents " input name="cents" type="number" min="0" max="100000000" required; }
            button { "Save" }
        }
    };
    Ok(document(&format!("The {tenant} shop"), &body))
}

async fn part(
    db: &Repository,
    tenant: &str,
    title: &str,
    show: fn(&Report) -> Markup,
) -> Result<Markup, Problem> {
    let started = Instant::now();
    // This reads the versions, and the call below takes them from the request's session.
    let explanation = report::explain(db, tenant).await;
    let report = report(db, tenant).await?;
    let time = started.elapsed();
    let outcome = if explanation.is_hit() { "hit" } else { "miss" };
    Ok(html! {
        section data-total-cents=(report.products.iter().map(|it| it.cents).sum::<i64>()) {
            h2 { (title) }
            p class=(outcome) {
                (explanation.to_string().lines().next().unwrap_or(outcome))
                (format!(" in {time:.1?}"))
            }
            (show(&report))
        }
    })
}

fn summary(report: &Report) -> Markup {
    let sold: i64 = report.products.iter().map(|it| it.sold).sum();
    let worth = report.products.iter().map(|it| it.sold * it.cents).sum();
    html! { p { (sold) " items were sold, worth " (money(worth)) " at today's prices." } }
}

fn products(report: &Report) -> Markup {
    html! {
        table {
            tr { th { "Product" } th { "Price" } th { "Sold" } }
            @for it in &report.products {
                tr { td { (it.name) } td { (money(it.cents)) } td { (it.sold) } }
            }
        }
    }
}

fn pairs(report: &Report) -> Markup {
    html! {
        table {
            tr { th { "Products" } th { "Orders" } }
            @for (first, second, orders) in &report.pairs {
                tr { td { (first) " and " (second) } td { (orders) } }
            }
        }
    }
}

fn money(cents: i64) -> String {
    format!("{}.{:02}", cents / 100, cents % 100)
}

fn document(title: &str, body: &Markup) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            meta charset="utf-8";
            meta name="viewport" content="width=device-width";
            title { (title) }
            style { (PreEscaped(STYLE)) }
            nav { a href="/" { "All shops" } " · " a href="/metrics" { "Metrics" } }
            h1 { (title) }
            (body)
        }
    }
}
