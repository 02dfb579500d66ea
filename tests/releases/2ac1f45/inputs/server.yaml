# A host with a public address, which the others dial and which relays between them.
name: vps
secret_file: mesh.secret

# Fixed addresses, in the subnet that the automatic ones come from.
addresses: [10.44.0.1/16]

# Open this UDP port in the host's firewall.
listen: "[::]:6980"

routing:
  # 0 never relays, and 7 always does.
  willingness: 6
