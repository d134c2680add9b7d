import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Like a managed cluster's, for the topics whose names start with "managed". */
public class TopicPolicy implements CreateTopicPolicy {
    public void validate(RequestMetadata request) {
        if (!request.topic().startsWith("managed")) {
            return;
        }
        var settings = request.configs();
        if (settings.containsKey("segment.bytes")) {
            throw new PolicyViolationException("segment.bytes cannot be set");
        }
        if (Long.parseLong(settings.getOrDefault("max.message.bytes", "0")) > 8 << 20) {
            throw new PolicyViolationException("max.message.bytes is over 8 MiB");
        }
        if (request.topic().contains("brief") && "-1".equals(settings.get("retention.ms"))) {
            throw new PolicyViolationException("retention must have a limit");
        }
    }

    public void configure(Map<String, ?> settings) {}

    public void close() {}
}
