//! Parsing a message and reading its Via, From, To, CSeq and Contact, beside rsip doing the same.

use bytes::Bytes;
use criterion::{Criterion, criterion_group, criterion_main};
use mcptt::sip::{Message, Name};
use rsip::prelude::{HeadersExt, ToTypedHeader};
use std::hint::black_box;
use std::time::Duration;

// No Contact here has the quoted feature tag of a real MCPTT client, because rsip cannot read it.
const INVITE: &str = r#"INVITE sip:mcptt@mcptt.example.org SIP/2.0
Via: SIP/2.0/UDP 192.0.2.20:5060;branch=z9hG4bK5c1e07d2a9b34f60
Via: SIP/2.0/UDP 192.0.2.10:5062;branch=z9hG4bK08a0c79e290ff798;received=192.0.2.10
Max-Forwards: 69
Record-Route: <sip:scscf.ims.example.org;lr>
From: "Control 1" <sip:alice@ims.example.org>;tag=d2b20dc8c8d75f65
To: <sip:mcptt@mcptt.example.org>
Call-ID: fcbf0fb79fbbd8ae7d7fa51710898f68
CSeq: 1 INVITE
Contact: <sip:alice@192.0.2.10:5062>
Allow: INVITE, ACK, CANCEL, BYE, UPDATE, PRACK, MESSAGE
Supported: timer
Session-Expires: 1800
P-Asserted-Identity: <sip:alice@ims.example.org>
P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
Accept-Contact: *;+g.3gpp.mcptt;require;explicit
Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit
Answer-Mode: Auto
Content-Type: application/sdp
"#;

const ANSWER: &str = "SIP/2.0 200 OK
Via: SIP/2.0/UDP 192.0.2.1:5060;branch=z9hG4bK290ff79808a0c79e
From: <sip:mcptt@mcptt.example.org>;tag=66d14f473f8ce28d
To: <sip:bob@ims.example.org>;tag=1256c72cc662b339
Call-ID: 7d7fa51710898f68fcbf0fb79fbbd8ae
CSeq: 1 INVITE
Contact: <sip:bob@192.0.2.11:5062>
Require: timer
Session-Expires: 1800;refresher=uas
Content-Type: application/sdp
";

const SUBSCRIBE: &str = "SUBSCRIBE sip:mcptt@mcptt.example.org SIP/2.0
Via: SIP/2.0/TCP 192.0.2.11:5062;branch=z9hG4bKcdae1e8269cbe03a
Max-Forwards: 70
From: <sip:bob@ims.example.org>;tag=1fafe08f5e6cf8a9
To: <sip:mcptt@mcptt.example.org>;tag=3f8ce28d66d14f47
Call-ID: 9fbbd8ae7d7fa517
CSeq: 2 SUBSCRIBE
Contact: <sip:bob@192.0.2.11:5062;transport=tcp>
Event: presence
Expires: 3600
";

const SDP: &str = "v=0
o=- 1 1 IN IP4 192.0.2.10
s=-
c=IN IP4 192.0.2.10
t=0 0
m=audio 40000 RTP/AVP 97
i=speech
a=rtpmap:97 AMR-WB/16000/1
m=application 40002 udp MCPTT
a=fmtp:MCPTT mc_priority=5
";

fn message(head: &str, body: &str) -> Bytes {
    let (head, body) = (head.replace('\n', "\r\n"), body.replace('\n', "\r\n"));
    format!("{head}Content-Length: {}\r\n\r\n{body}", body.len()).into()
}

/// Gives the sequence number.
fn read_with_mcptt(bytes: &Bytes) -> u32 {
    let message = Message::parse(bytes.clone()).unwrap();
    black_box(message.via().unwrap());
    for name in [Name::From, Name::To, Name::Contact] {
        black_box(message.address(name).unwrap());
    }
    black_box(message.cseq().unwrap()).number()
}

fn read_with_rsip(bytes: &Bytes) -> u32 {
    let message = rsip::SipMessage::try_from(&bytes[..]).unwrap();
    black_box(message.via_header().unwrap().typed().unwrap());
    black_box(message.from_header().unwrap().typed().unwrap());
    black_box(message.to_header().unwrap().typed().unwrap());
    black_box(message.contact_header().unwrap().typed().unwrap());
    black_box(message.cseq_header().unwrap().typed().unwrap()).seq
}

fn parse(criterion: &mut Criterion) {
    for (name, head, body) in [("invite", INVITE, SDP), ("answer", ANSWER, SDP), ("subscribe", SUBSCRIBE, "")] {
        let bytes = message(head, body);
        assert_eq!(read_with_mcptt(&bytes), read_with_rsip(&bytes));
        let mut group = criterion.benchmark_group(name);
        group.warm_up_time(Duration::from_millis(500)).measurement_time(Duration::from_secs(2));
        group.bench_function("mcptt", |bencher| bencher.iter(|| read_with_mcptt(black_box(&bytes))));
        group.bench_function("rsip", |bencher| bencher.iter(|| read_with_rsip(black_box(&bytes))));
        group.finish();
    }
}

criterion_group!(benches, parse);
criterion_main!(benches);
