# Every key of a radio scenario.
nodes: 4
duration: 20s
warm_up: 1s
start_within: 1s
flooding: classical
area: {width: 100, height: 100}
radio: {range: 200, carrier_sense_range: 400, bit_rate: 1000000, retries: 3, link_layer_detection: true}
movement: {min_speed: 1, max_speed: 2, min_pause: 1s, max_pause: 2s}
flows: {count: 2, interval: 1s, size: 100, start: 10s, start_within: 1s, duration: 5s, patience: 2s}
routing: {mode: fisheye, timers: rfc, metric: hops}
