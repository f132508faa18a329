//! How a local disk and an object store differ, as facts that the layers above can act on.

/// What a kind of storage does, and what it costs.
#[derive(Debug, Clone, Copy)]
pub struct Capabilities {
    /// Each request is a round trip, so it pays to remember an answer or to save a request.
    pub has_slow_requests: bool,
    /// A listing can start after a given name, and so costs less than one of the whole folder.
    pub lists_from_offset: bool,
    /// A listing gives sizes and times at no extra cost.
    pub lists_metadata: bool,
    /// A write that failed may have landed, or may still land.
    pub may_lose_replies: bool,
    /// An open file holds its unsent part in memory.
    pub buffers_uploads: bool,
    /// Tools stand for a folder by an empty object.
    pub has_folder_markers: bool,
    /// Other machines can reach its files by their URLs.
    pub is_shared: bool,
}

impl Capabilities {
    pub const LOCAL_DISK: Self = Self {
        has_slow_requests: false,
        lists_from_offset: false,
        lists_metadata: false,
        may_lose_replies: false,
        buffers_uploads: false,
        has_folder_markers: false,
        is_shared: false,
    };

    pub const OBJECT_STORE: Self = Self {
        has_slow_requests: true,
        lists_from_offset: true,
        lists_metadata: true,
        may_lose_replies: true,
        buffers_uploads: true,
        has_folder_markers: true,
        is_shared: true,
    };
}
