# The three processes, one in each container; see docs/reference/hardware.md.
# They share the logger's network namespace, so every link stays on loopback and no port is published.
x-navsim: &navsim
  build: .
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  ground:
    <<: *navsim
    command: [navsim, ground, --bind, "tcp://127.0.0.1:5602"]
    volumes: ["recordings:/data"]
    stop_grace_period: 1m # to write the summary

  gps:
    <<: *navsim
    command:
      - navsim
      - gps
      - ${SCENARIO:-cubesat}
      - --speed=${SPEED:-60}
      - --duration=${DURATION:-1h}
      - --bind=tcp://127.0.0.1:5601
      - --ground=tcp://127.0.0.1:5602
    network_mode: service:ground
    depends_on: [ground]

  nav:
    <<: *navsim
    command: [navsvc, --gps, "tcp://127.0.0.1:5601", --ground, "tcp://127.0.0.1:5602", --verbose]
    network_mode: service:ground
    depends_on: [ground]
    restart: on-failure

volumes:
  recordings:
