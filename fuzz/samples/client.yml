client:
  upstream:
    url: "wss://up.example.org/ws/upstream?token=secret"
    tls: {enabled: true, skip_verify: true}
  downstream:
    url: ws://down.example.org:81/ws/downstream
port_forwards:
  - 2083
  - "82:db.example.org:5432"
  - 2000-2002
  - {port: 22, listen_port: 23, listen_host: localhost, name: ssh}
socks5:
  enabled: true
  listen_host: 127.0.0.1
  listen_port: 1080
  auth: {enabled: true, username: me, password: secret}
tunnel:
  connection: {keepalive_interval: 30s, dial_timeout: 10s}
  encryption: {enabled: true}
