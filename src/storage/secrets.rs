//! Keeps credentials out of error messages.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use regex::Regex;

const ENVIRONMENT_PREFIXES: [&str; 3] = ["AWS_", "AZURE_", "GOOGLE_"];
/// A setting whose key contains one of these holds a credential.
const SECRET_WORDS: [&str; 5] = ["secret", "key", "token", "sas", "password"];
/// Hiding a shorter value, such as `true`, would garble ordinary words.
const MIN_SECRET_BYTES: usize = 6;

/// A signature in a URL's query, or a password before its host. The first group is the text in
/// front of it.
static URL_CREDENTIAL: LazyLock<Result<Regex, regex::Error>> = LazyLock::new(|| {
    Regex::new(r#"(?i)((?:sig|signature|credential|security-token)=|://[^/\s:@]+:)[^&\s)"'@/]+"#)
});

/// The values that no message may show.
pub struct Secrets(Vec<String>);

impl Secrets {
    /// The credentials among the options and the environment.
    pub fn gather(options: &BTreeMap<String, String>) -> Self {
        let environment = std::env::vars_os()
            .filter_map(|(key, value)| Some((key.into_string().ok()?, value.into_string().ok()?)))
            .filter(|(key, _)| {
                ENVIRONMENT_PREFIXES
                    .iter()
                    .any(|prefix| key.starts_with(prefix))
            });
        let settings = options.clone().into_iter().chain(environment);
        let secrets = settings.filter(|(key, value)| is_secret(key, value));
        Self(secrets.map(|(_, value)| value).collect())
    }

    /// The message with every known secret, and every credential in a URL, replaced.
    pub fn redact(&self, message: &str) -> String {
        let mut message = message.to_owned();
        for secret in &self.0 {
            message = message.replace(secret, "[hidden]");
        }
        match URL_CREDENTIAL.as_ref() {
            Ok(pattern) => pattern.replace_all(&message, "$1[hidden]").into_owned(),
            Err(_) => message,
        }
    }
}

fn is_secret(key: &str, value: &str) -> bool {
    let key = key.to_lowercase();
    SECRET_WORDS.iter().any(|word| key.contains(word)) && value.len() >= MIN_SECRET_BYTES
}
