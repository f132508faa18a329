//! The rows of a CSV file that a guess decided, or that the user should look at.

/// How many rows there are of some kind, and where the first is.
#[derive(Debug, Clone, Copy, Default)]
pub struct RowTally {
    pub count: u64,
    pub first_line: u64,
}

impl RowTally {
    pub fn add(&mut self, line: u64) {
        self.append(Self {
            count: 1,
            first_line: line,
        });
    }

    fn append(&mut self, later: Self) {
        if self.count == 0 {
            self.first_line = later.first_line;
        }
        self.count += later.count;
    }
}

/// The notable rows of one chunk, or of several in a row.
#[derive(Debug, Clone, Copy, Default)]
pub struct RowNotes {
    /// The rows without a value that were left out.
    pub empty_rows: RowTally,
    /// The rows with a quoted cell whose lines may be rows of their own.
    pub joined_rows: RowTally,
    pub repeated_headers: RowTally,
    pub has_rows: bool,
    /// The line of the last row, if that row is labelled as a total.
    pub total_line: Option<u64>,
}

impl RowNotes {
    pub fn append(&mut self, later: Self) {
        self.empty_rows.append(later.empty_rows);
        self.joined_rows.append(later.joined_rows);
        self.repeated_headers.append(later.repeated_headers);
        if later.has_rows {
            self.has_rows = true;
            self.total_line = later.total_line;
        }
    }
}
