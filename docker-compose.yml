# One sender and some lossy receivers, on a network that reaches nothing else. See docs/deployment.md.
#   docker compose up
#   RECEIVERS=12 ERASURE=0.3 SCHEME=rlnc FILE=./disk.img docker compose up
#   LIVE=1 docker compose up

x-common: &common
  image: ${NCB_IMAGE:-ncbroadcast}
  pull_policy: never
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  networks: [lan]
  # For a link-local address: Docker's firewall drops IPv4 multicast on an internal network.
  sysctls:
    net.ipv6.conf.all.disable_ipv6: 0

services:
  sender:
    <<: *common
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args: [BASE]
    command: [python, /opt/ncbroadcast/compose/send.py]
    environment:
      RECEIVERS: ${RECEIVERS:-4}
      ERASURE: ${ERASURE:-0.2}
      FILE: ${FILE:-}
      LIVE: ${LIVE:-0}
      SIZE: ${SIZE:-30M}
      NCB_SCHEME: ${SCHEME:-auto}
      NCB_RATE: ${RATE:-}
    volumes:
      - data:/data
      - type: bind
        source: ${FILE:-/dev/null}
        target: /input
        read_only: true

  receiver:
    <<: *common
    command: [python, /opt/ncbroadcast/compose/receive.py]
    depends_on: [sender]
    deploy:
      replicas: ${RECEIVERS:-4}
    volumes:
      - data:/data

# Each container has a folder in it. Volumes of their own would be left behind when RECEIVERS is lowered.
volumes:
  data:

networks:
  lan:
    internal: true
