//! A dispatcher's commands to a group call, as DTMF (EIRENE SRS 8.3) or in INFO (TS 103 389).

use super::profile::{GROUP_CONTROL_METHOD, GROUP_CONTROL_PACKAGE};
use crate::iwf::GroupCommand;
use crate::sip::{Content, Headers, Part};

const MEDIA_TYPE: &str = "text/plain";
const ACTIONS: [(GroupCommand, &str); 3] =
    [(GroupCommand::Unmute, "unmute"), (GroupCommand::Mute, "mute"), (GroupCommand::Kill, "kill")];

/// `###`, `#**` and `***`, as RFC 4733 events.
pub fn keys(command: GroupCommand) -> &'static [u8] {
    match command {
        GroupCommand::Unmute => &[11, 11, 11],
        GroupCommand::Mute => &[11, 10, 10],
        GroupCommand::Kill => &[10, 10, 10],
    }
}

pub fn info(command: GroupCommand) -> Content {
    let action = ACTIONS.iter().find(|(listed, _)| *listed == command).map_or("", |(_, action)| action);
    let part = Part::new(MEDIA_TYPE, format!("Method={GROUP_CONTROL_METHOD}\r\naction={action}\r\n"));
    let headers = Headers::default().with("Info-Package", GROUP_CONTROL_PACKAGE);
    Content { headers, parts: vec![Part { disposition: Some("Info-Package".into()), ..part }] }
}

pub(super) fn read_info(content: &Content) -> Option<GroupCommand> {
    let fields = std::str::from_utf8(content.part(MEDIA_TYPE)?).ok()?.lines().filter_map(|line| line.split_once('='));
    let (_, stated) = fields.into_iter().find(|(name, _)| name.trim().eq_ignore_ascii_case("action"))?;
    ACTIONS.into_iter().find(|(_, action)| action.eq_ignore_ascii_case(stated.trim())).map(|(command, _)| command)
}
