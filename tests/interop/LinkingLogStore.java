import io.delta.storage.HDFSLogStore;
import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Paths;
import java.util.Iterator;
import java.util.UUID;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.Path;

/**
 * Gives Spark an atomic create-if-absent on a local disk. Its own store checks and then renames, and
 * so can overwrite a commit that another process makes in between.
 */
public class LinkingLogStore extends HDFSLogStore {
    public LinkingLogStore(Configuration configuration) {
        super(configuration);
    }

    @Override
    public void write(Path path, Iterator<String> lines, Boolean overwrite, Configuration configuration)
            throws IOException {
        if (overwrite) {
            super.write(path, lines, true, configuration);
            return;
        }
        StringBuilder text = new StringBuilder();
        lines.forEachRemaining(line -> text.append(line).append('\n'));
        var target = Paths.get(path.toUri().getPath());
        var temporary = Files.writeString(target.resolveSibling("." + UUID.randomUUID() + ".tmp"), text);
        try {
            Files.createLink(target, temporary);
        } finally {
            Files.delete(temporary);
        }
    }
}
