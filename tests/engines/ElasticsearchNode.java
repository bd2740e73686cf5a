import java.lang.reflect.Method;
import java.nio.file.Path;
import java.util.Map;
import java.util.Set;
import java.util.stream.Stream;
import org.elasticsearch.common.logging.LogConfigurator;
import org.elasticsearch.common.settings.Settings;
import org.elasticsearch.node.InternalSettingsPreparer;
import org.elasticsearch.node.Node;
import org.elasticsearch.plugins.PluginBundle;
import org.elasticsearch.plugins.PluginsLoader;

/** As LocalNode, for Elasticsearch 8 and 9, which load their modules from the home folder. */
public class ElasticsearchNode {
    public static void main(String[] arguments) throws Exception {
        Settings.Builder builder = Settings.builder();
        Stream.of(arguments).map(argument -> argument.split("=", 2)).forEach(pair -> builder.put(pair[0], pair[1]));
        LogConfigurator.setNodeName("local");
        LogConfigurator.configureESLogging();
        LogConfigurator.configureWithoutConfig(builder.build());
        Path home = Path.of(builder.get("path.home"));
        new Node(
            InternalSettingsPreparer.prepareEnvironment(builder.build(), Map.of(), home.resolve("config"), () -> "local"),
            PluginsLoader.createPluginsLoader(modulesIn(home.resolve("modules")), Set.of(), Map.of(), false))
            .start();
        System.in.readAllBytes();
        System.exit(0);
    }

    /** Version 9 has one more parameter. */
    @SuppressWarnings("unchecked")
    static Set<PluginBundle> modulesIn(Path folder) throws Exception {
        Method load = Stream.of(PluginsLoader.class.getMethods())
            .filter(method -> method.getName().equals("loadModulesBundles")).findAny().orElseThrow();
        return (Set<PluginBundle>) (load.getParameterCount() == 1 ? load.invoke(null, folder) : load.invoke(null, folder, false));
    }
}
