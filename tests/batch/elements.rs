//! Each element of a batch is an entry of its own.

use std::{
    collections::{BTreeMap, HashMap},
    fmt::Debug,
    sync::{Arc, Mutex},
};

use versioned_cache::{Session, TestClock, depends_on, invalidate, versioned_cache};

use crate::probe::{MINUTE, Number, Runtime, finish, probes};

pub(crate) type Map = BTreeMap<u64, u64>;

/// What a body was asked for since the last check.
pub(crate) struct Asked(Mutex<Vec<Vec<u64>>>);

impl Asked {
    pub(crate) const fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    /// A run that gives each id plus `offset`, and has no row 0.
    pub(crate) fn run<M: FromIterator<(u64, u64)>>(&self, ids: &[u64], offset: u64) -> M {
        self.0.lock().unwrap().push(ids.to_vec());
        let found = ids.iter().filter(|&&id| id != 0);
        found.map(|&id| (id, id + offset)).collect()
    }

    #[track_caller]
    pub(crate) fn ran<T: PartialEq + Debug>(&self, runs: &[&[u64]], answer: T, right: T) {
        let asked = std::mem::take(&mut *self.0.lock().unwrap());
        assert_eq!(answer, right);
        assert_eq!(asked, runs);
    }

    /// The same for a map with these values, in the order of its ids.
    #[track_caller]
    pub(crate) fn gave(&self, runs: &[&[u64]], answer: Map, right: &[u64]) {
        self.ran(runs, answer.into_values().collect(), right.to_vec());
    }
}

#[test]
fn the_body_gets_the_misses_once_each_in_order() {
    static BODY: Asked = Asked::new();
    #[versioned_cache(batch(id in ids))]
    fn rows(ids: &[u64]) -> Map {
        BODY.run(ids, 10)
    }
    BODY.gave(&[], rows(&[]), &[]);
    BODY.gave(&[&[3, 1, 2]], rows(&[3, 1, 3, 2, 1]), &[11, 12, 13]);
    BODY.gave(&[&[5, 4]], rows(&[5, 2, 4]), &[12, 14, 15]);
    BODY.gave(&[], rows(&[1, 5, 1]), &[11, 15]);
}

#[test]
fn options_and_helpers_go_by_the_element() {
    static BODY: Asked = Asked::new();
    #[versioned_cache(batch(id in ids), handle(db), depends_on(("user", id)), helpers)]
    async fn users(db: &Arc<Number>, ids: &[u64]) -> Result<HashMap<u64, u64>, String> {
        tokio::task::yield_now().await;
        Ok(BODY.run(ids, db.get()))
    }
    Runtime::Tokio.run(async {
        let db = &Arc::new(Number::new());
        let sorted = |map: Result<HashMap<_, _>, _>| map.unwrap().into_iter().collect();
        BODY.gave(
            &[&[1, 2, 3]],
            sorted(users(db, &[1, 2, 3]).await),
            &[1, 2, 3],
        );
        db.set(10);
        invalidate(("user", 1)).unwrap();
        users::invalidate(3).await.unwrap();
        assert!(users::explain(db, 2).await.is_hit());
        BODY.gave(
            &[&[1, 3]],
            sorted(users(db, &[1, 2, 3]).await),
            &[11, 2, 13],
        );
        BODY.ran(&[], users::one(db, 2).await, Ok(Some(2)));
        BODY.ran(&[&[0]], users::one(db, 0).await, Ok(None));
        db.set(20);
        BODY.gave(&[&[1]], sorted(users::uncached(db, &[1]).await), &[21]);
        BODY.gave(
            &[&[2, 4]],
            sorted(users::refresh(db, &[2, 4]).await),
            &[22, 24],
        );
        BODY.gave(&[&[3]], sorted(users::prime(db, &[3]).await), &[23]);
        BODY.gave(&[], sorted(users(db, &[1, 2, 3]).await), &[11, 22, 23]);
        users::clear().await.unwrap();
        BODY.ran(&[&[1]], users::one(db, 1).await, Ok(Some(21)));
    });
}

#[test]
fn an_absent_element_follows_cache_none() {
    static BODY: Asked = Asked::new();
    #[versioned_cache(batch(id in ids))]
    fn forgets(ids: &[u64]) -> Map {
        BODY.run(ids, 0)
    }
    #[versioned_cache(batch(id in ids), cache_none)]
    fn remembers(ids: &[u64]) -> Map {
        BODY.run(ids, 0)
    }
    BODY.gave(&[&[0, 1]], forgets(&[0, 1, 0]), &[1]);
    BODY.gave(&[&[0]], forgets(&[0, 1]), &[1]);
    BODY.gave(&[&[0, 1]], remembers(&[0, 1]), &[1]);
    BODY.gave(&[], remembers(&[0, 1]), &[1]);
}

#[test]
fn other_parameters_are_in_each_key_and_unasked_rows_are_dropped() {
    probes!(BODY: Runs);
    struct Words;
    impl Words {
        #[versioned_cache(batch(word in words), skip(self), helpers)]
        fn joined(&self, prefix: String, words: &[String]) -> HashMap<String, String> {
            let all = words.iter().cloned().chain(["unasked".into()]);
            BODY.run(all.map(|it| (it.clone(), prefix.clone() + &it)).collect())
        }
        #[versioned_cache(batch(word in words))]
        fn lengths<'a>(words: &[&'a str]) -> BTreeMap<&'a str, usize> {
            BODY.run(words.iter().map(|it| (*it, it.len())).collect())
        }
    }
    let one = |prefix: &str| Words.joined_one(prefix.into(), "x".into()).unwrap();
    BODY.miss(Words.joined("a".into(), &["x".into()]).len(), 1);
    BODY.miss([one("a"), one("b")], ["ax", "bx"]);
    BODY.miss(Words::lengths(&["a", &"b".repeat(2)])["bb"], 2);
    BODY.hit(Words::lengths(&["bb"])["bb"], 2);
}

#[test]
fn a_version_may_be_the_elements_or_the_batchs() {
    static BODY: Asked = Asked::new();
    probes!(READS: Runs, TABLE: Number, ROW: Number);
    fn table() -> Result<u64, ()> {
        READS.run(Some(TABLE.get()).filter(|&it| it != 9).ok_or(()))
    }
    fn row(id: u64) -> u64 {
        if id == 2 { ROW.get() } else { 0 }
    }
    #[versioned_cache(batch(id in ids), version = (table()?, row(id)))]
    fn rows(ids: &[u64]) -> Result<Map, ()> {
        Ok(BODY.run(ids, TABLE.get() + ROW.get()))
    }
    let call = || {
        let answer = rows(&[1, 2, 3]).unwrap();
        assert_eq!(READS.take(), 1, "a call reads a slot once");
        answer
    };
    BODY.gave(&[&[1, 2, 3]], call(), &[1, 2, 3]);
    BODY.gave(&[], call(), &[1, 2, 3]);
    ROW.set(10);
    BODY.gave(&[&[2]], call(), &[1, 12, 3]);
    TABLE.set(10);
    BODY.gave(&[&[1, 2, 3]], call(), &[21, 22, 23]);
    TABLE.set(9);
    BODY.ran(&[], rows(&[1]), Err(()));
}

#[test]
fn an_async_batch_reads_its_own_and_inner_versions_once() {
    static BODY: Asked = Asked::new();
    probes!(READS: Runs, DATA: Number);
    async fn revision(of: u64) -> u64 {
        READS.run(of * DATA.get())
    }
    #[versioned_cache(version = revision(1).await)]
    async fn offset() -> u64 {
        DATA.get()
    }
    #[versioned_cache(batch(id in ids), version = revision(0).await)]
    async fn rows(ids: &[u64]) -> Map {
        let offset = offset().await;
        BODY.run(ids, offset)
    }
    let call = || {
        let answer = Runtime::Tokio.run(rows(&[1, 2, 3]));
        assert_eq!(READS.take(), 2);
        answer
    };
    BODY.gave(&[&[1, 2, 3]], call(), &[1, 2, 3]);
    BODY.gave(&[], call(), &[1, 2, 3]);
    DATA.set(10);
    BODY.gave(&[&[1, 2, 3]], call(), &[11, 12, 13]);
}

#[test]
fn a_batch_on_a_pools_thread_reads_a_version_once() {
    static BODY: Asked = Asked::new();
    probes!(READS: Runs);
    #[versioned_cache(batch(id in ids), version = READS.run(0), key = id.checked_add(1).ok_or(9)?)]
    fn rows(ids: &[u64]) -> Result<Map, u8> {
        Ok(BODY.run(ids, 0))
    }
    let call = || rayon::scope(|_| rows(&[1, 2, 3])).unwrap();
    BODY.gave(&[&[1, 2, 3]], call(), &[1, 2, 3]);
    READS.ran(2, call().len(), 3);
    BODY.ran(&[], rows(&[1, u64::MAX]), Err(9));
}

#[test]
fn what_the_body_reads_counts_for_all_that_it_was_asked() {
    static BODY: Asked = Asked::new();
    probes!(PAGE: Runs, DATA: Number);
    #[versioned_cache(batch(id in ids))]
    fn rows(ids: &[u64]) -> Map {
        depends_on(("first", ids[0]));
        BODY.run(ids, DATA.get())
    }
    #[versioned_cache]
    fn page(ids: &[u64]) -> u64 {
        PAGE.run(rows(ids).values().sum())
    }
    let pages = || [page(&[1, 2, 2]), page(&[2]), page(&[3]), page(&[0])];
    BODY.ran(&[&[1, 2], &[3], &[0]], pages(), [3, 2, 3, 0]);
    PAGE.ran(4, pages(), [3, 2, 3, 0]);
    DATA.set(10);
    invalidate(("first", 1)).unwrap();
    invalidate(("first", 0)).unwrap();
    BODY.ran(&[&[1, 2], &[0]], pages(), [23, 12, 3, 0]);
    assert_eq!(PAGE.take(), 3);
}

#[test]
fn an_error_is_not_cached_and_leaves_callers_uncached() {
    static BODY: Asked = Asked::new();
    probes!(PAGE: Runs, FAILS: Number);
    #[versioned_cache(batch(id in ids), ttl = "1m", stale_if_error = "1h")]
    fn rows(ids: &[u64]) -> Result<Map, u8> {
        Some(BODY.run(ids, 0)).filter(|_| FAILS.get() == 0).ok_or(9)
    }
    #[versioned_cache]
    fn page() -> usize {
        PAGE.run(rows(&[1, 2]).map_or(0, |it| it.len()))
    }
    let clock = TestClock::new();
    clock.run(|| {
        BODY.gave(&[&[1]], rows(&[1]).unwrap(), &[1]);
        FAILS.set(1);
        BODY.ran(&[&[2], &[2]], [page(), page()], [0, 0]);
        assert_eq!(PAGE.take(), 2);
        // Old values stand in only if there is one for each element.
        clock.advance(MINUTE);
        BODY.gave(&[&[1]], rows(&[1]).unwrap(), &[1]);
        BODY.ran(&[&[1, 2]], rows(&[1, 2]), Err(9));
    });
}

#[test]
fn ttl_cache_if_and_bypass_if_go_by_the_element() {
    static BODY: Asked = Asked::new();
    #[versioned_cache(
        batch(id in ids),
        ttl = MINUTE * id as u32,
        cache_if = |value| *value != 3,
        bypass_if = id == 4
    )]
    async fn rows(ids: &[u64]) -> Map {
        BODY.run(ids, 0)
    }
    let clock = TestClock::new();
    let call = || finish(clock.scope(rows(&[1, 2, 3, 4])));
    BODY.gave(&[&[1, 2, 3, 4]], call(), &[1, 2, 3, 4]);
    BODY.gave(&[&[3, 4]], call(), &[1, 2, 3, 4]);
    clock.advance(MINUTE);
    BODY.gave(&[&[1, 3, 4]], call(), &[1, 2, 3, 4]);
}

#[test]
fn a_session_holds_each_element() {
    static BODY: Asked = Asked::new();
    probes!(DATA: Number);
    #[versioned_cache(batch(id in ids), depends_on("held rows"), capacity = 2)]
    fn rows(ids: &[u64]) -> Map {
        BODY.run(ids, DATA.get())
    }
    let session = Session::new();
    BODY.gave(&[&[1, 2, 3]], session.run(|| rows(&[1, 2, 3])), &[1, 2, 3]);
    DATA.set(10);
    invalidate("held rows").unwrap();
    BODY.gave(&[&[4]], session.run(|| rows(&[1, 2, 3, 4])), &[1, 2, 3, 14]);
    BODY.gave(&[&[1]], Session::isolated().run(|| rows(&[1])), &[11]);
}

#[test]
fn a_batch_may_call_itself() {
    static BODY: Asked = Asked::new();
    #[versioned_cache(batch(id in ids))]
    fn rows(ids: &[u64]) -> Map {
        if let [_, rest @ ..] = ids {
            assert_eq!(rows(rest).len(), rest.len());
        }
        BODY.run(ids, 0)
    }
    BODY.gave(&[&[2], &[1, 2]], rows(&[1, 2]), &[1, 2]);
    BODY.gave(&[], rows(&[1, 2]), &[1, 2]);
}

#[test]
fn a_cutoff_function_below_spares_the_elements() {
    static BODY: Asked = Asked::new();
    probes!(DATA: Number);
    #[versioned_cache(cutoff, version = DATA.get())]
    fn tens() -> u64 {
        DATA.get() / 10
    }
    #[versioned_cache(batch(id in ids))]
    fn rows(ids: &[u64]) -> Map {
        BODY.run(ids, tens())
    }
    BODY.gave(&[&[1, 2]], rows(&[1, 2]), &[1, 2]);
    DATA.set(1);
    BODY.gave(&[], rows(&[1, 2]), &[1, 2]);
    DATA.set(10);
    BODY.gave(&[&[1, 2]], rows(&[1, 2]), &[2, 3]);
}
