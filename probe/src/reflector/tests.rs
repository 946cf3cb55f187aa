use super::*;

fn hex(text: &str) -> Vec<u8> {
    ::hex::decode(text.replace(char::is_whitespace, "")).unwrap()
}

fn request(tlvs: &str) -> Vec<u8> {
    [hex("00000004 1111111122222222 8001 abcd"), vec![0; 28], hex(tlvs)].concat()
}

fn reflect(
    payload: &[u8],
    source_port: u16,
    ttl: u8,
    hop_by_hop: &[u8],
) -> Result<Outgoing, Ignored> {
    let address = |port| ([0x2001, 0xDB8, 0, 0, 0, 0, 0, 1], port).into();
    let datagram = Datagram {
        ttl,
        hop_by_hop,
        ..Datagram::new(payload, address(source_port), address(862), 1_000_000_000)
    };
    let mut port = Port::unmeasured(5, 1500);
    (port.ioam_ber, port.errors) = (0x8000_0021, [0x9027_100A; 4]);
    let mut reply = Outgoing::default();
    Reflector::new(NodeSettings::default())
        .unwrap()
        .handle(&datagram, &port, 1_500_000_000, &mut reply)
        .map(|()| reply)
}

fn tlvs_back(tlvs: &str, hop_by_hop: &str) -> Vec<u8> {
    reflect(&request(tlvs), 5000, 254, &hex(hop_by_hop)).unwrap().payload[44..].to_vec()
}

#[test]
fn the_base_packet_has_both_times_and_the_received_ttl() {
    let reply = reflect(&request(""), 5000, 33, &[]).unwrap();
    let expected = "00000004 83aa7e8180000000 2001 abcd 83aa7e8100000000 00000004 1111111122222222 8001 0000 21 000000";
    assert_eq!(reply, Outgoing { payload: hex(expected), hop_by_hop: Vec::new() });
}

#[test]
fn it_writes_its_own_entry_on_the_way_out_only() {
    assert_eq!(
        tlvs_back("80fb0008 00000000 11111111  80fb0008 00000000 00000000", ""),
        hex("00fb0008 9027100a 11111111  00fb0008 00000000 00000000")
    );
}

#[test]
fn flags_tell_what_was_understood() {
    for (tlvs, expected) in [
        ("80010002 aaaa  80c80001 bb  80010000", "00010002 aaaa  80c80001 bb  00010000"),
        ("80fb0003 000000  80010000", "40fb0003 000000  80010000"),
        ("80010000 80010009 00", "00010000 c0010009 00"),
        ("80f60008 0000000000000000", "10f60008 0000000000000000"),
        ("00000000 00000000 00", "00000000 00000000 00"),
    ] {
        assert_eq!(tlvs_back(tlvs, ""), hex(expected), "{tlvs}");
    }
}

#[test]
fn a_trace_returns_with_the_last_entry_and_an_empty_one_goes_back() {
    let header = "1103 0100 311a 0000 0000 1002 80080000  0000000000000000 fe000001 00000000";
    let reply =
        reflect(&request(&format!("80f60020 {}", "00".repeat(32))), 5000, 254, &hex(header))
            .unwrap();
    let filled =
        "00f60020  1103 0100 311a 0000 0000 1000 80080000  fdffffff 80000021 fe000001 00000000";
    assert_eq!(reply.payload[44..], hex(filled));
    assert_eq!(
        reply.hop_by_hop,
        hex(&format!("0003 0100 311a 0000 0000 1004 80080000 {}", "00".repeat(16)))
    );
}

#[test]
fn no_reply_is_larger_than_its_request_or_answers_a_reply() {
    assert_eq!(reflect(&request("")[..41], 5000, 255, &[]), Err(Ignored::TooShort));
    let reply = reflect(&request(""), 862, 255, &[]).unwrap();
    assert_eq!(reflect(&reply.payload, 862, 255, &[]), Err(Ignored::Reply));
    assert_eq!(
        reflect(&request(&format!("800100b4 {}", "00".repeat(180))), 5000, 255, &[])
            .unwrap()
            .payload
            .len(),
        228
    );
}
