"""All that talks to Kafka: the worker, the feed's follower and the Faust operator."""
