//! `node_presence` and `node_drift`.

use async_trait::async_trait;
use keymesh_registration::ports::Presences;
use keymesh_registration::{AgentInstance, DriftReport, PathReport, Presence};
use keymesh_tenancy::{NodeId, StoreError};
use sqlx::postgres::PgRow;
use sqlx::{Row, query};
use time::OffsetDateTime;
use uuid::Uuid;

use crate::PostgresStore;
use crate::batch::Statement;
use crate::error::QueryResult;
use crate::row::{Columns, column, json_text, sql_time};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Beat {
    node_id: Uuid,
    at: Option<OffsetDateTime>,
    instance: Option<Uuid>,
    previous_instance: Option<Uuid>,
    conflict_at: Option<OffsetDateTime>,
}

#[async_trait]
impl Presences for PostgresStore {
    async fn save_presence(&self, node_id: NodeId, presence: &Presence) -> Result<(), StoreError> {
        let beat = Beat {
            node_id: node_id.as_uuid(),
            at: presence.last_heartbeat_at.map(sql_time),
            instance: presence.instance.map(|instance| instance.0),
            previous_instance: presence.previous_instance.map(|instance| instance.0),
            conflict_at: presence.conflict_at.map(sql_time),
        };
        self.batches.heartbeats.all(beat).await.map(drop)
    }

    async fn save_drift(&self, node_id: NodeId, report: &DriftReport) -> Result<(), StoreError> {
        query(
            "INSERT INTO plexsphere.node_drift (node_id, report) VALUES ($1, $2::json)
             ON CONFLICT (node_id) DO UPDATE SET report = excluded.report",
        )
        .bind(node_id.as_uuid())
        .bind(json_text(report)?)
        .execute(&self.pool.get())
        .await
        .or_store()?;
        Ok(())
    }

    async fn save_paths(&self, node_id: NodeId, report: &PathReport) -> Result<(), StoreError> {
        self.batches.paths.all((node_id.as_uuid(), json_text(report)?)).await.map(drop)
    }

    async fn drift(&self, node_id: NodeId) -> Result<Option<DriftReport>, StoreError> {
        query("SELECT report FROM plexsphere.node_drift WHERE node_id = $1")
            .bind(node_id.as_uuid())
            .try_map(|row: PgRow| row.json("report"))
            .fetch_optional(&self.pool.get())
            .await
            .or_store()
    }
}

/// Of two heartbeats of one Node, the later counts.
pub(crate) fn statement(beats: Vec<Beat>) -> Statement {
    query(
        "INSERT INTO plexsphere.node_presence (node_id, last_heartbeat_at, instance, previous_instance, conflict_at)
         SELECT DISTINCT ON (node_id) *
         FROM unnest($1::uuid[], $2::timestamptz[], $3::uuid[], $4::uuid[], $5::timestamptz[])
             AS beat(node_id, beaten_at, instance, previous_instance, conflict_at)
         ORDER BY node_id, beaten_at DESC
         ON CONFLICT (node_id) DO UPDATE
         SET last_heartbeat_at = excluded.last_heartbeat_at, instance = excluded.instance,
             previous_instance = excluded.previous_instance, conflict_at = excluded.conflict_at",
    )
    .bind(column(&beats, |it| it.node_id))
    .bind(column(&beats, |it| it.at))
    .bind(column(&beats, |it| it.instance))
    .bind(column(&beats, |it| it.previous_instance))
    .bind(column(&beats, |it| it.conflict_at))
}

pub(crate) fn presence(row: &PgRow) -> sqlx::Result<Presence> {
    let instance = |column| row.try_get::<Option<Uuid>, _>(column).map(|uuid| uuid.map(AgentInstance));
    let mut presence = Presence::default();
    presence.last_heartbeat_at = row.optional_time("last_heartbeat_at")?;
    presence.instance = instance("instance")?;
    presence.previous_instance = instance("previous_instance")?;
    presence.conflict_at = row.optional_time("conflict_at")?;
    Ok(presence)
}
