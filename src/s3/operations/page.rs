//! One page of a listing. The keys under a common prefix are jumped over, not read.

use s3s::{S3Result, s3_error};

use crate::catalog::{Head, ListedVersion, PendingUpload, end_of_prefix};
use crate::id::MessageId;
use crate::service::{Service, ServiceError};

const MAX_ENTRIES: usize = 1000;

/// After a jump, this many rows are fetched. The number doubles while none is wasted.
const FEWEST_ROWS: usize = 4;

/// The least character that an id can have, so that nothing lies between an id and itself with this added.
const LEAST: char = '\u{1}';

pub struct Query<'a> {
    pub bucket: MessageId,
    pub prefix: &'a str,
    pub delimiter: Option<&'a str>,
    /// The page begins after this key or common prefix.
    pub after: &'a str,
    /// With this, it begins at that key: with the uploads after this one, or the versions below this sequence.
    pub within: Option<&'a str>,
    pub limit: usize,
}

pub struct Page<Row> {
    /// Each with its key.
    pub rows: Vec<(String, Row)>,
    pub prefixes: Vec<String>,
    /// The last key or common prefix, if there are more.
    pub next: Option<String>,
}

/// Where a fetch begins: at an id, and among its uploads or versions after one.
type Cursor = (String, String);

pub trait Listed: Sized + Send {
    fn fetch(
        service: &Service,
        from: &Cursor,
        to: &str,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<Self>, ServiceError>> + Send;

    fn id(&self) -> &str;

    fn following(&self) -> Cursor;
}

impl Listed for Head {
    async fn fetch(
        service: &Service,
        from: &Cursor,
        to: &str,
        limit: usize,
    ) -> Result<Vec<Self>, ServiceError> {
        service.index.heads(&from.0, to, limit).await
    }

    fn id(&self) -> &str {
        self.id.as_str()
    }

    fn following(&self) -> Cursor {
        (format!("{}{LEAST}", self.id()), String::new())
    }
}

impl Listed for ListedVersion {
    async fn fetch(
        service: &Service,
        from: &Cursor,
        to: &str,
        limit: usize,
    ) -> Result<Vec<Self>, ServiceError> {
        service.index.versions((&from.0, from.1.parse().unwrap_or(u64::MAX)), to, limit).await
    }

    fn id(&self) -> &str {
        self.head.id.as_str()
    }

    fn following(&self) -> Cursor {
        (self.id().into(), self.head.sequence.to_string())
    }
}

impl Listed for PendingUpload {
    async fn fetch(
        service: &Service,
        from: &Cursor,
        to: &str,
        limit: usize,
    ) -> Result<Vec<Self>, ServiceError> {
        service.parts.all_pending((&from.0, &from.1), to, limit).await
    }

    fn id(&self) -> &str {
        self.id.as_str()
    }

    fn following(&self) -> Cursor {
        (self.id().into(), self.name.to_string())
    }
}

pub fn limit(wanted: Option<i32>) -> S3Result<usize> {
    let wanted = wanted.map_or(Ok(MAX_ENTRIES), usize::try_from);
    Ok(wanted
        .map_err(|_| s3_error!(InvalidArgument, "the size of a page cannot be negative"))?
        .min(MAX_ENTRIES))
}

impl Query<'_> {
    pub async fn page<Row: Listed>(&self, service: &Service) -> S3Result<Page<Row>> {
        let mut page = Page { rows: Vec::new(), prefixes: Vec::new(), next: None };
        if self.limit == 0 || self.prefix.contains('\0') {
            return Ok(page);
        }
        let (end, mut cursor) = (self.past(self.prefix).0, self.start());
        // A delimiter may make all but the first row a waste.
        let (mut batch, mut last) =
            (if self.delimiter.is_some() { 16 * FEWEST_ROWS } else { usize::MAX }, String::new());
        loop {
            let wanted = batch.min(self.limit + 1 - page.rows.len() - page.prefixes.len());
            let rows = Row::fetch(service, &cursor, &end, wanted).await?;
            let (is_last_batch, mut used) = (rows.len() < wanted, 0);
            for row in rows {
                if row.id() < cursor.0.as_str() {
                    continue;
                }
                if page.rows.len() + page.prefixes.len() == self.limit {
                    return Ok(Page { next: Some(last), ..page });
                }
                let key = &row.id()[self.bucket.as_str().len()..];
                used += 1;
                if let Some(common) = self.common_prefix(key) {
                    (cursor, last) = (self.past(common), common.into());
                    page.prefixes.push(last.clone());
                } else {
                    (cursor, last) = (row.following(), key.into());
                    page.rows.push((last.clone(), row));
                }
            }
            if is_last_batch {
                return Ok(page);
            }
            batch = FEWEST_ROWS.max(2 * used);
        }
    }

    fn start(&self) -> Cursor {
        let [after, upload] = [self.after, self.within.unwrap_or_default()]
            .map(|text| text.split('\0').next().unwrap_or_default());
        let bucket = self.bucket.as_str();
        let resumed = match self.common_prefix(after) {
            Some(common) => self.past(common),
            None if !upload.is_empty() && !after.is_empty() => (format!("{bucket}{after}"), upload.into()),
            None => (format!("{bucket}{after}{LEAST}"), String::new()),
        };
        resumed.max((format!("{bucket}{}", self.prefix), String::new()))
    }

    /// The place after all keys that begin with a prefix.
    fn past(&self, prefix: &str) -> Cursor {
        (end_of_prefix(&format!("{}{prefix}", self.bucket.as_str())).unwrap_or_default(), String::new())
    }

    fn common_prefix<'k>(&self, key: &'k str) -> Option<&'k str> {
        let delimiter = self.delimiter?;
        let found = key.strip_prefix(self.prefix)?.find(delimiter)?;
        Some(&key[..self.prefix.len() + found + delimiter.len()])
    }
}
