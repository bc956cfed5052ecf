//! Would a group's call work now? It asks the code that routes calls who would be invited, and where.

use std::collections::{BTreeMap, HashMap};

use jiff::{SignedDuration, Timestamp};
use serde::Serialize;
use utoipa::ToSchema;

use super::groups::{ParticipantId, Scope};
use super::router::Router;
use super::systems::SystemId;
use crate::directory::{AddressKind, Entry};
use crate::iwf::privacy::Consent;
use crate::iwf::{EMERGENCY_GROUP_IDS, GroupMode, McpttId, Party, Side};
use crate::leg::protection::Level;

/// Beyond this, findings that differ only in their subject become one.
const MAX_ALIKE: usize = 10;
const MAX_FINDINGS: usize = 500;
const MAX_NAMED: usize = 3;
const GMK_WARNING_TIME: SignedDuration = SignedDuration::from_hours(24);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// An emergency call would fail, or miss someone who should be in it.
    Critical,
    Warning,
}

#[derive(Clone, Debug, PartialEq, Serialize, ToSchema)]
pub struct Finding {
    pub severity: Severity,
    /// A group's ID, a rule's name, a setting, or a part of the node.
    pub subject: String,
    pub problem: String,
    pub remedy: String,
}

impl Finding {
    pub fn new(severity: Severity, subject: impl ToString, problem: impl ToString, remedy: impl ToString) -> Self {
        Self { severity, subject: subject.to_string(), problem: problem.to_string(), remedy: remedy.to_string() }
    }
}

/// What only a node that serves calls can know.
#[derive(Default)]
pub struct Links {
    /// The systems that have no peer up, each with its peers as they are listed.
    pub down: HashMap<SystemId, Vec<String>>,
    /// The groups to which our affiliation is not confirmed, each with the reason.
    pub unaffiliated: HashMap<McpttId, String>,
}

pub struct Inspector<'a> {
    pub router: Router<'a>,
    pub links: &'a Links,
}

/// Of one group.
struct Report {
    subject: String,
    /// That of what stops its call: only an emergency's is critical.
    gravest: Severity,
    findings: Vec<Finding>,
}

impl Report {
    fn fails(&mut self, problem: impl ToString, remedy: impl ToString) {
        self.findings.push(Finding::new(self.gravest, &self.subject, problem, remedy));
    }

    fn warns(&mut self, problem: impl ToString, remedy: impl ToString) {
        self.findings.push(Finding::new(Severity::Warning, &self.subject, problem, remedy));
    }
}

fn some_of(ids: &[&McpttId]) -> String {
    let named = ids.iter().take(MAX_NAMED).map(|id| id.as_str()).collect::<Vec<_>>().join(", ");
    if ids.len() > MAX_NAMED { format!("{named} and {} more", ids.len() - MAX_NAMED) } else { named }
}

impl Inspector<'_> {
    /// Of every emergency group and rule.
    pub fn emergencies(&self) -> Vec<Finding> {
        let directory = self.router.directory;
        let mut groups: Vec<Entry> = directory.listed_groups().chain(directory.group_rule_samples()).collect();
        // Of a rule's other groups, only those that have had a call can differ from its sample.
        let refused = self.links.unaffiliated.keys().filter_map(|id| directory.group(id));
        groups.extend(refused.filter(|group| group.rule.is_some()));
        groups.retain(|group| self.is_for_emergencies(group));
        if groups.is_empty() {
            return vec![Finding::new(
                Severity::Critical,
                "directory",
                "There is no emergency group, so no railway emergency call can cross.",
                "Add a group or a group rule for each service area, with a number such as 5012345299.",
            )];
        }
        groups.iter().flat_map(|group| self.group(group)).collect()
    }

    /// Also if its network is no longer configured, which makes it an ordinary group to a call.
    fn is_for_emergencies(&self, group: &Entry) -> bool {
        self.router.directory.address_kind(group) == AddressKind::Emergency
            || (self.router.directory.plan.locate(&group.number).is_none()
                && EMERGENCY_GROUP_IDS.iter().any(|id| group.number.as_str().ends_with(id)))
    }

    pub fn group(&self, group: &Entry) -> Vec<Finding> {
        let (router, is_emergency) = (self.router, self.is_for_emergencies(group));
        let rule = group.rule.as_ref().filter(|_| !self.links.unaffiliated.contains_key(&group.id));
        let subject = rule.map_or_else(|| group.id.to_string(), ToString::to_string);
        let gravest = if is_emergency { Severity::Critical } else { Severity::Warning };
        let mut report = Report { subject, gravest, findings: Vec::new() };
        if router.directory.plan.locate(&group.number).is_none() {
            report.fails("Its number is in no configured GSM-R network.", "Correct the number, or international_code.");
        }
        let mut systems = match group.home {
            Side::Gsmr => self.members(group, &mut report),
            Side::Mcptt => self.host(group, &mut report),
        };
        // A temporary group brings in the networks of its other groups.
        for participant in Scope::of(router, group.clone()).networks(router) {
            systems.extend((!systems.contains(&participant.system)).then_some(participant.system));
        }
        report.findings.extend(systems.iter().filter_map(|system| self.peers(*system, gravest, &report.subject)));
        systems.iter().for_each(|system| self.keys(group, *system, is_emergency, &mut report));
        if is_emergency {
            self.presentation(group, &systems, &mut report);
        }
        report.findings
    }

    fn keys(&self, group: &Entry, system: SystemId, is_emergency: bool, report: &mut Report) {
        let (policy, now) = (self.router.systems.policy(system), Timestamp::now());
        let Some(protection) = policy.protection.as_ref().filter(|_| system.side == Side::Mcptt) else { return };
        let (name, is_ours) = (&policy.name, group.home == Side::Gsmr);
        if protection.lacks_spk(now) {
            report.fails(
                format!("No SPK of {name} is in force, so nobody there can be given the floor."),
                "Share a new SPK.",
            );
        }
        let has_gmk = |time| protection.gmk_in_force(&[(group.id.to_string(), is_ours)], time).is_some();
        let remedy = match (is_ours, &group.rule) {
            (true, _) => "Set the system's protection.gms, and give its GMS the group's keys.",
            (false, Some(_)) => "Import the GMK of each of the rule's groups, or list them one by one.",
            (false, None) => "Have its GMS send the GMK, or import it.",
        };
        match (has_gmk(now), protection.allows_clear(is_emergency)) {
            _ if protection.level == Level::Off => {}
            (false, false) => report.fails(format!("It has no GMK for {name}, so its call is refused."), remedy),
            (false, true) => {
                report.warns(format!("It has no GMK for {name}, so it can be called only in the clear."), remedy)
            }
            (true, _) if !has_gmk(now + GMK_WARNING_TIME) => {
                report.warns("Its GMK ends within a day, and has no successor.", remedy)
            }
            (true, _) => {}
        }
    }

    pub fn peers(&self, system: SystemId, severity: Severity, subject: &str) -> Option<Finding> {
        let (name, peers) = (&self.router.systems.policy(system).name, self.links.down.get(&system)?.join(", "));
        let problem = format!("No peer of {name} is up: {peers}.");
        Some(Finding::new(severity, subject, problem, "Check the route and the firewall, and that it answers OPTIONS."))
    }

    /// Gives the systems in which they are invited.
    fn members(&self, group: &Entry, report: &mut Report) -> Vec<SystemId> {
        let (mut systems, mut unserved, mut absent) = (Vec::new(), Vec::new(), Vec::new());
        for user in group.members() {
            match ParticipantId::member(self.router, user, None) {
                None => unserved.push(user),
                Some(_) if !self.router.memberships.is_affiliated(group, user) => absent.push(user),
                Some(member) => systems.extend((!systems.contains(&member.system)).then_some(member.system)),
            }
        }
        if group.members().is_empty() {
            report.fails("It has no members, so nobody in MCPTT is called.", "List the MCPTT users in its members.");
        }
        self.unserved(&unserved, report);
        if !absent.is_empty() {
            let (problem, remedy) =
                (format!("{} de-affiliated, and will not be called.", some_of(&absent)), "Have them affiliate again.");
            if systems.is_empty() { report.fails(problem, remedy) } else { report.warns(problem, remedy) }
        }
        systems
    }

    fn unserved(&self, members: &[&McpttId], report: &mut Report) {
        if let Some(first) = members.first() {
            let problem = format!("No MCPTT system serves the domain of {}, so they are not called.", some_of(members));
            report.fails(problem, self.domain_remedy(first));
        }
    }

    fn domain_remedy(&self, id: &McpttId) -> String {
        let domains = self.router.systems.policies[Side::Mcptt.index()].iter().flat_map(|policy| &policy.domains);
        let distance = |domain: &&String| strsim::damerau_levenshtein(domain, id.domain());
        match domains.min_by_key(distance).filter(|closest| distance(closest) <= 2) {
            Some(closest) => format!("Did you mean {closest}? If not, add {} to a system's domains.", id.domain()),
            None => format!("Correct the ID, or add {} to a system's domains.", id.domain()),
        }
    }

    fn host(&self, group: &Entry, report: &mut Report) -> Vec<SystemId> {
        let Some(host) = ParticipantId::host(self.router, group) else {
            report.fails("It is homed in MCPTT, and no system serves its domain.", self.domain_remedy(&group.id));
            return Vec::new();
        };
        let name = &self.router.systems.policy(host.system).name;
        match (group.mode(), self.links.unaffiliated.get(&group.id)) {
            (GroupMode::Adhoc, _) if group.criteria.is_some() => self.criteria(group, host.system, report),
            (GroupMode::Adhoc, _) if group.members().is_empty() => {
                let remedy = "List the MCPTT users in its members, or give it criteria.";
                report.fails("It is called ad hoc, and lists nobody to invite.", remedy);
            }
            (GroupMode::Adhoc, _) => {
                let unserved = group.members().iter().filter(|user| self.router.systems.home_of(user).is_none());
                self.unserved(&Vec::from_iter(unserved), report);
            }
            (_, Some(reason)) => report.fails(
                format!("{name} has not confirmed our affiliation, so its calls do not reach GSM-R: {reason}."),
                "At that system, make the group's gateway_id a member that may affiliate.",
            ),
            _ if group.rule.is_some() => report.warns(
                "We affiliate to a rule's group only at its first call, so a call from MCPTT may miss GSM-R before that.",
                format!("List the groups one by one, or affiliate their gateway IDs at {name} by configuration."),
            ),
            _ => {}
        }
        vec![host.system]
    }

    /// Whether a call from MCPTT that had the group's own criteria would find it.
    fn criteria(&self, group: &Entry, host: SystemId, report: &mut Report) {
        let (policy, Some(criteria)) = (self.router.systems.policy(host), &group.criteria) else { return };
        if group.rule.is_some() && !self.router.directory.is_named_by_own_criteria(group) {
            report.fails(
                "Its criteria lack one of the rule's fields, so a call by criteria from MCPTT cannot find the group.",
                "Put each field of its number into the criteria, or list the groups one by one.",
            );
        }
        if let Some(missing) = policy.criteria_matching.first_missing_in(criteria) {
            report.fails(
                format!("Its criteria have no {missing}, so only the very same text from {} finds it.", policy.name),
                "Add that to the criteria, or take it out of the system's criteria_matching.",
            );
        }
        if !policy.is_frmcs && self.is_for_emergencies(group) {
            let problem = format!("{} is called by criteria, and is sent no ad hoc alert first.", policy.name);
            report.warns(problem, "If it is an FRMCS system, set its profile to \"frmcs\".");
        }
        if policy.lacks_priorities {
            let problem =
                format!("{} is sent placeholders for FRMCS's priorities, and its own are not understood.", policy.name);
            report.warns(problem, "Set its priorities to the six-digit values that it uses.");
        }
    }

    /// What each side is shown of whoever raises the emergency.
    fn presentation(&self, group: &Entry, systems: &[SystemId], report: &mut Report) {
        let (router, network) = (self.router, self.router.network_of(&group.number));
        let name = |system: SystemId| &router.systems.policy(system).name;
        let crosses = |id: Option<&McpttId>, from, to| {
            router.consent(&Party { id: id.cloned(), ..Party::default() }, from, to, true) != Consent::Lacking
        };
        for &system in systems.iter().filter(|system| system.side == Side::Mcptt) {
            // The anchor and a host may name anyone, or nobody. Members are known.
            let mut members = group.members().iter().filter(|user| router.systems.home_of(user) == Some(system));
            let all_consent = group.home == Side::Gsmr && members.all(|user| crosses(Some(user), system, network));
            for (from, to, is_assured) in [(network, system, false), (system, network, all_consent)] {
                if !is_assured && !crosses(None, from, to) {
                    report.warns(
                        format!(
                            "The position of whoever raises it in {} may be withheld from {}.",
                            name(from),
                            name(to)
                        ),
                        format!(
                            "Set emergency_location_override for {}, and receives_location for {}.",
                            name(from),
                            name(to)
                        ),
                    );
                }
            }
        }
        if router.systems.policy(network).dispatcher_number.is_none() {
            report.warns(
                format!(
                    "Network {} is called from the caller's own number, and may accept only a dispatcher's.",
                    name(network)
                ),
                "Set dispatcher_number to the number that its group call register lists for the gateway.",
            );
        }
    }
}

/// The gravest first, and few enough to be read.
pub fn summarised(findings: impl IntoIterator<Item = Finding>) -> Vec<Finding> {
    let mut alike = BTreeMap::<(Severity, String, String), Vec<String>>::new();
    for Finding { severity, subject, problem, remedy } in findings {
        alike.entry((severity, problem, remedy)).or_default().push(subject);
    }
    let mut all = Vec::new();
    for ((severity, problem, remedy), mut subjects) in alike {
        subjects.sort();
        subjects.dedup();
        match subjects.len() {
            ..=MAX_ALIKE => {
                all.extend(subjects.iter().map(|subject| Finding::new(severity, subject, &problem, &remedy)))
            }
            count => all.push(Finding::new(
                severity,
                &subjects[0],
                format!("{problem} So it is for {} more.", count - 1),
                remedy,
            )),
        }
    }
    if let Some(first_left_out) = all.get(MAX_FINDINGS) {
        let problem = format!("{} more findings are left out.", all.len() - MAX_FINDINGS);
        let rest = Finding::new(first_left_out.severity, "directory", problem, "Mend these, and ask again.");
        all.splice(MAX_FINDINGS.., [rest]);
    }
    all
}
