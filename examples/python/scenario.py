"""Shows eviction and a change of freshness through libvcache.

scripts/build && python3 examples/python/scenario.py [LIBRARY]
"""

import random
import sys
import tempfile
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from vcache import Cache

TABLE, TENANT = "orders", "acme"
BUILT_LIBRARY = Path(__file__).resolve().parents[2] / "build" / "libvcache.so"


def content(bind: int) -> bytes:
    """102,400 bytes that begin with the bind."""
    return f"{bind}:".encode().ljust(102_400, b".")


def fill(cache: Cache, freshness: str, binds: range) -> None:
    for bind in binds:
        cache.set(TABLE, TENANT, freshness, str(bind), content(bind))


def hits(cache: Cache, freshness: str, binds: Sequence[int]) -> int:
    """Counts the hits, and stops the program at a wrong one."""
    found = {bind: cache.get(TABLE, TENANT, freshness, str(bind)) for bind in binds}
    if any(value not in (None, content(bind)) for bind, value in found.items()):
        sys.exit("FAILED: a hit has the wrong content")
    return sum(value is not None for value in found.values())


def expect(claim: str, holds: bool) -> None:
    if not holds:
        sys.exit(f"FAILED: {claim}")
    print(f"ok: {claim}")


def run(cache: Cache, folder: Path) -> None:
    rng = random.Random(1)

    def sampled_hits(first: int, last: int) -> int:
        return hits(cache, "fresh1", rng.sample(range(first, last + 1), 30))

    fill(cache, "fresh1", range(1, 91))
    expect("30 random gets of 1..90 hit", sampled_hits(1, 90) == 30)

    fill(cache, "fresh1", range(91, 201))
    expect("30 random gets of 1..99 miss", sampled_hits(1, 99) == 0)
    expect("30 random gets of 131..200 hit", sampled_hits(131, 200) == 30)

    shard = folder / TABLE / TENANT / "fresh1.shard"
    expect("the fresh1 file is within 10 MB", shard.stat().st_size <= 10 * 2**20)
    expect("a get under fresh2 misses", hits(cache, "fresh2", [200]) == 0)
    expect("the fresh1 file is gone", not shard.exists())

    fill(cache, "fresh2", range(1, 11))
    expect("1..10 hit under fresh2", hits(cache, "fresh2", range(1, 11)) == 10)


def main() -> None:
    library = Path(sys.argv[1]) if len(sys.argv) > 1 else BUILT_LIBRARY
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(Cache(library, Path(folder), max_size_mb=10, cap=0.5)) as cache,
    ):
        run(cache, Path(folder))


if __name__ == "__main__":
    main()
