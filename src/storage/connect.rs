//! From a path or URL to an object store.

use std::collections::BTreeMap;
use std::sync::Arc;

use object_store::ObjectStore;

use crate::error::{Context, Result, bail};
use crate::protocol::paths::{self, TableRoot};

/// Parses a path or URL. A local path is made absolute, with its symbolic links resolved as far as it exists.
pub fn parse_location(location: &str) -> Result<TableRoot> {
    let local = match paths::split_absolute(location) {
        _ if location.is_empty() => bail!(InvalidInput, "the table's location is empty"),
        Some((_, authority, path))
            if path.contains('?')
                || authority
                    .split_once('@')
                    .is_some_and(|it| it.0.contains(':')) =>
        {
            // The message leaves the URL out, as this part of it is usually a secret.
            bail!(
                InvalidInput,
                "a table's URL takes no password or query; give credentials as storage options"
            )
        }
        Some(("file", "" | "localhost", path)) => {
            format!(
                "{}{}",
                if cfg!(windows) { "" } else { "/" },
                paths::decode(path)
            )
        }
        Some(("file", ..)) => bail!(
            InvalidInput,
            "{location} names another host; a local URL starts with file:///"
        ),
        Some((scheme, authority, path)) if scheme.len() > 1 => {
            return Ok(TableRoot::new(scheme, authority, &paths::decode(path)));
        }
        _ => location.to_owned(),
    };
    let absolute = std::path::absolute(&local).context(|| format!("cannot locate {local}"))?;
    let resolved = absolute.ancestors().find_map(|part| {
        Some(
            part.canonicalize()
                .ok()?
                .join(absolute.strip_prefix(part).ok()?),
        )
    });
    let Some(path) = resolved.as_deref().unwrap_or(&absolute).to_str() else {
        bail!(InvalidInput, "the path {local} is not valid Unicode");
    };
    let path = if cfg!(windows) {
        path.trim_start_matches(r"\\?\").replace('\\', "/")
    } else {
        path.to_owned()
    };
    Ok(TableRoot::new("file", "", &path))
}

/// The store that holds `root`, configured from the environment and then from `options`.
pub fn store(root: &TableRoot, options: &BTreeMap<String, String>) -> Result<Arc<dyn ObjectStore>> {
    match root.scheme.as_str() {
        "memory" => Ok(Arc::new(object_store::memory::InMemory::new())),
        "s3" | "gs" | "az" | "azure" | "abfs" | "abfss" | "adl" => cloud(root, options),
        other => {
            bail!(
                InvalidInput,
                "the URL scheme {other}:// is not known; use a path, s3://, az://, abfss:// or gs://"
            )
        }
    }
}

#[cfg(feature = "cloud")]
fn cloud(root: &TableRoot, options: &BTreeMap<String, String>) -> Result<Arc<dyn ObjectStore>> {
    use object_store::{
        aws::AmazonS3Builder, azure::MicrosoftAzureBuilder, gcp::GoogleCloudStorageBuilder,
    };

    use crate::error::err;

    macro_rules! build {
        ($builder:ty) => {{
            let mut builder =
                <$builder>::from_env().with_url(format!("{}://{}", root.scheme, root.authority));
            for (key, value) in options {
                let known = key.to_ascii_lowercase().parse();
                let known = known.map_err(|_| {
                    err!(
                        InvalidInput,
                        "`{key}` is not a storage option for {}://",
                        root.scheme
                    )
                })?;
                builder = builder.with_config(known, value);
            }
            builder
                .build()
                .map(|store| Arc::new(store) as Arc<dyn ObjectStore>)
        }};
    }
    let built = match root.scheme.as_str() {
        "s3" => build!(AmazonS3Builder),
        "gs" => build!(GoogleCloudStorageBuilder),
        _ => build!(MicrosoftAzureBuilder),
    };
    built.map_err(|error| {
        err!(
            InvalidInput,
            "{}",
            super::remote::Secrets::gather(options).redact(&error.to_string())
        )
    })
}

#[cfg(not(feature = "cloud"))]
fn cloud(root: &TableRoot, _options: &BTreeMap<String, String>) -> Result<Arc<dyn ObjectStore>> {
    bail!(
        Unsupported,
        "{}:// needs alluvium's `cloud` feature",
        root.scheme
    )
}
