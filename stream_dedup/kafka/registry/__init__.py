"""Values in Confluent's framing: Avro, Protobuf or JSON, behind the id of their schema."""
