# Settings of tunhop.service. /usr/share/doc/tunhop/config/reference.yaml lists every key.

# Make it with `sudo tunhop secret -o /etc/tunhop/mesh.secret`, or copy it from a member.
# A node that has run `sudo tunhop join` needs none.
secret_file: mesh.secret

# Members to dial, such as [vps.example.org]. Those on the same LAN are found without it.
peers: []
