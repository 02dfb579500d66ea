//! The map in a browser, the metrics and the health check.

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        chromium_draws_the_map_and_loads_nothing_from_elsewhere,
        the_site_is_read_only_checks_the_host_and_has_metrics,
        a_lab_shows_its_map,
    ]
}

const SITE: &str = "http://127.0.0.1:6981";

fn chromium_draws_the_map_and_loads_nothing_from_elsewhere() {
    require(&["chromium", "ping"]);
    let lab = Lab::up("chain:5 --no-start");
    let flags =
        |node| ["--http 6981", "", "", "--announce 192.0.2.0/24 --set announce.via=kernel", ""][node - 1];
    let _agents = [1, 2, 3, 4, 5].map(|node| lab.agent(node, &format!("tunhop up {}", flags(node))));
    lab.wait_for_ping(1, "10.44.0.5");
    wait_until("the gateway is known", || lab.sh(1, "tunhop routes").contains("192.0.2.0"));

    // The page's policy forbids other origins, and Chromium logs each attempt and each script error.
    let browser =
        "chromium --headless --no-sandbox --disable-gpu --user-data-dir=browser --enable-logging=stderr";
    let page =
        lab.sh(1, &format!("{browser} --virtual-time-budget=1500 --dump-dom '{SITE}/#n5' 2> browser.log"));
    let map = page.split_once("<aside>").unwrap().0;
    let marks = ["data-id", "class=\"link ", "class=\"route\"", " own\"", " gateway\""];
    assert_eq!(marks.map(|mark| map.matches(mark).count()), [5, 4, 1, 1, 1], "{map}");
    assert!(map.contains(" mpr"), "{page}");
    assert!(page.contains("n1 → n2 → n3 → n4 → n5"), "{page}");
    assert!(page.contains("n2 (MPR)"), "{page}");
    assert!(page.contains("multipoint relay"), "{page}");
    assert!(page.contains("cost is its round trip"), "{page}");

    lab.run("cut n4 n5");
    wait_until("n5 is missed", || lab.member(1, "n5")["reachable"] == false);
    let page =
        lab.sh(1, &format!("{browser} --virtual-time-budget=1500 --dump-dom '{SITE}/#n5' 2>> browser.log"));
    let (map, panel) = page.split_once("<aside>").unwrap();
    assert_eq!(["data-id", " absent\""].map(|mark| map.matches(mark).count()), [5, 1], "{map}");
    assert!(panel.contains("offline, last seen"), "{panel}");
    let log = std::fs::read_to_string(lab.path("browser.log")).unwrap();
    assert!(!log.contains("CONSOLE"), "{log}");
}

fn the_site_is_read_only_checks_the_host_and_has_metrics() {
    require(&["curl", "ping"]);
    let lab = Lab::up("chain:2 --no-start");
    let _agents =
        [lab.agent(1, "tunhop up --http 6981 --set http_hosts=map.example.test"), lab.agent(2, "tunhop up")];
    lab.wait_for_ping(1, "10.44.0.2");
    for (arguments, path, status) in [
        ("", "healthz", "200"),
        ("-H 'Host: localhost:80'", "", "200"),
        ("-H 'Host: MAP.example.test'", "map.json", "200"),
        ("-H 'Host: rebound.example.test'", "map.json", "403"),
        ("-H 'Host: 127.0.0.1.example.test'", "metrics", "403"),
        ("-0 -H Host:", "metrics", "403"),
        ("-d x", "", "405"),
        ("--path-as-is", "../../etc/passwd", "404"),
        ("-H \"X: $(seq 9000 | tr -d '\\n')\"", "", "431"),
    ] {
        assert_eq!(
            lab.sh(1, &format!("curl -s -o body -w '%{{http_code}}' {arguments} {SITE}/{path} || true")),
            status,
            "{arguments}"
        );
    }
    let metrics = lab.sh(1, &format!("curl -sf {SITE}/metrics"));
    for (name, value) in
        metrics.lines().filter(|line| !line.starts_with('#')).flat_map(|line| line.rsplit_once(' '))
    {
        assert!(metrics.contains(&format!("# TYPE {} ", name.split('{').next().unwrap())));
        assert!(value.parse::<f64>().is_ok());
    }
    let sent =
        metrics.split("tunhop_link_sent_bytes_total{neighbor=\"n2\",address=\"10.44.0.2\"} ").nth(1).unwrap();
    assert!(metrics.contains("\ntunhop_reachable_members 1\n"));
    assert!(!sent.starts_with('0'));
}

fn a_lab_shows_its_map() {
    require(&["curl"]);
    let lab = Lab::up("ring:4");
    let site = Background::spawn(&mut lab.verb("map n3 --listen 127.0.0.1:0"));
    site.wait_for_log("as n3 sees it");
    let fetch = || shell(&format!("curl -sS --noproxy '*' {}map.json", site.log().lines().next().unwrap()));
    let map: serde_json::Value = serde_json::from_str(&succeed(&mut fetch())).unwrap();
    assert_eq!(map["status"]["name"], "n3");
    assert_eq!(map["topology"]["nodes"].as_array().unwrap().len(), 4);
    lab.run("stop n3");
    assert_eq!(succeed(&mut fetch()), "n3 is not running");
}
