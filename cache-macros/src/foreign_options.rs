//! What to write in place of the options of other caching attributes, mostly those of `cached`.

pub(crate) fn advice(option: &str) -> Option<String> {
    let synonym = |ours| Some(format!("did you mean `{ours}`?"));
    let advice = match option {
        "size" | "max_size" => return synonym("capacity"),
        "time" | "ttl_secs" => return synonym("ttl"),
        "convert" => return synonym("key"),
        "result_fallback" => return synonym("stale_if_error"),
        "disk" => return synonym("persist"),
        "ignore" => return synonym("skip"),
        "result" | "option" | "sync_writes" | "sync_writes_by_key" | "in_impl" => {
            "remove it, since that is always on"
        }
        "ttl_millis" => "write `ttl = \"250ms\"`, with the unit, since a bare number is seconds",
        "unbound" => "write `capacity = unbounded`",
        "refresh" | "time_refresh" => {
            "for a time that each hit extends, write `idle = \"60s\"` in place of `ttl`"
        }
        "expires" => "call `expire_at` or `expire_in` in the body",
        "force_refresh" => "add `helpers` and call `f::prime(..)`, or write `bypass_if = EXPR`",
        "with_cached_flag" => {
            "add `helpers`, return the plain value and call `f::with_outcome(..)`"
        }
        "ty" | "type" | "create" => "give the size as `capacity` and the time as `ttl`",
        "redis" => "write `persist`, and pass a `RedisStore` to `configure`",
        "disk_dir" => "write `persist`, and pass a `DiskStore` to `configure`",
        "cache_prefix_block" => "write `name = \"prices\"`, or set the `RedisStore`'s `prefix`",
        "map_error" => "remove it, since a failing store gives misses and no errors",
        "companions" => "`helpers` adds `f::uncached`, `f::prime` and the rest",
        "companions_vis" => "remove it, since `helpers` have the function's visibility",
        "durable" | "sync_to_disk_on_cache_change" | "connection_config" => {
            "remove it, since the store is set up once, by `configure`"
        }
        "shards" | "sync_lock" | "sync_writes_buckets" | "unsync_reads" => {
            "remove it, since there are no locks to choose"
        }
        _ => return None,
    };
    Some(advice.into())
}

#[cfg(test)]
mod tests {
    use crate::options::Options;

    #[test]
    fn the_error_for_an_option_of_cached_names_ours() {
        for (written, ours) in [
            ("size = 5", "`capacity`"),
            ("ttl_millis = 250", "`ttl = \"250ms\"`"),
            ("time_refresh = true", "`idle = "),
            ("type = \"SizedCache<u8, u8>\"", "`capacity`"),
            ("redis = true", "`persist`"),
            ("with_cached_flag = true", "`f::with_outcome(..)`"),
            ("cache_none = true", "as `cache_none`"),
        ] {
            let error = syn::parse_str::<Options>(written).err().unwrap();
            assert!(error.to_string().contains(ours), "{written}: {error}");
        }
    }
}
