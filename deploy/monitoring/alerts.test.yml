# For `promtool test rules`. Each case looks at every alert that fires: at first none, and later
# one, for the instance "bad". The other instances come close and must stay quiet.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="penstock", instance="bad"}', values: 0x20}
      - {series: 'up{job="penstock", instance="blinks"}', values: 0 0 1 0 0 1}
      - {series: 'up{job="other", instance="other"}', values: 0x20}
    promql_expr_test:
      - {expr: &firing 'count by (alertname, instance) (ALERTS{alertstate="firing"})', eval_time: 1m, exp_samples: []}
      - expr: *firing
        eval_time: 3m
        exp_samples: [{labels: '{alertname="PenstockDown", instance="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'penstock_data_plane_up{job="penstock", instance="bad"}', values: 0x20}
      - {series: 'penstock_ready{job="penstock", instance="bad"}', values: 0x20}
      - {series: 'penstock_data_plane_up{job="penstock", instance="back"}', values: 1x9 0 1}
    promql_expr_test:
      - {expr: *firing, eval_time: 0m, exp_samples: []}
      - expr: *firing
        eval_time: 10m
        exp_samples: [{labels: '{alertname="PenstockDataPlaneDown", instance="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'penstock_ready{job="penstock", instance="bad"}', values: 0x20}
      - {series: 'penstock_ready{job="penstock", instance="back"}', values: 0 0 0 1x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - expr: *firing
        eval_time: 6m
        exp_samples: [{labels: '{alertname="PenstockNotReady", instance="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'penstock_data_plane_restarts_total{job="penstock", instance="bad"}', values: 0x5 1 2 3x10}
      - {series: 'penstock_data_plane_restarts_total{job="penstock", instance="twice"}', values: 0x5 1 2x10}
      - {series: 'penstock_data_plane_restarts_total{job="penstock", instance="new-control"}', values: 9x5 0x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: []}
      - expr: *firing
        eval_time: 15m
        exp_samples: [{labels: '{alertname="PenstockDataPlaneRestarting", instance="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'penstock_drops_total{job="penstock", instance="bad", role="wireguard", shard="0", reason="socket_overflow"}', values: 0+12000x20}
      - {series: 'penstock_received_packets_total{job="penstock", instance="bad", role="wireguard", shard="0"}', values: 0+600000x20}
      - {series: 'penstock_drops_total{job="penstock", instance="busy", role="wireguard", shard="0", reason="socket_overflow"}', values: 0+3000x20}
      - {series: 'penstock_received_packets_total{job="penstock", instance="busy", role="wireguard", shard="0"}', values: 0+600000x20}
      - {series: 'penstock_drops_total{job="penstock", instance="idle", role="wireguard", shard="0", reason="socket_overflow"}', values: 0+60x20}
      - {series: 'penstock_received_packets_total{job="penstock", instance="idle", role="wireguard", shard="0"}', values: 0x20}
      - {series: 'penstock_drops_total{job="penstock", instance="scanned", role="wireguard", shard="0", reason="malformed"}', values: 0+12000x20}
      - {series: 'penstock_received_packets_total{job="penstock", instance="scanned", role="wireguard", shard="0"}', values: 0x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 16m
        exp_samples: [{labels: '{alertname="PenstockOverloaded", instance="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'penstock_drops_total{job="penstock", instance="bad", role="wireguard", shard="0", reason="tun_write_failed"}', values: 0+1200x20}
      - {series: 'penstock_drops_total{job="penstock", instance="few", role="wireguard", shard="0", reason="send_failed"}', values: 0+300x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 16m
        exp_samples: [{labels: '{alertname="PenstockCannotSend", instance="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'penstock_drops_total{job="penstock", instance="bad", role="wireguard", shard="0", reason="table_full"}', values: 0+1x20}
      - {series: 'penstock_drops_total{job="penstock", instance="once", role="wireguard", shard="0", reason="table_full"}', values: 0 500x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 16m
        exp_samples: [{labels: '{alertname="PenstockTableFull", instance="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'penstock_cookie_replies_total{job="penstock", instance="bad"}', values: 0+600x20}
      - {series: 'penstock_cookie_replies_total{job="penstock", instance="burst"}', values: 0 90000x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 16m
        exp_samples: [{labels: '{alertname="PenstockHandshakeFlood", instance="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'penstock_dns_queries_total{job="penstock", instance="bad", outcome="failed"}', values: 0+30x20}
      - {series: 'penstock_dns_queries_total{job="penstock", instance="bad", outcome="answered"}', values: 0+70x20}
      - {series: 'penstock_dns_queries_total{job="penstock", instance="few", outcome="failed"}', values: 0+10x20}
      - {series: 'penstock_dns_queries_total{job="penstock", instance="few", outcome="answered"}', values: 0+90x20}
      - {series: 'penstock_dns_queries_total{job="penstock", instance="idle", outcome="failed"}', values: 0x20}
      - {series: 'penstock_dns_queries_total{job="penstock", instance="idle", outcome="answered"}', values: 0x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 16m
        exp_samples: [{labels: '{alertname="PenstockDnsFailing", instance="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'penstock_coordinator_nodes{job="penstock", instance="bad", role="exit"}', values: 0x20}
      - {series: 'penstock_coordinator_registered{job="penstock", instance="bad"}', values: 5x20}
      - {series: 'penstock_coordinator_nodes{job="penstock", instance="served", role="exit"}', values: 1x20}
      - {series: 'penstock_coordinator_registered{job="penstock", instance="served"}', values: 5x20}
      - {series: 'penstock_coordinator_nodes{job="penstock", instance="unused", role="exit"}', values: 0x20}
      - {series: 'penstock_coordinator_registered{job="penstock", instance="unused"}', values: 0x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - expr: *firing
        eval_time: 6m
        exp_samples: [{labels: '{alertname="PenstockCoordinatorHasNoExit", instance="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'penstock_node_refusals_total{job="penstock", instance="bad", reason="early"}', values: 0x5 1x10}
      - {series: 'penstock_node_refusals_total{job="penstock", instance="late", reason="expired"}', values: 0+1x20}
      - {series: 'penstock_node_refusals_total{job="penstock", instance="mended", reason="early"}', values: 4x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - expr: *firing
        eval_time: 8m
        exp_samples: [{labels: '{alertname="PenstockNodeRefusesGrants", instance="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'penstock_netbore_stream_errors_total{job="penstock", instance="bad"}', values: 0+1200x20}
      - {series: 'penstock_netbore_streams_closed_total{job="penstock", instance="bad"}', values: 0+6000x20}
      - {series: 'penstock_netbore_stream_errors_total{job="penstock", instance="few"}', values: 0+300x20}
      - {series: 'penstock_netbore_streams_closed_total{job="penstock", instance="few"}', values: 0+6000x20}
      - {series: 'penstock_netbore_stream_errors_total{job="penstock", instance="idle"}', values: 0+1x20}
      - {series: 'penstock_netbore_streams_closed_total{job="penstock", instance="idle"}', values: 0+1x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 16m
        exp_samples: [{labels: '{alertname="PenstockNetboreStreamsFailing", instance="bad"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'penstock_fleet_etcd_up{job="penstock", instance="bad"}', values: 0x10}
      - {series: 'penstock_fleet_etcd_up{job="penstock", instance="brief"}', values: 0 1x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 1m, exp_samples: []}
      - expr: *firing
        eval_time: 3m
        exp_samples: [{labels: '{alertname="PenstockEtcdDown", instance="bad"}', value: 1}]
