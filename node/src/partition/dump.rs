//! Streams a partition's keys as they were at one moment.
