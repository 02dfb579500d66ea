# Every key, at its default. Keys whose default depends on the host are commented out.
# Relative paths start at this file's folder. A time is 500ms, 2s, 1m, or a number of seconds.

# name: alice                  # default: the host name
# secret_file: mesh.secret     # or set TUNHOP_SECRET; not needed after `tunhop init` or `tunhop join`
addresses: []                  # such as [10.44.0.1/24, "fd44::1/64"]; empty picks stable ones
subnet: 10.44.0.0/16           # where those come from; the same on every member, and invitations carry it
groups: []                     # for members' firewalls; an invited node has those of its invitation
listen: "[::]:6980"            # both IP versions
peers: []                      # such as [vps.example.org, "192.0.2.1:7000"]
# peer_proxy: http://proxy.example.org:3128  # or socks5://; for networks where only a proxy leads out
# state_dir: /var/lib/tunhop   # for other users than root: ~/.local/state/tunhop
# socket: /run/tunhop/control.sock  # for other users: $XDG_RUNTIME_DIR/tunhop/control.sock
readers: all                   # or owner: who may run status, members, ping and the like, beside root
multicast: false               # true: this host sends and receives multicast and broadcast; every node relays them
# threads: 2                   # packet threads; 1 to 64; default: half the cores, up to 8

names: auto                    # how the host's programs find members: auto, resolved, hosts or off

tun:
  enabled: true
  name: tunhop0
  offload: true                # checksum and segmentation offload

discovery:
  lan: true                    # find members on local networks
  direct_paths: true           # open links and shortcuts to members that are not in peers
  port_mapping: true           # once a direct path has failed, ask the router for a port: PCP, NAT-PMP, UPnP

announce:                      # this node as a gateway (HNA)
  prefixes: []                 # such as [192.168.1.0/24]
  via: userspace               # or kernel
  # health_check: example.org:443
  resolvers: []                # an exit's DNS servers; empty for those of /etc/resolv.conf
  flows_per_member: 4096
  tcp_timeout: 7440s           # how long an idle TCP or UDP flow is kept
  udp_timeout: 120s

gateways:                      # this node as a user of gateways
  exit: none                   # none, auto, or a node's name
  subnets: true                # use the prefixes that gateways announce, other than default routes
  install_routes: false        # route the host's own traffic to gateways
  all_traffic: false           # as install_routes, and send the host's DNS queries to the exit too
  kill_switch: false           # let none of it leave but by the exit, even after the node has stopped
  accept_plain: [0.0.0.0/0, "::/0"]  # networks from plain OLSR are used only within these

plain_olsr:                    # unencrypted OLSR with other routers; see docs/olsrd.md
  interfaces: []               # such as [wlan0]
  dialect: lq                  # or rfc

# proxy: 127.0.0.1:1080        # SOCKS5 and HTTP
# dns: 127.0.0.1:5353          # members' names, and all others through the exit
forwards: []                   # such as [{listen: 127.0.0.1:8080, to: "bob:80", protocol: tcp}]
expose: []                     # such as [22/tcp]: local ports that members reach when there is no TUN

# http: 127.0.0.1:6981         # the map, /metrics and /healthz
http_hosts: []                 # names that it answers to, beside addresses, localhost and the node's own

# firewall:                    # default: members may reach everything; see docs/members.md
#   allow: [{from: bob, port: 22/tcp}, {group: ops}]

keys:
  cipher: auto                 # or the best to offer: aegis-128l, aes-256-gcm, chacha20-poly1305
  rotate_after: 120s           # from 1s to 120s
  rotate_after_packets: 134217728

routing:
  mode: olsr                   # olsr, fisheye, cluster or reactive; see docs/modes.md
  metric: quality              # or hops; the same on every node
  timers: adaptive             # or rfc
  require_signatures: false    # shut out members that cannot sign their routing messages, as tunhop 0.1 cannot
  cluster_radius: 3            # in the cluster mode: hops from a member to its head, 1 to 6
  route_hold_time: 3s          # in the reactive mode: how long an unused route is kept
  # RFC 3626 section 18.
  willingness: 3
  hello_interval: 2s
  refresh_interval: 2s         # default: hello_interval
  tc_interval: 5s
  mid_interval: 5s             # default: tc_interval
  hna_interval: 5s             # default: tc_interval
  neighb_hold_time: 6s         # each holding time defaults to three of its intervals
  top_hold_time: 15s
  mid_hold_time: 15s
  hna_hold_time: 15s
  dup_hold_time: 30s
  maxjitter: 500ms             # default: a quarter of the shortest interval
  tc_redundancy: 0
  mpr_coverage: 1
  hysteresis: false            # section 14
  hyst_threshold_high: 0.8
  hyst_threshold_low: 0.3
  hyst_scaling: 0.5
