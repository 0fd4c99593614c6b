# Three nodes with one command. See docs/deploying.md.
x-node: &node
  image: ringkv
  command: [sh, -c, "exec ringkv node --name $$(hostname) --advertise $$(hostname):7400"]
  environment:
    RINGKV_BOOTSTRAP: "3"
    RINGKV_JOIN: a:7400,b:7400,c:7400
    RINGKV_LISTEN: 0.0.0.0:7400
    RINGKV_DATA: /mnt/data/node
    RINGKV_TLS: /mnt/secrets
    RINGKV_COOKIE_FILE: /mnt/secrets/cookie
    RINGKV_REDIS: 0.0.0.0:6379
    RINGKV_REDIS_PASSWORD_FILE: /mnt/secrets/password
    RINGKV_HTTP: 0.0.0.0:7480
  # A node that has left exits with 0, and must not start again.
  restart: on-failure

services:
  a: { <<: *node, hostname: a, volumes: ["data-a:/mnt/data", "./secrets:/mnt/secrets:ro"] }
  b: { <<: *node, hostname: b, volumes: ["data-b:/mnt/data", "./secrets:/mnt/secrets:ro"] }
  c: { <<: *node, hostname: c, volumes: ["data-c:/mnt/data", "./secrets:/mnt/secrets:ro"] }

volumes: { data-a: {}, data-b: {}, data-c: {} }
