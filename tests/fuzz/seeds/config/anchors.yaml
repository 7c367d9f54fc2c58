interfaces: eth0
x-a: &a {address: 198.51.100.1, protocol: TCP, health: {type: http, status: 2xx}}
services:
  web: {<<: [*a], port: '443', backends: &b [192.0.2.12, 192.0.2.11]}
  b: {<<: *a, port: 0x50, backends: *b}
