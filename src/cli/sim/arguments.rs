//! What `railbridge sim` is told.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};

use crate::config::Config;
use crate::iwf::{Attachments, CallRequest, GroupRequest, Location, McpttId, Party, Priority, Side, Urgency};
use crate::leg::{FloorParams, FloorPolicy, headers};

#[derive(Subcommand)]
pub enum Action {
    /// Place one call, and hang up when the sound has been played
    Call(Call),
    /// Answer one call, and stay until the caller hangs up
    Answer(Answer),
}

#[derive(Args)]
pub struct Common {
    /// The gateway's configuration file
    #[arg(long, value_name = "FILE")]
    pub config: PathBuf,
    /// The side to play
    #[arg(long, value_parser = PossibleValuesParser::new(["mcptt", "gsmr"]).map(|key| if key == "gsmr" { Side::Gsmr } else { Side::Mcptt }))]
    pub side: Side,
    /// The system or network to play [default: the side's first]
    #[arg(long, value_name = "NAME")]
    pub system: Option<String>,
    /// Which of its peers to be [default: its first]
    #[arg(long, value_name = "ADDRESS:PORT")]
    pub listen: Option<SocketAddr>,
    /// A WAV file to say [default: a melody]
    #[arg(long, value_name = "FILE")]
    pub play: Option<PathBuf>,
    /// A WAV file to write what is heard to
    #[arg(long, value_name = "FILE")]
    pub record: Option<PathBuf>,
    /// Hang up this long after the answer
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=3600))]
    pub seconds: Option<u32>,
    /// User-to-user information to send
    #[arg(long, value_name = "HEX")]
    uui: Option<String>,
    /// A position to send, in degrees north and east
    #[arg(long, value_name = "LAT,LON", allow_hyphen_values = true)]
    position: Option<String>,
}

#[derive(Args)]
pub struct Call {
    #[command(flatten)]
    common: Common,
    /// The caller's MCPTT ID or number. A GSM-R group calls from its own number
    #[arg(long, value_name = "NAME")]
    from: String,
    /// The MCPTT ID, alias, group or number to call
    #[arg(long, value_name = "NAME")]
    to: String,
    /// The caller's functional alias or functional number
    #[arg(long, value_name = "NAME")]
    alias: Option<String>,
    /// The eMLPP level
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u8).range(0..=4))]
    priority: u8,
    /// Make it an emergency call
    #[arg(long)]
    emergency: bool,
    /// From MCPTT: make it a group call, as a member or, for a group of this system, as its host
    #[arg(long)]
    group: bool,
    /// From MCPTT: use floor control in a private call
    #[arg(long)]
    floor: bool,
}

#[derive(Args)]
pub struct Answer {
    #[command(flatten)]
    pub common: Common,
    /// How long to ring, unless the call is to be answered automatically
    #[arg(long, default_value_t = 1, value_name = "SECONDS")]
    pub ring_seconds: u16,
    /// Refuse the call as busy
    #[arg(long)]
    pub busy: bool,
    /// As MCPTT: the user who holds an alias that is called
    #[arg(long, value_name = "ID")]
    pub holder: Option<McpttId>,
}

impl Action {
    pub fn common(&self) -> &Common {
        match self {
            Self::Call(Call { common, .. }) | Self::Answer(Answer { common, .. }) => common,
        }
    }
}

impl Common {
    pub fn attachments(&self) -> Result<Attachments, &'static str> {
        let position = |text: &String| {
            let (latitude, longitude) = text.split_once(',')?;
            Location::new(latitude.trim().parse().ok()?, longitude.trim().parse().ok()?, None)
        };
        let location = self.position.as_ref().map(|text| position(text).ok_or("--position: write it like 48.14,11.56"));
        let uui = self.uui.as_deref().map(|text| headers::parse_uui(text).ok_or("--uui: write 1 to 129 octets in hex"));
        Ok(Attachments { location: location.transpose()?, uui: uui.transpose()? })
    }

    fn party(&self, flag: &str, name: &str) -> Result<Party, String> {
        let party = match self.side {
            Side::Mcptt => name.parse().map(|id| Party { id: Some(id), ..Party::default() }),
            Side::Gsmr => name.parse().map(|number| Party { number: Some(number), ..Party::default() }),
        };
        party.map_err(|problem| format!("--{flag}: {problem}"))
    }
}

impl Call {
    pub fn request(&self) -> Result<CallRequest, String> {
        let Self { common, from, to, alias, .. } = self;
        if common.side == Side::Gsmr && (self.group || self.floor) {
            return Err("--group and --floor are for MCPTT; in GSM-R the number makes a group call".into());
        }
        let function = alias.as_deref().map(|alias| common.party("alias", alias)).transpose()?.unwrap_or_default();
        let caller = Party { alias: function.id, functional_number: function.number, ..common.party("from", from)? };
        let callee = common.party("to", to)?;
        let urgency = if self.emergency { Urgency::EMERGENCY } else { Priority::try_from(self.priority)?.into() };
        let is_host = callee.id.as_ref().map(McpttId::domain) == caller.id.as_ref().map(McpttId::domain);
        let group = GroupRequest { from_host: is_host, name: callee.id.clone(), ..GroupRequest::default() };
        Ok(CallRequest { group: self.group.then_some(group), ..CallRequest::new(caller, callee, urgency) })
    }

    pub fn floor(&self, config: &Config) -> Option<FloorParams> {
        let policies = &config.systems().policies[self.common.side.index()];
        let played = policies.iter().find(|it| self.common.system.as_ref().is_none_or(|name| *name == it.name));
        let is_required = played.is_some_and(|policy| policy.floor == FloorPolicy::Required);
        (self.floor || self.group || is_required).then(|| FloorParams { queueing: true, ..FloorParams::default() })
    }
}
