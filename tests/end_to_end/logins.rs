//! Which tenant each way of logging in reaches.
