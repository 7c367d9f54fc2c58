# Shunt's config. `man shunt.yaml` has every key.
# Check it with `shunt check FILE`, and load it with `systemctl reload shuntd`.

# The interfaces that clients' packets arrive on.
interfaces: [eth0]

# Keys the flow hash. Choose your own, the same on every balancer: openssl rand -hex 16
hash-seed: change me

# Prometheus metrics, off unless given.
#metrics: 127.0.0.1:9464

# Flow entries, which only slots in handover use.
#flow-capacity: 1048576

# The limit on the memory of all services' tables, at 2 bytes a slot.
#max-table-memory: 32GiB

# Keep a route for each VIP that can be served in this table, for a BGP daemon to export.
#announce: {table: 100}

services:
  web:
    address: 198.51.100.1  # the VIP; each backend needs it too: see `shunt host up --help`
    port: 80               # or: any
    protocol: tcp          # or: udp
    forward: l2            # for backends on this link; ipip, gue or gre for any others
    #hash: source          # keep all of a client's connections on one backend
    #idle-timeout: 15m     # how long a connection on a moved slot may stay silent
    #when-all-down: drop   # the default is to use every backend
    fail-grace: 30s        # a backend that fails keeps its open connections this long
    health:                # without this, backends count as up
      type: http           # or: tcp, https, udp
      path: /healthz
      #via: vip            # probe the way that traffic goes
    backends:
      - 192.0.2.11
      - {address: 192.0.2.12, weight: 2}
      - {address: 192.0.2.13, drain: true}  # no new connections; open ones stay
