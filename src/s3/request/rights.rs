//! A request lasts as long as its client likes, so the rights that it began with are tested again as it goes on.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use s3s::S3Result;

use super::{Caller, Exchange};
use crate::s3::error::Refusal;
use crate::service::{Body, Users};

/// A transfer goes on for about this long once its right has ended.
const RECHECK: Duration = Duration::from_secs(1);

type Need = Box<dyn Fn(&Exchange) -> S3Result<()> + Send>;

pub struct Rights {
    users: Arc<Users>,
    caller: Mutex<Caller>,
    needs: Mutex<Vec<Need>>,
}

impl Rights {
    pub fn new(caller: Caller, users: Arc<Users>) -> Self {
        Self { users, caller: Mutex::new(caller), needs: Mutex::default() }
    }
}

impl Exchange {
    /// With the rights that were last read.
    pub fn caller(&self) -> Caller {
        self.rights.caller.lock().clone()
    }

    /// Tests this now, and again with each confirmation.
    pub fn demand(&self, need: impl Fn(&Self) -> S3Result<()> + Send + 'static) -> S3Result<()> {
        need(self)?;
        self.rights.needs.lock().push(Box::new(need));
        Ok(())
    }

    /// Fails unless the caller still has the keys, and all that has been demanded.
    pub async fn confirm(&self) -> S3Result<()> {
        let caller = self.caller().renewed(&self.rights.users).await?;
        *self.rights.caller.lock() = caller;
        self.rights.needs.lock().iter().try_for_each(|need| need(self))
    }

    /// The same bytes, which break off when the rights end. Those of a change end well only if the rights have outlasted them.
    pub fn while_allowed(self: &Arc<Self>, bytes: Body, refusal: &Refusal) -> Body {
        if matches!(self.caller(), Caller::Owner) {
            return bytes;
        }
        let start = (bytes, Instant::now(), self.clone(), refusal.clone());
        Box::pin(stream::try_unfold(start, async |mut state| {
            let (bytes, confirmed, exchange, refusal) = &mut state;
            let next = bytes.next().await.transpose()?;
            let precedes_commit = next.is_none() && !exchange.method.is_safe();
            if precedes_commit || confirmed.elapsed() >= RECHECK {
                match exchange.confirm().await {
                    Err(error) if precedes_commit || error.status_code() == Some(StatusCode::FORBIDDEN) => {
                        return Err(refusal.note(error));
                    }
                    // A catalog that is away for a moment is no reason to lose a long transfer.
                    _ => *confirmed = Instant::now(),
                }
            }
            Ok(next.map(|next| (next, state)))
        }))
    }
}
