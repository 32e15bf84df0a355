//! Any bytes as a shard: its header, index and records are read, written over and compacted.
#![no_main]

use cache_core::backend::{Address, Backend, Found, Record, Tables};

fn at(key: &[u8]) -> Address<'_> {
    Address {
        table: "users",
        tenant: "acme",
        freshness: "v1",
        read_at: 1,
        key,
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let store = cache_fuzz::store_with("users/acme/v1.shard", bytes);
    let all = Tables::Prefixed("");
    store
        .scan(all, &mut |_, record| {
            assert!(record.value.len() < bytes.len())
        })
        .unwrap();
    store.shards(all).unwrap();
    store.verify(&mut || ()).unwrap();
    store.get(&at(b"0")).unwrap();
    store.remove(&at(b"1")).unwrap();
    for (key, len) in [(b"3", 10), (b"a", 0), (b"b", 10), (b"c", 2500)] {
        let record = Record {
            value: vec![key[0]; len],
            ..Record::default()
        };
        assert!(store.put(&at(key), &record, u64::MAX).unwrap());
        assert_eq!(store.get(&at(key)).unwrap(), Found::Record(record));
    }
    store.collect(None, &mut |_, _| ()).unwrap();
});
