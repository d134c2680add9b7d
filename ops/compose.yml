# A broker and one worker, for a trial: docker compose -f ops/compose.yml up
# Produce to the topic `pages` at 127.0.0.1:9092, and read `pages-tagged`.
services:
  kafka:
    image: apache/kafka:4.4.0
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INTERNAL://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1

  input-topic:
    image: apache/kafka:4.4.0
    depends_on: [kafka]
    command: >
      /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:19092
      --create --if-not-exists --topic pages --partitions 4

  worker:
    build: {context: .., dockerfile: ops/Dockerfile}
    depends_on:
      input-topic: {condition: service_completed_successfully}
    command: >
      worker --broker kafka:19092 --input pages --output pages-tagged
      --state /state --listen 0.0.0.0:8080
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["state:/state"]
    restart: on-failure
    stop_grace_period: 30s

volumes:
  state:
