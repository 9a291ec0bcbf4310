agent_id: laptop-1
origin: http://127.0.0.1:8080
control_url: https://control.tunnel.example.org
requested_name: app
host_header: app.local
credential: "me:secret"
extensions: true
