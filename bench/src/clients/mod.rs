//! One interface to every system, so that all get the same load.

pub mod etcd;
pub mod redis;

use anyhow::{Result, bail};
use bytes::Bytes;
use ringkv::{Range, Ring};

pub enum Client {
    Ring(Ring),
    Etcd(etcd::Connection),
    RedisCluster(redis::Cluster),
}

impl Client {
    pub async fn write(&mut self, key: &str, value: &[u8]) -> Result<()> {
        match self {
            Self::Ring(ring) => Ok(ring.store(key, value).await.map(drop)?),
            Self::Etcd(etcd) => etcd.put(key, value).await,
            Self::RedisCluster(cluster) => {
                cluster.owner(key).call(&[b"SET", key.as_bytes(), value]).await.map(drop)
            }
        }
    }

    pub async fn read(&mut self, key: &str) -> Result<Option<Bytes>> {
        match self {
            Self::Ring(ring) => Ok(ring.retrieve(key).await?),
            Self::Etcd(etcd) => Ok(etcd.range(key, None).await?.pop()),
            Self::RedisCluster(cluster) => {
                Ok(cluster.owner(key).call(&[b"GET", key.as_bytes()]).await?.pop())
            }
        }
    }

    /// The values of up to `limit` keys in order, from `from` up to but without `to`.
    pub async fn scan(&mut self, from: &str, to: &str, limit: u64) -> Result<Vec<Bytes>> {
        match self {
            Self::Ring(ring) => {
                let mut entries = ring.range(Range::all().from(from).to(to).limit(limit));
                let mut values = Vec::new();
                while let Some(entry) = entries.next_entry().await? {
                    values.push(entry.value);
                }
                Ok(values)
            }
            Self::Etcd(etcd) => etcd.range(from, Some((to, limit))).await,
            Self::RedisCluster(_) => bail!("Redis Cluster cannot list keys in order"),
        }
    }
}
