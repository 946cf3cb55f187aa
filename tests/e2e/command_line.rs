//! A wrong call ends with status 2, and a message that names the cause.

use crate::support::*;

#[test]
fn wrong_calls() {
    for (line, text) in [
        ("", "Usage"),
        ("trace", "<TARGET>"),
        ("127.0.0.1 -i 5", "a time with a unit"),
        ("127.0.0.1 -c 0", "the count is 0"),
        ("127.0.0.1 -s 28", "from 76 to"),
        ("127.0.0.1 -6", "no IPv6 address"),
        ("127.0.0.1 --ber-bit 22", "12 to 21"),
        ("127.0.0.1 --tlv-type loss=245", "one TLV only"),
        ("127.0.0.1 --poll 1m --window 1s", "shorter than poll"),
        ("transit", "<IFACE>"),
        ("transit eth[", "unclosed"),
        ("reflect --listen nowhere", "address and port"),
        ("reflect --listen 127.0.0.1:0 --node-id 16777215", "at most 16777214"),
        ("counters no-such-port", "no interface matches no-such-port"),
        ("counters --counters-dir /nonexistent", "cannot read /nonexistent"),
        ("counters --sysfs-root /nonexistent", "cannot read /nonexistent/class/net"),
        ("counters --config /nonexistent", "/nonexistent: No such file"),
        ("demo no-such-scenario", "demo --list"),
    ] {
        let output = command(&format!("bertrace {line}")).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(2) && message.contains(text) && output.stdout.is_empty(),
            "{line}: {output:?}"
        );
    }
}
