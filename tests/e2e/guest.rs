//! Runs a test under Debian's kernel in QEMU, for what the host's kernel may lack.

use std::process::Stdio;

use crate::support::command;

/// The guest's kernel and initrd, which `scripts/build-guest` makes.
const GUEST: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/tools/guest");

/// On the host, boots the guest and has it run the calling test. In the guest, runs `body`.
pub fn in_guest(body: impl FnOnce()) {
    if std::env::var_os("BERTRACE_GUEST").is_some() {
        return body();
    }
    let program = std::env::current_exe().unwrap();
    let thread = std::thread::current();
    let test = format!("\"{}\" --exact {} --nocapture", program.display(), thread.name().unwrap());
    // The guest's two NICs are joined to each other alone, so nothing that it sends can leave it.
    // The emulator is slow with the processor's features that are turned off here. With random addresses it
    // would translate each program anew whenever that starts.
    let options =
        "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests norandmaps init_on_alloc=0";
    let output = command(
        "timeout 900 qemu-system-x86_64 -accel tcg -cpu max,la57=off,smap=off,erms=off
         -m 1024 -nodefaults -display none -no-reboot -serial stdio
         -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap
         -netdev hubport,id=a,hubid=0 -device e1000,netdev=a,romfile=
         -netdev hubport,id=b,hubid=0 -device e1000,netdev=b,romfile=",
    )
    .args([
        "-kernel",
        &format!("{GUEST}/vmlinuz"),
        "-initrd",
        &format!("{GUEST}/initrd"),
        "-append",
    ])
    .arg(format!("{options} -- \"{GUEST}\" {test}"))
    .stdin(Stdio::null())
    .output()
    .unwrap();
    let console = String::from_utf8_lossy(&output.stdout);
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(console.contains("1 passed") && console.contains("ended with 0."), "{console}{errors}");
}

/// In the guest, loads a module that its kernel does not load by itself.
pub fn load_in_guest(module: &str) {
    if std::env::var_os("BERTRACE_GUEST").is_some() {
        let status = command("modprobe --dirname").args([GUEST, module]).status().unwrap();
        assert!(status.success(), "cannot load {module}");
    }
}
