server:
  upstream: &leg
    host: 0.0.0.0
    port: 8443
    path: /ws/upstream
    tls: {enabled: false}
  downstream:
    <<: *leg
    port: 8444
    path: /ws/downstream
access:
  allowed_networks: [10.1.0.0/16]
  blocked_networks: [10.1.2.0/24]
tunnel:
  session: {timeout: 5m, max_sessions: 100}
  connection: {max_message_size: 32768}
logging: {level: info}
observability:
  metrics: {enabled: true, port: 9090}
  health: {enabled: true, port: 8080}
