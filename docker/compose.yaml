# This runs five nodes in a row, and a web server that only n5 can reach. Each link is a network of its own.
#
#   app + n1 --- n2 --- n3 --- n4 --- n5 --- web
#
#   docker/build
#   export TUNHOP_SECRET=$(docker run --rm --network none tunhop secret)
#   docker compose -f docker/compose.yaml up -d
#   docker compose -f docker/compose.yaml exec app ping -c 3 n5
#   docker compose -f docker/compose.yaml exec app wget -qO- http://198.51.100.10

x-node: &node
  image: ${TUNHOP_IMAGE:-tunhop}
  cap_drop: [ALL]

x-settings: &settings
  TUNHOP_SECRET: ${TUNHOP_SECRET:?set it to the output of tunhop secret}
  # Relays and gateways need no TUN, and so no capability.
  TUNHOP_TUN_ENABLED: "false"
  # Keep to the links that are listed, so that traffic has to hop.
  TUNHOP_DISCOVERY_LAN: "false"
  TUNHOP_DISCOVERY_DIRECT_PATHS: "false"
  # A container counts as healthy only while it has a link.
  TUNHOP_HEALTH_NEIGHBORS: "1"

x-busybox: &busybox
  image: ${TUNHOP_IMAGE:-tunhop}
  entrypoint: [sh, -c]
  init: true
  healthcheck: {disable: true}

services:
  # Any image will do here. The container shares n1's network, and so reaches the mesh.
  app:
    <<: *busybox
    command: [exec sleep 2147483647]
    network_mode: service:n1

  n1:
    <<: *node
    cap_add: [NET_ADMIN]
    devices: [/dev/net/tun]
    networks: [link12]
    environment:
      <<: *settings
      TUNHOP_NAME: n1
      TUNHOP_ADDRESSES: 10.44.0.1/16
      TUNHOP_PEERS: n2
      TUNHOP_TUN_ENABLED: "true"
      TUNHOP_GATEWAYS_INSTALL_ROUTES: "true"

  n2:
    <<: *node
    networks: [link12, link23]
    environment: {<<: *settings, TUNHOP_NAME: n2, TUNHOP_ADDRESSES: 10.44.0.2/16, TUNHOP_PEERS: n3}

  n3:
    <<: *node
    networks: [link23, link34]
    environment: {<<: *settings, TUNHOP_NAME: n3, TUNHOP_ADDRESSES: 10.44.0.3/16, TUNHOP_PEERS: n4}

  n4:
    <<: *node
    networks: [link34, link45]
    environment: {<<: *settings, TUNHOP_NAME: n4, TUNHOP_ADDRESSES: 10.44.0.4/16, TUNHOP_PEERS: n5}

  n5:
    <<: *node
    networks: [link45, office]
    environment:
      <<: *settings
      TUNHOP_NAME: n5
      TUNHOP_ADDRESSES: 10.44.0.5/16
      TUNHOP_ANNOUNCE_PREFIXES: 198.51.100.0/24

  web:
    <<: *busybox
    command: [echo Hello from behind the gateway > /tmp/index.html && exec httpd -f -h /tmp]
    networks:
      office: {ipv4_address: 198.51.100.10}

networks:
  link12: {internal: true}
  link23: {internal: true}
  link34: {internal: true}
  link45: {internal: true}
  office:
    internal: true
    ipam:
      config: [{subnet: 198.51.100.0/24}]
