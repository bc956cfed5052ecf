//! What may change while the gateway runs.

use toml::Value;

use super::Config;
use crate::iwf::Side;

/// These shape sockets, threads or the directory.
const FIXED_KEYS: [&str; 24] = [
    "texts.max_per_second",
    "security.kms_uri",
    "security.nodes",
    "security.node",
    "state_dir",
    "database",
    "pair",
    "media",
    "log.format",
    "records",
    "hep",
    "follow_me",
    "floor.voice_hang_ms",
    "admin.listen",
    "mcptt.listen",
    "mcptt.advertised_address",
    "mcptt.media_address",
    "mcptt.dscp",
    "mcptt.tls.port",
    "gsmr.listen",
    "gsmr.advertised_address",
    "gsmr.media_address",
    "gsmr.dscp",
    "gsmr.tls.port",
];

impl Config {
    fn written(&self, key: &str) -> Option<&Value> {
        let (first, rest) = key.split_once('.').unwrap_or((key, ""));
        rest.split_terminator('.').try_fold(self.source.get(first)?, |table, name| table.get(name))
    }

    /// The keys in which `new` differs, and for which that takes a restart.
    pub fn fixed_changes(&self, new: &Self) -> Vec<String> {
        let changed = FIXED_KEYS.into_iter().filter(|key| self.written(key) != new.written(key));
        let mut changed: Vec<String> = changed.map(str::to_owned).collect();
        for side in Side::BOTH {
            let [before, after] =
                [self, new].map(|it| it.peer_groups(side).into_iter().map(|group| group.name).collect::<Vec<_>>());
            changed
                .extend((!after.starts_with(&before)).then(|| format!("the names or the order of the {side} systems")));
            changed
                .extend((self.tls(side).is_some() != new.tls(side).is_some()).then(|| format!("{}.tls", side.key())));
        }
        let connectors = |config: &Self| {
            let networks = config.written("gsmr.networks").and_then(Value::as_array).into_iter().flatten();
            Vec::from_iter(networks.map(|network| (network.get("smsc").cloned(), network.get("texts").is_some())))
        };
        let has_changed = connectors(self).into_iter().zip(connectors(new)).any(|(before, after)| before != after);
        changed.extend(has_changed.then(|| "a network's smsc, or whether it has texts".to_owned()));
        let plan = "the list of gsmr.networks, or one's international_code, msisdn_prefix or number_form";
        changed.extend((self.dial_plan() != new.dial_plan()).then(|| plan.to_owned()));
        changed
    }
}
