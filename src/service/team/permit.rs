//! One request's rights, on either port. Nothing else asks the evaluator.
//!
//! A request lasts as long as its client likes, so what it has demanded is tested again as it goes on.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::access::{Access, BucketRules};
use super::caller::{Caller, Proof};
use super::need::Need;
use crate::attributes::{Acl, Attributes};
use crate::catalog::{Condition, Head, Which};
use crate::id::MessageId;
use crate::policy::{self, Action, Context, Decision, Request, Rules, Standing};
use crate::service::{Body, Message, Result, ServiceError};

/// A transfer goes on for about this long once its right has ended.
const RECHECK: Duration = Duration::from_secs(1);

/// A bucket's policy cannot keep the owner from these, or it could never be put right.
const ON_POLICY: [Action; 3] = [Action::GetBucketPolicy, Action::PutBucketPolicy, Action::DeleteBucketPolicy];

#[derive(Debug)]
pub struct Permit {
    access: Arc<Access>,
    origin: Arc<Context>,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    caller: Arc<Caller>,
    /// Those that have been read since the last confirmation. A copy has two.
    buckets: Vec<(String, BucketRules)>,
    demands: Vec<Demand>,
}

#[derive(Debug, Clone)]
struct Demand {
    need: Arc<Need>,
    /// If the decision turned on the object's tags or ACL: how to make it again for another object of that name.
    on_object: Option<Case>,
}

/// All that a decision takes, but for the need and the object.
#[derive(Debug, Clone)]
struct Case {
    caller: Arc<Caller>,
    origin: Arc<Context>,
    bucket: BucketRules,
}

impl Case {
    fn rules(&self, need: &Need, object: Option<&Attributes>) -> Rules<'_> {
        let (holdings, bucket) = (&self.caller.holdings, &self.bucket);
        // The owner may have lifecycle rules expire what nobody may delete.
        let is_exempt = holdings.asker.standing == Standing::Owner
            && (need.is_prefix || ON_POLICY.contains(&need.action));
        let object_acl =
            object.filter(|_| bucket.heeds_object_acls).map_or(Acl::Private, |object| object.acl);
        Rules {
            own: &holdings.policies,
            session: self.caller.narrowing(),
            bucket: bucket.policy.as_deref().filter(|_| !is_exempt),
            public: self.caller.public_rights(),
            restricts_public: bucket.restricts_public,
            acls: [policy::of_bucket_acl(bucket.acl), policy::of_object_acl(object_acl)],
        }
    }

    fn decide(&self, need: &Need, object: Option<&Attributes>) -> Decision<'_> {
        self.rules(need, object).decide(&Request {
            asker: &self.caller.holdings.asker,
            action: need.action,
            resource: &need.resource,
            is_prefix: need.is_prefix,
            origin: &self.origin,
            details: &need.details,
            deferred: need.deferred,
            tags: object.map(|object| &object.tags),
            now: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64,
        })
    }

    fn allows(&self, need: &Need, object: Option<&Attributes>) -> bool {
        match self.decide(need, object) {
            _ if matches!(self.caller.proof, Proof::AdminToken) => true,
            Decision::Allowed(_) => true,
            Decision::Denied(_) => false,
            Decision::Unmentioned | Decision::OutsideSession => need.is_presumed,
        }
    }

    /// It says nothing of the policies or of the object, which the caller may not know.
    fn refusal(&self, need: &Need) -> ServiceError {
        let place = if need.resource.is_empty() { String::new() } else { format!(" on {:?}", need.resource) };
        ServiceError::Forbidden(match self.caller.is_stranger() {
            true => "the request is not signed, and this is not public".into(),
            false => format!(
                "{} is not allowed {}{place}; `tannery policies check` says why",
                self.caller.name(),
                need.action
            ),
        })
    }
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Ruling {
    pub allowed: bool,
    /// The statement that decides, or what is lacking.
    pub reason: String,
}

/// A need as it stands now.
struct Judgement {
    case: Case,
    is_allowed: bool,
    /// If it had to be looked for: the object, if there is one.
    object: Option<Option<Arc<Message>>>,
}

impl Permit {
    /// The origin has the keys that say how the request came.
    pub fn new(access: Arc<Access>, caller: Caller, origin: Context) -> Self {
        let state = State { caller: caller.into(), buckets: Vec::new(), demands: Vec::new() };
        Self { access, origin: origin.into(), state: Mutex::new(state) }
    }

    /// With the rights that were last read.
    pub fn caller(&self) -> Arc<Caller> {
        self.state.lock().caller.clone()
    }

    pub async fn may(&self, need: &Need) -> Result<bool> {
        Ok(self.judge(need).await?.is_allowed)
    }

    /// Tests this now, and again with each confirmation.
    pub async fn demand(&self, need: Need) -> Result<()> {
        let demand = self.test(need.into()).await?;
        self.state.lock().demands.push(demand);
        Ok(())
    }

    /// Tests one of several changes, and gives its [guard](Self::guard).
    pub async fn require(&self, need: Need) -> Result<Condition> {
        Ok(self.test(need.into()).await?.guard())
    }

    /// The condition under which the changes that were demanded are still allowed at their commit.
    pub fn guard(&self) -> Condition {
        let demands = &self.state.lock().demands;
        let changes = demands.iter().filter(|demand| !demand.need.action.is_reading());
        changes.fold(Condition::default(), |all, demand| all.and(demand.guard()))
    }

    /// Fails if what was demanded was allowed for an object that has since been replaced by this one, or amended.
    pub fn check_opened(&self, head: &Head, version: Which) -> Result<()> {
        for Demand { need, on_object } in &self.state.lock().demands {
            let case =
                on_object.as_ref().filter(|_| need.resource == head.id.as_str() && need.version == version);
            if let Some(case) = case.filter(|case| !case.allows(need, Some(&head.attributes))) {
                return Err(case.refusal(need));
            }
        }
        Ok(())
    }

    /// For an object that has been opened under a demand, and so is in a bucket whose rules are at hand.
    pub fn may_on(&self, action: Action, head: &Head, version: Which) -> bool {
        let Some((bucket, key)) = head.id.as_object() else { return true };
        let need = Need::on_object(action, bucket, key, version);
        self.known_case(bucket).is_some_and(|case| case.allows(&need, Some(&head.attributes)))
    }

    /// Whether a list of buckets has this one.
    pub async fn is_shown(&self, bucket: &Head) -> Result<bool> {
        let (case, name) =
            (self.case(self.access.rules_in(bucket).await?), bucket.id.as_str().trim_end_matches('/'));
        if self.case(BucketRules::default()).allows(&Need::on_store(Action::ListAllMyBuckets), None) {
            return Ok(true);
        }
        let needs =
            [Action::HeadBucket, Action::GetBucketLocation].map(|action| Need::on_bucket(action, name));
        let may_list = || case.allows(&Need::to_list(Action::ListBucket, name, ""), None);
        Ok(needs.iter().any(|need| case.allows(need, None)) || may_list())
    }

    /// Whether the bucket might let someone without keys change anything. It spares reading what they send.
    pub async fn is_open_to_strangers(&self, bucket: &str) -> Result<bool> {
        let BucketRules { policy, acl, .. } = self.case_in(bucket).await?.bucket;
        Ok(acl == Acl::PublicReadWrite || policy.is_some_and(|policy| policy.lets_strangers_change()))
    }

    pub fn has_demanded(&self, action: Action) -> bool {
        self.state.lock().demands.iter().any(|demand| demand.need.action == action)
    }

    /// Whether a decision has found this bucket to exist.
    pub fn has_found(&self, bucket: &str) -> bool {
        self.state.lock().buckets.iter().any(|(name, rules)| name == bucket && rules.exists)
    }

    pub(super) async fn explain(&self, need: &Need) -> Result<Ruling> {
        let Judgement { case, is_allowed, object } = self.judge(need).await?;
        let reason = match case.decide(need, object.flatten().as_ref().map(|object| &object.head.attributes))
        {
            Decision::Unmentioned if is_allowed => "no statement denies it".into(),
            decision => decision.to_string(),
        };
        Ok(Ruling { allowed: is_allowed, reason })
    }

    /// Fails unless the caller still has the keys, and all that has been demanded.
    pub async fn confirm(&self) -> Result<()> {
        let proof = self.caller().proof.clone();
        if proof.is_fixed() {
            return Ok(());
        }
        let caller = self.access.caller(proof).await?;
        let demands = {
            let mut state = self.state.lock();
            (state.caller, state.buckets) = (caller.into(), Vec::new());
            state.demands.clone()
        };
        for demand in demands {
            self.test(demand.need).await?;
        }
        Ok(())
    }

    /// The same bytes, which break off when the rights end. Those of a change end well only if the rights have
    /// outlasted them.
    pub fn while_allowed(
        self: &Arc<Self>,
        bytes: Body,
        is_change: bool,
        refuse: impl Fn(ServiceError) -> io::Error + Send + Sync + 'static,
    ) -> Body {
        if self.caller().proof.is_fixed() {
            return bytes;
        }
        let start = (bytes, Instant::now(), self.clone(), refuse);
        Box::pin(stream::try_unfold(start, move |(mut bytes, mut confirmed, permit, refuse)| async move {
            let next = bytes.next().await.transpose()?;
            let precedes_commit = next.is_none() && is_change;
            if precedes_commit || confirmed.elapsed() >= RECHECK {
                match Box::pin(permit.confirm()).await {
                    Err(error @ (ServiceError::Forbidden(_) | ServiceError::UnknownKeys)) => {
                        return Err(refuse(error));
                    }
                    Err(error) if precedes_commit => return Err(refuse(error)),
                    // A catalog that is away for a moment is no reason to lose a long transfer.
                    _ => confirmed = Instant::now(),
                }
            }
            Ok(next.map(|next| (next, (bytes, confirmed, permit, refuse))))
        }))
    }

    async fn test(&self, need: Arc<Need>) -> Result<Demand> {
        match self.judge(&need).await? {
            Judgement { case, is_allowed: false, .. } => Err(case.refusal(&need)),
            Judgement { case, object, .. } => Ok(Demand { need, on_object: object.map(|_| case) }),
        }
    }

    async fn judge(&self, need: &Need) -> Result<Judgement> {
        let case = self.case_in(need.bucket()).await?;
        if !(need.is_on_one_object() && case.rules(need, None).read_tags_for(need.action)) {
            let is_allowed = case.allows(need, None);
            if is_allowed || !(case.bucket.heeds_object_acls && need.action == Action::GetObject) {
                return Ok(Judgement { case, is_allowed, object: None });
            }
        }
        let object = Box::pin(self.find(need)).await?;
        let is_allowed = case.allows(need, object.as_ref().map(|object| &object.head.attributes));
        Ok(Judgement { case, is_allowed, object: Some(object) })
    }

    async fn find(&self, need: &Need) -> Result<Option<Arc<Message>>> {
        let Ok(id) = need.resource.parse::<MessageId>() else { return Ok(None) };
        match self.access.users.index.find_version(&id, need.version).await {
            Err(ServiceError::NoSuchMessage(_) | ServiceError::NoSuchVersion | ServiceError::IsMarker) => {
                Ok(None)
            }
            found => found.map(Some),
        }
    }

    async fn case_in(&self, bucket: &str) -> Result<Case> {
        if let Some(case) = self.known_case(bucket) {
            return Ok(case);
        }
        let rules = self.access.rules_of(bucket).await?;
        self.state.lock().buckets.push((bucket.into(), rules.clone()));
        Ok(self.case(rules))
    }

    fn known_case(&self, bucket: &str) -> Option<Case> {
        let state = self.state.lock();
        let rules = match bucket.is_empty() || matches!(state.caller.proof, Proof::AdminToken) {
            true => BucketRules::default(),
            false => state.buckets.iter().find(|(name, _)| name == bucket)?.1.clone(),
        };
        Some(Case { caller: state.caller.clone(), origin: self.origin.clone(), bucket: rules })
    }

    fn case(&self, bucket: BucketRules) -> Case {
        Case { caller: self.caller(), origin: self.origin.clone(), bucket }
    }
}

impl Demand {
    fn guard(&self) -> Condition {
        let Some((case, need)) = self.on_object.clone().map(|case| (case, self.need.clone())) else {
            return Condition::default();
        };
        Condition::new(move |current| case.allows(&need, current.map(|head| &head.attributes)))
    }
}
