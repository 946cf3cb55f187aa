//! The Debian package, installed by dpkg over a private copy of this machine's files.

use crate::support::*;

const TOP: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn the_package_installs_runs_the_demo_and_leaves_again() {
    let dir = tempfile::tempdir().unwrap();
    let mut build = command(&format!("{TOP}/scripts/build-deb bertrace"));
    let built = build.arg(dir.path()).env("DPKG_DEB_COMPRESSOR_TYPE", "none").output().unwrap();
    assert!(built.status.success(), "{built:?}");
    let mut trial = command(&format!("{TOP}/scripts/try-deb"));
    let tried = trial.arg(String::from_utf8(built.stdout).unwrap().trim()).output().unwrap();
    let [stdout, stderr] = [&tried.stdout, &tried.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(
        tried.status.success() && stdout.contains("Bad link (forward hop 2)"),
        "{stdout}{stderr}"
    );
}
