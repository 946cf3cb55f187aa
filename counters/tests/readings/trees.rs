//! Made-up sysfs and procfs trees.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use bertrace_counters::{Caveat, CounterReader, Duplex, Missing, Reading, Settings, Source};
use tempfile::TempDir;

use crate::support::*;

struct Sysfs {
    root: TempDir,
    reader: CounterReader,
}

impl Sysfs {
    fn new(wanted: &[&str]) -> Self {
        let root = TempDir::new().unwrap();
        let mut settings = Settings::default();
        fs::create_dir_all(root.path().join("class/net")).unwrap();
        fs::write(root.path().join("class/net/bonding_masters"), "").unwrap();
        settings.sysfs_root = Some(root.path().into());
        settings.interfaces = wanted.iter().map(|name| name.parse().unwrap()).collect();
        Self { reader: CounterReader::open(settings).unwrap(), root }
    }

    /// A path under `class/net`, whose directory then exists.
    fn path(&self, path: &str) -> PathBuf {
        let path = self.root.path().join("class/net").join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    fn set(&self, path: &str, value: impl std::fmt::Display) {
        fs::write(self.path(path), format!("{value}\n")).unwrap();
    }

    /// Polls at each of `steps`, for ports with so many errors in each million frames.
    fn run(&mut self, steps: std::ops::RangeInclusive<u64>, ports: &[(&str, u64)]) -> Vec<Reading> {
        let poll = |step: u64| {
            for (name, errors) in ports {
                // `rx_errors` holds checksum failures and more, and must not matter.
                let counts = [
                    ("rx_packets", 1_000_000),
                    ("rx_bytes", 1_246_000_000),
                    ("rx_crc_errors", *errors),
                    ("rx_errors", 7777),
                ];
                for (counter, count) in counts {
                    self.set(&format!("{name}/statistics/{counter}"), count * step);
                }
            }
            self.reader.poll().unwrap()
        };
        steps.map(poll).last().unwrap()
    }
}

fn find<'a>(readings: &'a [Reading], name: &str) -> &'a Reading {
    readings.iter().find(|reading| reading.interface == name).unwrap()
}

#[test]
fn a_driver_without_counters_is_not_measured() {
    let mut sysfs = Sysfs::new(&[]);
    for (name, driver) in [("eth0", "igb"), ("eth1", "virtio_net"), ("eth2", "ena")] {
        symlink(
            format!("../../bus/pci/drivers/{driver}"),
            sysfs.path(&format!("{name}/device/driver")),
        )
        .unwrap();
    }
    fs::create_dir_all(sysfs.root.path().join("devices/virtual/net/veth0")).unwrap();
    symlink("../../devices/virtual/net/veth0", sysfs.path("veth0")).unwrap();
    sysfs.set("eth3/speed", -1);
    let readings =
        sysfs.run(1..=3, &[("eth0", 0), ("eth1", 0), ("eth2", 0), ("eth3", 100), ("veth0", 0)]);
    assert_eq!(readings.len(), 5);
    assert_eq!(
        (delivered(&readings[0]).is_bound(), delivered(&readings[0]).source),
        (true, Source::Sysfs)
    );
    assert_eq!(readings[1].delivered, Err(Missing::NoCounters(Some("virtio_net".into()))));
    assert_eq!(readings[2].delivered, Err(Missing::NoCounters(Some("ena".into()))));
    assert_close(delivered(&readings[3]).value, 1e-8, 0.001);
    assert_eq!(
        (readings[3].speed, &readings[4].delivered),
        (None, &Err(Missing::NoCounters(None)))
    );
}

#[test]
fn sysfs_tells_virtual_functions_from_the_ports_that_have_them() {
    let mut sysfs = Sysfs::new(&[]);
    let ports = [("alone", 0), ("shared", 1), ("virtual", 0), ("guest", 0)];
    for (name, _) in ports {
        symlink("../drivers/bnxt_en", sysfs.path(&format!("{name}/device/driver"))).unwrap();
    }
    sysfs.set("alone/device/sriov_numvfs", 0);
    sysfs.set("shared/device/sriov_numvfs", 8);
    symlink("../shared", sysfs.path("virtual/device/physfn")).unwrap();
    let readings = sysfs.run(1..=3, &ports);
    let is_partial = |name| find(&readings, name).traffic_is_partial;
    assert!(is_partial("shared") && !is_partial("alone"));
    let no_counters = Err(Missing::NoCounters(Some("bnxt_en".into())));
    assert_eq!(find(&readings, "virtual").delivered, no_counters);
    assert!(find(&readings, "alone").history.errors.is_some());
    assert_eq!(find(&readings, "guest").history.errors, None, "its zero proves nothing");
}

#[test]
fn a_vlan_reports_its_port_and_a_bond_each_member_undiluted() {
    let mut sysfs = Sysfs::new(&["bond0.7"]);
    sysfs.set("bond0/bonding/slaves", "eth0 eth1");
    symlink("../bond0", sysfs.path("bond0.7/lower_bond0")).unwrap();
    let readings =
        sysfs.run(1..=3, &[("eth0", 0), ("eth1", 100), ("eth2", 0), ("bond0", 50), ("bond0.7", 0)]);
    let wanted: Vec<_> = readings
        .iter()
        .filter(|reading| reading.wanted)
        .map(|reading| &reading.interface)
        .collect();
    assert_eq!(wanted, ["bond0", "bond0.7", "eth0", "eth1"]);
    assert_eq!(find(&readings, "bond0").members, ["eth0", "eth1"]);
    for name in ["bond0", "bond0.7"] {
        let reading = find(&readings, name);
        assert_eq!(
            (reading.port.as_deref(), &reading.delivered),
            (Some("eth1".as_ref()), &find(&readings, "eth1").delivered)
        );
        assert!(reading.anomalous() && !find(&readings, "eth0").anomalous());
    }
}

#[test]
fn a_bond_is_not_clean_while_a_member_is_unseen() {
    let mut sysfs = Sysfs::new(&[]);
    sysfs.set("bond0/bonding/slaves", "eth0 eth1");
    symlink("virtio_net", sysfs.path("eth1/device/driver")).unwrap();
    assert!(
        find(&sysfs.run(1..=3, &[("eth0", 0), ("eth1", 0), ("bond0", 0)]), "bond0")
            .delivered
            .is_err()
    );
}

#[test]
fn a_bond_has_the_history_of_all_members_and_the_alarms_of_those_in_use() {
    let mut sysfs = Sysfs::new(&[]);
    sysfs.set("bond0/bonding/slaves", "eth0 eth1");
    symlink("../bond0", sysfs.path("bond0.7/lower_bond0")).unwrap();
    sysfs.set("eth0/duplex", "half");
    sysfs.set("eth1/carrier_changes", 2);
    let ports = [("eth0", 0), ("eth1", 100), ("bond0", 0), ("bond0.7", 0)];
    sysfs.run(1..=3, &ports);
    sysfs.set("eth1/carrier", 0);
    sysfs.set("eth1/carrier_changes", 3);
    let readings = sysfs.run(4..=5, &ports);
    let vlan = find(&readings, "bond0.7");
    assert!(find(&readings, "eth1").delivered_alarm && !vlan.anomalous());
    assert_eq!((vlan.duplex, vlan.history.errors.unwrap().day), (Some(Duplex::Half), 300));

    sysfs.set("eth1/carrier_changes", 7);
    let readings = sysfs.run(6..=7, &ports);
    let vlan = find(&readings, "bond0.7");
    assert_eq!((vlan.flapping, vlan.port.as_deref()), (true, Some("eth1".as_ref())));
    assert_eq!(vlan.history.carrier_losses.unwrap().day, 3);
}

#[test]
fn a_renamed_interface_keeps_its_past_and_a_recreated_one_has_none() {
    let mut sysfs = Sysfs::new(&[]);
    sysfs.set("eth0/ifindex", 2);
    assert!(sysfs.run(1..=3, &[("eth0", 100)])[0].anomalous());
    fs::rename(sysfs.path("eth0"), sysfs.path("wan0")).unwrap();
    assert_eq!(sysfs.run(4..=4, &[("wan0", 100)])[0].crc_drops, Some(200));
    sysfs.set("wan0/ifindex", 3);
    let reading = sysfs.run(5..=5, &[("wan0", 9000)]).remove(0);
    assert_eq!((reading.anomalous(), reading.delivered), (false, Err(Missing::Starting)));
}

#[test]
fn procfs_in_old_and_new_syntax_gives_an_upper_bound() {
    let root = TempDir::new().unwrap();
    let mut settings = Settings::default();
    fs::create_dir(root.path().join("net")).unwrap();
    let write = |step: u64| {
        let counts = |frame| {
            format!(
                "{} {} 9999 0 0 {frame} 0 0 1 1 0 0 0 0 0 0\n",
                step * 1_246_000_000,
                step * 1_000_000
            )
        };
        let lines = format!(
            "Inter-|   Receive\n face |bytes\n  eth0: {}eth0:1:{}  cut: 1 2 3\n",
            counts(100 * step),
            counts(0)
        );
        fs::write(
            root.path().join("net/dev"),
            [lines.as_bytes(), b" e\xFF: ", counts(0).as_bytes()].concat(),
        )
        .unwrap();
    };
    write(0);
    settings.procfs_root = Some(root.path().into());
    let mut reader = CounterReader::open(settings).unwrap();
    let mut readings = Vec::new();
    for step in 1..=3 {
        write(step);
        readings = reader.poll().unwrap();
    }
    let ber = delivered(&readings[0]);
    assert_close(ber.value, 1e-8, 0.001);
    assert_eq!((ber.source, ber.caveat), (Source::Procfs, Some(Caveat::AtMost)));
    assert!(delivered(find(&readings, "eth0:1")).is_bound() && readings[3].delivered.is_ok());
    assert!(readings[2].delivered.clone().unwrap_err().to_string().contains("line 5"));
}

#[test]
fn the_totals_of_a_file_that_comes_late_are_not_compared_with_the_kernels() {
    let mut sysfs = Sysfs::new(&[]);
    let dir = TempDir::new().unwrap();
    let mut settings = sysfs.reader.settings().clone();
    settings.counters_dir = Some(dir.path().into());
    sysfs.reader = CounterReader::open(settings).unwrap();
    sysfs.set("eth0/speed", 10_000);
    for _ in 0..3 {
        sysfs.run(1..=1, &[("eth0", 0)]);
    }
    for step in 1..=9_u64 {
        let packets = 1_000_000_000 + 100_000 * step;
        let bytes = 1250 * packets;
        let text =
            format!("speed: 10000\nrx_packets: {packets}\nrx_bytes: {bytes}\nrx_crc_errors: 9000");
        let path = dir.path().join("eth0");
        fs::write(&path, text).unwrap();
        let written = UNIX_EPOCH + Duration::from_secs(1_700_000_000 + step);
        fs::File::open(&path).unwrap().set_modified(written).unwrap();
        let readings = sysfs.reader.poll().unwrap();
        let reading = find(&readings, "eth0");
        assert!(!reading.anomalous() && reading.crc_drops.unwrap_or(0) == 0, "{reading:?}");
        if step == 9 {
            assert_close(reading.utilisation[0].unwrap(), 0.1, 0.2);
        }
    }
}
