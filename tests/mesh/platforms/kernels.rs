//! Whole machines with Debian's 6.1 kernel, under QEMU.

use std::net::TcpStream;

use super::built;
use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        linux_6_1_carries_tcp_both_ways_through_an_emulated_card,
        the_router_build_does_so_on_arm64_and_stays_small_in_memory,
    ]
}

const GUEST: &str = "10.44.0.2";

/// A machine whose node is the neighbour of the lab's only one.
struct Machine {
    _qemu: Background,
    lab: Lab,
}

impl Machine {
    /// `architecture` is Debian's name for the processor, and `qemu` the command with the machine's type.
    fn boot(architecture: &str, build: &str, qemu: &str, console: &str) -> Self {
        require(&["ip", "ping", "cpio", qemu.split(' ').next().unwrap()]);
        let lab = Lab::up("chain:1");
        let system = built(&format!("debian/{architecture}"));
        let script = r#"
            ip tuntap add tap0 mode tap; ip address add 198.18.9.1/24 dev tap0; ip link set tap0 up
            mkdir -p root/bin; cp "$INIT" $(find "$SYSTEM" -name tun.ko -o -name e1000.ko) root
            cp "$SYSTEM/bin/busybox" root/bin; cp "$BUILD" root/bin/tunhop; cp "$SYSTEM"/boot/vmlinuz-* vmlinuz
            tunhop invite guest --address 10.44.0.2/16 --peer 198.18.9.1 > root/invitation
            (cd root; find . | cpio --quiet --create --format newc) > initramfs"#;
        succeed(
            lab.command(1, script)
                .env("SYSTEM", &system)
                .env("BUILD", built(&format!("dist/tunhop-{build}")))
                .env("INIT", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mesh/platforms/init")),
        );
        let qemu = lab.spawn(
            1,
            &format!(
                "{qemu} -m 512 -nodefaults -display none -serial stdio -no-reboot -kernel vmlinuz \
                 -initrd initramfs -append 'console={console} quiet panic=-1' -device e1000,netdev=tap,romfile= \
                 -netdev tap,id=tap,ifname=tap0,script=no,downscript=no < /dev/null"
            ),
        );
        qemu.wait_for_log("kernel 6.1.");
        lab.wait_for_ping(1, GUEST);
        Self { _qemu: qemu, lab }
    }

    fn connect(&self, port: u16) -> TcpStream {
        self.lab.within(1, || TcpStream::connect((GUEST, port)).unwrap())
    }

    fn read(&self, port: u16) -> String {
        std::io::read_to_string(self.connect(port)).unwrap()
    }

    fn echo(&self, megabytes: usize) {
        let stream = self.connect(7000);
        transfer((stream.try_clone().unwrap(), stream), megabytes);
    }

    /// Returns the resident and the proportional set of the node, and then those of its helper, in bytes.
    fn memory(&self) -> [u64; 4] {
        let text = self.read(7001);
        let kilobytes = text.split_whitespace().filter_map(|word| word.parse::<u64>().ok());
        Vec::from_iter(kilobytes.map(|size| size << 10)).try_into().unwrap_or_else(|_| panic!("{text}"))
    }
}

fn linux_6_1_carries_tcp_both_ways_through_an_emulated_card() {
    Machine::boot("amd64", "linux-x86_64", "qemu-system-x86_64", "ttyS0").echo(20);
}

fn the_router_build_does_so_on_arm64_and_stays_small_in_memory() {
    let machine =
        Machine::boot("arm64", "router-arm64", "qemu-system-aarch64 -M virt -cpu cortex-a53", "ttyAMA0");
    let idle = machine.memory();
    machine.echo(20);
    let used = machine.memory();
    println!(
        "RSS and PSS of the node and its helper, in bytes: {idle:?} when idle, and {used:?} after the transfer"
    );
    assert!(machine.read(7002).contains("tun_tso"), "the TUN has no offload");
    assert!(machine.read(7002).contains("CapEff:\t0000000000000000"), "the node has kept a capability");
    wait_until("the names are there", || machine.read(7002).contains("n1.mesh.internal"));
    let [resident, ..] = used;
    assert!(resident <= 6_000_000);
}
