//! Headless Chromium, through WebDriver.

use std::process::Command;

use serde_json::{Value, json};

use super::services::Service;
use super::*;

pub struct Browser {
    session: String,
    _driver: Service,
}

fn agent() -> ureq::Agent {
    ureq::Agent::config_builder().proxy(None).http_status_as_error(false).build().into()
}

fn post(url: &str, body: Value) -> Option<Value> {
    let mut response = agent().post(url).send_json(body).ok()?;
    response.status().is_success().then(|| response.body_mut().read_json::<Value>().unwrap()["value"].take())
}

impl Browser {
    /// Downloads go to the site's folder.
    pub fn new(site: &Site) -> Self {
        let [address] = free_ports("127.0.0.1");
        let driver = site.run(Command::new("chromedriver").arg(format!("--port={}", address.port())), "driver.log");
        let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
            --disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server --window-size=1280,1000";
        let as_root = nix::unistd::Uid::effective().is_root().then_some("--no-sandbox");
        let flags: Vec<&str> = flags.split_whitespace().chain(as_root).collect();
        let options = json!({"args": flags, "prefs": {"download.default_directory": site.folder.path()}});
        let wishes = json!({"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "WARNING"}});
        let wishes = json!({"capabilities": {"alwaysMatch": wishes}});
        let session = wait_for("Chromium", || post(&format!("http://{address}/session"), wishes.clone()));
        Self {
            session: format!("http://{address}/session/{}", session["sessionId"].as_str().unwrap()),
            _driver: driver,
        }
    }

    pub fn signed_in(site: &Site, base: &str, secret: &str) -> Self {
        let browser = Self::new(site);
        browser.open(base);
        browser.type_in("token", secret);
        browser.click("Sign in");
        browser
    }

    fn command(&self, path: &str, body: Value) -> Option<Value> {
        post(&format!("{}/{path}", self.session), body)
    }

    /// Tries until the element is there and takes it.
    #[track_caller]
    fn act(&self, xpath: &str, action: &str, body: Value) {
        wait_for(xpath, || {
            let found = self.command("element", json!({"using": "xpath", "value": xpath}))?;
            self.command(&format!("element/{}/{action}", found.as_object()?.values().next()?.as_str()?), body.clone())
        });
    }

    pub fn open(&self, url: &str) {
        self.command("url", json!({"url": url})).unwrap();
    }

    /// The first link, button or option that has exactly this text.
    #[track_caller]
    pub fn click(&self, text: &str) {
        self.click_at(&format!("//*[self::a or self::button or self::option][normalize-space()='{text}']"));
    }

    #[track_caller]
    pub fn click_at(&self, xpath: &str) {
        self.act(xpath, "click", json!({}));
    }

    #[track_caller]
    pub fn type_in(&self, name: &str, text: &str) {
        let xpath = format!("//*[@name='{name}' or @type='{name}']");
        self.act(&xpath, "clear", json!({}));
        self.act(&xpath, "value", json!({"text": text}));
    }

    pub fn confirm(&self) {
        wait_for("a question", || self.command("alert/accept", json!({})));
    }

    pub fn script(&self, expression: &str) -> Value {
        self.command("execute/sync", json!({"script": format!("return {expression}"), "args": []})).unwrap()
    }

    /// Waits until the page shows all of `texts`, and gives all that it shows.
    #[track_caller]
    pub fn sees(&self, texts: &[&str]) -> String {
        let shown = || self.script("document.body.innerText").as_str().unwrap().to_owned();
        wait_for(&format!("{texts:?}"), || Some(shown()).filter(|page| texts.iter().all(|text| page.contains(text))))
    }

    /// Errors of scripts and breaches of the content policy. The API's refusals are none.
    pub fn errors(&self) -> Vec<Value> {
        let log = self.command("se/log", json!({"type": "browser"})).unwrap();
        log.as_array().unwrap().iter().filter(|line| line["source"] != "network").cloned().collect()
    }

    /// Checks that the page has no script's slip, and fits a narrow screen. If `RAILBRIDGE_SCREENSHOTS` names a folder, it saves a wide
    /// and a narrow picture there.
    #[track_caller]
    pub fn screenshot(&self, name: &str) {
        let emulate = |command: &str, params: Value| {
            self.command("goog/cdp/execute", json!({"cmd": format!("Emulation.{command}"), "params": params})).unwrap()
        };
        let page = self.sees(&[]);
        assert!(["[object", "undefined", "NaN"].iter().all(|slip| !page.contains(slip)), "{page}");
        self.save_picture(name);
        emulate(
            "setDeviceMetricsOverride",
            json!({"width": 390, "height": 844, "deviceScaleFactor": 1, "mobile": false}),
        );
        self.save_picture(&format!("{name}-narrow"));
        let [width, menu] = ["document.documentElement.scrollWidth", "document.querySelector('header').offsetHeight"]
            .map(|measure| self.script(measure).as_u64().unwrap());
        assert!(width <= 390 && menu <= 844 / 6, "{name} is {width} px wide, and its menu {menu} px high");
        emulate("clearDeviceMetricsOverride", json!({}));
    }

    fn save_picture(&self, name: &str) {
        let Some(folder) = std::env::var_os("RAILBRIDGE_SCREENSHOTS") else { return };
        let mut response = agent().get(format!("{}/screenshot", self.session)).call().unwrap();
        let path = PathBuf::from(folder).join(format!("{name}.png"));
        std::fs::write(&path, response.body_mut().read_json::<Value>().unwrap()["value"].as_str().unwrap()).unwrap();
        std::fs::write(&path, output_of(Command::new("base64").arg("-d").arg(&path))).unwrap();
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let page = self.command("execute/sync", json!({"script": "return document.body.innerText", "args": []}));
            eprintln!("The page: {page:?}\nIts log: {:?}", self.command("se/log", json!({"type": "browser"})));
        }
        let _ = agent().delete(&self.session).call();
    }
}
