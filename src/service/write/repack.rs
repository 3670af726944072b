//! Writing the versions that are still in use of some blobs into one new pack.
//!
//! They keep their names, versions and symbol sizes. A write or a deletion that comes between wins.
//! Each is judged by its own hash, so a pack that is destroyed still gives up the members that can be read.

use bytes::Bytes;

use super::Rewriter;
use crate::blob::pack::{self, Member};
use crate::blob::{self, Goal};
use crate::catalog::Tenant;
use crate::device::{BlobName, Purpose};
use crate::service::blobs::live::{HeldBlob, OpenBlob};
use crate::service::{Result, ServiceError, blocking};

/// How to rewrite.
#[derive(Debug, Clone, Copy)]
pub(in crate::service) struct Repacking {
    pub purpose: Purpose,
    /// The most bytes of the sources that are in use.
    pub size: u64,
}

/// What a rewrite came to.
#[derive(Debug, Default)]
pub(in crate::service) struct Rewritten {
    /// The new pack's size on the devices, or 0 if there is none.
    pub bytes_written: u64,
    /// The sources that have been retired, with their sizes on the devices.
    pub freed: Vec<(BlobName, u64)>,
    /// For each source that could not be emptied, why.
    pub failures: Vec<String>,
    sources: Vec<(BlobName, u64)>,
    retired: Vec<BlobName>,
}

#[derive(Default)]
struct Gathered {
    members: Vec<Member>,
    sources: Vec<BlobName>,
    pieces: Vec<Bytes>,
}

impl Rewriter {
    /// Each source is a pack, or the own blob of a small message. It must not be cancelled.
    pub(in crate::service) async fn repack(&self, sources: &[BlobName], how: Repacking) -> Result<Rewritten> {
        let _memory = self.drafts.capacity.memory.reserve(3 * how.size as usize).await?;
        let mut draft = self.drafts.draft_in_place_of(sources, how.purpose).await?;
        let (mut rewritten, mut is_committed) = (Rewritten::default(), false);
        let work = async {
            let mut gathered = Gathered::default();
            for &source in sources {
                self.gather(source, &mut gathered, &mut rewritten).await?;
            }
            let Gathered { members, sources, mut pieces } = gathered;
            if members.is_empty() {
                return Ok(());
            }
            let (directory, members) = blocking(move || (pack::to_bytes(&members), members)).await?;
            pieces.push(directory.into());
            let pack = draft.write_pack(&members, pieces, false).await?;
            if let Some(retired) =
                self.packs.commit_repack(&pack, &members, &sources, self.drafts.gate.terms()).await?
            {
                is_committed = true;
                (rewritten.bytes_written, rewritten.retired) = (pack.entry.stored_bytes, retired);
            }
            Ok::<_, ServiceError>(())
        };
        let outcome = work.await;
        draft.end(is_committed).await;
        outcome?;
        self.finish_rewrite(rewritten).await
    }

    async fn gather(
        &self,
        source: BlobName,
        gathered: &mut Gathered,
        rewritten: &mut Rewritten,
    ) -> Result<()> {
        let Some(blob) = self.open_source(source, rewritten).await? else { return Ok(()) };
        let (tenants, manifest) = (self.packs.tenants(source).await?, &blob.blob.manifest);
        let is_plain = manifest.role.is_none() && manifest.chosen == Default::default();
        if tenants.is_empty() || !(manifest.is_pack() || is_plain) {
            return Ok(());
        }
        let (readings, symbol_size) = match self.readings(&blob).await {
            Ok(readings) => (readings, manifest.first_symbol_size()),
            Err(error) => {
                rewritten.failures.push(format!("{}: {error}", named(&tenants)));
                return Ok(());
            }
        };
        let Cut { members, bytes, unreadable } =
            blocking(move || cut_out(&readings, tenants, symbol_size)).await?;
        if !unreadable.is_empty() {
            rewritten.failures.push(format!("{}: damaged beyond recovery", named(&unreadable)));
        }
        gathered.sources.extend(members.iter().map(|_| source));
        gathered.members.extend(members);
        gathered.pieces.push(bytes.into());
        Ok(())
    }

    /// A blob's bytes, or two guesses at them if it is destroyed.
    async fn readings(&self, blob: &OpenBlob) -> Result<Vec<Vec<u8>>> {
        let mut readings = vec![Vec::new()];
        for span in blob.blob.layout.spans() {
            let size = span.size();
            let copy = move |codeword: &crate::code::Codeword, _: &_| codeword.message()[..size].to_vec();
            match self.recovery.recover(blob, &span, Goal::Message, copy).await {
                Ok((bytes, _)) => readings.iter_mut().for_each(|reading| reading.extend(&bytes)),
                Err(ServiceError::Destroyed { .. }) => {
                    let (mut worker, source) =
                        (self.drafts.capacity.worker(&span.code, span.symbol_size).await?, blob.clone());
                    let guess = move || {
                        worker
                            .codeword(&span.code, span.symbol_size)
                            .map(|codeword| blob::remains(&source, &span, codeword))
                    };
                    let guesses = blocking(guess).await??;
                    readings.resize(guesses.len(), readings[0].clone());
                    readings.iter_mut().zip(guesses).for_each(|(reading, guess)| reading.extend(guess));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(readings)
    }

    /// There is none if it has gone meanwhile, or its key is missing.
    async fn open_source(&self, source: BlobName, rewritten: &mut Rewritten) -> Result<Option<HeldBlob>> {
        let blob = match self.drafts.blobs.open(source).await {
            Err(error @ ServiceError::MissingKey(_)) => {
                rewritten.failures.push(error.to_string());
                None
            }
            opened => opened?,
        };
        rewritten.sources.extend(blob.as_ref().map(|blob| (source, blob.live.stored_bytes)));
        Ok(blob)
    }

    /// Also retires the sources that nothing used to begin with.
    async fn finish_rewrite(&self, mut rewritten: Rewritten) -> Result<Rewritten> {
        let sources = rewritten.sources.iter().map(|(source, _)| *source);
        let others = Vec::from_iter(sources.filter(|source| !rewritten.retired.contains(source)));
        if !others.is_empty() {
            rewritten.retired.extend(self.packs.release(&others, self.drafts.collector.keep_until()).await?);
        }
        rewritten.freed = rewritten
            .sources
            .iter()
            .copied()
            .filter(|(source, _)| rewritten.retired.contains(source))
            .collect();
        Ok(rewritten)
    }
}

/// The tenants whose bytes match their hashes, as members, and the others.
#[derive(Default)]
struct Cut {
    members: Vec<Member>,
    bytes: Vec<u8>,
    unreadable: Vec<Tenant>,
}

fn named(tenants: &[Tenant]) -> String {
    const NAMED: usize = 20;
    let names =
        Vec::from_iter(tenants.iter().take(NAMED).map(|tenant| tenant.head.id.to_string())).join(", ");
    match tenants.len().saturating_sub(NAMED) {
        0 => names,
        more => format!("{names} and {more} more of their pack"),
    }
}

fn cut_out(readings: &[Vec<u8>], tenants: Vec<Tenant>, symbol_size: usize) -> Cut {
    let mut cut = Cut::default();
    for tenant in tenants {
        let place = tenant.start as usize..(tenant.start + tenant.head.size) as usize;
        let mut guesses = readings.iter().filter_map(|reading| reading.get(place.clone()));
        let Some(own) = guesses.find(|own| blake3::hash(own).to_hex().as_str() == tenant.head.blake3) else {
            cut.unreadable.push(tenant);
            continue;
        };
        let head = tenant.head;
        cut.bytes.extend_from_slice(own);
        cut.members.push(Member {
            id: head.id,
            version: head.version,
            sequence: head.sequence,
            created: head.created,
            size: head.size,
            blake3: head.blake3,
            symbol_size: head.symbol_size.or(Some(symbol_size)),
            metadata: head.metadata,
            attributes: head.attributes,
            waits: false,
        });
    }
    cut
}
