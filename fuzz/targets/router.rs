#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| rbridge_fuzz::router::run(bytes));
