import java.nio.file.Path;
import java.util.List;
import java.util.Map;
import org.opensearch.common.logging.LogConfigurator;
import org.opensearch.common.settings.Settings;
import org.opensearch.env.Environment;
import org.opensearch.node.InternalSettingsPreparer;
import org.opensearch.node.Node;

/** One OpenSearch node built from Maven artifacts. Each argument is a setting, as key=value. */
public class LocalNode extends Node {
    LocalNode(Environment environment) {
        super(
            environment,
            List.of(
                org.opensearch.transport.Netty4Plugin.class,
                org.opensearch.analysis.common.CommonAnalysisPlugin.class,
                org.opensearch.painless.PainlessPlugin.class,
                org.opensearch.index.mapper.MapperExtrasPlugin.class,
                org.opensearch.search.pipeline.common.SearchPipelineCommonModulePlugin.class),
            true);
    }

    public static void main(String[] arguments) throws Exception {
        Settings.Builder builder = Settings.builder();
        for (String argument : arguments) {
            String[] pair = argument.split("=", 2);
            builder.put(pair[0], pair[1]);
        }
        Settings settings = builder.build();
        LogConfigurator.setNodeName(settings.get("node.name"));
        LogConfigurator.configureWithoutConfig(settings);
        Path config = Path.of(settings.get("path.home"), "config");
        Node node = new LocalNode(
            InternalSettingsPreparer.prepareEnvironment(settings, Map.of(), config, () -> "local"));
        node.start();
        // The parent holds our standard input open, so the node ends with it however it dies.
        System.in.readAllBytes();
        node.close();
        System.exit(0);
    }
}
