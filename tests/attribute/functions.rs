//! Every kind of function can be cached, and no two share results.

use std::{fmt::Display, sync::Arc};

use smol::block_on;
use versioned_cache::versioned_cache;

use crate::runs::{change_version, ran, version};

#[test]
fn a_recursive_function_runs_once_for_each_key() {
    #[versioned_cache]
    fn fib(n: u64) -> u64 {
        ran(if n < 2 { n } else { fib(n - 1) + fib(n - 2) })
    }
    #[versioned_cache]
    async fn later(n: u64) -> u64 {
        if n < 2 {
            return ran(n);
        }
        ran(Box::pin(later(n - 1)).await + Box::pin(later(n - 2)).await)
    }
    runs!(51, fib(50), 12_586_269_025);
    hit!(fib(10), 55);
    runs!(21, block_on(later(20)), 6765);
    hit!(block_on(later(10)), 55);
}

#[test]
fn each_type_argument_has_its_own_results() {
    #[versioned_cache(persist, capacity = 0)]
    fn size<T: 'static>() -> usize {
        ran(size_of::<T>())
    }
    #[versioned_cache]
    fn parse<T>(text: &str) -> Result<T, T::Err>
    where
        T: std::str::FromStr + Clone + Send + Sync + 'static,
    {
        ran(text.parse())
    }
    cached!(size::<u8>(), 1);
    cached!(size::<u32>(), 4);
    hit!(size::<u8>(), 1);
    cached!(parse::<u8>("1"), Ok(1));
    cached!(parse::<f32>("1"), Ok(1.0));
}

#[test]
fn each_const_argument_has_its_own_results() {
    #[versioned_cache(persist, capacity = N - N, helpers)]
    fn times<const N: usize>(x: usize) -> usize {
        ran(N * x)
    }
    cached!(times::<2>(1), 2);
    cached!(times::<3>(1), 3);
    miss!(times::refresh::<2>(1), 2);
}

#[test]
fn each_type_behind_impl_trait_has_its_own_results() {
    trait Unit {
        fn name(&self) -> String {
            std::any::type_name::<Self>().into()
        }
    }
    impl Unit for u8 {}
    impl Unit for u16 {}
    #[versioned_cache(key = ())]
    fn plain(unit: impl Unit) -> String {
        ran(unit.name())
    }
    #[versioned_cache(key = (), helpers, persist, capacity = 0)]
    fn helped(unit: &impl Unit) -> String {
        ran(unit.name())
    }
    cached!(plain(1_u8), "u8");
    cached!(plain(1_u16), "u16");
    cached!(helped(&1_u8), "u8");
    cached!(helped(&1_u16), "u16");
    assert!(helped::explain(&1_u16).is_hit());
}

#[test]
fn impl_trait_may_be_returned() {
    #[versioned_cache(helpers)]
    fn numbers(n: u8) -> impl Iterator<Item = u8> + Clone {
        ran(0..n)
    }
    #[versioned_cache(version = version)]
    async fn shown(n: u8) -> Result<impl Display, String> {
        ran(n.checked_sub(1).ok_or_else(String::new))
    }
    cached!(numbers(4).sum::<u8>(), 6);
    miss!(numbers::uncached(4).sum::<u8>(), 6);
    cached!(block_on(shown(2)).unwrap().to_string(), "1");
    not_cached!(block_on(shown(0)).is_err(), true);
}

#[test]
fn lifetimes_may_be_named() {
    #[versioned_cache(version = length(a), persist, helpers)]
    fn join<'a, 'b: 'a>(a: &'a str, b: &'b str) -> String {
        ran([a, b].concat())
    }
    fn length(text: &str) -> usize {
        text.len()
    }
    cached!(join(&String::from("a"), "b"), "ab");
    join::invalidate("a", "b").unwrap();
    cached!(join("a", "b"), "ab");
}

#[test]
fn a_function_may_be_unsafe_or_extern() {
    #[versioned_cache(key = at.addr(), helpers)]
    unsafe fn read(at: *const u8) -> u8 {
        // SAFETY: the caller gives a valid pointer.
        ran(unsafe { *at })
    }
    #[versioned_cache]
    extern "C" fn double(x: u8) -> u8 {
        ran(x * 2)
    }
    static SEVEN: u8 = 7;
    // SAFETY: the pointer is to a static.
    unsafe {
        cached!(read(&raw const SEVEN), 7);
        miss!(read::refresh(&raw const SEVEN), 7);
    }
    cached!(double(2), 4);
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Square(u32);

impl Square {
    const CAPACITY: usize = 5;

    #[versioned_cache(capacity = Self::CAPACITY, version = Self::revision)]
    fn new(side: u32) -> Self {
        ran(Self(side))
    }

    fn revision() -> u64 {
        version()
    }

    #[versioned_cache]
    fn area(&self) -> u32 {
        ran(self.0 * self.0)
    }

    #[versioned_cache]
    fn grown(mut self, by: u32) -> u32 {
        self.0 += by;
        ran(self.0)
    }

    #[versioned_cache]
    async fn shared(self: Arc<Self>) -> u32 {
        ran(self.0)
    }

    #[versioned_cache(skip(self))]
    fn set(&mut self, side: u32) -> u32 {
        self.0 = side;
        ran(side)
    }
}

#[test]
fn an_associated_function_may_use_its_type() {
    cached!(Square::new(2).0, 2);
    change_version();
    cached!(Square::new(2).0, 2);
}

#[test]
fn the_receiver_is_in_the_key_unless_skipped() {
    for side in [2, 3] {
        cached!(Square(side).area(), side * side);
        cached!(Square(side).grown(1), side + 1);
        cached!(block_on(Arc::new(Square(side)).shared()), side);
    }
    let (mut first, mut second) = (Square(1), Square(2));
    miss!(first.set(9), 9);
    hit!(second.set(9), 9);
    assert_eq!((first.0, second.0), (9, 2));
}

#[test]
fn each_implementor_has_its_own_results() {
    trait Animal {
        const LEGS: u32;
        fn sound(&self) -> String;
        fn revision() -> u64 {
            version()
        }
        #[versioned_cache(skip(self), version = Self::revision, persist, capacity = 0)]
        fn legs(&self, animals: u32) -> u32 {
            ran(Self::LEGS * animals)
        }
    }
    struct Cat;
    struct Hen;
    impl Animal for Cat {
        const LEGS: u32 = 4;
        #[versioned_cache(skip(self), persist, capacity = 0)]
        fn sound(&self) -> String {
            ran(format!("{}", Self::LEGS))
        }
    }
    impl Animal for Hen {
        const LEGS: u32 = 2;
        #[versioned_cache(skip(self), persist, capacity = 0)]
        fn sound(&self) -> String {
            ran(format!("{}", Self::LEGS))
        }
    }
    cached!(Cat.legs(2), 8);
    cached!(Hen.legs(2), 4);
    cached!(Cat.sound(), "4");
    cached!(Hen.sound(), "2");
}

#[test]
fn each_instance_of_a_generic_impl_has_its_own_results() {
    trait Revised {
        fn revision() -> u64 {
            version()
        }
    }
    impl Revised for u8 {}
    impl Revised for u32 {}
    struct Row<'a, Item, const N: usize>(&'a Item);
    impl<Item: Revised + 'static, const N: usize> Row<'_, Item, N> {
        #[versioned_cache(skip(self), version = Item::revision, persist, capacity = 0)]
        fn bytes(&self) -> usize {
            ran(size_of_val(self.0) * N)
        }
    }
    cached!(Row::<_, 2>(&1_u8).bytes(), 2);
    cached!(Row::<_, 3>(&1_u8).bytes(), 3);
    cached!(Row::<_, 2>(&1_u32).bytes(), 8);
    change_version();
    cached!(Row::<_, 2>(&1_u8).bytes(), 2);
}
