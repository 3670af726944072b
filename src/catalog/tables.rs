//! The catalog's calls, in groups, so that a caller holds only those that it needs.
//!
//! Each group is a cheap handle, and also has the few calls of the [`Catalog`] itself.

use super::Catalog;

macro_rules! table {
    ($($(#[$doc:meta])* $name:ident;)*) => {$(
        $(#[$doc])*
        #[derive(Debug, Clone)]
        pub struct $name {
            catalog: Catalog,
        }

        impl $name {
            pub fn of(catalog: &Catalog) -> Self {
                Self { catalog: catalog.clone() }
            }
        }

        impl std::ops::Deref for $name {
            type Target = Catalog;

            fn deref(&self) -> &Catalog {
                &self.catalog
            }
        }
    )*};
}

table! {
    /// Names and their versions: reading, listing and changing them.
    NameTable;
    /// The uploads in parts that are not finished.
    UploadTable;
    /// Blobs: their states, hashes, damage, upkeep and moves.
    BlobTable;
    /// Finding the packs that are worth rewriting, and moving their members.
    PackTable;
    /// The outbox, the segments and their replay.
    LogTable;
    /// What a survey of the devices finds, and its horizon.
    SurveyTable;
    /// What the whole store knows, such as its users.
    FactTable;
    /// The faults that were injected into versions.
    FaultTable;
    /// What the front ends that share the catalog tell each other.
    FrontEndTable;
}
