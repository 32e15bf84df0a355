//! The routes and their handlers.

use std::{
    collections::BTreeMap,
    sync::{PoisonError, RwLock},
};

use axum::{
    Form, Router,
    body::Bytes,
    extract::{Path, State},
    http::header::{CONTENT_TYPE, HeaderName},
    response::{Html, Redirect},
    routing::{get, post},
};
use metrics_exporter_prometheus::PrometheusHandle;
use serde::{Deserialize, Serialize};
use versioned_cache::{tower::SessionLayer, versioned_cache};

use crate::{
    page,
    problem::Problem,
    repository::{Repository, report},
};

type Versions = (String, String);
type Json = ([(HeaderName, &'static str); 1], Bytes);

pub(crate) fn router(db: Repository, recorder: PrometheusHandle) -> Router {
    let metrics = async move || {
        versioned_cache::metrics::publish();
        recorder.render()
    };
    Router::new()
        .route("/", get(index))
        .route("/shops/{tenant}", get(shop))
        .route("/shops/{tenant}/prices", post(set_price))
        .route("/shops/{tenant}/prices/{ids}", get(prices))
        .route("/shops/{tenant}/report", get(report_json))
        .route("/metrics", get(metrics))
        .route("/shops/{tenant}/baseline-in-session", get(baseline))
        .layer(SessionLayer::new())
        // Outside the layer, so that the comparison also counts the session's cost.
        .route("/shops/{tenant}/baseline", get(baseline))
        .with_state(db)
}

async fn index(State(db): State<Repository>) -> Result<Html<String>, Problem> {
    Ok(Html(page::index(&db.tenants().await?).into()))
}

async fn shop(
    State(db): State<Repository>,
    Path(tenant): Path<String>,
) -> Result<Html<String>, Problem> {
    Ok(Html(page::shop(&db, &tenant).await?.into()))
}

/// The attribute right on a handler. It would inherit the versions of `report`, but naming them makes
/// a hit cheaper.
#[versioned_cache(
    name = "report_json",
    version = (
        Repository::products_version(&db, &tenant).await?,
        Repository::orders_version(&db).await?,
    ),
    handle(db)
)]
async fn report_json(
    State(db): State<Repository>,
    Path(tenant): Path<String>,
) -> Result<Json, Problem> {
    json(&report(&db, &tenant).await?)
}

async fn prices(
    State(db): State<Repository>,
    Path((tenant, ids)): Path<(String, String)>,
) -> Result<Json, Problem> {
    let ids: Result<Vec<i64>, _> = ids.split(',').map(|id| id.trim().parse()).collect();
    match ids {
        Ok(ids) if ids.len() <= 1000 => json(&db.prices(&tenant, &ids).await?),
        _ => Err(Problem::BadInput("give up to 1000 ids, such as 1,2,3")),
    }
}

fn json(value: &impl Serialize) -> Result<Json, Problem> {
    let json = serde_json::to_vec(value).map_err(Problem::internal)?;
    Ok(([(CONTENT_TYPE, "application/json")], json.into()))
}

/// The yardstick for `report_json`: while the data stands still, it runs only the version queries and
/// returns the same bytes.
async fn baseline(
    State(db): State<Repository>,
    Path(tenant): Path<String>,
) -> Result<Json, Problem> {
    static KEPT: RwLock<BTreeMap<String, (Versions, Json)>> = RwLock::new(BTreeMap::new());
    let now = (
        db.products_version(&tenant).await?,
        db.orders_version().await?,
    );
    let kept = KEPT.read().ok().and_then(|kept| kept.get(&tenant).cloned());
    if let Some((_, json)) = kept.filter(|(then, _)| *then == now) {
        return Ok(json);
    }
    let json = report_json(State(db), Path(tenant.clone())).await?;
    let mut kept = KEPT.write().unwrap_or_else(PoisonError::into_inner);
    kept.insert(tenant, (now, json.clone()));
    Ok(json)
}

#[derive(Deserialize)]
struct Price {
    product: String,
    cents: String,
}

async fn set_price(
    State(db): State<Repository>,
    Path(tenant): Path<String>,
    Form(price): Form<Price>,
) -> Result<Redirect, Problem> {
    let product = price.product.trim();
    if !(1..=100).contains(&product.chars().count()) {
        return Err(Problem::BadInput(
            "a product's name has 1 to 100 characters",
        ));
    }
    let Ok(cents @ ..=100_000_000) = price.cents.trim().parse::<u32>() else {
        return Err(Problem::BadInput("a price is 0 to 100000000 whole cents"));
    };
    db.set_price(&tenant, product, cents).await?;
    Ok(Redirect::to(&format!("/shops/{tenant}")))
}
