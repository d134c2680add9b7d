import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.util.Map;
import org.apache.kafka.connect.errors.DataException;
import org.apache.kafka.connect.json.JsonConverter;

/** Prints what Kafka Connect's converter, with its defaults, makes of each line of the input. */
class Convert {
    public static void main(String[] arguments) {
        var converter = new JsonConverter();
        converter.configure(Map.of(), false);
        new BufferedReader(new InputStreamReader(System.in)).lines().forEach(line -> {
            try {
                System.out.println(converter.toConnectData("topic", line.getBytes()).value());
            } catch (DataException error) {
                System.out.println(error);
            }
        });
    }
}
