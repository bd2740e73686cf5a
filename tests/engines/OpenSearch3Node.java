import java.nio.file.Path;
import java.util.List;
import java.util.Map;
import java.util.stream.Stream;
import org.opensearch.Version;
import org.opensearch.common.logging.LogConfigurator;
import org.opensearch.common.settings.Settings;
import org.opensearch.env.Environment;
import org.opensearch.node.InternalSettingsPreparer;
import org.opensearch.node.Node;
import org.opensearch.plugins.PluginInfo;

/** As LocalNode, for OpenSearch 3, which takes its plugins by name. */
public class OpenSearch3Node extends Node {
    OpenSearch3Node(Environment environment) {
        super(
            environment,
            Stream.of(
                    "org.opensearch.transport.Netty4ModulePlugin",
                    "org.opensearch.analysis.common.CommonAnalysisModulePlugin",
                    "org.opensearch.painless.PainlessModulePlugin",
                    "org.opensearch.index.mapper.MapperExtrasModulePlugin")
                .map(name -> new PluginInfo(name, "", "1", Version.CURRENT, "21", name, null, List.of(), false))
                .toList(),
            true);
    }

    public static void main(String[] arguments) throws Exception {
        Settings.Builder builder = Settings.builder();
        Stream.of(arguments).map(argument -> argument.split("=", 2)).forEach(pair -> builder.put(pair[0], pair[1]));
        LogConfigurator.setNodeName("local");
        LogConfigurator.configureWithoutConfig(builder.build());
        Path config = Path.of(builder.get("path.home"), "config");
        new OpenSearch3Node(InternalSettingsPreparer.prepareEnvironment(builder.build(), Map.of(), config, () -> "local"))
            .start();
        System.in.readAllBytes();
        System.exit(0);
    }
}
