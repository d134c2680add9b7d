"""The Kafka client, the worker and the Faust operator."""
