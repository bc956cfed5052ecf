//! The demo's REST client. It uses the gateway as an operator would.

use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use ureq::Agent;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

pub struct Rest {
    pub base: String,
    pub token: String,
}

/// No proxy from the environment: the gateway is on loopback.
fn agent() -> Agent {
    Agent::config_builder().proxy(None).timeout_global(Some(Duration::from_secs(10))).build().into()
}

impl Rest {
    pub async fn put(&self, collection: &str, id: &str, entry: Value) -> Result<()> {
        let url = format!("{}/api/v1/{collection}/{}", self.base, utf8_percent_encode(id, NON_ALPHANUMERIC));
        let request = agent().put(url).header("Authorization", format!("Bearer {}", self.token));
        tokio::task::spawn_blocking(move || request.send_json(entry)).await??;
        Ok(())
    }

    pub async fn add_group_key(&self, group: &str, i_message: String) -> Result<()> {
        let url = format!("{}/api/v1/security/groups/{}/keys", self.base, utf8_percent_encode(group, NON_ALPHANUMERIC));
        let request = agent().post(url).header("Authorization", format!("Bearer {}", self.token));
        tokio::task::spawn_blocking(move || request.send(i_message)).await??;
        Ok(())
    }

    pub async fn get_text(&self, path: &str) -> Result<String> {
        let request = agent()
            .get(format!("{}/api/v1/{path}", self.base))
            .header("Authorization", format!("Bearer {}", self.token));
        Ok(tokio::task::spawn_blocking(move || request.call()?.body_mut().read_to_string()).await??)
    }

    pub async fn get(&self, path: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.get_text(path).await?)?)
    }
}
