# A laptop that joins through one peer. Run it with `sudo tunhop up -c laptop.yaml`.
name: laptop

# Not needed after `tunhop join`. Made once with `tunhop secret > mesh.secret`, and copied to every member.
secret_file: mesh.secret

# Only one side of a link needs the other's address. The port is 6980 unless given.
peers: [vps.example.org]
