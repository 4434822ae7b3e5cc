#[path = "../bpf/clang.rs"]
mod clang;

fn main() {
    println!("cargo::rerun-if-changed=../bpf/xdp");
    clang::compile("xdp/bench.c", "bench.o");
}
