//! What a KMS publishes, and what it issues to a user, as the XML of TS 33.180 annex D.

use jiff::Timestamp;
use jiff::tz::TimeZone;
use roxmltree::{Document, Node};

use super::derivation::{IdentityForm, Uid};
use super::mikey::NTP_OFFSET;
use super::{eccsi, sakke};

pub struct Certificate {
    pub kms_uri: String,
    pub valid_from: Option<Timestamp>,
    pub valid_to: Option<Timestamp>,
    pub is_revoked: bool,
    /// In seconds.
    pub period: u64,
    pub offset: u64,
    pub encryption: sakke::PublicKey,
    pub authentication: eccsi::PublicKey,
    pub domains: Vec<String>,
    /// Where its vendor departs from the standard. No certificate says so.
    pub identity_form: IdentityForm,
    pub counts_from_1970: bool,
}

/// A user's keys for one period. They have not been checked.
pub struct KeySet {
    pub user: String,
    pub period_number: Option<u64>,
    pub is_revoked: bool,
    pub receiver: sakke::ReceiverKey,
    /// The SSK and the PVT.
    pub signing: Option<[Vec<u8>; 2]>,
}

/// Reads each element of that name, wherever it stands.
fn read_all<T>(xml: &str, name: &str, read: impl Fn(Node<'_, '_>) -> Result<T, String>) -> Result<Vec<T>, String> {
    // The parser's own message could quote a key.
    let document = Document::parse(xml.trim()).map_err(|error| format!("is not well-formed XML at {}", error.pos()))?;
    let found = document.descendants().filter(|node| node.tag_name().name() == name);
    let all = found.zip(1..).map(|(node, nth)| read(node).map_err(|fault| format!("{name} {nth}: {fault}")));
    Some(all.collect::<Result<Vec<T>, String>>()?).filter(|all| !all.is_empty()).ok_or(format!("holds no {name}"))
}

fn child<'a, 'input>(node: Node<'a, 'input>, name: &str) -> Option<Node<'a, 'input>> {
    node.children().find(|child| child.tag_name().name() == name)
}

fn text<'a>(node: Node<'a, '_>, name: &str) -> Option<&'a str> {
    child(node, name)?.text().map(str::trim).filter(|text| !text.is_empty())
}

fn required<T>(node: Node<'_, '_>, name: &str, what: &str, read: impl Fn(&str) -> Option<T>) -> Result<T, String> {
    if child(node, name).is_some_and(|it| it.descendants().any(|it| it.tag_name().name() == "EncryptedKey")) {
        return Err(format!("{name} is wrapped with a transport key; have the KMS give it in hex"));
    }
    read(text(node, name).ok_or(format!("{name} is missing"))?).ok_or(format!("{name} is not {what}"))
}

fn octets(text: &str) -> Option<Vec<u8>> {
    let digits: String = text.split_whitespace().collect();
    hex::decode(if digits.len() % 2 == 1 { format!("0{digits}") } else { digits }).ok()
}

/// One without a zone is taken for UTC.
fn time(node: Node<'_, '_>, name: &str) -> Result<Option<Timestamp>, String> {
    let in_utc = |text: &str| TimeZone::UTC.to_timestamp(text.parse().ok()?).ok();
    text(node, name).map(|_| required(node, name, "a time", |it| it.parse().ok().or_else(|| in_utc(it)))).transpose()
}

fn is_revoked(node: Node<'_, '_>) -> bool {
    matches!(text(node, "Revoked"), Some("true" | "1"))
}

impl Certificate {
    /// From a certificate alone, or from any response of a KMS.
    pub fn read_all(xml: &str) -> Result<Vec<Self>, String> {
        read_all(xml, "KmsCertificate", |node| {
            for (name, known) in [("UserIdFormat", "2"), ("ParameterSet", "1")] {
                if text(node, name).is_some_and(|stated| stated != known) {
                    return Err(format!("only {name} {known} is known"));
                }
            }
            let domains = child(node, "KmsDomainList").into_iter().flat_map(|list| list.children());
            Ok(Self {
                kms_uri: required(node, "KmsUri", "text", |uri| Some(uri.into()))?,
                valid_from: time(node, "ValidFrom")?,
                valid_to: time(node, "ValidTo")?,
                is_revoked: is_revoked(node),
                period: required(node, "UserKeyPeriod", "a positive number", |it| {
                    it.parse().ok().filter(|it| *it > 0)
                })?,
                offset: required(node, "UserKeyOffset", "a number", |it| it.parse().ok())?,
                encryption: required(node, "PubEncKey", "a point of SAKKE's curve in hex", |it| {
                    sakke::PublicKey::read(&octets(it)?)
                })?,
                authentication: required(node, "PubAuthKey", "a point of P-256 in hex", |it| {
                    eccsi::PublicKey::read(&octets(it)?)
                })?,
                domains: domains.filter(Node::is_element).filter_map(|it| Some(it.text()?.trim().into())).collect(),
                identity_form: IdentityForm::Raw,
                counts_from_1970: false,
            })
        })
    }

    /// As a Security Gateway's (L.3.2).
    pub fn to_xml(&self) -> String {
        let element =
            |name, value: &dyn ToString| format!("  <{name}>{}</{name}>\n", super::xml::escape(&value.to_string()));
        let domains: String = self.domains.iter().map(|domain| format!("  {}", element("KmsDomain", domain))).collect();
        let elements = [
            element("KmsUri", &self.kms_uri),
            self.valid_from.map(|time| element("ValidFrom", &time)).unwrap_or_default(),
            element("UserIdFormat", &2),
            element("UserKeyPeriod", &self.period),
            element("UserKeyOffset", &self.offset),
            element("PubEncKey", &hex::encode_upper(self.encryption.to_octets())),
            element("PubAuthKey", &hex::encode_upper(self.authentication.to_octets())),
            element("ParameterSet", &1),
            format!("  <KmsDomainList>\n{domains}  </KmsDomainList>\n"),
        ];
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<KmsCertificate xmlns=\"urn:3gpp:ns:mcsecKMSInterface:1.0\" \
             Version=\"1.1.0\" Role=\"External\" IsSecurityGateway=\"true\">\n{}</KmsCertificate>\n",
            elements.concat()
        )
    }

    /// Unless it lists its domains, and that of `uri` is not among them.
    pub fn may_serve(&self, uri: &str) -> bool {
        let domain = uri.rsplit('@').next().unwrap_or_default();
        self.domains.is_empty() || self.domains.iter().any(|listed| listed.eq_ignore_ascii_case(domain))
    }

    /// Why it is of no use at `time`.
    pub fn fault(&self, time: Timestamp) -> Option<String> {
        let fault = match (self.valid_from, self.valid_to) {
            _ if self.is_revoked => "is revoked".into(),
            (Some(from), _) if time < from => format!("is not valid before {from}"),
            (_, Some(to)) if to < time => format!("expired at {to}"),
            _ => return None,
        };
        Some(format!("the certificate of {} {fault}", self.kms_uri))
    }

    /// The number of the key period, as this KMS is known to count, and then as others do.
    pub fn period_numbers(&self, time: Timestamp) -> [u64; 2] {
        [self.counts_from_1970, !self.counts_from_1970].map(|from_1970| {
            let seconds = (time.as_second() + if from_1970 { 0 } else { NTP_OFFSET }).max(0) as u64;
            seconds.saturating_sub(self.offset) / self.period
        })
    }

    pub fn uid_in(&self, uri: &str, period_number: u64) -> Uid {
        Uid::new(uri, &self.kms_uri, [self.period, self.offset, period_number])
    }

    /// In the order of [`Self::period_numbers`].
    pub fn uids(&self, uri: &str, time: Timestamp) -> [Uid; 2] {
        self.period_numbers(time).map(|number| self.uid_in(uri, number))
    }
}

impl KeySet {
    pub fn read_all(xml: &str) -> Result<Vec<Self>, String> {
        read_all(xml, "KmsKeySet", |node| {
            let [ssk, pvt] = ["UserSigningKeySSK", "UserPubTokenPVT"].map(|name| text(node, name).and_then(octets));
            Ok(Self {
                user: text(node, "UserUri").unwrap_or_default().into(),
                period_number: text(node, "KeyPeriodNo").and_then(|number| number.parse().ok()),
                is_revoked: is_revoked(node),
                receiver: required(node, "UserDecryptKey", "a point of SAKKE's curve in hex", |it| {
                    sakke::ReceiverKey::read(&octets(it)?)
                })?,
                signing: ssk.zip(pvt).map(Into::into),
            })
        })
    }
}
