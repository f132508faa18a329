//! From a path or URL to an object store.

use std::collections::BTreeMap;
use std::sync::Arc;

use object_store::ObjectStore;

use super::local::ROOT_PREFIX;
use crate::error::{Context, Result, bail};
use crate::protocol::paths::{self, AbsoluteUri, TableRoot};

/// Parses a path or URL. A local path is made absolute, with its symbolic links resolved as far as
/// it exists.
pub fn parse_location(location: &str) -> Result<TableRoot> {
    if location.is_empty() {
        bail!(InvalidInput, "the table's location is empty");
    }
    let Some(AbsoluteUri {
        scheme,
        authority,
        path,
    }) = AbsoluteUri::parse(location)
    else {
        return local_root(location);
    };
    let has_password = authority
        .split_once('@')
        .is_some_and(|(user, _)| user.contains(':'));
    if has_password || path.contains('?') {
        // The message leaves the URL out, as this part of it is usually a secret.
        bail!(
            InvalidInput,
            "a table's URL takes no password or query; give credentials as storage options"
        );
    }
    match (scheme, authority) {
        ("file", "" | "localhost") => local_root(&format!("{ROOT_PREFIX}{}", paths::decode(path))),
        ("file", _) => bail!(
            InvalidInput,
            "{location} names another host; a local URL starts with file:///"
        ),
        _ if scheme.len() > 1 => Ok(TableRoot::new(scheme, authority, &paths::decode(path))),
        // A single letter is a Windows drive.
        _ => local_root(location),
    }
}

fn local_root(local: &str) -> Result<TableRoot> {
    let absolute = std::path::absolute(local).context(|| format!("cannot locate {local}"))?;
    let resolved = absolute.ancestors().find_map(|ancestor| {
        let existing = ancestor.canonicalize().ok()?;
        Some(existing.join(absolute.strip_prefix(ancestor).ok()?))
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
                "the URL scheme {other}:// is not known; use a path, s3://, az://, abfss:// or \
                 gs://"
            )
        }
    }
}

#[cfg(feature = "cloud")]
fn cloud(root: &TableRoot, options: &BTreeMap<String, String>) -> Result<Arc<dyn ObjectStore>> {
    use object_store::{
        aws::AmazonS3Builder, azure::MicrosoftAzureBuilder, gcp::GoogleCloudStorageBuilder,
    };

    use super::secrets::Secrets;
    use crate::error::err;

    // The three builders have the same methods, but no trait in common.
    macro_rules! build {
        ($builder:ty) => {{
            let mut builder =
                <$builder>::from_env().with_url(format!("{}://{}", root.scheme, root.authority));
            for (key, value) in options {
                let Ok(known) = key.to_ascii_lowercase().parse() else {
                    bail!(
                        InvalidInput,
                        "`{key}` is not a storage option for {}://",
                        root.scheme
                    );
                };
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
    // The builder's error is not kept as the source, because it can quote a credential.
    built.map_err(|error| {
        let message = Secrets::gather(options).redact(&error.to_string());
        err!(InvalidInput, "{message}")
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
