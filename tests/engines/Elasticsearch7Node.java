import java.nio.file.Path;
import java.util.List;
import java.util.Map;
import java.util.stream.Stream;
import org.elasticsearch.common.logging.LogConfigurator;
import org.elasticsearch.common.settings.Settings;
import org.elasticsearch.env.Environment;
import org.elasticsearch.node.InternalSettingsPreparer;
import org.elasticsearch.node.Node;

/** As LocalNode, for Elasticsearch 7. Its analysis and script modules are not published for Maven. */
public class Elasticsearch7Node extends Node {
    Elasticsearch7Node(Environment environment) {
        super(
            environment,
            List.of(org.elasticsearch.transport.Netty4Plugin.class, org.elasticsearch.index.mapper.MapperExtrasPlugin.class),
            true);
    }

    public static void main(String[] arguments) throws Exception {
        Settings.Builder builder = Settings.builder();
        Stream.of(arguments).map(argument -> argument.split("=", 2)).forEach(pair -> builder.put(pair[0], pair[1]));
        LogConfigurator.setNodeName("local");
        LogConfigurator.configureWithoutConfig(builder.build());
        Path config = Path.of(builder.get("path.home"), "config");
        new Elasticsearch7Node(InternalSettingsPreparer.prepareEnvironment(builder.build(), Map.of(), config, () -> "local"))
            .start();
        System.in.readAllBytes();
        System.exit(0);
    }
}
