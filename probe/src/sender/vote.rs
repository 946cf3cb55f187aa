//! The value that most replies agree on, in constant memory (Boyer and Moore's majority vote).

#[derive(Debug, Clone, Copy)]
pub(super) struct Vote<T> {
    leader: Option<T>,
    lead: u64,
}

impl<T> Default for Vote<T> {
    fn default() -> Self {
        Self { leader: None, lead: 0 }
    }
}

impl<T: Copy + PartialEq> Vote<T> {
    pub fn add(&mut self, value: T) {
        if self.lead == 0 {
            self.leader = Some(value);
        }
        self.lead = if self.leader == Some(value) { self.lead + 1 } else { self.lead - 1 };
    }

    /// The value of more than half of the replies, if there is one; else any that was seen.
    pub fn winner(&self) -> Option<T> {
        self.leader
    }
}
