# Prometheus alert rules. The first expects the scrape job to be named "penstock".
groups:
  - name: penstock
    rules:
      - alert: PenstockDown
        expr: up{job="penstock"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: Control is down or out of reach. Its data plane may still carry traffic.

      - alert: PenstockDataPlaneDown
        expr: penstock_data_plane_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} carries no traffic"
          description: The data plane does not start. Control's log says why.

      - alert: PenstockNotReady
        expr: penstock_ready == 0 unless penstock_data_plane_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "A role of {{ $labels.instance }} does not serve"
          description: The status page and `penstock top` name it.

      - alert: PenstockDataPlaneRestarting
        expr: increase(penstock_data_plane_restarts_total[15m]) > 2.5
        labels: {severity: warning}
        annotations:
          summary: "The data plane of {{ $labels.instance }} keeps dying"
          description: It was restarted three times in 15 minutes. Control's log has each cause.

      - alert: PenstockOverloaded
        expr: >
          sum by (job, instance) (rate(penstock_drops_total{reason=~"socket_overflow|handover_full"}[5m]))
          > 10 + 0.01 * sum by (job, instance) (rate(penstock_received_packets_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} loses over 1 % of what arrives"
          description: Its shards cannot keep up. Run `penstock tune`, or give it more cores.

      - alert: PenstockCannotSend
        expr: sum by (job, instance, reason) (rate(penstock_drops_total{reason=~"send_failed|tun_write_failed"}[5m])) > 10
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The kernel of {{ $labels.instance }} refuses packets: {{ $labels.reason }}"
          description: Look for a missing route, a full uplink or an interface that is down.

      - alert: PenstockTableFull
        expr: sum by (job, instance, role) (rate(penstock_drops_total{reason="table_full"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.role }} on {{ $labels.instance }} turns newcomers away"
          description: It is at a limit on nodes, tunnels, sessions, streams, flows or connections.

      - alert: PenstockHandshakeFlood
        expr: sum by (job, instance) (rate(penstock_cookie_replies_total[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is flooded with WireGuard handshakes"
          description: Sessions carry on, and new ones take another round trip.

      - alert: PenstockDnsFailing
        expr: >
          sum by (job, instance) (rate(penstock_dns_queries_total{outcome="failed"}[5m]))
          / sum by (job, instance) (rate(penstock_dns_queries_total{outcome=~"answered|failed"}[5m])) > 0.2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over a fifth of the DNS queries through {{ $labels.instance }} fail"
          description: The resolvers that it forwards to do not answer.

      - alert: PenstockEtcdDown
        expr: penstock_fleet_etcd_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach etcd"
          description: Traffic goes on, but it takes no changes. `penstock status` there says why.

      - alert: PenstockCoordinatorHasNoExit
        expr: penstock_coordinator_nodes{role="exit"} == 0 and on (job, instance) penstock_coordinator_registered > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has clients and no exit"
          description: No cohort can form. `penstock status` there lists the nodes.

      - alert: PenstockNodeRefusesGrants
        expr: increase(penstock_node_refusals_total{reason=~"forged|early|outside_pools|private_address"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses its coordinator's grants: {{ $labels.reason }}"
          description: Its clock, its keys or its address ranges do not match the coordinator's.

      - alert: PenstockNetboreStreamsFailing
        expr: rate(penstock_netbore_stream_errors_total[5m]) > 0.1 + 0.1 * rate(penstock_netbore_streams_closed_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over a tenth of the requests through {{ $labels.instance }} fail"
          description: Agents or the services behind them are failing.
