//! The location privacy check (TS 23.283 10.4.2.1 step 2), and the only maker of [`Cleared`].

use serde::{Deserialize, Serialize};

use super::{Location, Uui};

/// What a party sent beside its signalling. Any of it may tell where they are.
#[derive(Clone, Default, PartialEq)]
pub struct Attachments {
    pub location: Option<Location>,
    pub uui: Option<Uui>,
}

/// Attachments that may leave the gateway. The default is empty.
#[derive(Clone, Default)]
pub struct Cleared(Attachments);

impl Cleared {
    pub fn location(&self) -> Option<Location> {
        self.0.location
    }

    pub fn uui(&self) -> Option<&Uui> {
        self.0.uui.as_ref()
    }

    /// Without the UUI that would name its sender.
    pub fn anonymous(self) -> Self {
        Self(Attachments { uui: self.uui().and_then(Uui::without_identity), ..self.0 })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Consent {
    Given,
    /// Lacking, but the operator has ruled that an emergency comes first.
    Overridden,
    Lacking,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Decision {
    Shared,
    EmergencyOverride,
    Withheld,
    /// UUI that cannot be parsed might hold a position, so all of it was withheld.
    WithheldUnreadable,
}

impl Decision {
    /// Completes "the position is".
    pub fn plain_words(self) -> &'static str {
        match self {
            Self::Shared => "shared with",
            Self::EmergencyOverride => "sent without consent, as this is an emergency, to",
            Self::Withheld => "withheld from",
            Self::WithheldUnreadable => "perhaps in unreadable UUI, which is withheld from",
        }
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Shared => "shared",
            Self::EmergencyOverride => "emergency_override",
            Self::Withheld => "withheld",
            Self::WithheldUnreadable => "withheld_unreadable",
        }
    }
}

/// There is no decision where there was no location to decide on.
pub fn screen(attachments: Attachments, consent: Consent) -> (Cleared, Option<Decision>) {
    let elements = attachments.uui.as_ref().and_then(Uui::elements);
    let has_location = attachments.location.is_some() || elements.iter().flatten().any(|element| element.is_location());
    let is_unreadable = elements.is_none() && attachments.uui.as_ref().is_some_and(|uui| uui.ia5_digits().is_none());
    match consent {
        Consent::Given => return (Cleared(attachments), has_location.then_some(Decision::Shared)),
        Consent::Overridden => {
            return (Cleared(attachments), (has_location || is_unreadable).then_some(Decision::EmergencyOverride));
        }
        Consent::Lacking if is_unreadable => return (Cleared::default(), Some(Decision::WithheldUnreadable)),
        Consent::Lacking => {}
    }
    let uui = match (&attachments.uui, elements) {
        (_, Some(elements)) if has_location => {
            Uui::from_elements(elements.iter().filter(|element| !element.is_location()).map(|element| element.octets))
        }
        (uui, _) => uui.clone(),
    };
    (Cleared(Attachments { location: None, uui }), has_location.then_some(Decision::Withheld))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const PFN: &str = "05064029214305F1";
    const POSITION: &str = "060E604264A170AF4426C31B00A04B20";

    fn screened(uui: &str, consent: Consent) -> (Option<String>, Option<Decision>) {
        let (cleared, decision) =
            screen(Attachments { location: None, uui: Uui::new(hex::decode(uui).unwrap()) }, consent);
        (cleared.uui().map(|uui| hex::encode_upper(uui.octets())), decision)
    }

    #[test]
    fn without_consent_tags_6_to_8_go_and_every_other_octet_stays() {
        let uui = format!("00{PFN}{POSITION}0701AAC802BEEF0801BB");
        assert_eq!(screened(&uui, Consent::Lacking), (Some(format!("00{PFN}C802BEEF")), Some(Decision::Withheld)));
        assert_eq!(screened(&uui, Consent::Given), (Some(uui), Some(Decision::Shared)));
        assert_eq!(screened(&format!("00{POSITION}"), Consent::Lacking), (None, Some(Decision::Withheld)));
    }

    #[test]
    fn uui_without_a_position_needs_no_consent() {
        for uui in ["00", "000500", "000280", "000201", "04303439"] {
            assert_eq!(screened(uui, Consent::Lacking), (Some(uui.into()), None));
        }
    }

    #[test]
    fn what_cannot_be_read_is_withheld() {
        for uui in [format!("00{PFN}060F6042"), format!("01{POSITION}"), "0434382E31344E".into()] {
            assert_eq!(screened(&uui, Consent::Lacking), (None, Some(Decision::WithheldUnreadable)));
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(2000))]

        #[test]
        fn no_reader_finds_a_location_in_what_is_cleared_without_consent(
            octets in crate::testing::damaged(&hex::decode(format!("00{PFN}{POSITION}0200C80106")).unwrap()),
        ) {
            let attachments = Attachments { location: Location::new(1.0, 2.0, None), uui: Uui::new(octets) };
            let (cleared, _) = screen(attachments, Consent::Lacking);
            prop_assert!(cleared.location().is_none());
            if let Some(uui) = cleared.uui() {
                prop_assert!(uui.elements().is_some_and(|elements| !elements.iter().any(|element| element.is_location())));
            }
        }
    }
}
