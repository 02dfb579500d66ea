# Every key of the release, with another value than its default. tun-keys.yaml has those that need a TUN.
name: Every_key-1
secret_file: mesh.secret
addresses: [10.45.0.7/24, "fd45::7/64"]
groups: [ops, eu]
listen: "[::]:7001"
peers: [vps.example.org, "192.0.2.1:7000", "[2001:db8::1]:7000"]
state_dir: state
socket: control.sock
threads: 7
tun: {enabled: false, name: mesh7, offload: false}
discovery: {lan: false, direct_paths: false}
announce:
  prefixes: [192.168.1.0/24, "2001:db8:1::/48"]
  health_check: example.org:443
  resolvers: [192.0.2.53]
  flows_per_member: 77
  tcp_timeout: 10m
  udp_timeout: 45
gateways: {exit: vps, subnets: false, accept_plain: [10.0.0.0/8]}
proxy: 1080
dns: 127.0.0.1:5353
forwards:
  - {listen: 127.0.0.1:8080, to: "bob:80", protocol: tcp}
  - {listen: 5300, to: "bob:53", protocol: udp}
expose: [22/tcp, 53/udp]
http: 127.0.0.1:6981
http_hosts: [map.example.org]
firewall:
  allow:
    - {from: bob, port: 22/tcp, to: self}
    - {from: [any, plain], protocol: [icmp, udp]}
    - {group: staff, port: [80, 6000-6010/udp], to: 192.168.1.0/24}
keys: {cipher: chacha20-poly1305, rotate_after: 1m, rotate_after_packets: 100000}
routing:
  mode: cluster
  metric: hops
  timers: rfc
  cluster_radius: 2
  route_hold_time: 9s
  willingness: 6
  hello_interval: 1500ms
  refresh_interval: 3s
  tc_interval: 4s
  mid_interval: 6s
  hna_interval: 7s
  neighb_hold_time: 10s
  top_hold_time: 20s
  mid_hold_time: 21s
  hna_hold_time: 22s
  dup_hold_time: 40s
  maxjitter: 200ms
  tc_redundancy: 2
  mpr_coverage: 2
  hysteresis: true
  hyst_threshold_high: 0.9
  hyst_threshold_low: 0.2
  hyst_scaling: 0.4
