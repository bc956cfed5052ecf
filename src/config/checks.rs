//! The mistakes that take more than one value, or a look at the machine, to see.

use std::net::SocketAddr;
use std::path::Path;

use super::{Config, Secret, Token, file};
use crate::iwf::{Number, Side};
use crate::sip::syntax;

const MIN_SECRET_LENGTH: usize = 16;

/// Keys and what is wrong with them.
#[derive(Default)]
pub struct Findings(pub Vec<(String, String)>);

impl Findings {
    /// The value, unless it is a problem with `key`.
    pub(super) fn keep<T>(&mut self, key: impl Into<String>, outcome: Result<T, String>) -> Option<T> {
        outcome.map_err(|problem| self.0.push((key.into(), problem))).ok()
    }

    pub(super) fn unless(&mut self, holds: bool, key: impl Into<String>, problem: impl Into<String>) {
        if !holds {
            self.0.push((key.into(), problem.into()));
        }
    }

    /// `items` are pairs of key and value.
    pub(super) fn distinct<T: PartialEq>(&mut self, items: impl IntoIterator<Item = (String, T)>, fix: &str) {
        let items: Vec<(String, T)> = items.into_iter().collect();
        for (index, (key, value)) in items.iter().enumerate() {
            if let Some((earlier, _)) = items[..index].iter().find(|(_, other)| other == value) {
                self.0.push((key.clone(), format!("this is the same as {earlier}; {fix}")));
            }
        }
    }
}

impl Config {
    /// Also reads the secret files. Relative paths start at `folder`.
    pub(super) fn complete(&mut self, folder: &Path) -> Findings {
        let mut findings = self.check_peers();
        self.state_dir = folder.join(&self.state_dir);
        self.database.bin_dir = self.database.bin_dir.take().map(|path| folder.join(path));
        self.check_tokens(folder, &mut findings);
        self.check_follow_me(&mut findings);
        self.check_pair(&mut findings);
        self.load_certificates(folder, &mut findings);
        self.load_keys(folder, &mut findings);

        let plain = Side::BOTH.map(|side| (format!("{}.listen", side.key()), self.listener(side).listen));
        let secure = Side::BOTH.into_iter().filter_map(|side| {
            let address = SocketAddr::new(self.listener(side).listen.ip(), self.tls(side)?.port());
            Some((format!("{}.tls.port", side.key()), address))
        });
        let listeners = plain.into_iter().chain([("admin.listen".into(), self.admin.listen)]).chain(secure);
        findings.distinct(listeners.filter(|(_, address)| address.port() != 0), "give each its own address or port");
        match self.database.url.as_ref().map(|url| url.expose().parse()).transpose() {
            Ok(target) => self.database.target = target,
            Err(problem) => findings.unless(false, "database.url", problem),
        }
        if let Err(reason) = self.media_settings() {
            findings.unless(false, "media.amr_wb_backend", format!("{reason}, or use \"auto\""));
        }
        findings
    }

    pub(super) fn check_peers(&self) -> Findings {
        let mut findings = Findings::default();
        Side::BOTH.into_iter().for_each(|side| self.check_side(side, &mut findings));
        self.check_routing(&mut findings);
        self.check_texts(&mut findings);
        findings
    }

    fn check_tokens(&mut self, folder: &Path, findings: &mut Findings) {
        let tokens = &mut self.admin.tokens;
        findings.unless(
            !tokens.is_empty(),
            "admin.tokens",
            "add a token, like { name = \"ops\", role = \"admin\", secret = \"...\" }",
        );
        for (index, token) in tokens.iter_mut().enumerate() {
            let key = if token.secret_file.is_some() { "secret_file" } else { "secret" };
            if let Err(problem) = token.read_secret(folder) {
                findings.unless(false, format!("admin.tokens[{index}].{key}"), problem);
            }
        }
        let keyed = || tokens.iter().enumerate().map(|(index, token)| (format!("admin.tokens[{index}]"), token));
        findings.distinct(keyed().map(|(key, token)| (key + ".name", &token.name)), "give each token its own name");
        let secrets = keyed().filter_map(|(key, token)| Some((key + ".secret", token.secret.as_ref()?.expose())));
        findings.distinct(secrets, "give each token its own secret");
    }

    fn check_side(&self, side: Side, findings: &mut Findings) {
        let (table, listener) = (side.key(), self.listener(side));
        let list = if side == Side::Mcptt { "mcptt.systems" } else { "gsmr.networks" };
        let fix = "peers cannot reach a wildcard address; name one address, or set advertised_address";
        findings.unless(!listener.advertised.is_unspecified(), format!("{table}.listen"), fix);
        let is_usable = listener.advertised.is_unspecified() || !listener.media_advertised.is_unspecified();
        findings.unless(is_usable, format!("{table}.media_address"), "name the one address that peers send media to");
        let same_family = listener.advertised.is_ipv4() == listener.listen.is_ipv4();
        findings.unless(
            same_family,
            format!("{table}.advertised_address"),
            format!("use the IP version of {table}.listen"),
        );

        let groups = self.peer_groups(side);
        findings.unless(!groups.is_empty(), list, format!("add at least one [[{list}]] table"));
        for (index, (group, dialect)) in groups.iter().zip(self.dialects(side)).enumerate() {
            let key = |name: &str| format!("{list}[{index}].{name}");
            findings.unless(!group.name.trim().is_empty(), key("name"), "give it a name for logs and metrics");
            findings.unless(!group.peers.is_empty(), key("peers"), "add a peer, like \"udp:192.0.2.10:5060\"");
            let peers = || group.peers.iter().enumerate().map(|(nth, peer)| (key(&format!("peers[{nth}]")), peer));
            findings.distinct(peers(), "remove one");
            for (key, peer) in peers() {
                let is_reachable = peer.address().is_none_or(|address| address.is_ipv4() == listener.listen.is_ipv4());
                findings.unless(is_reachable, &key, format!("use the IP version of {table}.listen"));
                let has_transport = !peer.transport.is_secure() || self.tls(side).is_some();
                findings.unless(has_transport, key, format!("a peer with TLS needs the table [{table}.tls]"));
            }
            let media = dialect.media();
            findings.unless(
                !media.accept.is_empty(),
                key("accept_codecs"),
                "list at least one of \"AMR-WB\", \"PCMA\" and \"PCMU\"",
            );
            let is_offerable = !media.offer.is_empty() && media.offer.iter().all(|codec| media.accept.contains(codec));
            findings.unless(
                is_offerable || media.accept.is_empty(),
                key("offer_codecs"),
                "list at least one codec, and only ones in accept_codecs",
            );
            findings.distinct(
                media.offer.iter().enumerate().map(|(nth, codec)| (key(&format!("offer_codecs[{nth}]")), codec)),
                "remove one",
            );
        }
    }

    fn load_certificates(&mut self, folder: &Path, findings: &mut Findings) {
        let outcomes = [
            ("admin", self.admin.tls.as_mut().map(|tls| tls.load(folder))),
            ("mcptt", self.mcptt.tls.as_mut().map(|tls| tls.load(folder))),
            ("gsmr", self.gsmr.tls.as_mut().map(|tls| tls.load(folder))),
        ];
        for (table, outcome) in outcomes {
            if let Some(Err((key, problem))) = outcome {
                findings.unless(false, format!("{table}.tls.{key}"), problem);
            }
        }
    }

    fn check_pair(&self, findings: &mut Findings) {
        let Some(pair) = &self.pair else { return };
        findings.unless(syntax::is_token(&pair.name), "pair.name", "write one word, the same on both nodes");
        findings.unless(self.database.url.is_some(), "pair", "the two nodes must share a database; set database.url");
        for (side, listener) in Side::BOTH.map(|side| (side, self.listener(side))) {
            let is_specific = !listener.listen.ip().is_unspecified() && listener.listen.port() != 0;
            findings.unless(
                is_specific,
                format!("{}.listen", side.key()),
                "in a pair, name the address that moves, and a port",
            );
        }
    }

    fn check_follow_me(&self, findings: &mut Findings) {
        let Some(follow_me) = &self.follow_me else { return };
        let names: Vec<&str> = self.gsmr.networks.iter().map(|network| network.name.as_str()).collect();
        let is_known = follow_me.network.as_deref().is_none_or(|name| names.contains(&name));
        findings.unless(is_known, "follow_me.network", format!("use one of {}", names.join(", ")));
        let is_word = follow_me.name.as_deref().is_none_or(|name| name.len() <= 64 && syntax::is_token(name));
        findings.unless(is_word, "follow_me.name", "write the word that follows `euse` in the HLR's configuration");
    }

    fn check_routing(&self, findings: &mut Findings) {
        let policies = self.systems().policies;
        let lists = ["mcptt.systems", "gsmr.networks"].into_iter().zip(&policies);
        let keyed = || {
            lists.clone().flat_map(|(list, all)| {
                all.iter().enumerate().map(move |(index, policy)| (format!("{list}[{index}]"), policy))
            })
        };
        findings.distinct(keyed().map(|(key, policy)| (key + ".name", &policy.name)), "rename one");
        for (key, keys) in keyed().filter_map(|(key, policy)| Some((key, policy.talk_keys.as_ref()?))) {
            let are_distinct = !keys.talk.starts_with(&keys.listen) && !keys.listen.starts_with(&keys.talk)
                || keys.talk == keys.listen;
            findings.unless(
                are_distinct,
                key + ".listen_keys",
                "neither sequence may be the start of the other; the same keys for both toggle",
            );
        }

        let mut domains = Vec::new();
        for (index, system) in self.mcptt.systems.iter().enumerate() {
            if let Err(problem) = system.priorities() {
                findings.unless(false, format!("mcptt.systems[{index}].priorities"), problem);
            }
            let key = format!("mcptt.systems[{index}].domains");
            findings.unless(!system.domains.is_empty(), &key, "add the domain of its users, like \"mc.example.org\"");
            domains.extend(system.domains.iter().enumerate().map(|(nth, domain)| (format!("{key}[{nth}]"), domain)));
        }
        findings.distinct(domains, "a domain routes to one system only");

        let networks = || {
            self.gsmr.networks.iter().enumerate().map(|(index, network)| (format!("gsmr.networks[{index}]"), network))
        };
        let codes = networks().map(|(key, network)| (key + ".international_code", &network.international_code.0));
        findings.distinct(codes, "a code routes to one network only, so list all its peers there");
        for (key, network) in networks() {
            let is_e164 = network
                .msisdn_prefix
                .as_ref()
                .is_none_or(|prefix| prefix.parse().is_ok_and(|number: Number| number.is_e164()));
            findings.unless(is_e164, key + ".msisdn_prefix", "write + and digits, like \"+491835\"");
        }
    }
}

impl Token {
    fn read_secret(&mut self, folder: &Path) -> Result<(), String> {
        let secret = match (&self.secret, &self.secret_file) {
            (Some(secret), None) => secret.expose().to_owned(),
            (None, Some(file)) => {
                let path = folder.join(file);
                file::read_text(&path).map_err(|reason| format!("{}: {reason}", path.display()))?.trim().to_owned()
            }
            _ => return Err("set either secret or secret_file".into()),
        };
        if secret.len() < MIN_SECRET_LENGTH || !secret.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(format!(
                "use at least {MIN_SECRET_LENGTH} ASCII characters without spaces; `openssl rand -hex 16` makes some"
            ));
        }
        self.secret = Some(Secret(secret));
        Ok(())
    }
}
