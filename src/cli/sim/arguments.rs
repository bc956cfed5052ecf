//! What `railbridge sim` is told.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};

use crate::config::Config;
use crate::iwf::{
    Attachments, CallRequest, Criteria, GroupMode, GroupRequest, Location, McpttId, Party, Priority, Side, Urgency,
};
use crate::leg::{FloorParams, FloorPolicy, headers};
use crate::media::Codec;
use crate::routing::Policy;

const ANY_DISPATCHER: &str = "79999901";

#[derive(Subcommand)]
pub enum Action {
    /// Place one call, say a sentence, wait for the reply, and hang up
    Call(Call),
    /// Raise a railway emergency call, say a sentence, wait for the reply, and end it
    Emergency(Emergency),
    /// Answer one call, an emergency call too, and stay until the caller hangs up
    Answer(Answer),
}

#[derive(Args, Clone)]
pub struct Played {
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
}

#[derive(Args, Clone)]
pub struct Common {
    #[command(flatten)]
    pub played: Played,
    /// A WAV file to say [default: a spoken test sentence]
    #[arg(long, value_name = "FILE")]
    pub play: Option<PathBuf>,
    /// A WAV file to write what is heard to
    #[arg(long, value_name = "FILE")]
    pub record: Option<PathBuf>,
    /// The only codec to offer and accept [default: as the gateway's settings expect of this side]
    #[arg(long, ignore_case = true, value_parser = PossibleValuesParser::new(Codec::ALL.map(Codec::name)).map(codec))]
    pub codec: Option<Codec>,
    /// Succeed even if nothing is heard, as in a broadcast
    #[arg(long)]
    pub allow_silence: bool,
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
    /// From MCPTT: make it an ad hoc call by these criteria. --to is then the ID that the server has made for it
    #[arg(long, value_name = "TEXT")]
    criteria: Option<Criteria>,
}

#[derive(Args)]
pub struct Emergency {
    #[command(flatten)]
    common: Common,
    /// From GSM-R the group's number, such as 5012345299; from MCPTT its ID
    #[arg(long, value_name = "NAME")]
    group: String,
    /// Who raises it: a functional number in GSM-R, a user's ID in MCPTT. Only a user in the group's
    /// may_end can end it in GSM-R [default: nobody in the directory]
    #[arg(long, value_name = "NAME")]
    from: Option<String>,
    /// From MCPTT: raise it by these criteria. --group is then the ID that the server has made for it
    #[arg(long, value_name = "TEXT")]
    criteria: Option<Criteria>,
}

fn codec(name: String) -> Codec {
    Codec::ALL.into_iter().find(|codec| codec.name().eq_ignore_ascii_case(&name)).expect("clap has checked the name")
}

impl Emergency {
    /// In GSM-R, the anchor MSC calls the gateway from the group's number, as it calls any dispatcher.
    pub fn as_call(&self, config: &Config) -> Call {
        let (Self { common, group, from, criteria }, policy) = (self, self.common.played.policy(config));
        let (from, to, alias) = match common.played.side {
            Side::Gsmr => (
                group.clone(),
                policy.dispatcher_number.map_or(ANY_DISPATCHER.into(), |it| it.to_string()),
                from.clone(),
            ),
            Side::Mcptt => {
                let nobody = || format!("sip:simulator@{}", policy.domains.first().map_or("", String::as_str));
                (from.clone().unwrap_or_else(nobody), group.clone(), None)
            }
        };
        Call {
            common: common.clone(),
            from,
            to,
            alias,
            priority: 0,
            emergency: true,
            group: common.played.side == Side::Mcptt,
            floor: false,
            criteria: criteria.clone(),
        }
    }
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
            Self::Call(Call { common, .. })
            | Self::Emergency(Emergency { common, .. })
            | Self::Answer(Answer { common, .. }) => common,
        }
    }
}

impl Played {
    /// Of the system that is played.
    pub fn policy(&self, config: &Config) -> Policy {
        let mut policies = std::mem::take(&mut config.systems().policies[self.side.index()]).into_iter();
        policies.find(|it| self.system.as_ref().is_none_or(|name| *name == it.name)).unwrap_or_default()
    }

    pub fn party(&self, flag: &str, name: &str) -> Result<Party, String> {
        let party = match self.side {
            Side::Mcptt => name.parse().map(|id| Party { id: Some(id), ..Party::default() }),
            Side::Gsmr => name.parse().map(|number| Party { number: Some(number), ..Party::default() }),
        };
        party.map_err(|problem| format!("--{flag}: {problem}"))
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
}

impl Call {
    fn is_group_call(&self) -> bool {
        self.group || self.criteria.is_some()
    }

    pub fn is_group_emergency(&self) -> bool {
        self.is_group_call() && self.emergency
    }

    pub fn request(&self) -> Result<CallRequest, String> {
        let Self { common, from, to, alias, .. } = self;
        if common.played.side == Side::Gsmr && (self.group || self.floor || self.criteria.is_some()) {
            return Err("--group, --floor and --criteria are for MCPTT; in GSM-R the number makes a group call".into());
        }
        let function =
            alias.as_deref().map(|alias| common.played.party("alias", alias)).transpose()?.unwrap_or_default();
        let caller =
            Party { alias: function.id, functional_number: function.number, ..common.played.party("from", from)? };
        let callee = common.played.party("to", to)?;
        let urgency = if self.emergency { Urgency::EMERGENCY } else { Priority::try_from(self.priority)?.into() };
        let is_host = callee.id.as_ref().map(McpttId::domain) == caller.id.as_ref().map(McpttId::domain);
        let (name, criteria) = (callee.id.clone(), self.criteria.clone());
        let mode = if criteria.is_some() { GroupMode::Adhoc } else { GroupMode::Prearranged };
        let group = GroupRequest { mode, from_host: is_host, name, criteria, ..GroupRequest::default() };
        Ok(CallRequest { group: self.is_group_call().then_some(group), ..CallRequest::new(caller, callee, urgency) })
    }

    pub fn floor(&self, config: &Config) -> Option<FloorParams> {
        let is_required = self.common.played.policy(config).floor == FloorPolicy::Required;
        (self.floor || self.is_group_call() || is_required)
            .then(|| FloorParams { queueing: true, ..FloorParams::default() })
    }
}
