//! Compiling an XDP program from a build script. The benchmark's build script uses this too.

use std::env;
use std::path::PathBuf;
use std::process::Command;

pub fn out_dir() -> PathBuf {
    PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"))
}

/// Compiles `source` to `object` in `OUT_DIR`, where it also looks for headers.
pub fn compile(source: &str, object: &str) {
    println!("cargo::rerun-if-changed=xdp");
    println!("cargo::rerun-if-env-changed=CLANG");
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".into());
    let status = Command::new(&clang)
        .args(["-target", "bpfel", "-mcpu=v3", "-O2", "-g", "-Wall", "-Werror"])
        .args(["-fno-strict-aliasing", "-fdebug-compilation-dir=.", "-c", source, "-I"])
        .arg(out_dir())
        .arg("-o")
        .arg(out_dir().join(object))
        .status();
    match status {
        Ok(status) if status.success() => {}
        Ok(_) => panic!("{clang} could not compile {source}"),
        Err(error) => {
            panic!("cannot run {clang}: {error}. Install clang, or set CLANG to its path")
        }
    }
}
