//! The autoscaler and the rescheduler, as pure functions.
