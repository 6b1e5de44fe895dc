# docker compose up                          the paper's scenario; the logs and report.html land in ./results
# docker compose run --rm report             the same, showing only the report and ending with its exit status
# LOSS=0.2 DELAY=0.3 docker compose up       over a bad link
# TRANSPORT=udp docker compose up            over UDP
# SCENARIO=city SPEED=50 docker compose up   a built-in scenario, or a TOML file in ./results
# SCENARIO=lora TRANSPORT=udp docker compose up          eight vehicles on one radio channel
# SCENARIO=pendulum SPEED=1 docker compose up            a control loop, which needs the time of its steps
# SPEED=1 docker compose --profile watch up  with a live page at http://127.0.0.1:8050, until Ctrl-C
# SCENARIO=radars docker compose --profile radars up     three stations, each with a link of its own
#
# docs/compose.md lists the variables, and says what to keep for a deployment of your own.

x-service: &service
  image: localhost/etvbf  # Its entry point is `etvbf`.
  pull_policy: never
  init: true
  volumes:
    - ./results:/results:z
  working_dir: /results

# A profile can add services but cannot remove any, so a sensor or link that the scenario does not use must end by
# itself. `prepare` writes a scenario file, the command's second word, only for those that it does use.
x-skipped-if-unused: &skipped-if-unused
  <<: *service
  entrypoint: [sh, -c, 'if [ -e "$$2" ]; then exec etvbf "$$@"; fi', sh]

services:
  # Checks the settings, moves earlier results aside, and writes the scenario files that the other services read.
  prepare:
    <<: *service
    build: .
    pull_policy: build
    user: root  # ./results may belong to anyone, and the other services must be able to write there.
    entrypoint: [python, -P, -m, scenarios.compose]
    environment:
      SCENARIO: ${SCENARIO:-paper}
      LOSS: ${LOSS:-}
      DELAY: ${DELAY:-}
      JITTER: ${JITTER:-}
      TRANSPORT: ${TRANSPORT:-}
      SET: ${SET:-}
      SPEED: ${SPEED:-10}
    depends_on:
      list-stations: {condition: service_completed_successfully, required: false}

  estimator:
    <<: *service
    command: >-
      estimator .compose.toml --bind ${TRANSPORT:-tcp}://*:5555 --publish tcp://*:5556
      --once --timeout 120 --out .
    healthcheck:
      # The --publish port opens after the sensors' port, and is TCP whichever transport the sensors use.
      test: [CMD, bash, -c, ": </dev/tcp/127.0.0.1/5556"]
      interval: 1s
      timeout: 10s
      start_period: 5m  # A filter that the image lacks is compiled first.
    depends_on:
      prepare: {condition: service_completed_successfully}

  link:
    <<: *skipped-if-unused
    command: >-
      link .compose-sensor.toml --bind ${TRANSPORT:-tcp}://*:5555 --connect ${TRANSPORT:-tcp}://estimator:5555
      --speed ${SPEED:-10} --once --timeout 120 --out .
    depends_on:
      estimator: {condition: service_healthy}

  sensor:
    <<: *skipped-if-unused
    command: >-
      sensor .compose-sensor.toml --connect ${TRANSPORT:-tcp}://link:5555
      --speed ${SPEED:-10} --timeout 90 --out .
    depends_on:
      link: {condition: service_started}

  report:
    <<: *service
    command: report .
    depends_on:
      estimator: {condition: service_completed_successfully}
      link: {condition: service_completed_successfully}
      sensor: {condition: service_completed_successfully}
      west: &if-enabled {condition: service_completed_successfully, required: false}
      west-link: *if-enabled
      south: *if-enabled
      south-link: *if-enabled
      north: *if-enabled
      north-link: *if-enabled

  watch:
    <<: *service
    profiles: [watch]
    command: watch --connect tcp://estimator:5556 --bind 0.0.0.0:8050
    ports: ["127.0.0.1:8050:8050"]
    depends_on:
      estimator: {condition: service_started}

  # Tells `prepare` which stations have services, because a container cannot see which profiles are enabled.
  list-stations:
    <<: *service
    profiles: [radars]
    user: root
    entrypoint: [sh, -c, echo west south north > .compose-stations]

  west-link:
    <<: *skipped-if-unused
    profiles: [radars]
    command: >-
      link .compose-station-west.toml --station west
      --bind ${TRANSPORT:-tcp}://*:5555 --connect ${TRANSPORT:-tcp}://estimator:5555
      --speed ${SPEED:-10} --once --timeout 120 --out .
    depends_on:
      estimator: {condition: service_healthy}

  west:
    <<: *skipped-if-unused
    profiles: [radars]
    command: >-
      sensor .compose-station-west.toml --station west --connect ${TRANSPORT:-tcp}://west-link:5555
      --speed ${SPEED:-10} --timeout 90 --out .
    depends_on:
      west-link: {condition: service_started}

  south-link:
    <<: *skipped-if-unused
    profiles: [radars]
    command: >-
      link .compose-station-south.toml --station south
      --bind ${TRANSPORT:-tcp}://*:5555 --connect ${TRANSPORT:-tcp}://estimator:5555
      --speed ${SPEED:-10} --once --timeout 120 --out .
    depends_on:
      estimator: {condition: service_healthy}

  south:
    <<: *skipped-if-unused
    profiles: [radars]
    command: >-
      sensor .compose-station-south.toml --station south --connect ${TRANSPORT:-tcp}://south-link:5555
      --speed ${SPEED:-10} --timeout 90 --out .
    depends_on:
      south-link: {condition: service_started}

  north-link:
    <<: *skipped-if-unused
    profiles: [radars]
    command: >-
      link .compose-station-north.toml --station north
      --bind ${TRANSPORT:-tcp}://*:5555 --connect ${TRANSPORT:-tcp}://estimator:5555
      --speed ${SPEED:-10} --once --timeout 120 --out .
    depends_on:
      estimator: {condition: service_healthy}

  north:
    <<: *skipped-if-unused
    profiles: [radars]
    command: >-
      sensor .compose-station-north.toml --station north --connect ${TRANSPORT:-tcp}://north-link:5555
      --speed ${SPEED:-10} --timeout 90 --out .
    depends_on:
      north-link: {condition: service_started}
