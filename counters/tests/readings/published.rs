//! Counters of real ports, as their operators and vendors published them. The sources give totals
//! at one moment, so where a rate needs a time, the test says which it assumes.

use bertrace_counters::{BerKind, Caveat};

use crate::support::*;

/// Dell KB 000286734: `ConnectX-6 Dx`, 100 Gb/s PAM4. Taken as an hour.
#[test]
fn corrected_bits_on_a_pam4_link_are_no_fault_even_with_uneven_lanes() {
    for (total, lanes, rate, share) in [
        (153_303_800, [74_171_021, 79_132_779], 4.008e-7, 0.516),
        (191_025_837, [759_699, 190_266_147], 4.994e-7, 0.996),
    ] {
        let totals = [
            ("rx_corrected_bits_phy", total),
            ("rx_err_lane_0_phy", lanes[0]),
            ("rx_err_lane_1_phy", lanes[1]),
            ("rx_err_lane_2_phy", 0),
            ("rx_err_lane_3_phy", 0),
        ];
        let reading = Exporter::reading("speed: 100000\nfec: RS\nlanes: 2", &totals, 3600);
        assert_close(pre_fec(&reading).value, rate, 0.001);
        assert_close(reading.fec_margin().unwrap(), 2.4e-4 / rate, 0.001);
        assert_close(reading.worst_lane.unwrap().share, share, 0.001);
        assert!(!reading.anomalous() && reading.worst_lane.unwrap().index == 1);
    }
}

/// The same article, and the `PP_RXFECSTATS` example of the Xena manual.
#[test]
fn a_histogram_needs_neither_speed_nor_time() {
    for (bins, rate) in [
        ([5_540_265_380, 4_420_085, 578_175, 11_808], 1.86e-7),
        ([11_585_906_049_992, 460_533_565, 106_553, 86], 7.31e-9),
    ] {
        let totals: Vec<_> =
            ["fec_bin_0", "fec_bin_1", "fec_bin_2", "fec_bin_3"].into_iter().zip(bins).collect();
        let reading = Exporter::reading("fec: rs544", &totals, 1);
        assert_close(pre_fec(&reading).value, rate, 0.002);
        assert!(!reading.anomalous());
    }
}

/// An operator's notes on a faulty mlx5 port. Taken as a day at 100 Gb/s.
#[test]
fn one_event_under_three_names_counts_once() {
    let totals = [
        ("rx_packets", 900),
        ("rx_bytes", 90_000),
        ("rx_packets_phy", 15_005_729),
        ("rx_bytes_phy", 2_027_206_797),
        ("rx_crc_errors_phy", 386),
        ("rx_symbol_err_phy", 386),
        ("rx_pcs_symbol_err_phy", 386),
        ("rx_corrected_bits_phy", 17_750_739),
        ("rx_err_lane_0_phy", 28_116),
        ("rx_err_lane_1_phy", 0),
        ("rx_err_lane_2_phy", 0),
        ("rx_err_lane_3_phy", 17_722_623),
    ];
    let reading = Exporter::reading("speed: 100000", &totals, 86_400);
    assert_eq!(
        (delivered(&reading).errors, reading.crc_drops, reading.delivered_alarm),
        (386, Some(386), true)
    );
    assert_close(delivered(&reading).value, 2.38e-8, 0.002);
    assert_eq!(reading.worst_lane.unwrap().index, 3);
}

/// sonic-swss pull request 3757: healthy ports at 800 Gb/s.
#[test]
fn one_corrected_bit_a_second_at_850_gbps() {
    for (bits, rate) in [(1, 1.18e-12), (615, 7.24e-10), (1998, 2.35e-9)] {
        let reading = Exporter::reading(
            "speed: 800000\nfec: rs",
            &[("corrected_bits", 10 * bits), ("uncorrectable_blocks", 0)],
            10,
        );
        assert_close(pre_fec(&reading).value, rate, 0.004);
        assert!(!reading.anomalous() && delivered(&reading).is_bound());
    }
}

/// The Cumulus knowledge base: a faulty switch port.
#[test]
fn a_switch_port_with_jumbo_frames() {
    let totals = [
        ("rx_packets", 7_669_976_333),
        ("rx_crc_errors", 15_682_741),
        ("rx_bytes", 51_883_086_875_273),
    ];
    let reading = Exporter::reading("", &totals, 86_400);
    assert_close(delivered(&reading).value, 3.77e-8, 0.002);
    assert!(reading.delivered_alarm);
}

#[test]
fn one_lost_codeword_a_second_at_100_gbps_is_8e_11() {
    let ber = delivered(&Exporter::reading(
        "speed: 100000\nfec: rs528",
        &[("uncorrectable_blocks", 10)],
        10,
    ));
    assert_close(ber.value, 7.76e-11, 0.001);
    assert_eq!((ber.kind, ber.caveat), (BerKind::PostFec, Some(Caveat::AtLeast)));
}

#[test]
fn at_the_rs544_limit_73_percent_of_the_codewords_are_corrected() {
    let reading =
        Exporter::reading("speed: 100000\nfec: rs544", &[("corrected_blocks", 14_238_900)], 1);
    assert_close(pre_fec(&reading).value, 2.4e-4, 0.002);
    assert!(reading.pre_fec_alarm);
}
