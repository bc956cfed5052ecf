//! Reading entries for the API.

use super::collection::{Collection, Row, Versioned, select};
use super::{DEADLINE, Store, StoreError};

impl Store {
    /// The one text that `select` finds for `key`.
    pub(super) async fn text(&self, select: &'static str, key: &str) -> Result<Option<String>, StoreError> {
        let query = sqlx::query_scalar(select).bind(key);
        self.measured("read", DEADLINE, async { Ok(query.fetch_optional(&mut *self.lease().await?).await?) }).await
    }

    pub async fn get<T: Collection>(&self, id: &T::Id) -> Result<Option<Versioned<T>>, StoreError> {
        self.refuse_while_kept()?;
        let query = sqlx::query_as::<_, Row>(select::<T>("WHERE id = $1")).bind(id.to_string());
        self.measured("read", DEADLINE, async {
            query.fetch_optional(&mut *self.lease().await?).await?.map(Versioned::try_from).transpose()
        })
        .await
    }

    /// Up to `limit` entries in the order of their IDs, from after `after`. `search` is looked for
    /// as plain text without regard to case, and as a number in any of its forms. A rule is also found by what it covers.
    pub async fn list<T: Collection>(
        &self,
        search: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<Versioned<T>>, StoreError> {
        self.refuse_while_kept()?;
        let spellings = search.parse().map(|number| self.0.plan.spellings(&number)).unwrap_or_default();
        let directory = self.0.snapshot.borrow().clone();
        let rules: Vec<String> =
            directory.owners_of(search).iter().filter_map(|it| Some(it.rule.as_ref()?.to_string())).collect();
        let filter = format!(
            "WHERE id > $1 AND (strpos(lower({}), lower($2)) > 0 OR id IN (SELECT id FROM claims WHERE claims.name = ANY($3)) \
             OR id = ANY($5)) ORDER BY id LIMIT $4",
            T::SEARCHED
        );
        let query = sqlx::query_as::<_, Row>(select::<T>(&filter))
            .bind(after)
            .bind(search)
            .bind(spellings)
            .bind(limit as i64)
            .bind(rules);
        self.measured("read", DEADLINE, async {
            query.fetch_all(&mut *self.lease().await?).await?.into_iter().map(Versioned::try_from).collect()
        })
        .await
    }
}
