//! Several packet threads: how flows spread over them, and that none is reordered.

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        several_threads_share_the_work_and_reorder_no_flow,
        eight_flows_from_one_neighbor_spread_evenly_over_four_threads,
        flows_stay_in_order_where_the_kernel_merges_datagrams,
    ]
}

/// The counters in /proc/PID/task/TID/io of the bytes that a thread has read from its TUN, and written to it.
/// They leave out sockets, and reads by io_uring.
const READ: &str = "rchar";
const WRITTEN: &str = "wchar";

/// Returns `counter` for each packet thread of `agent`.
fn bytes_of_each_thread(lab: &Lab, agent: &Background, counter: &str) -> Vec<u64> {
    let script = format!(
        "cd /proc/{}/task; for t in $(grep -l packets */comm); do grep {counter} ${{t%/*}}/io; done",
        agent.pid()
    );
    lab.sh(1, &script).lines().map(|line| line.split_once(' ').unwrap().1.parse().unwrap()).collect()
}

/// Opens `count` flows from n1 to node `to`, sends a megabyte on each, in turn, and asserts their order.
fn send_flows_in_order(lab: &Lab, to: usize, count: usize) {
    const BURST: u32 = 20;
    let open = |_| (udp_socket(lab, 1, "10.44.0.1:0"), udp_socket(lab, to, &format!("10.44.0.{to}:0")));
    let flows = Vec::from_iter((0..count).map(open));
    let datagram = |number: u32| number.to_be_bytes().repeat(250);
    for burst in (0..1000).step_by(BURST as usize).map(|start| start..start + BURST) {
        for number in burst.clone() {
            for (sender, receiver) in &flows {
                sender.send_to(&datagram(number), receiver.local_addr().unwrap()).unwrap();
            }
        }
        for (_, receiver) in &flows {
            assert!(
                burst.clone().all(|number| receive(receiver) == datagram(number)),
                "a flow was reordered"
            );
        }
    }
}

fn several_threads_share_the_work_and_reorder_no_flow() {
    require(&["ping"]);
    let lab = Lab::up("chain:3 --no-start --set threads=4");
    let agents = [1, 2, 3].map(|node| lab.agent(node, "tunhop up"));
    lab.wait_for_ping(1, "10.44.0.3");
    let flows: Vec<_> =
        (0..12).map(|_| (udp_socket(&lab, 1, "10.44.0.1:0"), udp_socket(&lab, 3, "10.44.0.3:0"))).collect();
    for burst in (0..3000u32).step_by(30).map(|start| start..start + 30) {
        for number in burst.clone() {
            for (a, b) in &flows {
                a.send_to(&number.to_be_bytes(), b.local_addr().unwrap()).unwrap();
                b.send_to(&number.to_be_bytes(), a.local_addr().unwrap()).unwrap();
            }
        }
        assert!(
            flows
                .iter()
                .flat_map(|(a, b)| [a, b])
                .all(|socket| burst.clone().all(|number| receive(socket) == number.to_be_bytes()))
        );
    }
    let written = bytes_of_each_thread(&lab, &agents[0], WRITTEN);
    assert!(written.iter().all(|&bytes| bytes >= 3000 * 4), "{written:?}");
    // The kernel picks a queue by a hash, so not every thread gets a flow. One that does reads
    // some of each burst.
    let read = bytes_of_each_thread(&lab, &agents[0], READ);
    assert!(read.iter().filter(|&&bytes| bytes >= 4000).count() > 1, "{read:?}");
}

fn eight_flows_from_one_neighbor_spread_evenly_over_four_threads() {
    require(&["ping"]);
    let lab = Lab::up("chain:3 --no-start --set threads=4");
    let agents = [1, 2, 3].map(|node| lab.agent(node, "tunhop up"));
    for to in [2, 3] {
        lab.wait_for_ping(1, &format!("10.44.0.{to}"));
        // About once in 500 times, two of the flows have the same hash and count as one.
        let is_even = (0..3).any(|_| {
            let before = bytes_of_each_thread(&lab, &agents[to - 1], WRITTEN);
            send_flows_in_order(&lab, to, 8);
            let after = bytes_of_each_thread(&lab, &agents[to - 1], WRITTEN);
            let megabytes = Vec::from_iter(
                after.iter().zip(before).map(|(after, before)| (after - before + 500_000) / 1_000_000),
            );
            eprintln!("megabytes that each thread of n{to} has written: {megabytes:?}");
            megabytes == [2; 4]
        });
        assert!(is_even);
    }
}

fn flows_stay_in_order_where_the_kernel_merges_datagrams() {
    require(&["ping", "ethtool", "nft"]);
    let lab = Lab::up("chain:2 --no-start");
    let _agents = [lab.agent(1, "tunhop up --set threads=1"), lab.agent(2, "tunhop up --set threads=4")];
    lab.use_real_gro(1, 2);
    // The kernel then keeps what it has merged for 100 microseconds, in case more comes.
    lab.sh(
        2,
        "unshare -m sh -c 'mount -t sysfs none /sys; echo 100000 > /sys/class/net/to-n1/gro_flush_timeout'",
    );
    lab.filter(2, "prerouting", "udp dport 6980 meta length gt 1500 counter");
    lab.wait_for_ping(1, "10.44.0.2");
    for flows in [1, 3, 7, 7] {
        send_flows_in_order(&lab, 2, flows);
    }
    assert!(lab.counted(2) > 0, "nothing was merged");
}
