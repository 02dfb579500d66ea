# Settings of tunhop.service, which tunhop.yaml(5) lists. After `sudo tunhop init` or `sudo tunhop join` it needs none,
# and `sudo tunhop set` changes them without this file.

# The mesh's secret, for a node that has done neither.
secret_file: mesh.secret

# Members to dial. Those in an invitation and those on the same LAN are found without it.
# peers: [vps.example.org]
