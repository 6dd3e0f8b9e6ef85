//! Cuts a line of callers into groups.

use std::time::Duration;

use tokio::sync::mpsc::Receiver;
use tokio::time::timeout;

const MAX_GROUP: usize = 64;
/// About what a transaction costs before its first row, so waiting any longer would save nothing.
const GATHERING: Duration = Duration::from_millis(4);

pub(super) struct Groups<T> {
    line: Receiver<T>,
    /// How many were being served or waiting when the last group was done.
    crowd: usize,
}

impl<T> Groups<T> {
    pub(super) fn of(line: Receiver<T>) -> Self {
        Self { line, crowd: 0 }
    }

    /// In a rush it waits a moment for as many as there were last time. Otherwise the first to arrive would get a
    /// transaction of its own, and hold up all who come just after it.
    pub(super) async fn next(&mut self) -> Option<Vec<T>> {
        let mut group = vec![self.line.recv().await?];
        let gather = async {
            while group.len() < MAX_GROUP && (group.len() < self.crowd || !self.line.is_empty()) {
                group.push(self.line.recv().await?);
            }
            Some(())
        };
        let _ = timeout(GATHERING, gather).await;
        Some(group)
    }

    /// To be called before the `served` get their replies.
    pub(super) fn done(&mut self, served: usize) {
        self.crowd = served + self.line.len();
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use tokio::sync::mpsc::channel;
    use tokio::time::{Instant, sleep};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_lone_caller_never_waits_and_a_rush_is_gathered_for_a_moment() {
        let (end, line) = channel(100);
        let arrive = |callers: std::ops::Range<u8>| callers.for_each(|caller| end.try_send(caller).unwrap());
        let mut groups = Groups::of(line);
        for _ in 0..2 {
            arrive(0..1);
            assert_eq!(groups.next().now_or_never(), Some(Some(vec![0])));
            groups.done(1);
        }

        arrive(0..1);
        groups.done(2);
        let stragglers = async {
            sleep(GATHERING / 2).await;
            arrive(1..3);
        };
        assert_eq!(tokio::join!(groups.next(), stragglers).0, Some(vec![0, 1, 2]));

        groups.done(3);
        arrive(0..1);
        let began = Instant::now();
        assert_eq!((groups.next().await, began.elapsed()), (Some(vec![0]), GATHERING));

        arrive(0..70);
        drop(end);
        assert_eq!(groups.next().await, Some((0..64).collect()));
        assert_eq!(groups.next().await, Some((64..70).collect()));
        assert_eq!(groups.next().await, None);
    }
}
