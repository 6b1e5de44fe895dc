# docker compose up                          the paper's scenario; results and report.html land in ./results
# LOSS=0.2 DELAY=0.3 docker compose up       the same over a bad link
# SCENARIO=city SPEED=50 docker compose up   a built-in scenario, or a TOML file in ./results
# TRANSPORT=udp docker compose up            over UDP, which a scenario's link.transport may also ask for
# SPEED=1 docker compose --profile watch up  with a live page at http://127.0.0.1:8050, until Ctrl-C
# SCENARIO=radars docker compose --profile radars up     three stations, each with a link of its own
x-service: &service
  image: localhost/etvbf
  pull_policy: never
  volumes:
    - ./results:/results:z
  working_dir: /results
  # Runs `etvbf COMMAND` when it is that service's turn, with tcp or udp in place of TRANSPORT.
  entrypoint: [python, -P, -m, scenarios.compose]

x-station: &station
  <<: *service
  profiles: [radars]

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
      TRANSPORT: ${TRANSPORT:-}
      SET: ${SET:-}

  estimator:
    <<: *service
    command: [estimator, .compose.toml, --bind, "TRANSPORT://*:5555", --publish, "tcp://*:5556",
              --once, --timeout, "120", --max-sensors, "32", --out, .]

  link:
    <<: *service
    command: [link, .compose.toml, --bind, "TRANSPORT://*:5555", --connect, "TRANSPORT://estimator:5555",
              --speed, "${SPEED:-10}", --once, --timeout, "120"]

  sensor:
    <<: *service
    command: [sensor, .compose.toml, --connect, "TRANSPORT://link:5555", --speed, "${SPEED:-10}", --timeout, "90", --out, .]

  report:
    <<: *service
    command: [report, .]

  watch:
    <<: *service
    profiles: [watch]
    entrypoint: [etvbf]
    command: [watch, --connect, "tcp://estimator:5556", --bind, "0.0.0.0:8050"]
    ports: ["127.0.0.1:8050:8050"]

  # The stations of the scenario `radars`. The plain sensor and link then end at once.
  west:
    <<: *station
    command: [sensor, .compose.toml, --station, west, --connect, "TRANSPORT://west-link:5555",
              --speed, "${SPEED:-10}", --timeout, "90", --out, .]

  west-link:
    <<: *station
    command: [link, .compose.toml, --station, west, --bind, "TRANSPORT://*:5555",
              --connect, "TRANSPORT://estimator:5555", --speed, "${SPEED:-10}", --once, --timeout, "120"]

  south:
    <<: *station
    command: [sensor, .compose.toml, --station, south, --connect, "TRANSPORT://south-link:5555",
              --speed, "${SPEED:-10}", --timeout, "90", --out, .]

  south-link:
    <<: *station
    command: [link, .compose.toml, --station, south, --bind, "TRANSPORT://*:5555",
              --connect, "TRANSPORT://estimator:5555", --speed, "${SPEED:-10}", --once, --timeout, "120"]

  north:
    <<: *station
    command: [sensor, .compose.toml, --station, north, --connect, "TRANSPORT://north-link:5555",
              --speed, "${SPEED:-10}", --timeout, "90", --out, .]

  north-link:
    <<: *station
    command: [link, .compose.toml, --station, north, --bind, "TRANSPORT://*:5555",
              --connect, "TRANSPORT://estimator:5555", --speed, "${SPEED:-10}", --once, --timeout, "120"]
