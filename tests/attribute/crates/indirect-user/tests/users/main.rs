//! The functions of all three crates are cached.

pub mod indirect;

use renaming_user::cache::{Config, DiskStore, configure};

#[test]
fn each_body_runs_once() {
    let dir = tempfile::tempdir().unwrap();
    configure(Config::new().store(DiskStore::open(&dir).unwrap())).unwrap();
    for _ in 0..2 {
        assert_eq!(strict_user::forms::shown(1), ("1".into(), 1));
        assert_eq!(renaming_user::forms::shown(1), ("1".into(), 1));
        assert_eq!(strict_user::no_prelude::stored(3), 3);
        assert_eq!(strict_user::no_prelude::stored::stats().misses, 1);
        assert_eq!(indirect::double(2), 4);
        assert_eq!(indirect::double::stats().misses, 1);
    }
}
