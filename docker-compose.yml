# The demo. SCENARIO names another built-in scenario, or a file as the containers see it.
x-service: &service
  image: rx-pipeline
  pull_policy: never  # the name is local: never look for it in a registry
  depends_on: [receiver]  # which builds the image
  read_only: true
  cap_drop: [ALL]
  volumes: [cache:/cache]
  restart: unless-stopped

services:
  receiver:
    <<: *service
    build: .
    pull_policy: build
    depends_on: []
    command: >-
      rx-pipeline run --scenario ${SCENARIO:-demo} --source tcp://source:5555 --publish tcp://0.0.0.0:5556
      --metrics 9100
    ports: ["127.0.0.1:5556:5556"]
    healthcheck:
      # Without spaces, at which Podman would split the argument.
      test: [CMD, python, -c, "__import__('urllib.request').request.urlopen('http://127.0.0.1:9100/health')"]
      interval: 5s
      timeout: 4s
      retries: 2
      start_period: 120s

  source:
    <<: *service
    command: sim-source stream --scenario ${SCENARIO:-demo} --bind tcp://0.0.0.0:5555

  subscriber:
    <<: *service
    command: rx-pipeline subscribe tcp://receiver:5556

  view:
    <<: *service
    command: rx-pipeline view tcp://receiver:5556 --truth tcp://source:5555 --listen 0.0.0.0:8080
    ports: ["127.0.0.1:8080:8080"]

  # Only with `--profile mqtt`. The broker asks for no login, so its port stays on loopback.
  broker:
    image: eclipse-mosquitto:2
    profiles: [mqtt]
    command: mosquitto -c /mosquitto-no-auth.conf
    ports: ["127.0.0.1:1883:1883"]
    restart: unless-stopped

  mqtt:
    <<: *service
    profiles: [mqtt]
    command: rx-pipeline mqtt tcp://receiver:5556 --broker mqtt://broker:1883

volumes:
  cache:
