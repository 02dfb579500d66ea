# This is the scenario of the OLSR evaluation. Try: tunhop sim run config/scenarios/olsr.yaml --plots plots
nodes: 50
duration: 250s
area: {width: 1000, height: 1000}     # metres
radio:
  range: 250
  bit_rate: 2000000
  link_layer_detection: false
movement: {min_speed: 1, max_speed: 5, min_pause: 0s, max_pause: 5s}
flows: {count: 25, interval: 100ms, size: 64, start: 10s, start_within: 10s, duration: 10s}
routing: {mode: olsr, timers: rfc, metric: hops}
