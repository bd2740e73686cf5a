import java.nio.file.Path;
import java.util.List;
import java.util.Map;
import java.util.stream.Stream;
import org.opensearch.common.logging.LogConfigurator;
import org.opensearch.common.settings.Settings;
import org.opensearch.env.Environment;
import org.opensearch.node.InternalSettingsPreparer;
import org.opensearch.node.Node;

/** As LocalNode, with the security plugin. */
public class SecuredNode extends Node {
    SecuredNode(Environment environment) {
        super(
            environment,
            List.of(
                org.opensearch.transport.Netty4Plugin.class,
                org.opensearch.analysis.common.CommonAnalysisPlugin.class,
                org.opensearch.painless.PainlessPlugin.class,
                org.opensearch.index.mapper.MapperExtrasPlugin.class,
                org.opensearch.security.OpenSearchSecurityPlugin.class),
            true);
    }

    public static void main(String[] arguments) throws Exception {
        Settings.Builder builder = Settings.builder();
        Stream.of(arguments).map(argument -> argument.split("=", 2)).forEach(pair -> builder.put(pair[0], pair[1]));
        LogConfigurator.setNodeName("local");
        LogConfigurator.configureWithoutConfig(builder.build());
        Path config = Path.of(builder.get("path.home"), "config");
        new SecuredNode(InternalSettingsPreparer.prepareEnvironment(builder.build(), Map.of(), config, () -> "local"))
            .start();
        System.in.readAllBytes();
        System.exit(0);
    }
}
