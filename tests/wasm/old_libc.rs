//! What `std` links to and Debian 12's wasi-libc lacks. As in later versions, no thread can start.

macro_rules! stand_ins {
    ($($name:ident($($parameter:ty),*) = $result:expr;)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name($(_: $parameter),*) -> usize {
            $result
        }
    )*};
}

const ENOTSUP: usize = 58;

stand_ins! {
    pthread_attr_init(usize) = 0;
    pthread_attr_setstacksize(usize, usize) = 0;
    pthread_attr_destroy(usize) = 0;
    pthread_create(usize, usize, usize, usize) = ENOTSUP;
    pthread_detach(usize) = 0;
    realpath(usize, usize) = 0;
}
