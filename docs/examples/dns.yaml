# DNS over UDP and TCP, on one VIP of each family.
interfaces: [eth0]
hash-seed: change me

# A key that begins with x- only holds anchors.
x-dns: &dns
  port: 53
  forward: ipip
  backends: [192.0.2.11, 192.0.2.12, 192.0.2.13]
  # Asks for the root's name servers with id 0x5348, and expects the id back.
  health:
    type: udp
    send-hex: "5348 0000 0001 0000 0000 0000 00 0002 0001"
    expect-hex: "5348"

services:
  # A query is one packet, so UDP has no flows worth handing over.
  dns-udp: {<<: *dns, address: 198.51.100.53, protocol: udp, handover: false}
  dns-tcp: {<<: *dns, address: 198.51.100.53, protocol: tcp, fail-grace: 30s}
  dns6-udp: {<<: *dns, address: "2001:db8::53", protocol: udp, handover: false}
  dns6-tcp: {<<: *dns, address: "2001:db8::53", protocol: tcp, fail-grace: 30s}
