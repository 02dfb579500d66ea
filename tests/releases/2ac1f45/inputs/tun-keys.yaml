# The keys that need a TUN, which every-key.yaml turns off.
secret_file: mesh.secret
announce: {prefixes: [192.168.1.0/24], via: kernel}
gateways: {exit: auto, install_routes: true}
plain_olsr: {interfaces: [wlan0, wlan1], dialect: rfc}
routing: {mode: reactive}
