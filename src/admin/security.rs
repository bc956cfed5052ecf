//! `/api/v1/security`: our certificate, the state of the keys, and the GMKs of each group. No reply holds a key.

use axum::extract::rejection::{BytesRejection, PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::{Extension, Json, body::Bytes};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Admin;
use super::problem::Problem;
use crate::iwf::{McpttId, Side};
use crate::keys::group_keys::{GroupKey, in_force};
use crate::keys::{Partner, mikey};
use crate::leg::protection::Level;
use crate::mcptt::gktp;
use crate::routing::Policy;
use crate::store::Author;

/// Of one request.
const MAX_MESSAGES: usize = 16;

#[derive(Serialize, ToSchema)]
struct SecurityView {
    /// Absent without `[security]`.
    kms_uri: Option<String>,
    /// Of the master secrets. Both nodes of a pair must show the same.
    fingerprint: Option<String>,
    systems: Vec<SystemView>,
}

#[derive(Serialize, ToSchema)]
struct SystemView {
    name: String,
    side: Side,
    /// For speech: `off`, `optional` or `required`.
    policy: &'static str,
    emergency_in_the_clear: bool,
    floor_control: bool,
    xml: &'static str,
    /// Named by their KMS URI.
    certificates: Vec<KeyView>,
    spks: Vec<KeyView>,
}

#[derive(Serialize, ToSchema)]
struct KeyView {
    id: String,
    #[schema(value_type = Option<String>, format = DateTime)]
    valid_from: Option<Timestamp>,
    #[schema(value_type = Option<String>, format = DateTime)]
    valid_to: Option<Timestamp>,
    /// `in_force`, `future`, `past` or `revoked`.
    state: &'static str,
    /// Of a GMK of ours: the I_MESSAGE for the system's GMS, in hex as in a GKTP.
    #[serde(skip_serializing_if = "Option::is_none")]
    message: Option<String>,
}

impl KeyView {
    fn new(
        id: String,
        (valid_from, valid_to): (Option<Timestamp>, Option<Timestamp>),
        is_in_force: bool,
        is_revoked: bool,
    ) -> Self {
        let is_future = valid_from.is_some_and(|from| Timestamp::now() < from);
        let states = [(is_revoked, "revoked"), (is_in_force, "in_force"), (is_future, "future")];
        let state = states.into_iter().find(|(holds, _)| *holds).map_or("past", |(_, state)| state);
        Self { id, valid_from, valid_to, state, message: None }
    }

    fn of_gmk(key: &GroupKey, current: Option<&GroupKey>) -> Self {
        Self::new(
            format!("{:08x}", key.material.id),
            (Some(key.activation), key.expiry),
            current == Some(key),
            key.is_revoked,
        )
    }
}

fn system_view(side: Side, policy: &Policy) -> SystemView {
    let (now, protection) = (Timestamp::now(), policy.protection.as_deref());
    let partner: Partner =
        protection.and_then(|it| it.with_partner(|partner| Some(partner.clone()))).unwrap_or_default();
    let certificates = partner.certificates.iter().map(|it| {
        KeyView::new(it.kms_uri.clone(), (it.valid_from, it.valid_to), it.fault(now).is_none(), it.is_revoked)
    });
    let spks = partner.spks.iter().map(|spk| {
        let is_in_force = partner.spk(now).is_some_and(|current| current.material.id == spk.material.id);
        KeyView::new(
            format!("{:08x}", spk.material.id),
            (Some(spk.valid_from), Some(spk.valid_to())),
            is_in_force,
            false,
        )
    });
    SystemView {
        name: policy.name.clone(),
        side,
        policy: ["off", "optional", "required"][protection.map_or(Level::Off, |it| it.level) as usize],
        emergency_in_the_clear: protection.is_none_or(|it| it.allows_clear(true)),
        floor_control: protection.and_then(|it| it.mcptt.as_ref()).is_some_and(|keys| keys.protects_floor),
        xml: policy.xml.label(),
        certificates: certificates.collect(),
        spks: spks.collect(),
    }
}

/// How each system is protected, and with which certificates and SPKs
#[utoipa::path(get, path = "/api/v1/security", tag = "security", responses((status = 200, description = "As it is now", body = SecurityView)))]
async fn overview(State(admin): State<Admin>) -> Json<SecurityView> {
    let (settings, systems) = (admin.security.keyring.settings(), admin.access.borrow().settings.clone());
    let of_side = |side: Side| systems.policies[side.index()].iter().map(move |policy| system_view(side, policy));
    Json(SecurityView {
        kms_uri: settings.own_domain().map(|domain| domain.certificate.kms_uri.clone()),
        fingerprint: settings.secrets().next().map(|secrets| secrets.fingerprint()),
        systems: Side::BOTH.into_iter().flat_map(of_side).collect(),
    })
}

fn not_set_up() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "the gateway is no security domain; set security.kms_uri")
}

/// Our KMS certificate, for the partner's KMS
#[utoipa::path(get, path = "/api/v1/security/certificate", tag = "security", responses(
    (status = 200, description = "A KmsCertificate of TS 33.180 annex D", body = String, content_type = "application/xml"),
    (status = 404, description = "The configuration has no [security]"),
))]
async fn certificate(State(admin): State<Admin>) -> Result<impl IntoResponse, Problem> {
    let xml = admin.security.keyring.settings().own_domain().ok_or_else(not_set_up)?.certificate.to_xml();
    Ok(([(header::CONTENT_TYPE, "application/xml")], xml))
}

impl Admin {
    /// Also whether it is homed with us. One that the directory lacks may be a temporary group of a server's.
    fn keyed_group(&self, id: &str) -> Result<(McpttId, bool), Problem> {
        self.security.keyring.settings().own_domain().ok_or_else(not_set_up)?;
        let unknown =
            || Problem::new(StatusCode::NOT_FOUND, "that is no group of the directory, nor of an MCPTT system");
        let id: McpttId = id.parse().map_err(|_| unknown())?;
        let is_ours = self.store.directory().borrow().group(&id).is_some_and(|group| group.home == Side::Gsmr);
        (is_ours || self.access.borrow().settings.home_of(&id).is_some()).then_some((id, is_ours)).ok_or_else(unknown)
    }

    /// The key that we send with is among the first.
    fn keys_of(&self, (group, is_ours): &(McpttId, bool)) -> Vec<Vec<GroupKey>> {
        let keyring = &self.security.keyring;
        if *is_ours {
            keyring.own_keys(group.as_str(), Timestamp::now())
        } else {
            vec![keyring.received_keys(group.as_str())]
        }
    }

    fn key_views(&self, group: &(McpttId, bool)) -> Vec<KeyView> {
        let all = self.keys_of(group);
        let current = all.first().and_then(|keys| in_force(keys, Timestamp::now()));
        all.iter().flatten().map(|key| KeyView::of_gmk(key, current)).collect()
    }

    async fn keep_keys(
        &self,
        author: &Author,
        action: &str,
        group: &McpttId,
        keys: Vec<GroupKey>,
    ) -> Result<(), Problem> {
        for key in keys {
            let id = format!("{group} {:08x}", key.material.id);
            self.security.keyring.add_group_key(group.as_str(), key);
            tracing::warn!(by = author.name, key = id, "a GMK is {action}");
            // It is in force whether the database is up or not, and the log has the line above.
            let _ = self.store.audit_act(author, "group_keys", action, &id).await;
        }
        let unsaved = || {
            Problem::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "it is in force, but neither state_dir nor the database has it yet",
            )
        };
        self.group_keys.keep(&self.security.keyring).await.then_some(()).ok_or_else(unsaved)
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct ForSystem {
    /// For a group that is homed with us: the MCPTT system whose GMS each key is to be made out to.
    system: Option<String>,
}

/// List a group's GMKs, or get ours as messages for a GMS
#[utoipa::path(get, path = "/api/v1/security/groups/{id}/keys", tag = "security", params(("id" = String, Path), ForSystem), responses(
    (status = 200, description = "The oldest first", body = Vec<KeyView>),
    (status = 404, description = "There is no such group or system"),
    (status = 422, description = "The messages cannot be made"),
))]
async fn list_keys(
    State(admin): State<Admin>,
    id: Result<Path<String>, PathRejection>,
    query: Result<Query<ForSystem>, QueryRejection>,
) -> Result<Json<Vec<KeyView>>, Problem> {
    let (Query(ForSystem { system }), group) = (query?, admin.keyed_group(&id?)?);
    let (mut views, keys, settings) =
        (admin.key_views(&group), admin.keys_of(&group), admin.security.keyring.settings());
    let Some(system) = system else { return Ok(Json(views)) };
    let partner = settings.partners.iter().position(|partner| partner.name == system);
    let partner =
        partner.ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, "no MCPTT system with protection has that name"))?;
    if !group.1 {
        return Err(Problem::invalid("the group is homed in MCPTT, so its keys are not ours to give out"));
    }
    let making = admin.in_turn(move || {
        for (view, key) in views.iter_mut().zip(keys.iter().flatten()) {
            view.message =
                Some(hex::encode_upper(settings.draft_gmk(partner, group.0.as_str(), key, Timestamp::now())?.make()?));
        }
        Ok::<_, String>(views)
    });
    making.await?.map(Json).map_err(Problem::invalid)
}

/// Give the gateway the GMK of a group that is homed in MCPTT
#[utoipa::path(post, path = "/api/v1/security/groups/{id}/keys", tag = "security", params(("id" = String, Path)),
    request_body(content = String, content_type = "text/plain", description = "The GMS's I_MESSAGE in hex or base64, or XML with GKTP elements"),
    responses(
        (status = 200, description = "All keys of the group", body = Vec<KeyView>),
        (status = 404, description = "There is no such group"),
        (status = 413, description = "The body is too large"),
        (status = 422, description = "A message is refused, and none was taken"),
))]
async fn import_keys(
    State(admin): State<Admin>,
    Extension(author): Extension<Author>,
    id: Result<Path<String>, PathRejection>,
    body: Result<Bytes, BytesRejection>,
) -> Result<Json<Vec<KeyView>>, Problem> {
    let (group, systems) = (admin.keyed_group(&id?)?, admin.access.borrow().settings.clone());
    let partner = systems.serving(&group.0).filter(|_| !group.1);
    let partner =
        partner.ok_or_else(|| Problem::invalid("the group is homed with us, so the gateway makes its keys"))?.0;
    let text = crate::text::decode(&body?).map_err(Problem::invalid)?;
    let messages = match text.trim_start().starts_with('<') {
        true => gktp::read(text.as_bytes()).map(|all| {
            all.into_iter()
                .filter(|it| it.group.as_ref().is_none_or(|named| *named == group.0))
                .map(|it| it.message)
                .collect()
        }),
        false => mikey::from_text(&text).map(|message| vec![message]),
    };
    let messages: Vec<Vec<u8>> = messages.map_err(Problem::invalid)?;
    if !(1..=MAX_MESSAGES).contains(&messages.len()) {
        return Err(Problem::invalid(format!("send 1 to {MAX_MESSAGES} GKTPs of this group")));
    }
    let member =
        admin.store.directory().borrow().group(&group.0).map(|entry| entry.gateway_id(&systems.our_mcptt_domain));
    let (settings, id) = (admin.security.keyring.settings(), group.0.clone());
    let opening = admin.in_turn(move || {
        let names = (id.as_str(), member.as_ref().map(McpttId::as_str));
        messages
            .iter()
            .map(|message| settings.open_gmk(partner, message, names, Timestamp::now()).map(|(key, _)| key))
            .collect::<Result<_, _>>()
    });
    let keys = opening.await?.map_err(|reason| Problem::invalid(format!("the I_MESSAGE is refused: {reason}")))?;
    admin.keep_keys(&author, "imported", &group.0, keys).await?;
    Ok(Json(admin.key_views(&group)))
}

/// Revoke a GMK. One of ours is replaced at once
#[utoipa::path(delete, path = "/api/v1/security/groups/{id}/keys/{key}", tag = "security", params(("id" = String, Path), ("key" = String, Path)), responses(
    (status = 204, description = "No call uses it after another second"),
    (status = 404, description = "There is no such group or key"),
    (status = 409, description = "No key could replace it"),
))]
async fn revoke_key(
    State(admin): State<Admin>,
    Extension(author): Extension<Author>,
    path: Result<Path<(String, String)>, PathRejection>,
) -> Result<StatusCode, Problem> {
    let Path((id, key)) = path?;
    let group = admin.keyed_group(&id)?;
    let named =
        admin.keys_of(&group).into_iter().flatten().find(|it| u32::from_str_radix(&key, 16) == Ok(it.material.id));
    let key = named.ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, "the group has no GMK with that ID"))?;
    if group.1 && !key.is_revoked && !admin.security.keyring.may_revoke_own(group.0.as_str(), Timestamp::now()) {
        return Err(Problem::new(
            StatusCode::CONFLICT,
            "too many of its keys are revoked; change security.group_key_days",
        ));
    }
    admin.keep_keys(&author, "revoked", &group.0, vec![GroupKey { is_revoked: true, ..key }]).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new()
        .routes(routes!(overview))
        .routes(routes!(certificate))
        .routes(routes!(list_keys, import_keys))
        .routes(routes!(revoke_key))
}
