# docker compose up                          the paper's scenario; results and report.html land in ./results
# LOSS=0.2 DELAY=0.3 docker compose up       the same over a bad link
# SCENARIO=city SPEED=50 docker compose up   a built-in scenario, or a TOML file in ./results
x-service: &service
  image: localhost/etvbf
  pull_policy: never
  volumes:
    - ./results:/results:z
  working_dir: /results
  # Runs `etvbf COMMAND` when it is that service's turn.
  entrypoint: [python, -P, -m, scenarios.compose]

services:
  # Checks the settings, moves earlier results aside, and gives the others their turns.
  # It starts as root only to open the folder, which may belong to anyone.
  prepare:
    <<: *service
    build: .
    pull_policy: build
    user: root
    command: [prepare]
    environment:
      SCENARIO: ${SCENARIO:-paper}
      LOSS: ${LOSS:-}
      DELAY: ${DELAY:-}
      JITTER: ${JITTER:-}
      SET: ${SET:-}

  estimator:
    <<: *service
    command: [estimator, .compose.toml, --bind, "tcp://*:5555", --once, --timeout, "120", --max-sensors, "1", --out, .]

  link:
    <<: *service
    command: [link, .compose.toml, --bind, "tcp://*:5555", --connect, "tcp://estimator:5555",
              --speed, "${SPEED:-10}", --once, --timeout, "120"]

  sensor:
    <<: *service
    command: [sensor, .compose.toml, --connect, "tcp://link:5555", --speed, "${SPEED:-10}", --timeout, "90", --out, .]

  report:
    <<: *service
    command: [report, .]
