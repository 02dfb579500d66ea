# This is the scenario of the MPRDV paper, with 30 sources and no pause.
nodes: 50
duration: 900s
area: {width: 1500, height: 300}
movement: {max_speed: 20}
flows: {count: 30, interval: 250ms, start: 0s, start_within: 180s, patience: 30s}
routing: {mode: reactive, timers: rfc, metric: hops, neighb_hold_time: 8s}
