# docker compose up                        the paper's scenario; results and report.html land in ./results
# LOSS=0.2 DELAY=0.3 docker compose up     the same over a bad link
# SCENARIO=city SPEED=50 docker compose up a built-in scenario, or a TOML file in ./results
x-node: &node
  image: localhost/etvbf
  pull_policy: never
  volumes:
    - ./results:/results:z
  working_dir: /results

services:
  # Checks the settings, moves earlier results aside, and opens the folder to the other services' user.
  # It alone runs as root, because the folder may belong to anyone.
  prepare:
    <<: *node
    build: .
    pull_policy: build
    user: root
    network_mode: none
    entrypoint: [python, -P, -m, scenarios.compose]
    environment:
      SCENARIO: ${SCENARIO:-paper}
      LOSS: ${LOSS:-}
      DELAY: ${DELAY:-}
      JITTER: ${JITTER:-}
      SET: ${SET:-}

  estimator:
    <<: *node
    command: [estimator, .compose.toml, --bind, "tcp://*:5555", --once, --timeout, "120", --out, .]
    depends_on: &prepared
      prepare:
        condition: service_completed_successfully

  link:
    <<: *node
    command: [link, .compose.toml, --bind, "tcp://*:5555", --connect, "tcp://estimator:5555",
              --speed, "${SPEED:-10}", --once, --timeout, "120"]
    depends_on: *prepared

  sensor:
    <<: *node
    command: [sensor, .compose.toml, --connect, "tcp://link:5555", --speed, "${SPEED:-10}", --timeout, "90", --out, .]
    depends_on: *prepared

  report:
    <<: *node
    network_mode: none
    command: [report, .]
    depends_on:
      estimator:
        condition: service_completed_successfully
      sensor:
        condition: service_completed_successfully
